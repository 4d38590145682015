"""The overlaps, the cluster algebra and the Newton search, on random wave functions."""

import numpy as np
import pytest
from pyscf import ci, fci
from scipy.sparse.linalg import expm_multiply

from hocc.methods.distance.cluster import ClusterAlgebra
from hocc.methods.distance.manifold import Manifold
from hocc.methods.distance.nearest import Rotations, Search
from hocc.methods.distance.newton import Model, lowest_curvature, minimise
from hocc.methods.distance.overlaps import Determinants, Doubles
from hocc.methods.distance.strings import Strings

SPACES = [(6, (3, 3)), (6, (3, 2)), (5, (4, 1)), (4, (2, 0)), (3, (3, 1))]


@pytest.fixture
def random():
    return np.random.default_rng(7)


def random_wave(random, n, electrons):
    strings = tuple(Strings(n, k) for k in electrons)
    vector = random.standard_normal([len(s) for s in strings])
    return Determinants(strings, vector / np.linalg.norm(vector))


def random_orbitals(random, n):
    return tuple(np.linalg.qr(random.standard_normal((n, n)))[0] for _ in range(2))


def assert_derivatives(model, along, random):
    """Gradient and Hessian against central differences of the function `along` alone."""
    h, (x, y) = 1e-4, random.standard_normal((2, len(model.gradient))) / len(model.gradient) ** 0.5
    assert model.gradient @ x == pytest.approx((along(h * x) - along(-h * x)) / (2 * h), abs=1e-6)
    mixed = sum(a * b * along(h * (a * x + b * y)) for a in (1, -1) for b in (1, -1)) / (4 * h * h)
    assert y @ model.hessian(x) == pytest.approx(mixed, abs=2e-6)


def test_transformation_matches_pyscf(random):
    wave, (a, b) = random_wave(random, 6, (3, 2)), random_orbitals(random, 6)
    a[:, 0] *= -np.linalg.det(a)  # an improper rotation
    ours = wave.strings[1].transform(wave.strings[0].transform(wave.vector, a).T, b).T
    assert np.abs(ours - fci.addons.transform_ci(wave.vector, (3, 2), (a, b))).max() < 1e-13


def test_cisd_layouts_match_pyscf(random):
    vector = random.standard_normal(1 + 9 + 8 + 72 + 9 + 6)
    wave = Doubles.from_amplitudes(*ci.ucisd.cisdvec_to_amplitudes(vector, (6, 6), (3, 2)))
    expanded = wave.in_determinants().vector
    assert np.abs(expanded - ci.ucisd.to_fcivec(vector, 6, (3, 2))).max() < 1e-14
    assert wave.norm() == pytest.approx(np.linalg.norm(expanded), abs=1e-12)


@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize(("n", "electrons"), SPACES)
def test_three_expansions_agree(random, n, electrons, orthogonal):
    doubles = random_wave(random, n, electrons).cut_at_doubles()
    full, orbitals = doubles.in_determinants(), random_orbitals(random, n)
    if orthogonal:  # to the reference, where there are no Thouless amplitudes
        orbitals = (np.roll(np.eye(n), 1, axis=0),) * 2
    k = tuple(random.standard_normal(c.shape) for c in doubles.singles)
    found = [
        np.concatenate([[x.value], *x.singles, *x.doubles(k)], axis=None)
        for x in (f(orbitals) for f in (full.by_rotation, full.by_minors, doubles.by_coefficients))
    ]
    assert np.abs(found[0]).max() > 0.01
    assert np.ptp(found, axis=0).max() < 1e-11


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("algorithm", ["by_rotation", "by_minors", "by_coefficients"])
@pytest.mark.parametrize(("n", "electrons"), SPACES)
def test_overlap_derivatives(random, n, electrons, algorithm, restricted):
    wave = random_wave(random, n, electrons)
    expand = getattr(wave.cut_at_doubles() if algorithm == "by_coefficients" else wave, algorithm)
    rotations = Rotations(n, electrons, np.arange(n) % 2 if restricted else None)
    point = rotations.move((np.eye(n),) * 2, 0.3 * random.standard_normal(rotations.size))
    model = rotations.model(expand(point))
    assert_derivatives(model, lambda x: -abs(expand(rotations.move(point, x)).value), random)


@pytest.mark.parametrize("algorithm", ["by_rotation", "by_minors"])
def test_a_determinant_is_its_own_nearest(random, algorithm):
    strings, (a, b) = (Strings(6, 3), Strings(6, 2)), random_orbitals(random, 6)
    wave = Determinants(strings, np.outer(strings[0].minors(a[:, :3]), strings[1].minors(b[:, :2])))
    search = Search(getattr(wave, algorithm), (3, 2), np.zeros(6, int), restricted=False)
    assert search.run(wave.leading(nested=False)).value == pytest.approx(-1, abs=1e-12)


@pytest.mark.parametrize("restricted", [False, True])
def test_wave_function_orthogonal_to_the_reference(restricted):
    c2 = np.zeros((2, 2, 3, 3))
    c2[1, 1, 2, 2] = 1
    wave = Doubles.from_amplitudes(0.0, np.zeros((2, 3)), c2)
    search = Search(wave.by_coefficients, (2, 2), np.array([0, 0, 0, 0, 1]), restricted)
    end = search.run(wave.leading(nested=restricted))
    assert end.converged and end.value == pytest.approx(-1, abs=1e-12)


def test_newton_leaves_a_saddle_point():
    def evaluate(p):
        x, y = p
        hessian = np.array([2.0, 12 * y * y - 0.02])
        gradient = np.array([2 * x, 4 * y**3 - 0.02 * y])
        return Model(x * x + y**4 - 0.01 * y * y, gradient, lambda v: hessian * v)

    end = minimise(evaluate, np.add, np.array([3.0, 0.0]), 1e-10, 50)
    assert end.converged and end.saddles == 1
    assert np.abs(end.point) == pytest.approx([0, 0.005**0.5], abs=1e-8)
    assert not minimise(evaluate, np.add, np.array([3.0, 0.0]), 1e-10, 1).converged


def test_hessian_test_finds_one_weak_direction_among_many(random):
    values = np.concatenate([[-1e-4], random.uniform(0.05, 2, 5000)])
    assert lowest_curvature(lambda x: values * x, 5001)[0] == pytest.approx(-1e-4, abs=1e-8)


def dense_exponential(doubles, n, electrons):
    """exp(T) |0> with explicit matrices of PySCF's creation and annihilation operators."""
    singles = []
    for k in electrons:
        links = fci.cistring.gen_linkstr_index(range(n), k)
        hops = np.zeros((n, n, len(links), len(links)))
        for source, row in enumerate(links):
            hops[row[:, 1], row[:, 0], row[:, 2], source] = row[:, 3]
        singles.append(hops[:k, k:].reshape(-1, len(links), len(links)))
    alpha, beta = (
        np.tensordot(t1.ravel(), e, 1) + np.einsum("xy,xpq,yqr->pr", t2, e, e) / 4
        for t1, t2, e in zip(doubles.singles, (doubles.alpha, doubles.beta), singles, strict=True)
    )
    t = np.kron(alpha, np.eye(len(beta))) + np.kron(np.eye(len(alpha)), beta)
    t += np.einsum("xy,xpq,yrs->prqs", doubles.mixed, *singles, optimize=True).reshape(t.shape)
    return expm_multiply(t, np.eye(len(t))[0]).reshape(len(alpha), len(beta))


def symmetric_problem(random, n, electrons, order):
    """An algebra, and a random wave function of the reference's symmetry."""
    irreps, wave = np.arange(n) % order, random_wave(random, n, electrons)
    a, b = (np.bitwise_xor.reduce(irreps[s.occupations], axis=1) for s in wave.strings)
    wave.vector *= (a[:, None] ^ b) == (a[0] ^ b[0])
    wave.vector[0, 0] = 1
    return ClusterAlgebra([irreps[:k] for k in electrons], [irreps[k:] for k in electrons]), wave


@pytest.mark.parametrize("order", [1, 4])
@pytest.mark.parametrize(("n", "electrons"), SPACES)
def test_exponential_and_logarithm(random, n, electrons, order):
    algebra, wave = symmetric_problem(random, n, electrons, order)
    amplitudes = algebra.pack(wave.vector) * np.isin(algebra.rank, (1, 2))
    exact = algebra.pack(dense_exponential(wave.cut_at_doubles(), n, electrons))
    assert np.abs(algebra.exp(amplitudes) - exact).max() < 1e-14
    assert np.abs(algebra.log(exact) - amplitudes).max() < 1e-14


def test_logarithm_finds_amplitudes_of_high_rank(random):
    algebra, wave = symmetric_problem(random, 6, (3, 3), 2)
    noise = algebra.pack(wave.vector)
    low, high = noise * (algebra.rank == 2), noise * (algebra.rank >= 4)
    vector = algebra.exp(low) + high + algebra.apply(low, high)  # all other products pass rank 6
    assert np.abs(algebra.log(vector) - low - high).max() < 1e-14


@pytest.mark.parametrize("level", ["CCD", "CCSD"])
@pytest.mark.parametrize(("electrons", "order"), [((3, 3), 1), ((3, 2), 4)])
def test_manifold_derivatives(random, level, electrons, order):
    algebra, wave = symmetric_problem(random, 6, electrons, order)
    manifold = Manifold(level, algebra, algebra.pack(wave.vector))
    point = 0.1 * random.standard_normal(len(manifold.free))
    model = manifold.model(point, diagonal=True)
    assert_derivatives(model, lambda x: manifold.model(point + x).value, random)
    exact = [model.hessian(unit) @ unit for unit in np.eye(len(point))]
    assert model.diagonal == pytest.approx(exact, abs=1e-12)

"""The wave functions that are analysed: FCI and CISD from PySCF, and hocc's coupled cluster."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import ao2mo, ci, fci, gto, lib, scf

from hocc.core.context import Context
from hocc.core.errors import ConvergenceError
from hocc.core.hamiltonian import Hamiltonian
from hocc.methods.distance.costs import SMALL, davidson_space
from hocc.methods.distance.overlaps import Determinants, Doubles
from hocc.methods.distance.strings import Array, Strings

_SPIN_PENALTY = 0.2  # hartree for each unit of S(S+1) above the reference's


def _lowest_state(
    name: str,
    product: Callable[[Array], Array],
    diagonal: Array,
    start: Array,
    context: Context,
    stage: dict[str, Any],
    dot: Callable[[Array, Array], float] = np.dot,
) -> tuple[float, Array, bool]:
    """Davidson's method, on total energies: the eigenvalue, its vector and whether it converged."""
    options = context.options
    # Distances are linear in the vector's error, and a small space costs nothing to refine.
    tolerance = options.residual_tolerance * (1e-3 if len(start) < SMALL else 1.0)
    tolerance = max(tolerance, min(options.residual_tolerance, 1e-10))
    last = [0.0, np.inf]

    def precondition(residual: Array, energy: float, _: Array) -> Array:
        return np.asarray(residual / np.maximum(np.abs(diagonal - energy), 1e-2))

    def observe(state: dict[str, Any]) -> None:
        energy, residual = float(state["e"][0]), float(state["dx_norm"][0])
        change = energy - last[0] if np.isfinite(last[1]) else 0.0
        last[:] = energy, residual
        stage["iterations"] += 1
        context.monitor.iteration(name, stage["iterations"], energy, change, residual)

    _, energies, vectors = lib.davidson1(
        lambda vectors: [product(vector) for vector in vectors],
        [start],
        precondition,
        tol=options.energy_tolerance,
        tol_residual=tolerance,
        max_cycle=options.max_iterations,
        max_space=davidson_space(len(start)),
        lindep=1e-26,
        max_memory=np.inf,
        dot=dot,
        callback=observe,
        verbose=0,
    )
    energy, vector = float(energies[0]), vectors[0]
    if last[1] >= options.residual_tolerance:  # the last iteration is not always observed
        residual = product(vector) - energy * vector
        last[1] = dot(residual, residual) ** 0.5
    return energy, vector, bool(last[1] < options.residual_tolerance)


def _resume(name: str, size: int, context: Context, stage: dict[str, Any]) -> Array:
    """The vector of an earlier run, or else the reference determinant."""
    stored = context.checkpoint.load(f"{name} vector")
    stage["resumed"] = stored is not None and stored["vector"].shape == (size,)
    return stored["vector"] if stored and stage["resumed"] else np.eye(1, size)[0]


def _finish(name: str, energy: float, vector: Array, converged: bool, context: Context) -> None:
    context.checkpoint.save(f"{name} vector", {"vector": vector})
    if not converged:
        raise ConvergenceError(
            f"{name} did not converge in {context.options.max_iterations} iterations; "
            "raise method.max_iterations or method.residual_tolerance."
        )
    context.energy(name, energy)


def _spin_averaged_diagonal(h: Array, eri: Array, strings: tuple[Strings, Strings]) -> Array:
    """The diagonal of H, averaged over the determinants of each spatial configuration.

    It commutes with S^2, so as a preconditioner it keeps the spin of the starting vector.
    """
    n = len(h)
    pair = lib.square_mat_in_trilu_indices(n)
    coulomb = eri[np.ix_(pair.diagonal(), pair.diagonal())]
    exchange = eri[pair, pair] * (1 - np.eye(n))
    alpha, beta = (s.filling() for s in strings)
    result = alpha @ coulomb @ beta.T
    for filled, axis in (alpha, 1), (beta, 0):
        same = filled @ (h.diagonal() - coulomb.diagonal() / 2)
        same += ((filled @ (coulomb - exchange / 2)) * filled).sum(axis=1) / 2
        result += np.expand_dims(same, axis)
    result -= alpha @ exchange @ beta.T / 2
    # What remains is -1/4 sum(K[p, q] s[p] s[q]) over open shells, whose spins s are +1 or -1.
    excess = strings[0].n_electrons - strings[1].n_electrons
    for row, filled in zip(result, alpha, strict=True):
        shells = np.abs(beta - filled)
        count = shells.sum(axis=1)
        mean = (excess**2 - count) / np.maximum(count * (count - 1), 1)
        row -= mean * np.einsum("bp,bp->b", shells @ exchange, shells) / 4
    return np.asarray(result)


def full_ci(hamiltonian: Hamiltonian, context: Context) -> Determinants:
    """The lowest FCI state of the reference's spin and symmetry."""
    system, orbitals = hamiltonian.system, hamiltonian.coefficients[0]
    electrons, irreps, n = system.n_occupied, system.irreps(), orbitals.shape[1]
    strings = Strings(n, electrons[0]), Strings(n, electrons[1])
    shape = len(strings[0]), len(strings[1])
    with context.stage("FCI") as stage:
        if shape == (1, 1):
            context.energy("FCI", hamiltonian.energy)
            return Determinants(strings, np.ones(shape))
        constant, (h, _) = hamiltonian.effective_one_electron()
        packed = hamiltonian.ao.incore()
        eri = ao2mo.restore(
            4, ao2mo.full(hamiltonian.mol if packed is None else packed, orbitals), n
        )
        absorbed = fci.direct_spin1.absorb_h1e(h, eri, n, electrons, 0.5)
        links = tuple(fci.cistring.gen_linkstr_index_trilidx(range(n), k) for k in electrons)

        labels = [np.bitwise_xor.reduce(irreps[s.occupations], axis=1) for s in strings]
        symmetry = int(labels[0][0] ^ labels[1][0])
        allowed = np.flatnonzero((labels[0][:, None] ^ labels[1]) == symmetry)
        diagonal = _spin_averaged_diagonal(h, eri, strings).ravel()[allowed] + constant
        symmetric = len(allowed) >= SMALL and irreps.any() and n < 64 and min(electrons) > 0

        def spread(vector: Array) -> Array:
            matrix = np.zeros(shape)
            matrix.ravel()[allowed] = vector
            return matrix

        def product(vector: Array) -> Array:
            arguments = absorbed, spread(vector), n, electrons, links
            if symmetric:
                image = fci.direct_spin1_symm.contract_2e(*arguments, irreps, symmetry)
            else:
                image = fci.direct_spin1.contract_2e(*arguments)
            return np.asarray(image).ravel()[allowed] + constant * vector

        def higher_spin(vector: Array) -> Array:
            return _lower_raised_spin(strings, spread(vector)).ravel()[allowed]

        start = _resume("FCI", len(allowed), context, stage)
        energy, vector, converged = _lowest_state("FCI", product, diagonal, start, context, stage)
        if vector @ higher_spin(vector) > 1e-6:  # rounding errors let in a state of higher spin
            energy, vector, converged = _lowest_state(
                "FCI",
                lambda x: product(x) + _SPIN_PENALTY * higher_spin(x),
                diagonal,
                np.eye(1, len(allowed))[0],
                context,
                stage,
            )
            if vector @ higher_spin(vector) > 1e-6 and converged:
                raise ConvergenceError(
                    "FCI fell into a state of higher spin, which lies far below; "
                    "check molecule.multiplicity."
                )
        _finish("FCI", energy, vector, converged, context)
    return Determinants(strings, spread(vector))


def _lower_raised_spin(strings: tuple[Strings, Strings], vector: Array) -> Array:
    """S- S+ |vector>, which vanishes if S = Ms. PySCF's own stops at 63 orbitals."""
    alpha, beta = strings
    result = beta.n_electrons * vector
    if beta.n_electrons:  # S- S+ = N_beta - sum over p, q of E_alpha[p, q] E_beta[q, p]
        for p in range(alpha.n_orbitals):
            for q in range(alpha.n_orbitals):
                (a, to_a, sign_a), (b, to_b, sign_b) = alpha.hops(q, p), beta.hops(p, q)
                result[np.ix_(to_a, to_b)] -= vector[np.ix_(a, b)] * np.outer(sign_a, sign_b)
    return result


def singles_and_doubles(hamiltonian: Hamiltonian, context: Context) -> Doubles:
    """The CISD wave function; for ROHF, with all spin-orbital singles and doubles."""
    system = hamiltonian.system
    shapes = list(zip(system.n_occupied, system.n_virtual, strict=True))
    with context.stage("CISD") as stage:
        if not any(o * v for o, v in shapes):
            context.energy("CISD", hamiltonian.energy)
            singles = np.zeros(shapes[0]), np.zeros(shapes[1])
            return Doubles(1.0, singles, *np.zeros((3, 0, 0)))
        solver = _cisd_solver(hamiltonian, context)
        eris = solver.ao2mo()
        diagonal = solver.make_diagonal(eris)

        def dot(a: Array, b: Array) -> float:
            return float(ci.cisd.dot(a, b, solver.nmo, solver.nocc) if system.restricted else a @ b)

        energy, vector, converged = _lowest_state(
            "CISD",
            lambda x: solver.contract(x, eris) + hamiltonian.energy * x,
            diagonal - diagonal[0] + hamiltonian.energy,
            _resume("CISD", len(diagonal), context, stage),
            context,
            stage,
            dot,
        )
        _finish("CISD", energy, vector, converged, context)
    return Doubles.from_amplitudes(*solver.cisdvec_to_amplitudes(vector))


def _cisd_solver(hamiltonian: Hamiltonian, context: Context) -> Any:
    """PySCF's solver, on a mean field that holds this Hamiltonian's integrals and orbitals."""
    system, core = hamiltonian.system, hamiltonian.system.n_frozen
    mol = gto.M(verbose=0) if hamiltonian.mol is None else hamiltonian.mol.copy()
    mol.verbose, mol.incore_anyway = 0, hamiltonian.mol is None
    mol.max_memory = lib.current_memory()[0] + context.memory / 1e6
    mol.nelec = tuple(core + n for n in system.n_occupied)
    orbitals = np.hstack([hamiltonian.frozen[0], hamiltonian.coefficients[0]])
    filled = np.array([np.arange(orbitals.shape[1]) < n for n in mol.nelec], dtype=float)
    field = scf.hf.RHF(mol) if system.restricted else scf.uhf.UHF(mol)
    field._eri = hamiltonian.ao.incore()
    field.get_hcore = lambda *_: hamiltonian.hcore
    if system.restricted:
        return ci.cisd.RCISD(field, core, orbitals, filled.sum(axis=0))
    return ci.ucisd.UCISD(field, core, (orbitals, orbitals), filled)


def cluster_operator(level: str, hamiltonian: Hamiltonian, context: Context) -> Doubles:
    """1 + T1 + T2 from the solution of the CCD or CCSD equations."""
    from hocc.methods import cc

    return Doubles.from_amplitudes(1.0, *cc.amplitudes(level, hamiltonian, context))

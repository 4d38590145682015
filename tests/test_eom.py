"""Equation-of-motion jobs as users run them: which states, small spaces, restart and display."""

import numpy as np
import pytest
from clusters import WATER, context_of, slow
from commands import hocc, hocc_json, stages
from conftest import hamiltonian, job_tables
from eom_cases import CASES, ONE_THREAD, tables_of
from pyscf import fci, scf
from pyscf.tools import fcidump

import hocc as api
from hocc.core.equations.program import inputs, written
from hocc.core.errors import InputError
from hocc.core.integrals.hamiltonian import System
from hocc.core.tensors.packed import PackedEngine
from hocc.methods.catalog import METHODS
from hocc.methods.cc import restricted
from hocc.methods.cc.sweep import Sweep
from hocc.methods.eom import level as levels
from hocc.methods.eom.equations import equations, product_of

HYDROGEN = "H 0 0 0; H 0 0 0.74"
BORANE = "B 0 0 0; H 0 0 1.23"


def run(atoms, basis, method, **keys):
    job = job_tables(atoms, basis, method=method, stability="skip", **keys)
    return api.run(job | ONE_THREAD)


def roots(record, spin=...):
    return [s["energy"] for s in record["states"] if spin in (..., s["spin"])]


def write_job(folder, method, keys, atoms=WATER, basis="6-31G", molecule=""):
    path = folder / "job.toml"
    path.write_text(
        f'basis = "{basis}"\n[molecule]\ngeometry = "{atoms}"\n{molecule}\n'
        f'[method]\nname = "{method}"\n{keys}\n[resources]\nthreads = 1\n'
    )
    return path


def spectrum(mol, electrons, twice_spin):
    """All FCI energies of a spin, from the dense matrix."""
    orbitals = scf.RHF(mol).run().mo_coeff
    h, g = orbitals.T @ scf.hf.get_hcore(mol) @ orbitals, mol.ao2mo(orbitals)
    size = len(h)
    values, vectors = fci.direct_spin1.kernel(h, g, size, electrons, nroots=10_000)
    spins = [fci.spin_op.spin_square0(vector, size, electrons)[1] for vector in vectors]
    return np.array(values)[np.isclose(spins, twice_spin + 1)] + mol.energy_nuc()


# The equations


@pytest.mark.parametrize(
    ("name", "roomy"), [("EOM-CC3", False), ("EOM-CCSDT", False), ("EOM-CCSDT", True)]
)
def test_the_singlet_product_is_the_derivative_of_the_residuals(name, roomy):
    scheme = METHODS[name].scheme
    ground = restricted.equations(scheme.ground.ranks, scheme.ground.lowest_order)
    product = equations(scheme, 1, roomy)
    engine = PackedEngine({"o": (0, 1, 0), "v": (0, 1, 0, 1), "x": (0,)})
    generator = np.random.default_rng(0)
    tensors = {symbol: engine.random(symbol, generator) for symbol in inputs(ground.program)}
    for symbol in (symbol for symbol in tensors if symbol.name == "unit"):
        tensors[symbol] = engine.pack(symbol, np.eye(len(engine.spaces[symbol.spaces[0]])))
    vector = {block: engine.random(block, generator) for block in product.blocks}

    def residuals(step):
        pairs = zip(ground.residuals, vector.values(), strict=True)
        moved = {t: engine.pack(t, tensors[t].dense() + step * r.dense()[0]) for t, r in pairs}
        return engine.run(ground.program, tensors | moved, list(ground.residuals.values()))

    constants = engine.run(product.setup, tensors, written(product.setup))
    sigma = engine.run(product.sigma, tensors | constants | vector, list(map(product_of, vector)))
    ahead, behind = residuals(1e-5), residuals(-1e-5)
    for residual, found in zip(ahead, sigma.values(), strict=True):
        slope = (ahead[residual].dense() - behind[residual].dense()) / 2e-5
        assert found.dense()[0] == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("name", ["EOM-CCSD", "EOM-CC3", "EOM-CCSDT", "EOM-CC4", "EOM-CCSDTQ"])
@pytest.mark.parametrize("memory", [1, 1 << 40])
def test_a_singlet_product_takes_at_most_two_iterations(name, memory):
    context, ground = context_of(name, memory=memory), METHODS[name].scheme.ground
    engine = context.engine(System.from_sizes(8, 60, "RHF").orbital_spaces())
    sweep = Sweep(engine, restricted.equations(ground.ranks, ground.lowest_order), ground.rank)
    iteration = sum(repeats * plan.multiply_adds for plan, repeats in sweep.plans())
    assert levels.Level(name, 1, engine, context).multiplication(0).multiply_adds < 2 * iteration


@pytest.mark.parametrize(("name", "multiplicity"), [("EOM-CCSDT", 3), ("IP-EOM-CCSDT", 2)])
@pytest.mark.parametrize("roomy", [False, True])
def test_triples_in_spin_blocks_form_no_array_of_four_virtuals(name, multiplicity, roomy):
    product = equations(METHODS[name].scheme, multiplicity, roomy)
    assert max(symbol.spaces.count("v") for symbol in written(product.setup + product.sigma)) == 3


# Which states


def test_doubly_excited_and_degenerate_states_are_found_without_symmetry():
    record = run(BORANE, "6-31g", "EOM-CCSDT", frozen_core=1, symmetry=False, singlets=4)
    listed = CASES["BH_631g_fc"]["spectra"]
    for name, found in {
        "EOM-CCSDT": roots(record),
        "EOM-CCSD": [state["levels"]["EOM-CCSD"] for state in record["states"]],
    }.items():
        pi, delta = (listed[name]["states"][label][0] for label in ("1 B1", "1 A2"))
        assert found == pytest.approx([pi, pi, delta, delta], abs=1e-6)


def test_a_state_is_followed_where_the_order_of_roots_changes():
    """The second A1 singlet of CH+ is doubly excited. CCSD puts it above the singly excited one."""
    keys = {"atoms": "C 0 0 0; H 0 0 1.7", "basis": "6-31g", "charge": 1, "frozen_core": 1}
    high = run(method="EOM-CCSDT", singlets={"A1": 3}, **keys)["states"]
    low = run(method="EOM-CCSD", singlets={"A1": 6}, **keys)["states"]
    for state in high:
        match = min(low, key=lambda own: abs(own["energy"] - state["levels"]["EOM-CCSD"]))
        assert match["energy"] == pytest.approx(state["levels"]["EOM-CCSD"], abs=1e-6)
        assert match["doubles_weight"] == pytest.approx(state["doubles_weight"], abs=0.2)


@pytest.mark.parametrize(
    ("method", "electrons", "spins"),
    [
        ("EOM-CCSD", (1, 1), {"singlets": 0, "triplets": 2}),
        ("IP-EOM-CCSD", (1, 0), {"doublets": 1}),
        slow("EOM-CCSDTQ", (1, 1), {"singlets": 0, "triplets": 2}),
        slow("EA-EOM-CCSD(3p2h)", (2, 1), {"doublets": 1}),
        slow("DEA-EOM-CCSD(4p2h)", (2, 2), {"singlets": 0, "triplets": 2}),
    ],
)
def test_two_electrons_give_all_states_of_full_ci_and_no_others(method, electrons, spins):
    record = run(HYDROGEN, "6-31g", method, **dict.fromkeys(spins, 30))
    ground, mol = record["energies"]["CCSD"], hamiltonian(HYDROGEN, "6-31g").mol
    for key, twice_spin in spins.items():
        expected = spectrum(mol, electrons, twice_spin) - ground
        assert roots(record, key[:-1]) == pytest.approx(expected[abs(expected) > 1e-6], abs=1e-6)
    assert any("holds only" in note for note in record["notes"])


@pytest.mark.parametrize(
    ("atoms", "basis", "method", "keys", "count"),
    [
        ("He 0 0 0", "sto-3g", "EOM-CCSDT", {}, 0),
        ("He 0 0 0", "sto-3g", "IP-EOM-CCSD", {}, 1),
        ("He 0 0 0", "sto-3g", "EA-EOM-CCSD", {}, 0),
        ("He 0 0 0", "6-31g", "DIP-EOM-CCSD", {}, 1),
        ("H 0 0 0", "6-31g", "EOM-CCSD", {"multiplicity": 2, "oscillator_strengths": True}, 1),
        ("H 0 0 0", "6-31g", "IP-EOM-CCSD", {"multiplicity": 2}, 1),
        (HYDROGEN, "sto-3g", "EOM-CC3", {"singlets": {"B2g": 2}}, 0),
    ],
)
def test_empty_spaces(atoms, basis, method, keys, count):
    record = run(atoms, basis, method, **keys)
    assert record["converged"] and len(record["states"]) == count
    if method.startswith("DIP") or (method.startswith("IP") and atoms.startswith("H ")):
        assert roots(record) == pytest.approx([-record["energies"]["CCSD"]], abs=1e-7)


def test_single_precision_changes_no_root(monkeypatch):
    monkeypatch.setattr(levels, "_WORTH_FLOAT32", 0)
    case = CASES["BH_631g_fc"]
    keys = {"singlets": {"B1": 1}, "triplets": {"A2": 1}, "oscillator_strengths": True}
    record, listed = api.run(tables_of(case, "EOM-CCSDT", **keys)), case["spectra"]["EOM-CCSDT"]
    expected = [listed["states"][label][0] for label in ("1 B1", "3 A2")]
    assert roots(record) == pytest.approx(expected, abs=2e-7)
    strengths = [state["oscillator_strength"] for state in record["states"]]
    assert strengths == pytest.approx([listed["oscillator_strengths"]["1 B1"][0], 0], abs=1e-6)


def test_degenerate_strengths_need_no_symmetry():
    case = CASES["BH_631g_fc"]
    tables = tables_of(case, "EOM-CCSD", symmetry=False, singlets=2, oscillator_strengths=True)
    found = [s["oscillator_strength"] for s in api.run(tables)["states"]]
    expected = case["spectra"]["EOM-CCSD"]["oscillator_strengths"]["1 B1"][0]
    assert found == pytest.approx([expected] * 2, abs=1e-6)


# Jobs


def test_an_unconverged_root_looks_so_and_resumes(tmp_path):
    job = write_job(tmp_path, "EOM-CC3", "frozen_core = true\nsinglets = { A1 = 2 }")
    hocc("run", job, "--set", "method.singlets={B1=1}")  # the ground states are now stored
    short = ("--set", "method.max_iterations=2")
    record = hocc_json("run", job, *short, status=3)
    assert not record["converged"] and not any(state["converged"] for state in record["states"])
    assert "?" in hocc("show", job.with_suffix(".h5")).stdout

    resumed = hocc_json("run", job)
    assert stages(resumed)["EOM-CC3 A1 singlets"]["resumed"]
    again = hocc_json("run", job)
    assert again["states"] == resumed["states"]
    assert not any(stage["iterations"] for stage in again["stages"])
    assert roots(hocc_json("run", job, "--fresh")) == pytest.approx(roots(resumed), abs=1e-6)


def test_the_subspace_goes_to_scratch_when_memory_is_short(tmp_path):
    problem, found = hamiltonian(WATER, "6-31g", frozen_core=1), {}
    for name, keys in {"ample": {}, "short": {"memory": 1}}.items():
        for scratch in None, str(tmp_path / name):
            context = context_of("EOM-CCSD", {"singlets": {"A1": 2}}, scratch=scratch, **keys)
            cost = METHODS["EOM-CCSD"].estimate(problem.system, context).stages[-1]
            METHODS["EOM-CCSD"].run(problem, context)
            found[name, bool(scratch)] = cost.memory["subspace"]
            found.setdefault("roots", roots(context.record))
            assert roots(context.record) == pytest.approx(found["roots"], abs=1e-6)
    assert found["short", False] < found["ample", False] == found["ample", True]
    assert (tmp_path / "short").exists() and not (tmp_path / "ample").exists()


def test_tables_spectrum_and_estimate(tmp_path):
    keys = "frozen_core = true\nsinglets = 2\noscillator_strengths = true"
    job = write_job(tmp_path, "EOM-CCSDT", keys, basis="STO-3G")
    text = hocc("run", job, "--set", f"output.spectrum={tmp_path / 'spectrum.csv'}").stdout
    assert "Each state at every level" in text and max(map(len, text.splitlines())) <= 80
    assert "oscillator_strength" in (tmp_path / "spectrum.csv").read_text()
    assert hocc_json("estimate", job)["stages"][-1]["name"] == "EOM-CCSDT singlets"
    sized = hocc_json("estimate", "--method", "IP-EOM-CCSD", "--occupied", 5, "--virtual", 20)
    assert sized["stages"][-1]["name"] == "IP-EOM-CCSD doublets"


def test_a_spectrum_without_intensities_says_how_to_get_them(tmp_path):
    job = write_job(tmp_path, "EOM-CCSD", "singlets = 1", basis="STO-3G")
    words, hint = ("--set", "output.spectrum=x.csv"), "method.oscillator_strengths = true"
    assert hint in hocc("run", job, *words).stderr
    assert hint not in hocc("run", job, *words, "--set", hint).stderr


def test_a_complex_pair_is_marked(tmp_path):
    case = CASES["BH2_sto3g_uhf_ae"]
    job = write_job(tmp_path, "EOM-CCSD", "states = { A1 = 4 }", case["atoms"], "STO-3G")
    assert "State 4 is one of the complex pair" in hocc("run", job).stdout
    first, second = hocc_json("show", job.with_suffix(".h5"))["states"][2:]
    assert (first["energy"], first["imaginary"]) == (second["energy"], -second["imaginary"])


def test_an_fcidump_and_full_storage_give_the_same_states(tmp_path):
    field = scf.RHF(hamiltonian(WATER, "sto-3g", symmetry=False).mol).run(conv_tol=1e-13)
    fcidump.from_scf(field, str(tmp_path / "FCIDUMP"))
    method = {"name": "CVS-IP-EOM-CCSD", "core_orbitals": [1], "doublets": 2}
    job = {"molecule": {"fcidump": str(tmp_path / "FCIDUMP")}, "method": method}
    expected = roots(run(WATER, "sto-3g", "CVS-IP-EOM-CCSD", edge="O 1s", doublets=2))
    found = api.run(job | ONE_THREAD | {"tuning": {"storage": "full"}})
    assert roots(found) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("IP-EOM-CCSD", {"singlets": 1}, "does not use this key"),
        ("EOM-CCSD", {"doublets": 1}, "does not use this key"),
        ("EOM-CC3", {"oscillator_strengths": True}, "does not use this key"),
        ("IP-EOM-CCSD", {"states": 1}, "use doublets"),
        ("EA-EOM-CCSD", {"doublets": 1, "charge": 1}, "use states"),
        ("EOM-CCSD", {"singlets": {"Ag": 1}}, "C2v has no irrep"),
        ("EOM-CC3", {"charge": 1, "reference": "ROHF"}, "ROHF"),
        ("CVS-EOM-CCSD", {}, "edge"),
    ],
)
def test_refusals(method, keys, message):
    with pytest.raises(InputError, match=message):
        run(WATER, "sto-3g", method, **keys)


def test_derive():
    text = hocc("derive", "IP-EOM-CCSD", "--block", "sd").stdout
    assert "<1h0p| [Hbar, R(2h1p)] |0>" in text and "Block ss" not in text
    assert "use ss, sd, ds, dd" in hocc("derive", "EOM-CCSD", "--block", "t", status=2).stderr
    assert "emission" in hocc("derive", "EOM-CCSD", "--operator", "D").stdout
    assert "sigma" in hocc("derive", "REOM-CC3").stdout

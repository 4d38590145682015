"""Composite methods and atomisation energies, assembled in small bases."""

import csv
import json
import math

import pytest
from commands import ROOT, hocc, hocc_json
from conftest import DATA, job_tables
from hypothesis import given
from hypothesis import strategies as st
from pyscf.data.elements import ELEMENTS
from test_display import assert_fits, assert_typed

import hocc as api
from hocc.core.errors import InputError
from hocc.core.runtime.record import Record
from hocc.job.composite.species import ground_multiplicity, ground_occupation
from hocc.job.input.schema import job_from_dict, load_job
from hocc.job.molecule.prepare import prepare
from hocc.job.results import formulas
from hocc.job.results.units import PER_HARTREE
from hocc.job.study import pool
from hocc.job.study.driver import Study
from hocc.methods.catalog import METHODS

CASES = {case["name"]: case for case in json.loads((DATA / "composite_values.json").read_text())}
RECIPES = [name for name, method in METHODS.items() if method.has_recipe]
H2, OH = "H 0 0 0; H 0 0 0.74", "O 0 0 0; H 0 0 0.97"
TERMS = """
[[term]]
level = "HF"
basis = "6-31G"

[[term]]
name = "=[b]correlation"
level = "MP2"
minus = "HF"
basis = ["STO-3G", "6-31G"]
cardinals = [1, 2]
factor = 1.1

[[term]]
quantity = "spin-orbit"
note = "a remark"
"""


@pytest.fixture(autouse=True)
def in_one_process(monkeypatch):
    monkeypatch.setattr(pool, "_WORTH_SHARING", math.inf)


def case_tables(name, method, **keys):
    case = CASES[name]
    keys = {"frozen_core": case["frozen"], "stability": "skip", **keys}
    keys |= {key: case[key] for key in ("multiplicity", "reference")}
    tables = job_tables(case["atoms"], case["basis"], method=method, **keys)
    if isinstance(case["basis"], dict):
        tables["basis"] = {"elements": case["basis"]}
    return tables


def composite(atoms, *terms, **tables):
    return {"method": "composite", "molecule": {"geometry": atoms}, "term": list(terms), **tables}


def write(folder, name, molecule, rest=""):
    path = folder / f"{name}.toml"
    path.write_text(f'method = "composite"\n[molecule]\n{molecule}\n{rest}\n{TERMS}')
    return path


def energies(atoms, basis, method, **keys):
    return api.run(job_tables(atoms, basis, method=method, **keys))["energies"]


def members_of(tables):
    """The checked tasks of a study, which is not run."""
    study = Study(job_from_dict(tables))
    with study:
        return {task.name: task for task in study.pool.add(study.members(study.points))}


# What the terms are made of


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "HF_avtz_dboc"))
        for name in CASES
        if name.endswith("dboc")
    ],
)
def test_dboc(name):
    record = api.run(case_tables(name, "HF", dboc=True))
    assert record["dboc"] == pytest.approx(CASES[name]["dboc"]["HF"], abs=CASES[name]["tolerance"])


def test_the_dboc_of_a_degenerate_state_is_that_of_any_orientation_and_is_kept(tmp_path):
    tables = job_tables(OH, "STO-3G", method="CCSD", dboc=True)
    tables["output"] = {"file": tmp_path / "x.h5"}
    first, again = api.run(tables), api.run(tables)
    assert again["dboc"] == first["dboc"] and again["stages"][0]["resumed"]
    assert f"{first['dboc']:.9f}" in hocc("show", tmp_path / "x.h5").stdout
    turned = f"O 1 1 1; H {1 + 0.97 * 2 / 7} {1 + 0.97 * 3 / 7} {1 + 0.97 * 6 / 7}"
    other = api.run(job_tables(turned, "STO-3G", method="HF", dboc=True))
    assert other["dboc"] == pytest.approx(first["dboc"], abs=1e-9)


def test_pair_energies_are_those_of_molpro():
    name = "H2O_havtz_pair_energies"
    pairs = api.run(case_tables(name, "CCSD"))["pair_energies"]
    assert pairs == pytest.approx(CASES[name]["ccsd_pairs"] | {"singles": 0}, abs=1e-7)


def test_pair_energies_of_open_shells():
    def run(atoms, **keys):
        return api.run(job_tables(atoms, "6-31G", **keys))

    closed = run("Li 0 0 0; H 0 0 1.6")["pair_energies"]
    assert run("Li 0 0 0; H 0 0 1.6", reference="UHF")["pair_energies"] == pytest.approx(
        closed, abs=1e-7
    )
    record = run(OH, reference="ROHF")
    correlation = record["energies"]["CCSD"] - record["energies"]["HF"]
    assert sum(record["pair_energies"].values()) == pytest.approx(correlation, abs=1e-8)
    assert record["pair_energies"]["singles"] < -1e-4


@given(st.floats(-100, 0), st.floats(0.01, 1), st.integers(2, 6), st.floats(0.5, 2))
def test_each_formula_recovers_the_limit_of_its_own_model(limit, size, x, rate):
    two, three = [x, x + 1], [x, x + 1, x + 2]
    found = [
        formulas.power_limit(two, [limit + size * n ** -(3 * rate) for n in two], 3 * rate),
        formulas.karton_martin_limit(
            two, [limit + 1e5 * size * (n + 1) * math.exp(-9 * n**0.5) for n in two]
        ),
        formulas.exponential_limit([limit + size * math.exp(-rate * n) for n in three]),
    ]
    assert found == pytest.approx([limit] * 3, abs=1e-9)


@pytest.mark.parametrize("name", ["H_heat_hf_limit", "N_heat_hf_limit"])
def test_the_hf_limit_of_heat(name):
    limit = formulas.exponential_limit(CASES[name]["hf_by_basis"])
    assert limit == pytest.approx(CASES[name]["limit"], abs=1e-8)
    assert formulas.exponential_limit([-1.0, -1.1, -1.3]) is None


def test_ground_states_of_the_atoms():
    elements = ELEMENTS[1:19]
    period = [2, 1, 2, 3, 4, 3, 2, 1]
    assert [ground_multiplicity(element) for element in elements] == [2, 1, *period, *period]
    for number, element in enumerate(elements, 1):
        assert sum(map(sum, ground_occupation(element).values())) == number


@pytest.mark.parametrize(
    ("atoms", "multiplicity", "expected"),
    [
        ("Cl", 2, -294.117),
        ("N", 4, 0),
        ("O", 3, -77.975),
        (OH, 2, -69.605),
        ("Be 0 0 0; H 0 0 1.3", 2, 0),
        ("S 0 0 0; H 0 0 1.3", 2, None),
    ],
)
def test_spin_orbit_energies(atoms, multiplicity, expected, recwarn):
    tables = composite(atoms, {"level": "HF", "basis": "STO-3G"}, {"quantity": "spin-orbit"})
    tables["molecule"]["multiplicity"] = multiplicity
    record = api.run(tables)
    assert record["terms"]["spin-orbit"] * PER_HARTREE["cm-1"] == pytest.approx(expected or 0)
    assert any("no constant" in text for text in record.get("warnings", [])) == (expected is None)
    if expected is None:
        record = api.run(tables | {"thermochemistry": {"spin_orbit": "-188 cm-1"}})
        assert record["terms"]["spin-orbit"] * PER_HARTREE["cm-1"] == pytest.approx(-188)


# Assembly


@pytest.mark.filterwarnings("ignore:.*contracted for a non-relativistic")
def test_terms_are_the_differences_of_ordinary_jobs():
    record = api.run(
        composite(
            OH,
            {"level": "HF", "basis": "6-31G", "reference": "ROHF"},
            {"level": "MP2", "minus": "HF", "basis": ["6-31G", "STO-3G"], "cardinals": [3, 2]},
            {"name": "core", "level": "MP2", "frozen_core": False, "minus": {"frozen_core": True}},
            {"name": "rel", "level": "HF", "relativity": "X2C", "minus": {"relativity": "none"}},
            {"quantity": "DBOC", "basis": "STO-3G", "factor": 0.5},
            basis="6-31G",
        )
    )
    small, large = (energies(OH, basis, "MP2", frozen_core=True) for basis in ("STO-3G", "6-31G"))
    expected = {
        "HF": energies(OH, "6-31G", "ROHF")["HF"],
        "MP2-HF": (27 * (large["MP2"] - large["HF"]) - 8 * (small["MP2"] - small["HF"])) / 19,
        "core": energies(OH, "6-31G", "MP2")["MP2"] - large["MP2"],
        "rel": energies(OH, "6-31G", "HF", relativity="X2C")["HF"] - large["HF"],
        "DBOC": api.run(job_tables(OH, "STO-3G", method="HF", dboc=True))["dboc"] / 2,
    }
    assert record["terms"] == pytest.approx(expected, abs=1e-8)
    assert record["energies"] == {"composite": pytest.approx(sum(expected.values()), abs=1e-8)}
    assert len(record["members"]) == 6


@pytest.mark.slow
def test_core_and_relativistic_terms_of_water():
    core, plain = CASES["H2O_hawcvtz_core_valence"], CASES["H2O_havtz_pair_energies"]
    without = {"relativity": "none", "basis": "aug-cc-pVTZ", "elements": {"H": "cc-pVTZ"}}
    terms = [
        {"name": "core", "level": "CCSD", "basis": "aug-cc-pwCVTZ", "elements": {"H": "cc-pVTZ"}}
        | {"frozen_core": "deep", "minus": {"frozen_core": True}},
        {"name": "X2C", "level": "CCSD(T)", "basis": "aug-cc-pVTZ-DK"}
        | {"elements": {"H": "cc-pVTZ-DK"}, "relativity": "X2C", "minus": without},
    ]
    relativistic = CASES["H2O_havtz_dk_scalar_relativity"]["totals"]["sfX2C1e"]["CCSD(T)"]
    expected = {
        "core": core["energies"]["CCSD"] - core["frozen_core_energies"]["CCSD"],
        "X2C": relativistic - sum(plain["energies"].values()),
    }
    assert api.run(composite(core["atoms"], *terms))["terms"] == pytest.approx(expected, abs=1e-7)


def test_atomisation_by_an_ordinary_method():
    tables = job_tables(OH, "6-31G", method="MP2", frozen_core=True)
    tables["thermochemistry"] = {"atomization": True, "zero_point_energy": "1850 cm-1"}
    found = api.run(tables)["atomisation"]
    oxygen = energies("O", "6-31G", "MP2", multiplicity=3, frozen_core=True)["MP2"]
    molecule = energies(OH, "6-31G", "MP2", frozen_core=True)["MP2"]
    total = oxygen + energies("H", "6-31G", "HF")["HF"] - molecule
    assert found["total"] == pytest.approx(total, abs=1e-8)
    assert found["at_0K"] == pytest.approx(total - 1850 / PER_HARTREE["cm-1"], abs=1e-8)
    assert sum(found["terms"].values()) == pytest.approx(total, abs=1e-8)


def test_a_set_shares_its_atoms_and_agrees_with_hocc_reaction(tmp_path):
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    (tmp_path / "oh.xyz").write_text("2\n\nO 0 0 0\nH 0 0 0.97\n")
    rest = '[thermochemistry]\natomisation = true\nzero_point_energy = { oh = "0.23 eV" }'
    path = write(tmp_path, "set", 'files = ["*.xyz"]', rest)
    record = hocc_json("run", path)
    assert_typed(record, Record)
    assert len(record["calculations"]) == 8
    h2, oh = (member["atomisation"] for member in record["members"])
    assert "at_0K" not in h2 and oh["total"] - oh["at_0K"] == pytest.approx(0.23 / 27.211386)
    shown = hocc("show", path.with_suffix(".h5"), "--unit", "kcal/mol").stdout
    assert f"{oh['total'] * PER_HARTREE['kcal/mol']:.3f}" in shown
    assert "=[b]correlation" in shown and "spin-orbit: a remark" in shown
    assert_fits(shown)
    rows = list(csv.DictReader(hocc("show", path.with_suffix(".h5"), "--csv").stdout.splitlines()))
    assert float(rows[1]["atomisation"]) == oh["total"]

    molecules = {"oh": 'file = "oh.xyz"', "o": 'geometry = "O"\nmultiplicity = 3'}
    for name, molecule in (molecules | {"h": 'geometry = "H"'}).items():
        assert_fits(hocc("run", write(tmp_path, name, molecule)).stdout)
    words = tmp_path / "oh.h5", "=", tmp_path / "o.h5", tmp_path / "h.h5"
    reaction = hocc_json("reaction", *words, "--unit", "hartree")
    assert reaction["increments"] == pytest.approx(oh["terms"], abs=1e-8)
    assert reaction["warnings"] == []


def test_the_estimate_of_an_atomisation_names_the_molecule():
    assert "H2O from water.xyz" in hocc("estimate", ROOT / "inputs/water-composite.toml").stdout


def test_a_scan_of_a_composite(tmp_path):
    path = write(tmp_path, "x", 'geometry = "H 0 0 0; H 0 0 r"', "[scan]\nr = [0.74, 0.9]")
    members = hocc_json("run", path)["members"]
    alone = hocc_json("run", write(tmp_path, "y", 'geometry = "H 0 0 0; H 0 0 0.9"'))
    assert members[1]["terms"] == pytest.approx(alone["terms"], abs=1e-8)
    hocc("show", path.with_suffix(".h5"), "--plot", tmp_path / "x.svg")
    assert "composite" in (tmp_path / "x.svg").read_text()


def test_a_failed_member_enters_no_sum(tmp_path):
    rest = '[thermochemistry]\natomisation = true\n[[term]]\nlevel = "CCSD"\nminus = "MP2"\n'
    path = write(tmp_path, "x", f'geometry = "{H2}"', rest + 'basis = "3-21G"')
    record = hocc_json("run", path, "--set", "method.max_iterations=2", status=3)
    assert record["energies"] == {} and not record["converged"]
    assert "total" not in record["atomisation"] and "CCSD-MP2" not in record["atomisation"]["terms"]
    assert "HF" in record["terms"]
    assert "NOT CONVERGED" in hocc("show", path.with_suffix(".h5")).stdout
    assert "total" in hocc_json("run", path)["atomisation"]


# The published methods


@pytest.mark.parametrize("name", RECIPES)
def test_a_printed_recipe_is_a_job_of_the_same_terms(name, tmp_path):
    path = tmp_path / "x.toml"
    path.write_text(hocc("derive", name).stdout + f'[molecule]\ngeometry = "{H2}"\n')
    named = job_from_dict({"method": name.lower(), "molecule": {"geometry": H2}})
    assert load_job(path).terms == named.terms


def test_each_calculation_of_a_published_method_runs_once():
    tasks = members_of({"method": "HEAT-345Q", "molecule": {"geometry": "F"}})
    assert sorted(tasks) == [
        "CCSD(T) aug-cc-pCV5Z all-electron UHF",
        "CCSD(T) aug-cc-pCVQZ all-electron UHF",
        "CCSD(T) aug-cc-pCVTZ all-electron UHF",
        "CCSD(T) aug-cc-pCVTZ-DK all-electron X2C UHF",
        "CCSDT cc-pVQZ UHF",
        "CCSDT cc-pVTZ UHF",
        "CCSDTQ cc-pVDZ UHF",
        "DBOC aug-cc-pVTZ ROHF",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("element", ["He", "B", "Ne", "Al", "Ar"])
def test_the_published_methods_have_their_bases(name, element):
    assert len(members_of({"method": name, "molecule": {"geometry": element}})) > 5


@pytest.mark.parametrize(("basis", "size"), [("cc-pV(6+d)Z", 149), ("aug-cc-pV(6+d)Z", 198)])
def test_the_tight_d_set_of_w4_has_one_shell_more_than_the_plain_one(basis, size):
    assert prepare(job_from_dict(job_tables("Ar", basis))).n_basis == size


HF_TERM = {"level": "HF", "basis": "STO-3G"}
ATOMS = {"thermochemistry": {"atomisation": True}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"method": "W4lite", "molecule": {"geometry": "Li"}}, "Term HF: .* no functions for Li"),
        (composite(H2), "needs 1 to 100 tables"),
        (composite(H2, HF_TERM) | {"method": "CCSD"}, 'goes with method = "composite"'),
        (composite(H2, HF_TERM) | {"method": "W4lite"}, 'goes with method = "composite"'),
        (composite(H2, HF_TERM, HF_TERM), "2: an earlier term has the same name"),
        (composite(H2, {"level": "HF"}), "names no basis"),
        (composite(H2, HF_TERM | {"levle": "HF"}), r'term\[1\].levle.*Did you mean "level"'),
        (composite(H2, HF_TERM | {"minus": {"power": 3}}), r"term\[1\].minus.power"),
        (composite(H2, HF_TERM | {"minus": 3}), r"term\[1\].minus"),
        (composite(H2, HF_TERM | {"basis": 3}), r"term\[1\].basis"),
        (composite(H2, HF_TERM | {"minus": "HF"}), "nothing would remain"),
        (composite(H2, HF_TERM | {"level": "UCC3"}), "cannot be a term"),
        (composite(H2, HF_TERM | {"level": "CCSDX"}), "level: there is no method"),
        (composite(H2, HF_TERM | {"basis": "cc-pVXZ"}), "Term HF: neither"),
        (composite(H2, HF_TERM | {"basis": ["cc-pVDZ", "aug-cc-pVTZ"]}), "different families"),
        (composite(H2, HF_TERM | {"basis": ["cc-pVDZ", "cc-pVTZ", "cc-pVQZ"]}), "takes 2 bases"),
        (composite(H2, HF_TERM | {"elements": {"Ar-Al": "STO-3G"}}), "no element, or range"),
        (composite("K", HF_TERM, **ATOMS), "ground states of H to Ar"),
        (composite(H2, HF_TERM, thermochemistry={"zero_point_energy": 6.2}), "with a unit"),
        (composite(H2, HF_TERM, thermochemistry={"zero_point_energy": "1 eV"}), "atomisation ="),
        (composite(H2, HF_TERM, thermochemistry={"spin_orbit": "1 eV"}), "no term of this"),
        (job_tables(OH, "STO-3G", frozen_core=1) | ATOMS, "use true"),
        (job_tables(H2, "STO-3G", method="UCC2") | ATOMS, "hocc reaction"),
        (job_tables("I 0 0 0; H 0 0 1.6", "def2-SVP", dboc=True), "dboc needs all electrons"),
    ],
)
def test_bad_jobs_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        api.run(tables)


def test_an_error_names_the_line_of_its_term(tmp_path):
    path = write(tmp_path, "x", f'geometry = "{H2}"')
    path.write_text(path.read_text().replace("factor = 1.1", 'factor = "x"'))
    assert "term[2].factor (x.toml, line 16)" in hocc("run", path, status=2).stderr

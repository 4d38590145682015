"""Studies: scans and sets of files, their members, and what `hocc show` makes of them."""

import csv
import math
from dataclasses import replace

import pytest
from commands import hocc, hocc_json, write_job
from hypothesis import given
from hypothesis import strategies as st
from studies import energies, scan, tables, written
from test_display import assert_fits, assert_typed

import hocc as api
from hocc.core.runtime.record import Record
from hocc.job.budget import Budget
from hocc.job.input.scan import read_scan
from hocc.job.input.schema import job_from_dict, load_job
from hocc.job.molecule.prepare import prepare
from hocc.job.study import driver, pool
from hocc.job.study.folder import MemberFolder
from hocc.job.study.member import Member
from hocc.job.study.points import expand
from hocc.job.study.recipe import Need
from hocc.job.study.summary import correlation_jumps

RECTANGLE = "H 0 0 0; H 0 1.2 0; H 0 0 a; H 0 1.2 a"  # two configurations cross at the square


@pytest.fixture(scope="module")
def curve(tmp_path_factory):
    job = scan(tmp_path_factory.mktemp("curve"))
    return job.with_suffix(".h5"), hocc("run", job)


# Scans


def test_a_scan_gives_what_its_single_jobs_give(curve):
    record = api.read_record(curve[0])
    assert_typed(record, Record)
    assert (record["converged"], record["status"]) == (True, "done")
    for member, r in zip(record["members"], [0.7, 0.8, 0.9], strict=True):
        assert (member["name"], member["variables"]) == (f"r={r}", {"r": r})
        single = api.run(tables(f"H 0 0 0; H 0 0 {r}"))
        assert member["energies"] == pytest.approx(single["energies"], abs=1e-8, rel=0)
        assert member["file"] == f"x.members/r={r}.h5"
    assert "H2, charge 0, multiplicity 1, state Ag" in curve[1].stdout
    assert "3/3  r=0.9" in curve[1].stderr
    assert hocc("show", curve[0]).stdout == curve[1].stdout
    assert_fits(curve[1].stdout, curve[1].stderr)


def test_only_new_work_is_done(tmp_path, runs):
    first = hocc_json("run", scan(tmp_path, method="CCSD(T)"))
    before = written(tmp_path)
    more = hocc_json("run", scan(tmp_path, "r = [0.6, 0.7, 0.8, 0.85, 0.9]", "CCSD(T)"))
    assert runs[3:] == ["r=0.6", "r=0.85"] and before.items() <= written(tmp_path).items()
    assert more["members"][1] == first["members"][0] and "r=0.6 follows" in more["notes"][0]
    lower = hocc_json("run", scan(tmp_path, method="MP2"))
    assert len(runs) == 5 and list(lower["members"][0]["energies"]) == ["HF", "MP2"]
    hocc("run", scan(tmp_path, "r = [0.7]"), "--set", "method.energy_tolerance=1e-10")
    hocc("run", scan(tmp_path, "r = [0.7]"), "--set", "basis=STO-3G")
    hocc("run", scan(tmp_path, "r = [0.8]"), "--fresh")
    assert runs[5:] == ["r=0.7", "r=0.7", "r=0.8"]


def test_a_scan_keeps_its_state_through_a_crossing():
    job = tables(RECTANGLE, "HF", "STO-3G", multiplicity=1)
    record = api.run(job | {"scan": {"a": [0.9, 1.1, 1.2, 1.3, 1.5]}})
    followed = energies(record, "HF")
    assert "warnings" not in record
    alone = api.run(job, "molecule.variables.a=1.5", display=api.Display())
    # At 1.5 the bonds that the scan started with are the long ones, and a lower solution exists.
    assert followed[-1] > alone["energies"]["HF"] + 0.1 and followed == sorted(followed)


def test_a_member_finds_its_state_whichever_runs_first(tmp_path):
    job = load_job(scan(tmp_path, "a = [0.9, 1.1, 1.3, 1.5]", "HF", RECTANGLE, "STO-3G"))
    study = driver.Study(job)
    last = study.pool.plan(study.members(study.points))[-1]
    study.pool.execute([last])
    assert list(written(tmp_path)) == ["a=1.5.h5"]
    in_order = energies(driver.Study(job, fresh=True).execute(), "HF")
    assert last.record["energies"]["HF"] == pytest.approx(in_order[-1], abs=1e-9, rel=0)


def test_a_solution_that_cannot_be_followed_gives_a_warning(tmp_path):
    job = scan(tmp_path, "a = [0.9, 1.0, 1.6]", "HF", RECTANGLE, "STO-3G", "symmetry = false")
    record = hocc_json("run", job, "--set", "reference.stability=follow")
    assert any(text.startswith("a=1.6: The SCF solution jumps") for text in record["warnings"])


def test_a_step_in_the_correlation_energy_gives_a_warning():
    def warnings(correlation):
        members = [
            {"name": f"r={r}", "variables": {"r": r}, "status": "done", "system": {}}
            | {"energies": {"HF": -1.0, "CCSD": -1.0 + correlation(r)}}
            for r in (1.0, 1.1, 1.2, 1.3, 1.5, 2.5, 2.6)
        ]
        return list(correlation_jumps(members))

    assert warnings(lambda r: -0.2 * math.tanh(r - 1)) == []
    (warning,) = warnings(lambda r: -0.02 * r - (0.03 if r > 1.25 else 0))
    assert "between r=1.2 and r=1.3" in warning


def test_a_scan_keeps_one_point_group():
    bend = "Be; H 1 1.33; H 1 1.33 2 angle"
    record = api.run(tables(bend, "MP2", "STO-3G") | {"scan": {"angle": [180, 170, 160]}})
    assert [member["system"]["point_group"] for member in record["members"]] == ["C2v"] * 3
    for member in record["members"]:
        single = api.run(tables(bend, "MP2", "STO-3G", variables=member["variables"]))
        assert member["energies"] == pytest.approx(single["energies"], abs=1e-8, rel=0)


def test_irreps_keep_their_names_where_the_axes_would_change():
    job = tables(RECTANGLE, "HF", "STO-3G", charge=1, multiplicity=2)
    record = api.run(job | {"scan": {"a": [0.9, 1.2, 1.5]}}, display=api.Display())
    assert len({member["system"]["state"] for member in record["members"]}) == 1


def test_a_grid_is_run_in_the_group_that_its_points_share():
    job = tables("He 0 0 0; H 0 0 1; H 0 y z") | {"scan": {"y": [0, 0.5], "z": [-1, 2]}}
    notes = []
    points = expand(job_from_dict(job), notes.append)
    assert {prepare(point.job).point_group for point in points} == {"Cs"}
    assert notes == ["The whole scan is run in Cs, though some points have C2v or D2h."]


def test_each_point_of_a_grid_follows_an_earlier_one_beside_it():
    job = tables("H 0 0 0; H 0 y Z", symmetry=False) | {"scan": {"y": [1, 2], "Z": [1.0, 0.8, 1.1]}}
    points = expand(job_from_dict(job, ["scan.z=[1.0, 0.8, 1.1, 0.7]"]), pytest.fail)
    assert [(point.name, point.start) for point in points[:6]] == [
        ("y=1,Z=1.0", None),
        ("y=1,Z=0.8", "y=1,Z=1.0"),
        ("y=1,Z=1.1", "y=1,Z=1.0"),
        ("y=1,Z=0.7", "y=1,Z=0.8"),
        ("y=2,Z=1.0", "y=1,Z=1.0"),
        ("y=2,Z=0.8", "y=2,Z=1.0"),
    ]


def test_ranges_have_both_ends_and_round_values():
    assert read_scan({"r": {"from": 0.9, "to": 2.0, "points": 12}})["r"][1::5] == (1.0, 1.5, 2.0)
    assert read_scan({"r": {"from": 0.3, "to": -0.1, "step": 0.1}})["r"] == (0.3, 0.2, 0.1, 0, -0.1)


_VALUES = st.one_of(st.floats(), st.integers(), st.booleans(), st.text(max_size=2))


@given(
    st.one_of(
        _VALUES,
        st.lists(_VALUES, max_size=3),
        st.fixed_dictionaries({"from": _VALUES, "to": _VALUES, "points": _VALUES}),
        st.fixed_dictionaries({"from": st.floats(), "to": st.floats(), "step": st.floats()}),
    )
)
def test_any_scan_is_read_or_refused(value):
    try:
        (values,) = read_scan({"r": value}).values()
    except api.InputError:
        return
    assert 0 < len(set(values)) == len(values) <= 10_000 and all(map(math.isfinite, values))


@pytest.mark.parametrize(
    ("values", "words", "status", "message"),
    [
        ("r = [0.7, 0.0]", [], 2, "Member r=0.0"),
        ("r = [0.7]\nq = [1]", [], 2, "q"),
        ("r = [0.7, 0.70]", [], 2, "twice"),
        ("r = { from = 1, to = 2, points = 1000000000 }", [], 2, "10,000"),
        (
            "r = { from = 1, to = 2, points = 101 }\ns = { from = 0, to = 1, points = 100 }",
            [],
            2,
            "10,100",
        ),
        ("r = [0.7]", ["--part", "1/2"], 2, "single job"),
        ("r = [0.7, 0.8]", ["--set", "resources.memory=50MB"], 4, "Nothing has been run"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, values, words, status, message):
    assert message in hocc_json("run", scan(tmp_path, values), *words, status=status)["error"]
    assert [path.name for path in tmp_path.iterdir()] == ["x.toml"]


def test_a_failed_member_stops_no_other_and_is_marked(tmp_path):
    job = scan(tmp_path, "r = [1.5, 4.0, 1.6]", atoms="Li 0 0 0; H 0 0 r", basis="STO-3G")
    result = hocc("run", job, "--set", "method.max_iterations=11", status=3)
    record = api.read_record(tmp_path / "x.h5")
    assert [m["status"] for m in record["members"]] == ["done", "not converged", "done"]
    assert "CCSD" not in record["members"][1]["energies"] and not record["converged"]
    assert "r=4.0 (NOT CONVERGED)" in result.stdout and "1 of 3 members" in result.stderr
    assert "not converged" in hocc("show", tmp_path / "x.h5", "--csv").stdout.splitlines()[2]
    hocc("show", tmp_path / "x.h5", "--plot", tmp_path / "x.svg")
    assert "unfinished" in (tmp_path / "x.svg").read_text()
    assert hocc_json("run", job)["converged"]


def test_the_result_of_a_single_job_is_kept_when_it_becomes_a_study(tmp_path):
    single = hocc_json("run", write_job(tmp_path, "x", atoms="H 0 0 0; H 0 0 0.7"))
    assert "x.old1.h5" in hocc("run", scan(tmp_path, "r = [0.7]")).stderr
    assert api.read_record(tmp_path / "x.old1.h5") == single


def test_the_estimate_has_the_total_and_the_largest(tmp_path):
    for name, atoms in (("he", "He 0 0 0"), ("be", "Be 0 0 0")):
        (tmp_path / f"{name}.xyz").write_text(atoms)
    job = tmp_path / "x.toml"
    job.write_text('method = "CCSD"\nbasis = "cc-pVDZ"\n[molecule]\nfiles = "*.xyz"')
    estimate = hocc_json("estimate", job)
    be, he = estimate["members"]
    assert estimate["seconds"] == pytest.approx(be["seconds"] + he["seconds"])
    assert (estimate["largest"], estimate["peak_memory"]) == ("be", be["peak_memory"])
    assert estimate["fits"] and api.estimate(job)["peak_memory"] == be["peak_memory"]
    printed = hocc("estimate", job, "--set", "resources.memory=50MB").stdout
    assert "TOO LARGE" in printed and "NOT fit" in printed
    assert_fits(printed)
    assert not list(tmp_path.glob("x.[hm]*"))


# Sets of files, and several results


def test_names_of_files_stay_text(tmp_path, runs):
    names = ["=1+1", "[bold]$\\x$", "_h2,a", "w2", "w10", "copy of w2", ".hidden" + "é" * 100]
    (tmp_path / "set").mkdir()
    for number, name in enumerate(names):
        r = 0.7 + 0.01 * (3 if name == "copy of w2" else number)
        (tmp_path / "set" / f"{name}.xyz").write_text(f"2\n\nH 0 0 0\nH 0 0 {r}\n")
    job = tmp_path / "x.toml"
    job.write_text(
        'title = "$\\\\bad{$"\nmethod = "HF"\nbasis = "STO-3G"\n'
        '[molecule]\nfiles = ["set/*.xyz", "set/.*", "set/w2.xyz"]'
    )
    result = hocc("run", job)
    found = [member["name"] for member in api.read_record(tmp_path / "x.h5")["members"]]
    assert sorted(found) == sorted(names) and found.index("w2") < found.index("w10")
    assert len(runs) == len(written(tmp_path)) == 6 and "[bold]$\\x$" in result.stdout
    assert_fits(result.stdout, result.stderr)
    printed = hocc("show", tmp_path / "x.h5", "--csv", "--plot", tmp_path / "x.png").stdout
    assert {row["name"] for row in csv.DictReader(printed.splitlines())} == {"'=1+1", *names[1:]}
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    assert "no file matches" in hocc("run", job, "--set", "molecule.files=*.gjf", status=2).stderr


def test_files_and_a_scan_together(tmp_path):
    for folder, element in (("a", "H"), ("b", "He")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "pair.zmat").write_text(f"{element}\n{element} 1 r\n\nr = 1.0\n")
    job = {"method": "HF", "basis": "STO-3G", "scan": {"r": [0.8, 0.9]}}
    record = api.run(job | {"molecule": {"files": [tmp_path / "*/pair.zmat"]}})
    assert [(m["name"], m["system"]["formula"]) for m in record["members"][1:3]] == [
        ("a/pair.zmat r=0.9", "H2"),
        ("b/pair.zmat r=0.8", "He2"),
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_csv_and_plot_of_a_study_and_of_its_members_agree(curve, tmp_path):
    summary, files = curve[0], sorted(curve[0].parent.glob("x.members/*.h5"))
    whole, apart = (
        list(csv.DictReader(hocc("show", *paths, "--csv").stdout.splitlines()))
        for paths in ([summary], files)
    )
    assert [float(row["CCSD"]) for row in whole] == energies(api.read_record(summary), "CCSD")
    assert [row | {"name": ""} for row in whole] == [row | {"name": ""} for row in apart]
    in_ev = next(csv.DictReader(hocc("show", summary, "--csv", "--unit", "eV").stdout.splitlines()))
    assert float(in_ev["HF (eV)"]) == pytest.approx(27.211386 * float(whole[0]["HF"]))
    shown = hocc("show", *files, "--plot", tmp_path / "x.svg").stdout
    assert f"{float(whole[2]['CCSD']):.10f}" in shown
    assert all(f"<!-- {text} -->" in (tmp_path / "x.svg").read_text() for text in ("MP2", "r"))
    assert len(hocc_json("show", summary, *files)["members"]) == 6
    assert ".png" in hocc("show", summary, "--plot", tmp_path / "x.txt", status=2).stderr
    assert "members" in hocc("reaction", summary, "=", summary, status=2).stderr


def test_a_scan_of_excited_states(tmp_path):
    job = scan(tmp_path, "r = [0.7, 0.8]", "UCC2")
    assert "1 singlet B1u" in hocc("run", job, "--set", "method.singlets=1").stdout
    row = next(csv.DictReader(hocc("show", tmp_path / "x.h5", "--csv").stdout.splitlines()))
    own = api.read_record(tmp_path / "x.members/r=0.7.h5")
    assert float(row["state 1 singlet B1u"]) == own["states"][0]["energy"]


# Members and recipes


def test_members_are_merged_and_rounds_share_one_folder(tmp_path, runs):
    def member(name, method, basis="6-31G", start=None, **keys):
        job = tables("He 0 0 0", basis=basis) | {"method": {"name": method, **keys}}
        return Member(name, job_from_dict(job), start)

    members = pool.MemberPool(MemberFolder(tmp_path), Budget.of(member("", "HF").job.resources))
    records = members.run(
        [
            member("mp2", "MP2"),
            member("t", "CCSDT", frozen_core=True),
            member("ccsd", "CCSD"),
            member("density", "CCSD", density=True),
            member("ccd", "CCD"),
        ]
    )
    assert sorted(runs) == ["ccd", "density", "t"] and records["ccsd"] is records["t"]
    later = members.run([member("again", "CCSD(T)"), member("larger", "HF", "cc-pVDZ", start="t")])
    assert runs[3:] == ["larger"] and later["again"] is records["t"]
    # Woon and Dunning, J. Chem. Phys. 100, 2975.
    assert later["larger"]["energies"]["HF"] == pytest.approx(-2.855160, abs=1e-6)


class TwoTerms:
    """HF in the job's basis, the MP2 correction in STO-3G, and atoms without correlation."""

    notes = ()

    def needs(self, job):
        def variant(method, basis):
            other = job_from_dict(tables("H 0 0 0", method, basis))
            return replace(job, method=other.method, basis=other.basis)

        return {
            "large": Need(variant("HF", "6-31G")),
            "small": Need(variant("MP2", "STO-3G"), start="large"),
            "H atom": Need(job_from_dict(tables("H 0 0 0", "HF")), shared=True),
        }

    def combine(self, job, records):
        if len(records) < 3:
            return {"energies": {}, "terms": {}}
        large, small, atom = (record["energies"] for record in records.values())
        terms = {"SCF": large["HF"], "pairs": small["MP2"] - small["HF"]}
        gained = {"SCF": 2 * atom["HF"] - terms["SCF"], "pairs": -terms["pairs"]}
        return {
            "energies": {job.method.name: sum(terms.values())},
            "terms": terms,
            "atomisation": {"terms": gained, "total": sum(gained.values())},
        }


def test_a_recipe_over_a_scan_runs_what_it_shares_once(tmp_path, monkeypatch, runs):
    monkeypatch.setattr(driver, "recipe_for", lambda job: TwoTerms())
    printed = hocc("run", scan(tmp_path, "r = [0.7, 0.8]"), "--set", "output.unit=kcal/mol").stdout
    record = api.read_record(tmp_path / "x.h5")
    assert_typed(record, Record)
    assert runs.count("H_atom") == 1 and len(record["calculations"]) == len(runs) == 5
    total = 627.5094740631 * record["members"][1]["atomisation"]["total"]
    assert "Atomisation energies (kcal/mol)" in printed and f"{total:.3f}" in printed


def test_a_reaction_of_composite_results_goes_term_by_term(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "recipe_for", lambda job: TwoTerms())
    files, records = [tmp_path / "a.h5", tmp_path / "b.h5"], []
    for file, r in zip(files, (0.7, 0.9), strict=True):
        job = job_from_dict(tables(f"H 0 0 0; H 0 0 {r}") | {"output": {"file": file}})
        records.append(driver.Study(job).execute())
    reaction = hocc_json("reaction", files[0], "=", files[1], "--unit", "hartree")
    changes = {
        name: records[1]["terms"][name] - records[0]["terms"][name] for name in ("SCF", "pairs")
    }
    assert reaction["increments"] == pytest.approx(changes) and reaction["warnings"] == []
    assert reaction["total"] == pytest.approx(sum(changes.values()))
    shown = hocc("show", files[0], "--unit", "eV").stdout
    assert "Atomisation" in shown and " eV\n" in shown
    assert f"{records[0]['terms']['pairs']:.8f}" in shown
    ordinary = tmp_path / "a.members/large.h5"
    assert "others of its kind" in hocc("reaction", ordinary, "=", files[1], status=2).stderr

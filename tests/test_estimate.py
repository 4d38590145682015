"""`hocc estimate`, and the refusal of a job that does not fit."""

from math import comb

import pytest
from commands import hocc, hocc_json, stages, write_job

from hocc.job import runner
from hocc.job.estimate import _fewest

BENZENE = (
    "C 0 1.396792 0; C 0 -1.396792 0; C 1.209657 0.698396 0; C -1.209657 0.698396 0;"
    "C 1.209657 -0.698396 0; C -1.209657 -0.698396 0; H 0 2.484212 0; H 0 -2.484212 0;"
    "H 2.15139 1.242106 0; H -2.15139 1.242106 0; H 2.15139 -1.242106 0; H -2.15139 -1.242106 0"
)


def sizes(method, occupied, virtual, *words):
    return "estimate", "--method", method, "--occupied", occupied, "--virtual", virtual, *words


# Systems of Jin, Hillenbrand, Berkelbach and Zhai, arXiv:2607.00981, Table 8.
@pytest.mark.parametrize(
    ("method", "o", "v", "rank"), [("CCSDT(Q)", 52, 328, 3), ("CCSDTQ", 20, 100, 4)]
)
def test_published_amplitude_sizes(method, o, v, rank):
    record = hocc_json(*sizes(method, o, v, "--set", "resources.memory=1TB"))
    compact = 8 * comb(o + rank - 1, rank) * v**rank
    assert 0.9 * compact <= record["amplitude_bytes"] <= compact
    assert record["system"]["n_occupied"] == [o, o] and not record["fits"]


@pytest.mark.parametrize("method", ["DIP-ADC(2)", "CVS-UCC2", "UCC2", "minD", "UCCSD"])
def test_sizes_serve_every_family(method):
    printed = hocc(*sizes(method, 3, 6)).stdout
    assert "It fits" in printed and "Multiply-adds" in printed


@pytest.mark.parametrize(
    "words",
    [
        ("estimate",),
        ("estimate", "job.toml", "--method", "CCSD"),
        sizes("CCSD", 0, 5),
        sizes("CCSD", -1, 5),
        sizes("CCSD", "3,2", "5,5"),
        sizes("RCCSD", "3,2", 5),
        sizes("CCSX", 3, 5),
        sizes("CCSD", 3, 5, "--ranks", 0),
        sizes("CCSD", 3, 5, "--set", "molecule.charge=1"),
    ],
)
def test_bad_sizes_are_refused(words):
    assert "Error" in hocc(*words, status=2).stderr


def test_the_estimate_counts_what_the_run_executes(tmp_path):
    job = write_job(tmp_path, method="CCSDT(Q)", basis="6-31G")
    estimate = hocc_json("estimate", job)
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]
    record = hocc_json("run", job)
    assert estimate["system"].items() <= record["system"].items()
    assert estimate["tuning"] == record["tuning"] and not estimate["occupation_guessed"]
    assert (estimate["fits"], estimate["min_ranks"]) == (True, 1)
    counted = stages(estimate)
    for stage in (stage for stage in record["stages"] if stage["multiply_adds"]):
        repeats = max(stage["iterations"], 1)
        assert stage["multiply_adds"] == pytest.approx(
            counted[stage["name"]]["multiply_adds"] * repeats
        )


def test_a_large_job_is_refused_before_its_scf(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "build_hamiltonian", pytest.fail)
    job = write_job(tmp_path, method="CCSDT", atoms=BENZENE, basis="aug-cc-pVDZ")
    refusal = hocc("run", job, "--set", "resources.memory=1GB", status=4).stderr
    for word in ("short", "amplitudes", "resources.memory", "MPI ranks", "frozen_core"):
        assert word in refusal
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]
    estimate = hocc_json("estimate", job, "--set", "resources.memory=1GB")
    assert estimate["occupation_guessed"] and not estimate["fits"]


def test_a_small_job_under_a_tiny_limit_exits_4(tmp_path):
    record = hocc_json("run", write_job(tmp_path), "--set", "resources.memory=1MB", status=4)
    assert record["status"] == "does not fit"


def test_the_search_for_the_fewest_ranks():
    for needed in (1, 2, 3, 17, 100):
        for start in (1, 17, 100):
            assert _fewest(needed.__le__, 100, start, needed // 2) == needed
    assert _fewest((101).__le__, 100, 1, 0) is None

"""`hocc run` and `hocc show`: output, exit status, the result file, and whose files are whose."""

import errno
import json
import os
import re
import subprocess
import time

import h5py
import numpy as np
import pytest
from commands import ROOT, WATER, hocc, hocc_json, python, stages, write_job
from conftest import job_tables

import hocc as api
from hocc.cli import completions
from hocc.job.results.locks import locked
from hocc.job.results.result import ResultFile, read_history

H2 = "H 0 0 0; H 0 0 0.74"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    job = write_job(tmp_path_factory.mktemp("run"), method="CCSDT(Q)")
    return job, hocc("run", job, "--set", "title=[bold]wet[/] :smile:")


def test_results_go_to_stdout_and_plain_progress_to_stderr(finished):
    _, result = finished
    rows = [line.split()[0] for line in result.stdout.splitlines() if " -7" in line]
    assert rows == ["HF", "MP2", "CCSD", "CCSD(T)", "CCSDT", "CCSDT[Q]", "CCSDT(Q)"]
    assert "T1 diagnostic" in result.stdout and "[bold]wet[/] :smile:" in result.stdout
    for word in ("C2v", "A1 6", "0 frozen", "Threads", "kernel", "residual", "100 %"):
        assert word in result.stderr
    assert not re.search("[\x1b\r]", result.stdout + result.stderr)


def test_show_prints_what_run_did(finished):
    job, result = finished
    assert hocc("show", job.with_suffix(".h5")).stdout == result.stdout
    assert "residual" in hocc("show", job.with_suffix(".h5"), "--history").stdout


def test_a_narrow_terminal_loses_no_digit_and_no_color_is_obeyed(finished):
    path = finished[0].with_suffix(".h5")
    terminal = {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "30", "NO_COLOR": None}
    assert "\x1b[" in hocc("show", path, **terminal).stdout
    shown = hocc("show", path, **{**terminal, "NO_COLOR": "1"}).stdout
    assert "\x1b" not in shown
    assert all(f"{e:.10f}" in shown for e in api.read_record(path)["energies"].values())


def test_the_result_file_holds_the_job_and_its_orbitals(finished):
    job, _ = finished
    record = hocc_json("show", job.with_suffix(".h5"))
    assert (record["format"], record["converged"]) == (1, True)
    assert record["system"]["n_occupied"] == [5, 5] and record["system"]["n_virtual"] == [2, 2]
    assert record["ranks"][0]["peak_memory"] > 1e7 and "pyscf" in record["versions"]
    with h5py.File(job.with_suffix(".h5")) as file:
        assert file["job/text"].asstr()[()] == job.read_text()
        assert file["molecule/positions"][1] == pytest.approx([0, 0.7575, 0.5184])
        assert set(json.loads(file["basis/shells"][()])) == {"O", "H"}
        assert file["orbitals/alpha/coefficients"].shape == (7, 7)
        assert dict(file["energies"].attrs) == record["energies"]
    history = read_history(job.with_suffix(".h5"))
    assert len(history["CCSDT"]) == stages(record)["CCSDT"]["iterations"]


def test_show_and_a_second_run_while_the_job_runs(tmp_path):
    job, seen = write_job(tmp_path), []
    result = job.with_suffix(".h5")

    class Watcher(api.Display):
        def iteration(self, stage, number, *values):
            if not seen:
                deadline = time.monotonic() + 60
                while not read_history(result) and time.monotonic() < deadline:
                    time.sleep(0.05)
                seen.extend([hocc("show", result), hocc_json("show", result)])
                seen.append(hocc("run", job, status=1))

    assert api.run(job, display=Watcher())["converged"]
    assert "Still running" in seen[0].stdout and "residual" in seen[0].stdout
    assert (seen[1]["converged"], seen[1]["status"]) == (False, "running")
    assert "Another run" in seen[2].stderr
    assert sorted(p.name for p in tmp_path.iterdir()) == ["job.checkpoint", "job.h5", "job.toml"]


def test_an_unconverged_run_exits_3_and_reports_no_such_energy(tmp_path):
    job = write_job(tmp_path, method="CCSD(T)")
    record = hocc_json("run", job, "--set", "method.max_iterations=2", status=3)
    assert not record["converged"] and list(record["energies"]) == ["HF", "MP2"]
    assert "NOT CONVERGED" in hocc("show", job.with_suffix(".h5")).stdout


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["--set", "method.frozen_cor=1"], "frozen_core"),
        (["--part", "3/2"], "K/N"),
        (["--part", "1/2"], "CCSDT(Q)"),
        (["--part", "1/2", "--set", "method.name=CCSDT(Q)"], "amplitudes"),
        (["--part", "1/2", "--set", "method.name=CCSDT(Q)", "--fresh"], "--fresh"),
        (["--set", "output.file=."], "folder"),
        (["--set", "output.file=notes.txt"], "not a hocc result"),
    ],
)
def test_bad_requests_exit_2_and_write_nothing(tmp_path, words, named):
    (tmp_path / "notes.txt").write_text("mine")
    assert named in hocc("run", write_job(tmp_path), *words, status=2).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "notes.txt"]


def test_show_refuses_other_files(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    for path in (tmp_path / "other.h5", tmp_path / "missing.h5", write_job(tmp_path), tmp_path):
        assert path.name in hocc_json("show", path, status=2)["error"]


def test_files_of_another_molecule_are_kept_and_not_reused(tmp_path):
    first = hocc_json("run", write_job(tmp_path, atoms=H2))
    second = hocc("run", write_job(tmp_path, atoms=H2 + "1"), "--json", "--fresh")
    assert "job.old1.h5" in second.stderr and "job.old1.checkpoint" in second.stderr
    assert json.loads(second.stdout)["energies"]["CCSD"] != first["energies"]["CCSD"]
    assert api.read_record(tmp_path / "job.old1.h5") == first
    again = hocc_json("run", write_job(tmp_path, atoms=H2), "--set", "output.file=job.old1.h5")
    assert stages(again)["CCSD"]["resumed"]


def test_a_result_is_replaced_only_by_one_that_holds_as_much(tmp_path):
    job = write_job(tmp_path, atoms=H2)
    hocc("run", job)
    higher = hocc_json("run", job, "--set", "method.name=CCSD(T)")
    hocc("run", job, "--set", "resources.memory=1MB", status=4)
    assert api.read_record(job.with_suffix(".h5")) == higher and not list(tmp_path.glob("*old*"))
    assert "job.old1.h5" in hocc("run", job).stderr
    assert api.read_record(tmp_path / "job.old1.h5") == higher


def test_damaged_files_are_reported_and_the_job_still_ends(tmp_path):
    job = write_job(tmp_path)
    first = hocc_json("run", job)
    for path in tmp_path.rglob("*.h5"):
        path.write_bytes(path.read_bytes()[:900])
    second = hocc_json("run", job)
    assert second["energies"] == pytest.approx(first["energies"], abs=1e-8, rel=0)
    assert sum("damaged" in warning for warning in second["warnings"]) >= 3


def test_a_disk_that_fills_up_does_not_lose_the_energies(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    opened = ResultFile.open

    def open_then_fill(self, record):
        opened(self, record)
        monkeypatch.setattr(os, "pwrite", full)

    monkeypatch.setattr(ResultFile, "open", open_then_fill)
    result = hocc("run", write_job(tmp_path), "--json", status=1)
    assert "CCSD" in json.loads(result.stdout)["energies"]
    assert "Cannot write the checkpoint" in result.stderr
    assert "Cannot write the result file" in result.stderr


def test_large_arrays_reach_the_last_version_of_the_result(tmp_path):
    record = {"method": "CCSD", "converged": False, "status": "running"}
    file = ResultFile(tmp_path / "r.h5", pytest.fail)
    file.open(record)
    vectors = np.random.default_rng(1).random((2, 600_000))
    for number, vector in enumerate(vectors):
        file.put(f"states/{number}", vector)
    file.close(record)
    with h5py.File(tmp_path / "r.h5") as stored:
        np.testing.assert_array_equal([stored["states/0"], stored["states/1"]], vectors)


def test_parts_share_a_lock_that_excludes_a_plain_run(tmp_path):
    job = write_job(tmp_path)
    with (
        locked(job.with_suffix(".h5"), pytest.fail, shared=True),
        locked(job.with_suffix(".h5"), pytest.fail, shared=True),
    ):
        hocc("run", job, status=1)


def test_the_python_interface_gives_the_same_record(finished, tmp_path, monkeypatch):
    from pyscf import gto

    monkeypatch.chdir(tmp_path)
    stored = api.read_record(finished[0].with_suffix(".h5"))
    mean_field = gto.M(atom=WATER, basis="sto-3g", verbose=0).RHF().run()
    for record in (
        api.run(job_tables(WATER, "STO-3G", method="CCSDT(Q)")),
        api.run_mean_field(mean_field, "ccsdt(q)"),
    ):
        assert record["energies"] == pytest.approx(stored["energies"], abs=1e-8, rel=0)
        assert record["converged"] and json.loads(json.dumps(record)) == record
    with pytest.raises(api.ConvergenceError) as caught:
        api.run_mean_field(mean_field, "CCSD", max_iterations=1)
    assert list(caught.value.record["energies"]) == ["HF", "MP2"]
    with pytest.raises(api.InputError, match="singlets"):
        api.run_mean_field(mean_field, "CCSD", singlets=2)
    assert not list(tmp_path.iterdir())


def test_help_has_examples_and_imports_no_numerics():
    script = """
import sys
from hocc.cli.main import cli
for words in [[], *([name] for name in cli.list_commands(None))]:
    cli([*words, "--help"], standalone_mode=False)
cli(["--version"], standalone_mode=False)
assert not {"pyscf", "numpy", "h5py", "mpi4py"} & set(sys.modules)
"""
    result = python(script)
    assert result.returncode == 0, result.stderr
    assert result.stdout.endswith(f"hocc {api.__version__}\n")
    assert all(re.search(r"\n +hocc \w", page) for page in result.stdout.split("Usage:")[1:])


def test_completions_are_current_and_bash_uses_them():
    for name, script in completions.scripts().items():
        assert (ROOT / "completions" / name).read_text() == script, "run: make completions"
    script = '. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _hocc; echo "${COMPREPLY[@]}"'
    for line, offered in {"e": "estimate extrapolate", "run job.toml --fr": "--fresh"}.items():
        command = ["bash", "-c", script, ROOT / "completions/hocc.bash", "hocc", *line.split()]
        assert subprocess.check_output(command, text=True).strip() == offered

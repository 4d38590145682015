"""How a study shares the machine: worker processes, job arrays and ranks."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from commands import ROOT, hocc, hocc_json, python
from hypothesis import given
from hypothesis import strategies as st
from studies import scan, tables, written

import hocc as api
from hocc.job.input.schema import load_job
from hocc.job.study import driver
from hocc.job.study.member import Cost, Task
from hocc.job.study.tasks import batches


@given(
    st.lists(st.tuples(st.floats(0.1, 1e5), st.integers(1, 900)), min_size=1, max_size=30),
    st.integers(1, 70),
)
def test_batches_keep_to_the_threads_and_the_memory(costs, threads):
    tasks = [Task("", None, "", {}, (), cost=Cost(*cost, 1)) for cost in costs]
    found = batches(tasks, threads, 1000)
    assert sorted(id(task) for batch in found for task in batch.tasks) == sorted(map(id, tasks))
    for batch in found:
        assert 1 <= batch.workers <= min(threads, len(batch.tasks))
        assert all(task.cost.memory <= 1000 // batch.workers for task in batch.tasks)


def test_a_long_task_gets_all_threads_and_short_ones_get_one_each():
    tasks = [Task("", None, "", {}, (), cost=Cost(seconds, 1, 1)) for seconds in [100] + [1] * 20]
    assert [(len(b.tasks), b.workers) for b in batches(tasks, 8, 1000)] == [(1, 1), (20, 8)]


def in_array(number):
    return {
        "SLURM_ARRAY_TASK_ID": str(number),
        "SLURM_ARRAY_TASK_MIN": "1",
        "SLURM_ARRAY_TASK_COUNT": "2",
    }


def test_an_array_task_leaves_a_claimed_member_to_its_holder(tmp_path, runs):
    job = scan(tmp_path, method="HF")
    other = driver.Study(load_job(job))
    held = other.pool.plan(other.members(other.points))[1]
    assert other.pool.folder.claim(held)
    record = json.loads(hocc("run", job, "--json", **in_array(1)).stdout)
    assert [member["status"] for member in record["members"]] == ["done", "running", "done"]
    assert (record["status"], record["converged"]) == ("running", False)
    other.pool.folder.release(held)
    assert other.execute()["converged"] and runs == ["r=0.7", "r=0.9", "r=0.8"]
    assert "--fresh" in hocc("run", job, "--fresh", status=2, **in_array(1)).stderr


def test_without_locks_the_array_tasks_take_turns(tmp_path, monkeypatch, runs):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    job = scan(tmp_path, method="HF")
    for number in (2, 1):
        hocc("run", job, **in_array(number))
    assert runs == ["r=0.8", "r=0.7", "r=0.9"] and api.read_record(tmp_path / "x.h5")["converged"]


def test_worker_processes_serve_a_script_without_a_guard_and_survive_a_death(tmp_path):
    job = scan(tmp_path, "r = { from = 0.7, to = 1.2, points = 6 }", "HF")
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, hocc
from hocc.job.study import pool
pool._WORTH_SHARING = 0
class Killer(hocc.Display):
    def member(self, entry, ended, pending, fraction):
        if ended == 2 and entry["status"] == "done":
            multiprocessing.active_children()[0].kill()
try:
    hocc.run({str(job)!r}, display=Killer())
except hocc.HoccError as error:
    print(error)
""")
    result = python(
        f"import runpy; runpy.run_path({str(tmp_path / 'script.py')!r}, run_name='__main__')"
    )
    statuses = [member["status"] for member in api.read_record(tmp_path / "x.h5")["members"]]
    assert sorted(statuses)[:5] == ["done"] * 5, result.stderr
    assert ("was killed" in result.stdout) == ("failed" in statuses) and not result.stderr


def start(job, *launcher):
    command = [*launcher, sys.executable, "-m", "hocc", "run", str(job), "--json"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_study_leaves_no_process_and_resumes(tmp_path, number):
    job = scan(tmp_path, "r = { from = 0.7, to = 1.5, points = 41 }")
    process = start(job)
    for line in process.stderr:
        if " 5/41" in line:
            break
    family = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    process.communicate(timeout=60)
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline and any(map(is_alive, family)):
        time.sleep(0.1)
    assert family and not any(map(is_alive, family))
    status = hocc_json("show", tmp_path / "x.h5")["status"]
    assert status == ("killed" if number == signal.SIGKILL else "interrupted")
    first = written(tmp_path)["r=0.7.h5"]
    assert hocc_json("run", job)["converged"] and written(tmp_path)["r=0.7.h5"] == first


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs mpirun")
def test_ranks_take_a_member_each_and_share_the_longest(tmp_path):
    atoms = {"a": "He 0 0 0", "b": "Li 0 0 0", "c": "Be 0 0 0", "large": "H 0 0 0; H 0 0 0.74"}
    for name, geometry in atoms.items():
        (tmp_path / f"{name}.xyz").write_text(geometry)
    job = tmp_path / "x.toml"
    # In so large a basis, dihydrogen is expected to take longer than all the rest.
    job.write_text(
        'method = "CCSD"\n[molecule]\nfiles = "*.xyz"\n'
        '[basis]\nname = "6-31G"\nelements = { H = "cc-pV5Z" }'
    )
    output, errors = start(job, "mpirun", "-n", "2").communicate(timeout=200)
    record = json.loads(output)
    assert record["converged"], errors
    ranks = [
        len(api.read_record(tmp_path / member["file"])["ranks"]) for member in record["members"]
    ]
    assert ranks == [1, 1, 1, 2]
    serial = api.run(tables(atoms["large"], basis="cc-pV5Z"))["energies"]
    assert record["members"][-1]["energies"] == pytest.approx(serial, abs=1e-8, rel=0)

"""The manual is true: its jobs and commands run, its outputs are real, and its links work.

Each page is run from top to bottom in a folder of its own, which holds the files that the
manual takes for granted. A `text` block must then be part of what the page's commands printed.
"""

import os
import re
import shutil
import subprocess
import sys
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
from commands import ROOT, WATER, hocc
from pyscf import gto
from pyscf.tools import fcidump

from hocc.job.input.toml import tomllib
from hocc.methods.catalog import METHODS

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}

# What a block that is only a part of a job is added to.
BASE_JOB = {"basis": "6-31G", "method": "CCSD", "molecule": {"file": "water.xyz"}}

# On these pages the jobs take from minutes to hours, so they get H2 in place of water.
COSTLY = {"composite.md", "quintuples.md"}

# Stand-ins for a cluster's commands. Installing is left to .ci/run and `make check-wheel`, and a
# benchmark is only asked for its help.
SHELL = f"""
set -e
module() {{ :; }}
source() {{ :; }}
pip() {{ :; }}
make() {{ if [ "$1" = demo ]; then hocc run inputs/water-ccsdt-q.toml; fi; }}
srun() {{ while [[ $1 == --* ]]; do shift; done; mpirun -n 2 "$@"; }}
sbatch() {{
    for task in $(seq "${{2#*-*-*-}}"); do SLURM_ARRAY_TASK_ID=$task sh -c "${{@: -1}}"; done
}}
python() {{
    if [[ $1 == benchmarks/* ]]; then set -- "{ROOT}/$1" --help; fi
    command python "$@"
}}
"""


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"))


def pages_with(*languages):
    return [page for page in PAGES if any(language in languages for language, _ in blocks(page))]


def lay_out(folder, hydrogen_for_water=False):
    unwanted = shutil.ignore_patterns("*.h5", "*.checkpoint", "*.members")
    shutil.copytree(ROOT / "inputs", folder / "inputs", ignore=unwanted)
    shutil.copytree(ROOT / "inputs/set", folder / "set")
    shutil.copytree(ROOT / "benchmarks/data/cvs", folder / "benchmarks/data/cvs")
    shutil.copy(ROOT / "inputs/water.xyz", folder)
    (folder / "hf.xyz").write_text("F 0 0 0\nH 0 0 0.917\n")
    if hydrogen_for_water:
        (folder / "water.xyz").write_text("H 0 0 0\nH 0 0 0.7414\n")
    for name in "water", "big", "job", "job0", "job1", "job2", "job3":
        shutil.copy(ROOT / "inputs/water-ccsdt-q.toml", folder / f"{name}.toml")
    fcidump.from_scf(gto.M(atom=WATER, verbose=0).RHF().run(), str(folder / "FCIDUMP"))


def job_words(text, folder):
    """Save a block as a job; the words that run it, with what a part of a job lacks."""
    named = re.match(r"# (\S+\.toml)\n", text)
    path = folder / (named[1] if named else "example.toml")
    given, rest = tomllib.loads(text), dict(BASE_JOB)
    if "term" in given:
        rest["method"] = "composite"
    if isinstance(given.get("thermochemistry", {}).get("zero_point_energy"), dict):
        rest["molecule"] = {"files": ["water.xyz", "hf.xyz"]}
    path.write_text(text, encoding="utf-8")
    if {"method", "molecule"} <= given.keys():
        return [path]
    words = [path]
    for table, keys in rest.items():
        if table not in given:
            ((key, value),) = keys.items() if isinstance(keys, dict) else [("name", keys)]
            words += ["--set", f"{table}.{key}={value!r}"]
    return words


@pytest.mark.parametrize("page", pages_with("toml"))
def test_every_job_is_valid(page, tmp_path):
    lay_out(tmp_path, hydrogen_for_water=page in COSTLY)
    for language, text in blocks(page):
        if language == "toml":
            assert " fits in " in hocc("estimate", *job_words(text, tmp_path)).stdout


def shell(script, folder):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": search, "PYTHONPATH": str(ROOT), "SLURM_CPUS_PER_TASK": "1"}
    done = subprocess.run(
        ["bash", "-c", SHELL + script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{script}\n{done.stderr[-2000:]}"
    return done.stdout


def agrees(shown, printed):
    """Whether two lines are the same, but for rounding and for times and sizes."""
    patterns = r"[\d.]+ (?:s|min|kB|MB|GB|GFLOP/s|threads?)\b|\((?:machine|cgroup)\)", r"─+"
    for pattern in patterns:
        shown, printed = (re.sub(pattern, "#", line) for line in (shown, printed))
    if len(shown.split()) != len(printed.split()):
        return False
    for ours, theirs in zip(shown.split(), printed.split(), strict=True):
        decimals = [re.fullmatch(r"[-+]?\d+\.(\d+)", word) for word in (ours, theirs)]
        if all(decimals):
            if abs(float(ours) - float(theirs)) > max(5e-8, 1.5 * 10 ** -len(decimals[0][1])):
                return False
        elif ours != theirs:
            return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("toml", "sh", "console"))
def test_every_job_and_command_runs_and_prints_what_is_shown(page, tmp_path):
    lay_out(tmp_path, hydrogen_for_water=page in COSTLY)
    printed, shown = "", ""
    for language, text in blocks(page):
        if language == "toml":
            printed += hocc("run", *job_words(text, tmp_path)).stdout
        elif language == "sh":
            printed += shell(text, tmp_path)
        elif language == "console":
            command, _, output = text.partition("\n")
            printed += shell(command.removeprefix("$ "), tmp_path)
            shown += output
        elif language == "text":
            shown += text
    lines = [line for line in shown.splitlines() if line.strip(" .")]
    assert [x for x in lines if not any(agrees(x, y) for y in printed.splitlines())] == []


@pytest.mark.parametrize("page", pages_with("python"))
def test_every_piece_of_python_runs(page, tmp_path, monkeypatch, capsys):
    lay_out(tmp_path)
    monkeypatch.chdir(tmp_path)
    hocc("run", "water.toml", "--set", "method.name=CCSD(T)")
    for stem in re.findall(r'"(inputs/[\w-]+)\.h5"', PAGES[page].read_text(encoding="utf-8")):
        hocc("run", f"{stem}.toml")
    names = {"mean_field": gto.M(atom=WATER, verbose=0).RHF().run()}
    exec("".join(text for language, text in blocks(page) if language == "python"), names)
    assert capsys.readouterr().out or (tmp_path / "ci.npy").exists()


def anchors(path):
    text = re.sub(r"(?ms)^```.*?^```", "", path.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES.values():
        text = re.sub(r"(?ms)^```.*?^```|`[^`\n]*`", "", page.read_text(encoding="utf-8"))
        for file, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", text):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert [page for page in PAGES if f"(docs/{page}" not in readme] == ["README.md"]


def test_every_method_is_listed_and_has_a_paper():
    supported, papers = PAGES["methods.md"].read_text(encoding="utf-8").split("## Papers to cite")
    assert [name for name in METHODS if f"`{name}`" not in supported] == []
    patterns = [word.replace("…", "*") for word in re.findall(r"`([^`]+)`", papers)]
    assert [name for name in METHODS if not any(fnmatchcase(name, p) for p in patterns)] == []

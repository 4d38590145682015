"""Running hocc's command line from tests, in this process or in one of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

from click.testing import CliRunner

from hocc.cli.main import cli

ROOT = Path(__file__).parent.parent
WATER = "O 0 0 -0.0699; H 0 0.7575 0.5184; H 0 -0.7575 0.5184"


def write_job(folder, name="job", method="CCSD", atoms=WATER, basis="STO-3G", rest=""):
    """A job file; `rest` continues its [molecule] table."""
    path = folder / f"{name}.toml"
    geometry = "\n".join(atoms.split(";"))
    path.write_text(
        f'method = "{method}"\nbasis = "{basis}"\n[molecule]\ngeometry = """\n{geometry}"""\n{rest}'
    )
    return path


def hocc(*words, status=0, **environment):
    """Run a command here, check its exit status, and return it with `stdout` and `stderr`."""
    result = CliRunner().invoke(cli, list(map(str, words)), env=environment, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def hocc_json(*words, status=0):
    """The one JSON object that a command prints."""
    return json.loads(hocc(*words, "--json", status=status).stdout)


def python(script, *words, **options):
    """Run Python source in a process of its own, with `words` as its arguments."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [sys.executable, "-c", script, *map(str, words)],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )


def stages(record):
    """A record's stages by name."""
    return {stage["name"]: stage for stage in record["stages"]}

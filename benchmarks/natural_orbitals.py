"""Error and speed-up of frozen natural orbitals against their threshold, as a Markdown table.

    python benchmarks/natural_orbitals.py [--method "CCSDT(Q)"] [--basis cc-pVTZ] [--threads 2]

Each row is one whole process with a frozen core and no checkpoint. Errors are those of the total
energy against the run with all orbitals, with and without the MP2 correction for the dropped ones.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

MOLECULES = {
    "water": "O 0 0 -0.0699; H 0 0.7575 0.5184; H 0 -0.7575 0.5184",
    "carbon monoxide": "C 0 0 0; O 0 0 1.1283",
}
THRESHOLDS = (0.0, 5e-5, 1e-4, 3e-4, 1e-3)


def run(geometry: str, threshold: float, options: argparse.Namespace) -> tuple[Any, float]:
    """The record of one job, and its wall time in seconds."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder) / "job.toml"
        job.write_text(
            f'basis = "{options.basis}"\n'
            f'[molecule]\ngeometry = "{geometry}"\n'
            f'[method]\nname = "{options.method}"\nfrozen_core = true\n'
            f"fno_threshold = {threshold}\n"
            f"[resources]\nthreads = {options.threads}\n"
            "[output]\ncheckpoint = false\n"
        )
        start = time.perf_counter()
        command = [sys.executable, "-m", "hocc", "run", str(job), "--json"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="CCSDT(Q)")
    parser.add_argument("--basis", default="cc-pVTZ")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    print(
        "| Molecule | Threshold | Virtuals | Error, mEh | Uncorrected, mEh | Time, s | Speed-up |"
    )
    print("|---|---|---|---|---|---|---|")
    for name, geometry in MOLECULES.items():
        for threshold in THRESHOLDS:
            record, seconds = run(geometry, threshold, options)
            energy = record["energies"][record["method"]]
            if not threshold:
                exact, full_seconds = energy, seconds
            error = 1e3 * (energy - exact)
            bare = error - 1e3 * record.get("fno", {}).get("correction", 0.0)
            print(
                f"| {name} | {f'{threshold:.0e}' if threshold else 'none'} "
                f"| {record['system']['n_virtual'][0]} | {error:.3f} | {bare:.3f} "
                f"| {seconds:.1f} | {full_seconds / seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Speed on 2 ranks against 1, and memory and traffic on each of 2, 4 and 8 ranks.

    python benchmarks/mpi_scaling.py speed [--only CCSDT] [--repeats 2] [--output FILE]
    python benchmarks/mpi_scaling.py ranks [--output FILE]

Every rank has one thread. `speed` needs two idle cores; `ranks` times nothing, and so may
oversubscribe them. `--basis STO-3G` makes either a quick trial.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
from pathlib import Path

import harness
from harness import MOLECULES, Record

# The stage that is timed: method, molecule and basis. All run without their point group.
SPEED = {
    "CCSDT": ("CCSDT", "ozone", "6-311G*"),
    "(Q)": ("CCSDT(Q)", "ozone", "cc-pVDZ"),
    "CCSDTQ": ("CCSDTQ", "CO", "cc-pVDZ"),
}
RANKS = {"CCSDT(Q)": ("ozone", "cc-pVDZ"), "CCSDTQ": ("HSOH", "6-31G")}


def run(method: str, molecule: str, basis: str, ranks: int) -> Record:
    """One whole run in an empty folder, with its wall time and what `estimate` says of it."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpirun", path=search) or "mpirun", "-n", str(ranks)] * (ranks > 1)
    tables = harness.job(MOLECULES[molecule], basis, method, threads=1, symmetry=False)
    with harness.job_file(tables) as path:
        estimate = harness.timed(["-m", "hocc", "estimate", path, "--ranks", str(ranks), "--json"])
        record = harness.timed(["-m", "hocc", "run", path, "--json"], launcher)
    return {
        "seconds": record["seconds"],
        "energy": record["energies"][method],
        "amplitude_bytes": estimate["stages"][-1]["memory"]["amplitudes"],
        "stage_seconds": record["stages"][-1]["seconds"],
        "sizes": "{n_occupied[0]}, {n_virtual[0]}".format(**record["system"]),
        "ranks": record["ranks"],
    }


def most(result: Record, key: str) -> float:
    return float(max(rank[key] for rank in result["ranks"]))


def speed(name: str, basis: str | None, repeats: int) -> list[Record]:
    method, molecule, usual = SPEED[name]
    runs = [[run(method, molecule, basis or usual, n) for n in (1, 2)] for _ in range(repeats)]
    one, two = map(harness.fastest, zip(*runs, strict=True))
    if abs(one["energy"] - two["energy"]) > 1e-8:
        raise harness.Failed(f"{name}: {one['energy']} on one rank, {two['energy']} on two")
    return [
        {
            "Job": f"{molecule} {method}/{basis or usual}",
            "o, v": one["sizes"],
            "1 rank/s": f"{one['seconds']:.1f}",
            "2 ranks/s": f"{two['seconds']:.1f}",
            "Speed-up": f"{one['seconds'] / two['seconds']:.2f}",
            "Of the last stage alone": f"{one['stage_seconds'] / two['stage_seconds']:.2f}",
            "Longest wait/s": f"{most(two, 'wait_seconds'):.1f}",
        }
    ]


def per_rank(method: str, basis: str | None) -> list[Record]:
    molecule, usual = RANKS[method]
    runs = {ranks: run(method, molecule, basis or usual, ranks) for ranks in (1, 2, 4, 8)}
    return [
        {
            "Job": f"{molecule} {method}/{basis or usual}",
            "Ranks": ranks,
            "Amplitudes/MB": f"{own['amplitude_bytes'] / 2**20:.1f}",
            "Peak memory/MB": f"{most(own, 'peak_memory') / 2**20:.0f}",
            "Received/MB": f"{most(own, 'bytes_received') / 2**20:.0f}",
            "Energy against serial": f"{own['energy'] - runs[1]['energy']:.0e}",
        }
        for ranks, own in runs.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["speed", "ranks"])
    parser.add_argument("--only", action="append", choices=[*(SPEED | RANKS)])
    parser.add_argument("--basis")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--output", type=Path, help="A JSON list to which each row is added.")
    options = parser.parse_args()
    harness.prepare(threads=1)
    harness.print_machine(harness.machine())
    rows = []
    for name in SPEED if options.what == "speed" else RANKS:
        if name in (options.only or [name]):
            for row in (
                speed(name, options.basis, options.repeats)
                if options.what == "speed"
                else per_rank(name, options.basis)
            ):
                harness.append(options.output, row)
                rows.append(row)
    harness.print_table(rows)


if __name__ == "__main__":
    main()

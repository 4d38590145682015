"""The speed and the memory of equation-of-motion coupled cluster.

    python benchmarks/eom_speed.py peers [CCSD CC3 CCSDT] [--psi4 PYTHON] [--ccpy PYTHON]
    python benchmarks/eom_speed.py memory
    python benchmarks/eom_speed.py quadruples

`peers` times whole processes on the lowest singlet of each irrep of formaldehyde; with `--give-up`
a peer is stopped after so many times hocc's time. `memory` runs a singlet and a triplet of
EOM-CCSDT within three times the least memory of CCSDT. `quadruples` times one root of water by
EOM-CCSDTQ.
"""

import argparse
import subprocess
import sys
import tempfile

import harness
from eom_peers import FORMALDEHYDE, IRREPS

PEERS = {
    "CCSD": ("PySCF", "aug-cc-pVTZ"),
    "CC3": ("Psi4", "cc-pVDZ"),
    "CCSDT": ("CCpy", "cc-pVDZ"),
}
EV = 27.211386245988
SAME_ROOT = 1e-5  # hartree


def product_over_iteration(record: harness.Record, ground: str) -> dict[str, str]:
    """A product, with the solver's whole step, over an iteration of the ground state."""
    stages = {stage["name"]: stage for stage in record["stages"]}
    own = [stage for name, stage in stages.items() if name.startswith(record["method"] + " ")]
    products, ratios = sum(stage["products"] for stage in own), {}
    for title, field in {"in time": "seconds", "in operations": "multiply_adds"}.items():
        iteration = stages[ground][field] / stages[ground]["iterations"]
        ratios[f"Product/iteration {title}"] = (
            f"{sum(stage[field] for stage in own) / products / iteration:.2f}"
        )
    return {"Products": str(products)} | ratios


def against_peer(level: str, options: argparse.Namespace) -> harness.Record:
    program, basis = PEERS[level]
    keys = {"singlets": dict.fromkeys(IRREPS, 1)}
    tables = harness.job(FORMALDEHYDE, basis, f"EOM-{level}", options.threads, keys=keys)
    record = harness.fastest(harness.run_job(tables) for _ in range(options.repeats))
    row = {"Method": record["method"], "Basis": basis, "hocc/s": f"{record['seconds']:.1f}"}
    row |= product_over_iteration(record, level) | {"Peer": program}
    python = getattr(options, program.lower(), sys.executable)
    words = [str(harness.ROOT / "benchmarks/eom_peers.py"), program, basis, str(options.threads)]
    limit = options.give_up and options.give_up * record["seconds"]
    try:
        peer = harness.timed(words, python=python, timeout=limit)
    except subprocess.TimeoutExpired:
        return row | {"Peer/s": f"> {limit:.0f}", "Ratio": f"> {options.give_up:g}"}
    pairs = zip(peer["roots"], record["states"], strict=True)
    difference = max(abs(root - state["energy"]) for root, state in pairs)
    if difference > SAME_ROOT:
        raise harness.Failed(f"a root of {program} differs by {difference:.0e} hartree")
    return row | {
        "Peer/s": f"{peer['seconds']:.1f}",
        "Ratio": f"{peer['seconds'] / record['seconds']:.1f}",
        "Roots differ by": f"{difference:.0e}",
    }


def one_root(key: str, options: argparse.Namespace) -> harness.Record:
    """Without symmetry, so that the triples outweigh the program. Loose tolerances save time."""
    loose = {"energy_tolerance": 1e-4, "residual_tolerance": 3e-3}

    def job(method: str, limit: int, **more: harness.Record) -> harness.Tables:
        resources = {"memory": f"{limit} B", "scratch": scratch}
        molecule = harness.MOLECULES["ethylene"]
        return harness.job(
            molecule, options.basis, method, options.threads, False, resources=resources, **more
        )

    with tempfile.TemporaryDirectory() as scratch:
        with harness.job_file(job("CCSDT", 1 << 27)) as path:
            least = harness.timed(["-m", "hocc", "estimate", path, "--json"])["peak_memory"]
        record = harness.run_job(job("EOM-CCSDT", 3 * least, keys={key: 1} | loose))
    peak = record["ranks"][0]["peak_memory"]
    return {
        "Root": key.removesuffix("s"),
        "Seconds": f"{record['seconds']:.0f}",
        "Least for CCSDT/GB": harness.gigabytes(least),
        "EOM-CCSDT estimate/GB": harness.gigabytes(record["resources"]["estimated_memory"]),
        "Peak/GB": harness.gigabytes(peak),
        "Ratio": f"{peak / least:.2f}",
    }


def quadruples(options: argparse.Namespace) -> list[harness.Record]:
    """QUEST gives 7.528 eV."""
    water = harness.Molecule(
        "O 0 0 -0.06990253; H 0 0.75753211 0.51843474; H 0 -0.75753211 0.51843474", 1
    )
    keys = {"singlets": {"B1": 1}}
    tables = harness.job(water, "aug-cc-pVDZ", "EOM-CCSDTQ", options.threads, keys=keys)
    record = harness.run_job(tables)
    (state,) = record["states"]
    levels = state["levels"] | {record["method"]: state["energy"]}
    row = {f"{name}/eV": f"{energy * EV:.4f}" for name, energy in levels.items()}
    row |= {"Seconds": f"{record['seconds']:.0f}"} | product_over_iteration(record, "CCSDTQ")
    return [row | {"Peak/GB": harness.gigabytes(record["ranks"][0]["peak_memory"])}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("peers", "memory", "quadruples"))
    parser.add_argument("levels", nargs="*", default=list(PEERS), metavar="LEVEL")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=2, help="runs of hocc; the best counts")
    parser.add_argument("--psi4", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--ccpy", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--give-up", type=float, metavar="TIMES")
    parser.add_argument("--basis", default="aug-cc-pVDZ", help="of `memory`")
    options = parser.parse_args()
    harness.prepare(options.threads)
    harness.print_machine(harness.machine())
    if options.what == "peers":
        for level in options.levels:  # each at once, since the next may take long
            harness.print_table([against_peer(level, options)])
    elif options.what == "memory":
        for key in "singlets", "triplets":
            harness.print_table([one_root(key, options)])
    else:
        harness.print_table(quadruples(options))


if __name__ == "__main__":
    main()

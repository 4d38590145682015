"""Time DIP-ADC(3) and DEA-ADC(3) beside PySCF's IP-ADC(3) and EA-ADC(3).

    python benchmarks/adc_speed.py [DIP] [DEA] [--molecule NAME] [--basis NAME] [--output FILE]

No peer has the double processes, so the baseline is the smaller single one: 8 roots, against hocc's
4 singlets and 4 triplets. All electrons are correlated. Times are those of whole processes.
"""

import argparse
import json
import resource
import sys
from pathlib import Path

import harness
from harness import Record

GEOMETRIES = Path(__file__).parent / "data" / "quest"
PEERS = {"DIP": "ip", "DEA": "ea"}


def peer(kind: str, geometry: str, basis: str) -> Record:
    """PySCF's run, without the spectroscopic factors that hocc does not compute either."""
    from pyscf import adc, gto, scf

    molecule = gto.M(atom=geometry, basis=basis, verbose=0, max_memory=12000)
    solver = adc.ADC(scf.RHF(molecule).run(conv_tol=1e-10))
    solver.method, solver.method_type, solver.compute_properties = "adc(3)", kind, False
    solver.conv_tol = harness.TOLERANCES["energy_tolerance"]
    solver.tol_residual = harness.TOLERANCES["residual_tolerance"]
    solver.kernel(nroots=8)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"MP3": solver._scf.e_tot + solver.e_corr, "peak_memory": peak}


def own(process: str, geometry: Path, basis: str, threads: int) -> Record:
    record = harness.run_job(
        {
            "molecule": {"file": str(geometry)},
            "basis": {"name": basis},
            "method": {"name": f"{process}-ADC(3)", "singlets": 4, "triplets": 4},
            "resources": {"threads": threads},
        }
    )
    peak = record["ranks"][0]["peak_memory"]
    return {key: record[key] for key in ("seconds", "stages")} | {
        "MP3": record["energies"]["MP3"],
        "peak_memory": peak,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("processes", nargs="*", help="DIP or DEA; default: both")
    names = sorted(path.stem for path in GEOMETRIES.glob("*.xyz") if "charge=0" in path.read_text())
    parser.add_argument("--molecule", default="formaldehyde", choices=names)
    parser.add_argument("--basis", default="aug-cc-pVTZ")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--output", type=Path, help="a JSON file to append the results to")
    parser.add_argument("--peer", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if set(arguments.processes) - set(PEERS):
        parser.error("a process is DIP or DEA")
    geometry = (GEOMETRIES / f"{arguments.molecule}.xyz").resolve()
    if arguments.peer:
        print(json.dumps(peer(arguments.peer, str(geometry), arguments.basis)))
        return 0

    harness.prepare(arguments.threads)
    machine, rate = harness.machine(), harness.dgemm_rate(arguments.threads)
    harness.print_machine(machine | {"DGEMM": f"{2e-9 * rate:.0f} GFLOP/s"})
    case = ["--molecule", arguments.molecule, "--basis", arguments.basis]
    repeats, rows, agree = range(arguments.repeats), [], True
    for process in arguments.processes or PEERS:
        ours = harness.fastest(
            own(process, geometry, arguments.basis, arguments.threads) for _ in repeats
        )
        theirs = harness.fastest(
            harness.timed([__file__, "--peer", PEERS[process], *case]) for _ in repeats
        )
        solver = [stage for stage in ours["stages"] if stage["iterations"]]
        work, seconds = (sum(s[key] for s in solver) for key in ("multiply_adds", "seconds"))
        agree &= abs(ours["MP3"] - theirs["MP3"]) < 2e-7
        rows.append(
            {
                "hocc": f"{process}-ADC(3)",
                "s": f"{ours['seconds']:.1f}",
                "GB": harness.gigabytes(ours["peak_memory"]),
                "eigensolver, s": f"{seconds:.1f}",
                "its share of DGEMM": f"{work / seconds / rate:.0%}",
                "PySCF": f"{PEERS[process].upper()}-ADC(3)",
                "PySCF, s": f"{theirs['seconds']:.1f}",
                "PySCF, GB": harness.gigabytes(theirs["peak_memory"]),
                "MP3 difference": f"{ours['MP3'] - theirs['MP3']:.0e}",
            }
        )
        entry = {"case": case[1::2], "process": process, "machine": machine, "dgemm_rate": rate}
        harness.append(arguments.output, entry | {"hocc": ours, "pyscf": theirs})
    harness.print_table(rows)
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())

"""Error and speed-up of frozen natural orbitals against their threshold, as a Markdown table.

    python benchmarks/natural_orbitals.py [--method "CCSDT(Q)"] [--basis cc-pVTZ] [--threads 2]

Each row is one whole process with a frozen core and no checkpoint. Errors are those of the total
energy against the run with all orbitals, with and without the MP2 correction for the dropped ones.
"""

import argparse

import harness
from harness import MOLECULES

THRESHOLDS = (0.0, 5e-5, 1e-4, 3e-4, 1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="CCSDT(Q)")
    parser.add_argument("--basis", default="cc-pVTZ")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    harness.prepare(options.threads)
    rows = []
    for name in "water", "CO":
        records = [
            harness.run_job(
                harness.job(
                    MOLECULES[name],
                    options.basis,
                    options.method,
                    options.threads,
                    keys={"fno_threshold": threshold},
                )
            )
            for threshold in THRESHOLDS
        ]
        full = records[0]
        for threshold, record in zip(THRESHOLDS, records, strict=True):
            error = record["energies"][record["method"]] - full["energies"][full["method"]]
            bare = error - record.get("fno", {}).get("correction", 0.0)
            rows.append(
                {
                    "Molecule": name,
                    "Threshold": f"{threshold:.0e}" if threshold else "none",
                    "Virtuals": record["system"]["n_virtual"][0],
                    "Error, mEh": f"{1e3 * error:.3f}",
                    "Uncorrected, mEh": f"{1e3 * bare:.3f}",
                    "Time, s": f"{record['seconds']:.1f}",
                    "Speed-up": f"{full['seconds'] / record['seconds']:.1f}",
                }
            )
    harness.print_table(rows)


if __name__ == "__main__":
    main()

"""The time of minD and CC-manifold, over the time that PySCF takes to make the wave function.

    python benchmarks/distance.py [CASE ...] [--threads 2] [--repeat 2]

Both programs run in this process. PySCF is timed from a converged SCF with point-group symmetry,
at its default thresholds. hocc's analysis is every stage after its own FCI or CISD, which for
CC-manifold includes solving the CCD and CCSD equations. Exit status 1 means a missed limit.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import dataclass

from pyscf import ci, fci, gto, mcscf, scf
from threadpoolctl import threadpool_limits

import hocc

WATER = "O 0 0 -0.0699; H 0 0.7575 0.5184; H 0 -0.7575 0.5184"
BENZENE = """
C 0 1.396792 0; C 0 -1.396792 0; C 1.209657 0.698396 0; C 1.209657 -0.698396 0
C -1.209657 0.698396 0; C -1.209657 -0.698396 0; H 0 2.484212 0; H 0 -2.484212 0
H 2.151390 1.242106 0; H 2.151390 -1.242106 0; H -2.151390 1.242106 0; H -2.151390 -1.242106 0
"""


@dataclass(frozen=True)
class Case:
    """A job, and the largest ratio of times that it may have."""

    method: str
    atoms: str
    basis: str
    frozen: int
    wavefunction: str
    limit: float


CASES = {
    "water-fci": Case("minD", WATER, "6-31G", 0, "FCI", 1),
    "benzene-cisd": Case("minD", BENZENE, "cc-pVDZ", 6, "CISD", 1),
    "water-manifold": Case("CC-manifold", WATER, "6-31G", 1, "FCI", 20),
}


def time_pyscf(case: Case) -> tuple[float, float]:
    """Seconds and energy."""
    mol = gto.M(atom=case.atoms, basis=case.basis, symmetry=True, verbose=0, max_memory=8000)
    field = scf.RHF(mol).run(conv_tol=1e-11)
    start = time.perf_counter()
    if case.wavefunction == "CISD":
        solver = ci.CISD(field, frozen=case.frozen)
    elif case.frozen:
        solver = mcscf.CASCI(field, mol.nao - case.frozen, mol.nelectron - 2 * case.frozen)
    else:
        solver = fci.FCI(field)
    solver.kernel()
    return time.perf_counter() - start, float(solver.e_tot)


def time_hocc(case: Case, threads: int) -> tuple[float, float, float]:
    """Seconds of the analysis, seconds of the wave function, and its energy."""
    method = {"name": case.method, "frozen_core": case.frozen}
    if case.method == "minD":
        method["wavefunction"] = case.wavefunction
    record = hocc.run(
        {
            "molecule": {"geometry": case.atoms.replace(";", "\n")},
            "basis": case.basis,
            "method": method,
            "resources": {"threads": threads},
        }
    )
    names = [stage["name"] for stage in record["stages"]]
    making, *analysis = (s["seconds"] for s in record["stages"][names.index(case.wavefunction) :])
    return sum(analysis), making, record["energies"][case.wavefunction]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeat", type=int, default=2, help="take the best of this many runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    print("| Case | PySCF/s | hocc wave function/s | Analysis/s | Ratio | Limit | Energy gap |")
    print("|---|---|---|---|---|---|---|")
    missed = False
    for name in arguments.cases or CASES:
        case, runs = CASES[name], range(arguments.repeat)
        with threadpool_limits(arguments.threads):
            peer, expected = min(time_pyscf(case) for _ in runs)
        analysis, making, energy = min(time_hocc(case, arguments.threads) for _ in runs)
        ratio, gap = analysis / peer, abs(energy - expected)
        missed |= ratio > case.limit or gap > 2e-7
        print(
            f"| {name} | {peer:.2f} | {making:.2f} | {analysis:.2f} | {ratio:.3f} "
            f"| {case.limit:g} | {gap:.0e} |",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())

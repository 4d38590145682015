"""The lowest singlet of each irrep of formaldehyde by another program. It prints a JSON object.

    PYTHON benchmarks/eom_peers.py PROGRAM BASIS THREADS

PYTHON is that of the program's own environment. PySCF runs EOM-CCSD, Psi4 EOM-CC3 and CCpy
EOM-CCSDT. Their thresholds are hocc's, but PySCF stops at an energy change of 1e-8, which allows
it a residual of 1e-4.
"""

import contextlib
import json
import os
import resource
import sys
import tempfile
from typing import Any

from harness import TOLERANCES, Molecule

FORMALDEHYDE = Molecule(
    "C 0 0 -0.60298508; O 0 0 0.60539399; H 0 0.93467313 -1.18217476; H 0 -0.93467313 -1.18217476",
    2,
)
IRREPS = ("A1", "A2", "B1", "B2")
ENERGY, RESIDUAL = TOLERANCES["energy_tolerance"], TOLERANCES["residual_tolerance"]


def _mean_field(basis: str) -> Any:
    from pyscf import gto, scf

    mol = gto.M(atom=FORMALDEHYDE.atoms, basis=basis, symmetry="C2v", verbose=0, max_memory=8000)
    return scf.RHF(mol).run(conv_tol=1e-11)


def by_pyscf(basis: str, threads: int) -> list[float]:
    """It has no symmetry in coupled cluster, so its solver is kept within each irrep in turn."""
    import numpy as np
    from pyscf import cc, lib
    from pyscf.cc import eom_rccsd

    field = _mean_field(basis)
    ground = cc.RCCSD(field, frozen=FORMALDEHYDE.frozen)
    ground.conv_tol, ground.conv_tol_normt = ENERGY, RESIDUAL
    integrals = ground.ao2mo()
    ground.kernel(eris=integrals)
    solver = eom_rccsd.EOMEESinglet(ground)
    product, diagonal = solver.gen_matvec(solver.make_imds(integrals))
    orbitals = np.asarray(field.get_orbsym())[FORMALDEHYDE.frozen :]
    singles = np.bitwise_xor.outer(orbitals[: ground.nocc], orbitals[ground.nocc :])
    doubles = singles[:, None, :, None] ^ singles[None, :, None, :]
    irreps = solver.amplitudes_to_vector(singles.astype(float), doubles.astype(float))
    roots = []
    for irrep in range(len(IRREPS)):
        own, guess = irreps == irrep, np.zeros(len(diagonal))
        guess[np.where(own, diagonal, np.inf)[: singles.size].argmin()] = 1.0
        converged, values, _ = lib.davidson_nosym1(
            product,
            [guess],
            lambda residual, value, _, own=own: own * residual / (value - diagonal + 1e-12),
            tol=ENERGY,
            max_cycle=100,
            max_space=solver.max_space,
        )
        if not converged[0]:
            sys.exit("PySCF did not converge")
        roots.append(float(values[0].real))
    return roots


def by_psi4(basis: str, threads: int) -> list[float]:
    import psi4

    psi4.core.IOManager.shared_object().set_default_path(os.getcwd())
    psi4.core.set_output_file("output")
    psi4.set_memory("8 GiB", quiet=True)
    psi4.set_num_threads(threads, quiet=True)
    psi4.geometry("\n".join(FORMALDEHYDE.atoms.split(";")))
    psi4.set_options(
        {
            "basis": basis,
            "scf_type": "pk",
            "num_frozen_docc": FORMALDEHYDE.frozen,
            "cc_num_threads": threads,
            "roots_per_irrep": [1] * len(IRREPS),
            "ccenergy__e_convergence": ENERGY,
            "ccenergy__r_convergence": RESIDUAL,
            "cceom__e_convergence": ENERGY,
            "cceom__r_convergence": RESIDUAL,
        }
    )
    psi4.energy("eom-cc3")
    ground = psi4.variable("CC3 TOTAL ENERGY")
    totals = [psi4.variable(f"CC ROOT {n + 1} TOTAL ENERGY") for n in range(len(IRREPS))]
    psi4.core.clean()
    return [total - ground for total in totals]


def by_ccpy(basis: str, threads: int) -> list[float]:
    from ccpy import Driver

    driver = Driver.from_pyscf(_mean_field(basis), nfrozen=FORMALDEHYDE.frozen)
    driver.options |= {"amp_convergence": RESIDUAL, "energy_convergence": ENERGY}
    driver.run_cc(method="ccsdt")
    driver.run_hbar(method="ccsdt")
    driver.run_guess(method="cis", multiplicity=1, roots_per_irrep=dict.fromkeys(IRREPS, 1))
    states = list(range(1, len(IRREPS) + 1))
    driver.run_eomcc(method="eomccsdt", state_index=states)
    return [float(driver.vertical_excitation_energy[n]) for n in states]


def main() -> None:
    program, basis, threads = sys.argv[1:]
    run = {"PySCF": by_pyscf, "Psi4": by_psi4, "CCpy": by_ccpy}[program]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        os.chdir(folder)
        roots = run(basis, int(threads))
        os.chdir(tempfile.gettempdir())  # Psi4 writes its timings as the process ends
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({"roots": sorted(roots), "peak_memory": peak}))


if __name__ == "__main__":
    main()

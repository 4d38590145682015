"""How often the default determinant is the ground state, and whether the user is told if not.

    python benchmarks/states.py [--basis def2-SVP] [--sets w4-11 3d hard] [--cost]

The species and their expected states, with the sources of both, are in data/states.toml. Open
shells run on UHF and on ROHF, with a frozen core. A determinant is right if its irrep belongs to
the expected term; an atom must also have the term's <L^2> and the expected s population.
--cost times the check of the state instead, in CPU seconds on one thread.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import numpy as np
from threadpoolctl import threadpool_limits

from hocc.core.integrals.hamiltonian import Hamiltonian
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.job.budget import Budget
from hocc.job.input.job import Job
from hocc.job.input.schema import job_from_dict
from hocc.job.input.text import silent
from hocc.job.input.toml import tomllib
from hocc.job.molecule.prepare import prepare
from hocc.job.scf.advice import report_lower_states
from hocc.job.scf.occupations import state_name
from hocc.job.scf.reference import build_hamiltonian, finish, run_scf
from hocc.job.scf.rivals import Solution
from hocc.job.search import search

Species = dict[str, Any]

SPECIES = tomllib.loads((Path(__file__).parent / "data" / "states.toml").read_text())
OCCUPATION_WARNING = "Another occupation"
SPIN_WARNING = "No multiplicity"


def make_job(species: Species, basis: str, multiplicity: int | None, **reference: object) -> Job:
    molecule = {
        "geometry": species["geometry"],
        "charge": species.get("charge", 0),
        "multiplicity": multiplicity,
    }
    method = {"name": "CCSD(T)", "frozen_core": True}
    return job_from_dict(
        {"molecule": molecule, "basis": basis, "method": method, "reference": reference},
        overrides=["resources.threads=1"],
    )


def by_default(job: Job) -> tuple[Hamiltonian, str]:
    """The Hamiltonian, and the text of the warnings."""
    messages = []
    hamiltonian = build_hamiltonian(job, lambda level, text: messages.append((level, text)))
    return hamiltonian, "\n".join(text for level, text in messages if level == "warning")


def by_search(job: Job) -> Hamiltonian:
    return search(job, prepare(job), Budget.of(job.resources), Checkpoint(), silent)[0]


def angular_momentum_squared(hamiltonian: Hamiltonian) -> float:
    """<L^2> of an atom's determinant: the squared elements of L from occupied to virtual."""
    components = hamiltonian.mol.intor("int1e_cg_irxp")
    blocks = [hamiltonian.occupied(s).T @ components @ hamiltonian.virtual(s) for s in (0, 1)]
    return sum(np.vdot(block, block) for block in blocks)


def valence_s_population(hamiltonian: Hamiltonian) -> float:
    functions = hamiltonian.mol.search_ao_label(r"\ds")
    orbitals = np.hstack([hamiltonian.occupied(0), hamiltonian.occupied(1)])
    return (orbitals * (hamiltonian.overlap @ orbitals))[functions].sum()


def is_right(hamiltonian: Hamiltonian, species: Species) -> bool:
    if state_name(hamiltonian.occupation, hamiltonian.system.point_group) not in species["irreps"]:
        return False
    if hamiltonian.mol.natm > 1:
        return True
    momentum = "SPDF".index(species["state"][1])
    if abs(angular_momentum_squared(hamiltonian) - momentum * (momentum + 1)) > 0.7:
        return False
    return "s" not in species or round(valence_s_population(hamiltonian)) == species["s"]


def outcomes(species: Species, basis: str) -> Iterator[tuple[str, str]]:
    """What happens to one species, as (label of the case, row of the table)."""
    multiplicity = int(species["state"][0])
    for kind in ["RHF"] if multiplicity == 1 else ["UHF", "ROHF"]:
        hamiltonian, warnings = by_default(make_job(species, basis, multiplicity, type=kind))
        state = "right" if is_right(hamiltonian, species) else "wrong"
        told = "warned" if OCCUPATION_WARNING in warnings else "silent"
        yield kind, f"{state}, {told}"
        found = by_search(make_job(species, basis, multiplicity, type=kind, search=True))
        yield kind, "search right" if is_right(found, species) else "search wrong"
    _, warnings = by_default(make_job(species, basis, None))
    if multiplicity <= 2:
        yield "no multiplicity", "low spin, " + ("warned" if SPIN_WARNING in warnings else "silent")
    else:
        named = f"multiplicity = {multiplicity}" in warnings
        yield "no multiplicity", "high spin, " + ("warned" if named else "silent")


def count_states(sets: list[str], basis: str) -> None:
    expected = {"right, silent", "search right", "low spin, silent", "high spin, warned"}
    others = {"wrong, warned", "right, warned", "wrong, silent", "search wrong"}
    others |= {"low spin, warned", "high spin, silent"}
    rows = {outcome: {"Outcome": outcome} for outcome in sorted(expected | others)}
    for name in sets:
        counts = Counter()
        for label, species in SPECIES[name].items():
            for case, outcome in outcomes(species, basis):
                counts[outcome] += 1
                if outcome in others:
                    print(f"{label} ({case}): {outcome}", flush=True)
        for outcome, row in rows.items():
            row[f"{name} ({len(SPECIES[name])} species)"] = counts[outcome]
    harness.print_table(list(rows.values()))


def time_the_check() -> None:
    water = {"geometry": "O 0 0 -0.0699; H 0 0.7575 0.5184; H 0 -0.7575 0.5184"}
    cases = [("water", water, "cc-pVQZ")]
    cases += [(name, SPECIES["w4-11"][name], "cc-pVTZ") for name in ("oh", "no2", "hoo")]
    rows = []
    for name, species, basis in cases:
        problem = prepare(make_job(species, basis, None))
        start = time.process_time()
        state = run_scf(problem, problem.integrals(1 << 32), silent)
        finish(problem, state, silent)
        middle = time.process_time()
        report_lower_states(Solution(problem, state), silent)
        scf, check = middle - start, time.process_time() - middle
        rows.append(
            {"Job": f"{name}/{basis}", "SCF (s)": f"{scf:.2f}", "Check (s)": f"{check:.2f}"}
        )
    harness.print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--basis", default="def2-SVP")
    parser.add_argument("--sets", nargs="+", choices=SPECIES, default=list(SPECIES))
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.cost:
            time_the_check()
        else:
            count_states(options.sets, options.basis)


if __name__ == "__main__":
    main()

"""reference.search: the choice among low SCF solutions by their CCSD(T) energies.

Like the SCF, it runs on rank 0 alone. Each finished candidate is kept in the checkpoint, and the
one in progress has a folder of its own there for its orbitals and amplitudes.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import shutil
from dataclasses import replace

import numpy as np

from hocc.core.errors import ConvergenceError, MemoryLimitError
from hocc.core.integrals.hamiltonian import Hamiltonian
from hocc.core.options import Output, Tuning
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.core.runtime.mpi import Communicator
from hocc.core.runtime.record import CandidateRecord
from hocc.job.budget import Budget
from hocc.job.input.job import Job
from hocc.job.input.text import Notify
from hocc.job.molecule.problem import Problem
from hocc.job.results.units import size_text
from hocc.job.scf.advice import report_lower_states
from hocc.job.scf.occupations import occupation_text
from hocc.job.scf.reference import correlated_orbitals, finish, one_pool, run_scf
from hocc.job.scf.rivals import Solution, search_candidates
from hocc.methods.catalog import find_method
from hocc.methods.options import MethodOptions

_KEY = "search"  # in the checkpoint
_LEVEL = "CCSD(T)"
_OPTIONS = MethodOptions(name=_LEVEL, energy_tolerance=1e-8, residual_tolerance=1e-6)
_SAME_SOLUTION = 1e-7  # hartree, in the Hartree-Fock energy
_TIE = 1e-6  # hartree; an earlier candidate gives way only to one that is lower by more


def search(
    job: Job, problem: Problem, budget: Budget, store: Checkpoint, notify: Notify
) -> tuple[Hamiltonian, list[CandidateRecord]]:
    """The Hamiltonian of the best solution, and the candidates for the record."""
    with one_pool(problem):
        state = run_scf(problem, problem.integrals(budget.working), notify)
        solutions = search_candidates(Solution(problem, state))
    if len(solutions) == 1:
        notify("note", "The search finds no other low solution.")
        candidates, best = [_describe(solutions[0])], 0
    else:
        notify("note", f"The search compares {len(solutions)} SCF solutions by {_LEVEL}.")
        candidates = [_evaluate(job, solution, budget, store, notify) for solution in solutions]
        best = _choose(candidates)
        notify("note", f"The search goes on with {_summary(candidates[best])}.")
    for number, candidate in enumerate(candidates):
        candidate["chosen"] = number == best
    _save(store, candidates)
    winner = solutions[best].state
    with one_pool(problem):
        if problem.mol is not None:
            report_lower_states(Solution(problem, winner), notify)
        return finish(problem, winner, notify), candidates


def stored_candidates(store: Checkpoint) -> list[CandidateRecord]:
    """The candidates that an earlier run has finished."""
    arrays = store.load(_KEY)
    return [] if arrays is None else list(json.loads(arrays["candidates"].tobytes()))


def _save(store: Checkpoint, candidates: list[CandidateRecord]) -> None:
    store.save(_KEY, {"candidates": np.frombuffer(json.dumps(candidates).encode(), np.uint8)})


def _describe(solution: Solution) -> CandidateRecord:
    return {
        "occupation": {name: list(pair) for name, pair in solution.occupation.items()},
        "state": solution.irrep,
        "energies": {"HF": solution.energy},
        "chosen": False,
    }


def _summary(candidate: CandidateRecord) -> str:
    energies = ", ".join(f"{level} {value:.6f}" for level, value in candidate["energies"].items())
    return f"{candidate['state']} ({energies})"


def _is_same(first: CandidateRecord, second: CandidateRecord) -> bool:
    difference = first["energies"]["HF"] - second["energies"]["HF"]
    return first["occupation"] == second["occupation"] and abs(difference) < _SAME_SOLUTION


def _evaluate(
    job: Job, solution: Solution, budget: Budget, store: Checkpoint, notify: Notify
) -> CandidateRecord:
    """A solution with its CCSD(T) energy, from the checkpoint if it is there."""
    candidate, finished = _describe(solution), stored_candidates(store)
    if earlier := [other for other in finished if _is_same(other, candidate)]:
        candidate = earlier[0]
    else:
        hamiltonian, checkpoint = _open_candidate(solution, store)
        with contextlib.suppress(ConvergenceError):
            candidate["energies"][_LEVEL] = _correlate(job, hamiltonian, budget, checkpoint)
        _save(store, [*finished, candidate])
        if checkpoint.folder is not None:
            shutil.rmtree(checkpoint.folder, ignore_errors=True)
    text = f"{_summary(candidate)}: occupation = {occupation_text(candidate['occupation'])}"
    if _LEVEL in candidate["energies"]:
        notify("note", f"Candidate {text}")
    else:
        notify("warning", f"CCSD does not converge, so the search cannot judge {text}")
    return candidate


def _choose(candidates: list[CandidateRecord]) -> int:
    """The position of the least energy."""
    energies = np.array([c["energies"].get(_LEVEL, np.inf) for c in candidates])
    if np.isinf(energies).all():
        raise ConvergenceError(
            f"reference.search: CCSD converges for none of the {len(candidates)} candidates. "
            "Remove the key, and choose one with reference.occupation."
        )
    return int(np.flatnonzero(energies < energies.min() + _TIE)[0])


def _correlate(job: Job, hamiltonian: Hamiltonian, budget: Budget, checkpoint: Checkpoint) -> float:
    """The CCSD(T) energy, whatever the job's own method and tuning."""
    context = replace(
        budget.context(job, Communicator()),
        options=_OPTIONS,
        tuning=Tuning(),
        output=Output(),
        checkpoint=checkpoint,
    )
    method, system = find_method(_LEVEL), hamiltonian.system
    needed = budget.peak(*method.estimate(system, context).stages)
    if needed > budget.limit.size:
        raise MemoryLimitError(
            f"reference.search: its {_LEVEL} needs {size_text(needed)} of memory in one process, "
            f"but the limit is {size_text(budget.limit.size)} ({budget.limit.source}). "
            "Raise resources.memory, or search in a smaller basis and give the winning occupation."
        )
    method.run(hamiltonian, context)
    return context.record["energies"][_LEVEL]


def _open_candidate(solution: Solution, store: Checkpoint) -> tuple[Hamiltonian, Checkpoint]:
    """A candidate's orbitals, those of an interrupted run if any, and its checkpoint."""
    problem = solution.problem
    name = f"{_KEY}{solution.energy:+.6f}"
    folder = None if store.folder is None else store.folder / name
    orbitals = Checkpoint(folder, store.stamp, store.warn)
    arrays = orbitals.load("orbitals")
    if arrays is None:
        arrays = correlated_orbitals(problem, solution.state).to_arrays()
        orbitals.save("orbitals", arrays)
    hamiltonian = Hamiltonian.from_arrays(
        arrays, solution.state.ao, problem.reference, problem.point_group
    )
    stamp = hashlib.sha256(b"".join(c.tobytes() for c in hamiltonian.coefficients)).hexdigest()
    return hamiltonian, Checkpoint(folder, stamp, store.warn)

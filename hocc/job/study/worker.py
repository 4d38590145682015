"""Running one task, in whichever process it was sent to."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from pathlib import Path

from hocc.core.errors import ConvergenceError, HoccError, InputError
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.core.runtime.mpi import Communicator
from hocc.core.runtime.record import FORMAT, Record, Status
from hocc.job.budget import Budget
from hocc.job.input.job import Job
from hocc.job.input.text import silent
from hocc.job.molecule.prepare import prepare
from hocc.job.results.result import read_determinant
from hocc.job.runner import Run, status_of
from hocc.job.scf.following import Neighbour, follow, occupied_orbitals
from hocc.job.scf.reference import build_hamiltonian
from hocc.job.search import search


@dataclass(frozen=True)
class Predecessor:
    """A task whose SCF solution is followed. Its `file` may or may not hold that yet."""

    name: str
    job: Job
    fingerprint: str
    file: Path | None


@dataclass(frozen=True)
class Order:
    """All that a process needs to run a task."""

    job: Job
    fresh: bool
    predecessors: list[Predecessor]
    """The nearest first, back to one that has ended, or else to the first of the scan."""


def carry_out(order: Order, comm: Communicator | None = None) -> Record:
    """The task's record, however it ends. Only an interruption is raised."""

    def find_neighbour() -> Neighbour | None:
        neighbour = nearest_determinant(order.predecessors, run.budget)
        if neighbour is None and order.job.follows:
            raise ConvergenceError(
                "The SCF of the central point, which it must follow, has failed."
            )
        return neighbour

    try:
        run = Run(order.job, fresh=order.fresh, comm=comm, find_neighbour=find_neighbour)
        return run.execute()
    except HoccError as error:
        record: Record = getattr(error, "record", Record())
        return record | failure(order.job, status_of(error), str(error))
    except Exception as error:
        return failure(order.job, "failed", f"{type(error).__name__}: {error}")


def failure(job: Job, status: Status, error: str) -> Record:
    """The record of a task that has left none."""
    return {
        "format": FORMAT,
        "method": job.method.name,
        "converged": False,
        "status": status,
        "error": error,
    }


def nearest_determinant(predecessors: list[Predecessor], budget: Budget) -> Neighbour | None:
    """The determinant of the nearest predecessor that has one.

    Those that have not got so far are solved here too. That takes no longer than waiting for
    them would, and leaves the tasks free to run in any order, on any process.
    """
    unsolved, neighbour = [], None
    for predecessor in predecessors:
        if neighbour := _stored(predecessor):
            break
        unsolved.append(predecessor)
    for predecessor in reversed(unsolved):
        with contextlib.suppress(ConvergenceError):  # its own task reports that
            neighbour = _stored(predecessor) or _solved(predecessor, neighbour, budget)
    return neighbour


def _stored(predecessor: Predecessor) -> Neighbour | None:
    if predecessor.file is None:
        return None
    try:
        found = read_determinant(predecessor.file)
    except InputError:
        return None
    if found is None or found.fingerprint != predecessor.fingerprint:
        return None
    return Neighbour(predecessor.name, found.shells, found.occupied)


def _solved(predecessor: Predecessor, neighbour: Neighbour | None, budget: Budget) -> Neighbour:
    job = predecessor.job
    problem = prepare(job)
    if neighbour is not None:
        hamiltonian = follow(problem, neighbour, silent, budget.working)
    elif job.reference.search:
        hamiltonian, _ = search(job, problem, budget, Checkpoint(), silent)
    else:
        hamiltonian = build_hamiltonian(problem, silent, budget.working)
    return Neighbour(predecessor.name, problem.shells, occupied_orbitals(hamiltonian))

"""From members to tasks: checking, merging and estimating them, and sharing out the machine."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hocc.core.errors import HoccError
from hocc.core.options import Output
from hocc.job.budget import Budget
from hocc.job.describe import problem_record
from hocc.job.estimate import estimate_job
from hocc.job.input.job import Job
from hocc.job.molecule.prepare import prepare
from hocc.job.runner import GUESS_MARGIN
from hocc.job.study.member import Cost, Member, Task, serves

# A model of what the methods' estimates leave out: files and planning, then integrals and the SCF.
_SECONDS_TO_START = 0.1
_SECONDS_PER_INTEGRAL = 3e-8  # of the fourth power of the number of basis functions


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in an error which member it is about."""
    try:
        yield
    except HoccError as error:
        if name:
            error.args = (f"Member {name}: {error}",)
        raise


def check(member: Member) -> Task:
    """A task for this member alone. Raises InputError if its job cannot be run."""
    job = member.job
    with naming(member.name):
        problem = prepare(job)
    sizes = tuple(np.bincount(problem.irreps).tolist()), problem.n_basis, problem.n_core
    state = problem.reference, problem.electrons, repr(job.reference.occupation)
    shape = sizes, state, repr(job.method), job.tuning
    system = problem_record(problem, job)["system"]
    return Task(member.name, job, problem.fingerprint, system, shape)


def merge(tasks: Sequence[Task]) -> dict[str, Task]:
    """For each task's name, the task that is run for it: itself, or one that holds its result."""
    alike: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        alike[task.fingerprint].append(task)
    serving = {}
    for group in alike.values():
        kept: list[Task] = []
        for task in group:
            if not any(serves(other.options, task.options) for other in kept):
                kept = [other for other in kept if not serves(task.options, other.options)]
                kept.append(task)
        for task in group:
            serving[task.name] = next(k for k in kept if serves(k.options, task.options))
    return {task.name: serving[task.name] for task in tasks}


def start_from_finished(tasks: Sequence[Task]) -> list[Task]:
    """Turn around the chains that start with new tasks and lead to a finished one.

    A point that is added before a finished scan then follows that scan's state, and does not
    set out to find one of its own. Returns the tasks that were to have come first.
    """
    turned = []
    for finished in (task for task in tasks if task.status == "done" and not task.job.follows):
        chain = [finished]
        while (earlier := chain[-1].start) is not None and earlier.record is None:
            chain.append(earlier)
        if len(chain) > 1 and chain[-1].start is None:
            finished.start = None
            for leader, follower in pairwise(chain):
                follower.start = leader
            turned.append(chain[-1])
    return turned


def within(job: Job, threads: int, memory: int) -> Job:
    """The job with this share of the machine."""
    resources = job.resources.model_copy(update={"threads": threads, "memory": memory})
    return replace(job, resources=resources)


def estimate(task: Task, budget: Budget) -> Cost:
    """What the task costs in one process that has the whole budget."""
    job = replace(within(task.job, budget.threads, budget.limit.size), output=Output())
    with naming(task.name):
        found = estimate_job(job)
    seconds = _SECONDS_TO_START + _SECONDS_PER_INTEGRAL * found["system"]["n_basis"] ** 4
    fewest = found["min_ranks"]
    if found["occupation_guessed"] and found["peak_memory"] <= GUESS_MARGIN * budget.limit.size:
        fewest = 1  # as for a single job, the SCF is left to decide
    return Cost(seconds + found["seconds"], found["peak_memory"], fewest)


def cost_of(task: Task) -> Cost:
    """That of a task which has been estimated."""
    assert task.cost is not None
    return task.cost


@dataclass(frozen=True)
class Batch:
    """Tasks, longest first, of which `workers` run at a time on equal shares of the machine."""

    tasks: list[Task]
    workers: int


def batches(tasks: Sequence[Task], threads: int, memory: int) -> list[Batch]:
    """Share out one process's threads and memory.

    Small tasks run best with one thread each. But a task gets a larger share if it needs the
    memory, or if it would still be running when all the others have ended. The shares are halves,
    quarters and so on, which keeps the batches few.
    """
    total = sum(cost_of(task).seconds for task in tasks)
    by_workers: dict[int, list[Task]] = defaultdict(list)
    for task in sorted(tasks, key=lambda task: -cost_of(task).seconds):
        cost = cost_of(task)
        most = min(memory // int(GUESS_MARGIN * cost.memory), round(total / cost.seconds))
        workers = threads
        while workers > max(most, 1):
            workers //= 2
        by_workers[workers].append(task)
    return [Batch(group, min(workers, len(group))) for workers, group in sorted(by_workers.items())]

"""The cost of a study: that of each member, their total, and the largest."""

from __future__ import annotations

from collections import Counter
from typing import Any

from hocc.core.runtime.mpi import Communicator
from hocc.job.budget import Budget
from hocc.job.input.job import Job
from hocc.job.results.result import plain
from hocc.job.study.driver import Study
from hocc.job.study.member import Task
from hocc.job.study.pool import fits
from hocc.job.study.summary import system_of
from hocc.job.study.tasks import cost_of


def estimate_study(kind: type[Study], job: Job, ranks: int = 1) -> dict[str, Any]:
    """Plain JSON; docs/studies.md lists the fields. A member's are for one whole process."""
    study = kind(job, comm=Communicator(0, ranks), budget=Budget.of(job.resources, here=False))
    runs = Counter[Task]()
    with study:
        rounds = study.forecast()
        for points, times in rounds:
            runs.update(dict.fromkeys(study.pool.add(study.members(points)), times))
        tasks = list(runs)
        study.pool.estimate(tasks)
    seconds = {task: runs[task] * cost_of(task).seconds for task in tasks}
    costs = [cost_of(task) for task in tasks]
    remaining = [seconds[task] for task in tasks if task.record is None]
    fewest = [cost.fewest_ranks for cost in costs]
    start = study.recorder.record
    if len(study.points) == 1:  # one molecule, whatever atoms and displacements it takes
        first_round, _ = rounds[0]
        start["system"] = study.result(first_round[0])["system"]
    record: dict[str, Any] = plain(
        {
            **{key: start.get(key) for key in ("format", "method", "title", "system", "resources")},
            "members": [
                {
                    "name": task.name,
                    "method": task.job.method.name,
                    "system": system_of(task),
                    "status": task.status,
                    "seconds": cost.seconds,
                    "peak_memory": cost.memory,
                    "fits": fits(task, ranks),
                    "min_ranks": cost.fewest_ranks,
                }
                for task, cost in zip(tasks, costs, strict=True)
            ],
            "seconds": sum(seconds.values()) / ranks,
            "remaining_seconds": sum(remaining) / ranks,
            "peak_memory": max(cost.memory for cost in costs),
            "largest": max(tasks, key=lambda task: cost_of(task).memory).name,
            "longest": max(tasks, key=lambda task: cost_of(task).seconds).name,
            "fits": all(fits(task, ranks) for task in tasks),
            "min_ranks": None if None in fewest else max(filter(None, fewest)),
            "notes": study.recorder.notes,
        }
    )
    return record

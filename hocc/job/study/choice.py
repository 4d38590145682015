"""The way in for a job that may or may not be a study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hocc.core.errors import InputError
from hocc.core.runtime.mpi import Communicator
from hocc.job.input.job import Job
from hocc.job.results.recorder import Display
from hocc.job.runner import Run

if TYPE_CHECKING:
    from hocc.job.study.driver import Study


def run_of(
    job: Job,
    display: Display,
    *,
    fresh: bool = False,
    part: tuple[int, int] | None = None,
    comm: Communicator | None = None,
) -> Run | Study:
    """The job, ready to `execute`."""
    if not job.is_study:
        return Run(job, display, fresh=fresh, part=part, comm=comm)
    if part is not None:
        raise InputError(
            "--part is for a single job. The tasks of a job array share a study by themselves."
        )
    return _kind_of_study(job)(job, display, fresh=fresh, comm=comm)


def _kind_of_study(job: Job) -> type[Study]:
    if job.derivatives.wanted:
        from hocc.job.derivatives.study import DerivativeStudy

        return DerivativeStudy
    from hocc.job.study.driver import Study

    return Study


def estimate_of(job: Job, ranks: int) -> dict[str, Any]:
    """The cost of the job on so many ranks."""
    from hocc.job.estimate import estimate_job
    from hocc.job.study.estimate import estimate_study

    if job.is_study:
        return estimate_study(_kind_of_study(job), job, ranks)
    return estimate_job(job, ranks)

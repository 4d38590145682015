"""The Python interface. Each function returns what the command's --json prints."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from hocc.core.runtime.record import Record
from hocc.job import describe
from hocc.job.input.job import Job
from hocc.job.input.schema import job_from_dict, job_without_molecule, load_job
from hocc.job.results.recorder import Display
from hocc.job.runner import Calculation, check_outputs
from hocc.job.scf.mean_field import hamiltonian_of, read_mean_field
from hocc.job.study.choice import estimate_of, run_of

JobSource = str | os.PathLike[str] | Mapping[str, Any]


class _Warnings(Display):
    """Silent but for warnings, which become Python's."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


def _job(source: JobSource, overrides: Iterable[str]) -> Job:
    overrides = [overrides] if isinstance(overrides, str) else overrides
    if isinstance(source, (str, os.PathLike)):
        return load_job(source, overrides)
    return job_from_dict(source, overrides)


def run(
    job: JobSource,
    overrides: Iterable[str] = (),
    *,
    fresh: bool = False,
    part: tuple[int, int] | None = None,
    display: Display | None = None,
) -> Record:
    """Run or resume a job or study, given as the path of its file or as a dictionary of its tables.

    A dictionary writes no file unless it sets `output.file`. `overrides` are assignments
    such as "method.name=CCSDT". A HoccError raised during the calculation has the
    result so far as its `record`.
    """
    return run_of(_job(job, overrides), display or _Warnings(), fresh=fresh, part=part).execute()


def run_mean_field(
    mean_field: Any,
    method: str,
    *,
    resources: Mapping[str, Any] | None = None,
    tuning: Mapping[str, Any] | None = None,
    display: Display | None = None,
    **keys: Any,
) -> Record:
    """Run a method on a converged PySCF RHF, UHF or ROHF object, writing no file.

    `keys` are those of the job file's [method] table, such as `frozen_core=True`. Frozen orbitals
    are the first and the last of the object's own.
    """
    tables = {"method": {"name": method, **keys}, "resources": resources, "tuning": tuning}
    job = job_without_molecule(tables)
    check_outputs(job)
    # The name as it was given: a leading R or U must suit the object.
    field = read_mean_field(mean_field, job.method.model_copy(update={"name": method}))
    calculation = Calculation(replace(job, method=field.problem.method), display or _Warnings())
    field = replace(field, ao=replace(field.ao, scratch=calculation.context.scratch))
    recorder = calculation.recorder
    recorder.record.update(describe.problem_record(field.problem))
    recorder.display.start(recorder.snapshot())
    with calculation.running():
        calculation.correlate(hamiltonian_of(field, recorder.notify, calculation.budget.working))
    return calculation.record


def estimate(job: JobSource, overrides: Iterable[str] = (), *, ranks: int = 1) -> dict[str, Any]:
    """The memory, operations and time of a job or study, without running it."""
    return estimate_of(_job(job, overrides), ranks)

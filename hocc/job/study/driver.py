"""One run of a study: its points, their members, and the summary."""

from __future__ import annotations

import contextlib
import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from hocc.core.errors import ConvergenceError, HoccError, InputError, MemoryLimitError
from hocc.core.runtime.mpi import Communicator
from hocc.core.runtime.record import MemberRecord, Record, Status
from hocc.job import describe
from hocc.job.budget import Budget
from hocc.job.composite.atomisation import Atomisation
from hocc.job.composite.method import Composite
from hocc.job.derivatives.curves import Curves
from hocc.job.input.job import Job
from hocc.job.input.scan import check_size
from hocc.job.results.files import clear_for_summary
from hocc.job.results.locks import locked
from hocc.job.results.recorder import Display, Recorder
from hocc.job.results.result import ResultFile
from hocc.job.runner import check_outputs, status_of
from hocc.job.study import summary
from hocc.job.study.folder import MemberFolder, array_task, members_folder
from hocc.job.study.member import Member, Task
from hocc.job.study.points import Point, expand
from hocc.job.study.pool import MemberPool
from hocc.job.study.progress import RoundProgress
from hocc.job.study.recipe import Recipe, SingleJob
from hocc.job.study.tasks import naming

_ERRORS = {"not converged": ConvergenceError, "does not fit": MemoryLimitError}
_SUMMARY_SHARE = 0.02  # of the time, or so, goes into keeping the summary up to date


def recipe_for(job: Job) -> Recipe:
    """What the study computes at each of its points."""
    energy: Recipe = Composite(job) if job.entry.is_composite else SingleJob()
    return Atomisation(job, energy) if job.thermochemistry.atomisation else energy


class Study:
    """Making one finds its points; `execute` runs or resumes it. `record` is its summary."""

    def __init__(
        self,
        job: Job,
        display: Display | None = None,
        *,
        fresh: bool = False,
        comm: Communicator | None = None,
        budget: Budget | None = None,
    ) -> None:
        if fresh and array_task():
            raise InputError(
                "--fresh in a job array would have its tasks undo each other's work. "
                "Delete the study's .members folder, and submit the array without it."
            )
        self.job, self.recipe = job, recipe_for(job)
        self.budget = budget or Budget.of(job.resources, comm)
        self.recorder = Recorder(display or Display())
        self.record: Record = {}
        self.points = expand(job, self.recorder.note)
        for note in self.recipe.notes:
            self.recorder.note(note)
        self._curves = Curves(self.points)
        wanted = job.derivatives
        if wanted.isotopes is not None and not (
            self._curves or wanted.optimize or wanted.frequencies
        ):
            raise InputError("derivatives.isotopes: this scan is of no diatomic; remove the key.")
        self._stack = contextlib.ExitStack()
        if job.output.file is None:
            folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="hocc-")))
        else:
            folder = members_folder(job.output.file)
        self.pool = MemberPool(
            MemberFolder(folder, fresh), self.budget, comm, self._observe, self.recorder.note
        )
        self._names: dict[str, dict[str, str]] = {}  # of each point's members, by their labels
        self._progress = RoundProgress(self.recorder.display)
        self._summarised = self._summary_seconds = 0.0  # when it was last done, and in how long
        self.recorder.record = describe.opening(job, self.budget.record(self.pool.comm.size))
        self.recorder.record.update({"unit": job.output.unit, "members": []})
        if job.basis.name and not job.terms:
            self.recorder.record["system"]["basis"] = job.basis.name
        self._set_up()

    def _set_up(self) -> None:
        """What a kind of study checks and prepares beyond its points."""

    def __enter__(self) -> None:
        self._stack.callback(self.pool.close)

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def execute(self) -> Record:
        """Run to the end and return the record. A HoccError has it as its `record`."""
        with self:
            try:
                self.compute()
            except KeyboardInterrupt as error:
                message = f"Interrupted by {str(error) or 'SIGINT'}. The same command resumes."
                self._conclude("interrupted", message)
                raise
            except HoccError as error:
                self._conclude(status_of(error), str(error))
                error.record = self.record  # type: ignore[attr-defined]
                raise
            self._conclude()
        if "error" in self.record:
            failed = _ERRORS.get(self.record["status"], HoccError)(self.record["error"])
            failed.record = self.record  # type: ignore[attr-defined]
            raise failed
        return self.record

    def compute(self) -> None:
        """The work: one round. A task of a job array leaves the last members to their own tasks."""
        self.evaluate(self.points, patient=array_task() is None)

    def forecast(self) -> list[tuple[list[Point], int]]:
        """For an estimate: the points of each kind of round, and how often it comes."""
        return [(self.points, 1)]

    def evaluate(self, points: Sequence[Point], *, patient: bool = True) -> list[MemberRecord]:
        """One round: check, estimate and run what the points need, and give their results."""
        pending = self.pool.plan(self.members(points))
        self._open_summary()
        self._progress.begin(pending, finished=len(self._tasks()) - len(pending))
        self.pool.execute(pending, patient=patient)
        return [self.result(point) for point in points]

    def members(self, points: Sequence[Point]) -> list[Member]:
        """The ordinary jobs that the points need."""
        members: dict[str, Member] = {}
        for point in points:
            with naming(point.name):
                needs = self.recipe.needs(point.job)
            names = self._names[point.name] = {}
            for label, need in needs.items():
                name = label if need.shared else " ".join(filter(None, (point.name, label)))
                names[label] = name = name or self.job.method.name
                start = None if need.start is None else names[need.start]
                if point.start is not None and not need.shared:
                    start = self._names[point.start].get(label, start)
                job = need.job
                if self.job.output.file is None:
                    job = replace(job, output=job.output.model_copy(update={"checkpoint": False}))
                members.setdefault(name, Member(name, job, start))
            check_size(len(members))
        return list(members.values())

    def result(self, point: Point) -> MemberRecord:
        """What is known of a point. It has no energy that an unfinished member would enter."""
        tasks = self._tasks_of(point)
        if list(tasks) == [""]:
            entry = summary.task_entry(tasks[""], self._home)
        else:
            entry = summary.sum_entry(list(dict.fromkeys(tasks.values())))
        entry["name"], entry["variables"] = point.name, point.variables
        entry["method"] = self.job.method.name
        done = {label: t.record for label, t in tasks.items() if t.record and t.status == "done"}
        return cast(MemberRecord, {**entry, **self.recipe.combine(point.job, done)})

    def _shown_points(self) -> Sequence[Point]:
        """Those whose results stand for the study's own points."""
        return self.points

    def _results(self) -> list[MemberRecord]:
        return [self.result(point) for point in self.points if point.name in self._names]

    def _tasks_of(self, point: Point) -> dict[str, Task]:
        return {label: self.pool.tasks[name] for label, name in self._names[point.name].items()}

    @property
    def _home(self) -> Path | None:
        return None if self.job.output.file is None else self.job.output.file.parent

    def _tasks(self) -> list[Task]:
        return list(dict.fromkeys(self.pool.tasks.values()))

    def _observe(self, task: Task) -> None:
        self._progress.observe(task)
        start = time.monotonic()
        waited = start - self._summarised
        length = 0.0 if task.cost is None else task.cost.seconds
        if self.recorder.file and _SUMMARY_SHARE * max(waited, length) >= self._summary_seconds:
            self.recorder.file.update(self._summarise("running"))
            self._summarised = time.monotonic()
            self._summary_seconds = self._summarised - start

    def _open_summary(self) -> None:
        """Once the first round has passed its checks, and not before."""
        if self.record:
            return
        check_outputs(self.job)
        self.record = self._summarise("running")
        self.recorder.display.start(self.record)
        for warning in self.budget.warnings:
            self.recorder.warn(warning)
        path = self.job.output.file
        if path is None:
            return
        if path.is_dir():
            raise InputError(f"output.file: {path} is a folder; name a file, such as result.h5.")
        with _writing(path), self.pool.folder.alone():
            self._stack.enter_context(locked(path, self.recorder.warn, shared=True))
            clear_for_summary(path, self.recorder)
            file = ResultFile(path, self.recorder.warn)
            file.put("job/text", self.job.text)
            file.put("job/overrides", json.dumps(self.job.overrides))
            file.open(self.record)
            self.recorder.file = file

    def _conclude(self, status: Status | None = None, error: str | None = None) -> None:
        """Write the summary. Of the processes that share a study, the last to do so knows all."""
        if not self.record:  # it has been refused, and has no members
            assert status is not None and error is not None
            self.record = {**self.recorder.snapshot(status), "error": error}
            return
        self.pool.close()
        file = self.recorder.file
        with self.pool.folder.alone() if file else contextlib.nullcontext():
            tasks = self._tasks()
            for task in tasks:
                self.pool.refresh(task)
            if status is None:
                status, error = summary.outcome(tasks, self._results())
            else:
                for task in tasks:
                    task.running = False
            self.record = self._summarise(status)
            if error is not None:
                self.record["error"] = error
            if file is not None:
                file.close(self.record)

    def _summarise(self, status: Status) -> Record:
        record, tasks, points = self.recorder.snapshot(status), self._tasks(), self._results()
        entries = [summary.task_entry(task, self._home) for task in tasks]
        if self.points[0].name:
            record["members"] = points
            several = any(list(labels) != [""] for labels in self._names.values())
            if several or self.job.derivatives.wanted:
                record["calculations"] = entries
        else:
            record["members"] = entries
            if points:
                first = next(iter(self._tasks_of(self._shown_points()[0]).values()))
                record.update(summary.as_result(points[0], first))
        if curves := self._curves.fitted({point["name"]: point for point in points}):
            record["spectroscopic_constants"] = curves
        summary.add_warnings(record, tasks, points)
        record["versions"] = describe.versions()
        return record


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HoccError(
            f"Cannot write beside {path}: {error.strerror}. "
            "Set output.file to a place where you can write."
        ) from None

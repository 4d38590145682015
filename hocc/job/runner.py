"""One run of a job: checks, files, orbitals, the method, the result."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from hocc.core.errors import ConvergenceError, HoccError, InputError, MemoryLimitError
from hocc.core.integrals.hamiltonian import Hamiltonian, System
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.core.runtime.mpi import Communicator
from hocc.core.runtime.record import Record, Status
from hocc.core.runtime.threads import limited_threads
from hocc.job import describe
from hocc.job.budget import Budget, shortfall, why_serial
from hocc.job.input.job import Job
from hocc.job.input.text import Notify
from hocc.job.molecule.prepare import prepare
from hocc.job.planning import JobPlan, Planner
from hocc.job.ranks import send_job, send_orbitals, usage
from hocc.job.results.files import ORBITALS, Files, claim, disk_warning, no_amplitudes
from hocc.job.results.recorder import Display, Recorder
from hocc.job.results.result import ResultFile
from hocc.job.scf.advice import still_applies
from hocc.job.scf.dboc import dboc
from hocc.job.scf.following import Neighbour, follow, occupied_orbitals
from hocc.job.scf.reference import QUICK_FUNCTIONS, build_hamiltonian, quick_system
from hocc.job.search import search, stored_candidates

GUESS_MARGIN = 1.1  # how far a guessed occupation may overstate the memory


def status_of(error: HoccError) -> Status:
    """What the record says of a run that ends with this error."""
    statuses: dict[int, Status] = {
        InputError.status: "refused",
        ConvergenceError.status: "not converged",
        MemoryLimitError.status: "does not fit",
    }
    return statuses.get(error.status, "failed")


class Calculation:
    """A method on a Hamiltonian, under a budget. `record` holds the result, however it ended."""

    def __init__(
        self, job: Job, display: Display | None = None, comm: Communicator | None = None
    ) -> None:
        self.job = job
        self.recorder = Recorder(display or Display())
        self._idle_ranks = comm is not None and comm.size > 1 and bool(why_serial(job))
        self.comm = Communicator() if comm is None or self._idle_ranks else comm
        self.budget = Budget.of(job.resources, self.comm)
        self.record: Record = {}
        self.context = self.budget.context(job, self.comm)
        self.context.monitor = self.recorder
        self.recorder.record = describe.opening(job, self.budget.record(self.context.ranks))
        self.recorder.record.update({"broadening": job.output.broadening, "stages": []})
        self.context.record = self.recorder.record

    def check_memory(self, system: System, margin: float = 1.0) -> JobPlan:
        """The job's tuning and cost; raises MemoryLimitError if it does not fit."""
        plan = Planner(self.job, system, self.budget).plan(self.comm.size)
        self.recorder.record["resources"]["estimated_memory"] = plan.peak_memory
        if plan.peak_memory > margin * self.budget.limit.size:
            raise shortfall(self.job, plan.stages, plan.peak_memory, self.budget)
        return plan

    def correlate(self, hamiltonian: Hamiltonian) -> None:
        """Run the method. Raises ConvergenceError unless everything in the record converged."""
        record, tuning = self.recorder.record, self.job.tuning
        describe.add_hamiltonian(record, hamiltonian)
        if self.job.entry.correlated:
            record["resources"].update(describe.kernels(tuning))
        self.recorder.changed()
        plan = self.check_memory(hamiltonian.system)
        self.context.tuning, record["tuning"] = plan.tuning, plan.in_force
        for note in plan.notes:
            self.recorder.note(note)
        folder = self.context.checkpoint.folder
        if folder is not None and (warning := disk_warning(folder, plan.checkpoint_bytes)):
            self.recorder.warn(warning)
        self.recorder.display.ready(self.recorder.snapshot())
        send_orbitals(self.job, self.budget, hamiltonian, self.context)
        self.job.entry.run(hamiltonian, self.context)
        record["ranks"] = usage(self.comm)
        if not all(state["converged"] for state in record.get("states", [])):
            raise ConvergenceError(
                f"{self.job.method.name} did not converge. Raise method.max_iterations to go on."
            )

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Limit the threads in a block, and record how it ends. A HoccError gets the `record`."""
        for warning in self.budget.warnings:
            self.recorder.warn(warning)
        if self._idle_ranks:
            self.recorder.note(f"{why_serial(self.job)}: rank 0 runs it once, and the rest wait.")
        try:
            try:
                with limited_threads(self.budget.threads):
                    yield
            except MemoryError as error:
                raise MemoryLimitError(
                    f"The system refused memory ({error or 'no detail'}). "
                    "Set resources.memory to what this process can really have."
                ) from None
        except BaseException as error:
            self._conclude(*self._explain(error))
            if isinstance(error, HoccError):
                error.record = self.record  # type: ignore[attr-defined]
            raise
        self._conclude("done")

    def _explain(self, error: BaseException) -> tuple[Status, str]:
        if isinstance(error, KeyboardInterrupt):
            message = f"Interrupted by {str(error) or 'SIGINT'}."
            if self.context.checkpoint.folder is not None:
                message += " The last checkpoint is whole, and the same command resumes."
            return "interrupted", message
        if isinstance(error, HoccError):
            return status_of(error), str(error)
        return "failed", f"{type(error).__name__}: {error}"

    def _conclude(self, status: Status, error: str | None = None) -> None:
        record = self.recorder.record
        record.setdefault("ranks", usage(Communicator()))
        record["checkpoint_seconds"] = self.context.checkpoint.seconds
        record["versions"] = describe.versions()
        if error is not None:
            record["error"] = error
        self.record = self.recorder.snapshot(status)


class Run(Calculation):
    """A job with its files. Making one checks the job; `execute` runs or resumes it.

    `find_neighbour` is asked for a determinant to follow, if an SCF has to be run.
    """

    def __init__(
        self,
        job: Job,
        display: Display | None = None,
        *,
        fresh: bool = False,
        part: tuple[int, int] | None = None,
        comm: Communicator | None = None,
        find_neighbour: Callable[[], Neighbour | None] = lambda: None,
    ) -> None:
        if part is not None:
            _check_part(job, fresh, part)
        check_outputs(job)
        super().__init__(job, display, comm)
        self.fresh = fresh
        self._find_neighbour = find_neighbour
        self.context.part = part
        self.problem = prepare(job, self.recorder.notify)
        self.fingerprint = self.problem.fingerprint
        self.recorder.record.update(describe.problem_record(self.problem, job))
        self.recorder.record["fingerprint"] = self.fingerprint
        if part is not None:
            self.recorder.record["part"] = list(part)

    def execute(self) -> Record:
        """Run to the end and return the record."""
        recorder = self.recorder
        recorder.display.start(recorder.snapshot())
        files = Files()
        with contextlib.ExitStack() as stack:
            try:
                with self.running():
                    self._check_early()
                    files = stack.enter_context(self._claim())
                    self._open_result(files)
                    send_job(self.job, self.budget, self.comm)
                    hamiltonian = self._orbitals(files)
                    if recorder.file is not None:
                        describe.store_orbitals(recorder.file, hamiltonian)
                    if self.job.method.dboc:
                        self._dboc(hamiltonian)
                    self.correlate(hamiltonian)
            finally:
                self._close_result(files)
        return self.record

    def _check_early(self) -> None:
        """Refuse a job that cannot fit before any time is spent on its SCF."""
        problem = self.problem
        slow = problem.mol is not None and problem.n_basis > QUICK_FUNCTIONS
        # How many natural virtuals will be kept is not known yet.
        if slow and self.job.method.fno_threshold is None:
            self.check_memory(quick_system(problem), GUESS_MARGIN)

    def _claim(self) -> contextlib.AbstractContextManager[Files]:
        output = self.job.output
        return claim(
            output.file,
            self.recorder.snapshot(),
            self.recorder,
            checkpoint=output.checkpoint,
            fresh=self.fresh,
            part=self.context.part,
        )

    def _open_result(self, files: Files) -> None:
        if files.result is not None:
            file = ResultFile(files.result, self.recorder.warn)
            describe.store_job(file, self.job, self.problem)
            self.recorder.record["versions"] = describe.versions()
            file.open(self.recorder.snapshot())
            self.recorder.file = file

    def _close_result(self, files: Files) -> None:
        file, written = self.recorder.file, False
        try:
            if file is not None:
                file.close(self.record)
                written = True
        except HoccError as error:
            error.record = self.record  # type: ignore[attr-defined]
            raise
        finally:
            files.settle(self.record, self.recorder.display, written)

    def _orbitals(self, files: Files) -> Hamiltonian:
        """Restore the orbitals or make them, and tie the method's checkpoints to them."""
        recorder = self.recorder
        store = Checkpoint(files.checkpoint, self.fingerprint, recorder.warn)
        arrays = store.load(ORBITALS)
        if arrays is not None:
            hamiltonian = build_hamiltonian(self.problem, memory=self.budget.working, stored=arrays)
            recorder.note(f"Resuming from {files.checkpoint}; --fresh would start over.")
            for level, text in json.loads(arrays["messages"].tobytes()):
                if still_applies(self.problem, text):
                    recorder.notify(level, text)
            if candidates := stored_candidates(store):
                recorder.record["search"] = cast(Any, candidates)
        elif self.context.part is not None:
            raise no_amplitudes(files.checkpoint)
        else:
            messages: list[tuple[str, str]] = []

            def notify(level: str, text: str) -> None:
                messages.append((level, text))
                recorder.notify(level, text)

            hamiltonian = self._solve_scf(store, notify)
            arrays = hamiltonian.to_arrays()
            arrays["messages"] = np.frombuffer(json.dumps(messages).encode(), np.uint8)
            store.save(ORBITALS, arrays)
        orbitals = b"".join(arrays[f"coefficients_{spin}"].tobytes() for spin in ("alpha", "beta"))
        stamp = hashlib.sha256(self.fingerprint.encode() + orbitals).hexdigest()
        self.context.checkpoint = Checkpoint(files.checkpoint, stamp, recorder.warn)
        return hamiltonian

    def _dboc(self, hamiltonian: Hamiltonian) -> None:
        context = self.context
        with context.stage("DBOC") as stage:
            stored = context.checkpoint.load("DBOC")
            stage["resumed"] = stored is not None
            if stored is None:
                hamiltonian.release()  # the moved molecules need the memory
                value = dboc(
                    self.problem,
                    occupied_orbitals(hamiltonian),
                    self.job.basis.linear_dependence,
                    self.budget.working,
                    partial(self.recorder.progress, "DBOC"),
                )
                context.checkpoint.save("DBOC", {"energy": value})
            else:
                value = stored["energy"].item()
        context.report("dboc", value)

    def _solve_scf(self, store: Checkpoint, notify: Notify) -> Hamiltonian:
        if neighbour := self._find_neighbour():
            return follow(self.problem, neighbour, notify, self.budget.working)
        if self.job.reference.search:
            hamiltonian, candidates = search(self.job, self.problem, self.budget, store, notify)
            self.recorder.record["search"] = cast(Any, candidates)
            return hamiltonian
        return build_hamiltonian(self.problem, notify, self.budget.working)


def _check_part(job: Job, fresh: bool, part: tuple[int, int]) -> None:
    if not 1 <= part[0] <= part[1]:
        raise InputError("--part: give K/N with K from 1 to N, such as 2/8.")
    if not job.entry.takes_part:
        raise InputError(
            f"--part shares out the (Q) of CCSDT(Q) or the (P) of CCSDTQ(P), not {job.method.name}."
        )
    if fresh:
        raise InputError("--part starts from stored amplitudes, which --fresh would delete.")
    if not job.output.checkpoint or job.output.file is None:
        raise InputError("--part needs output.file, and output.checkpoint = true.")


def check_outputs(job: Job) -> None:
    """Refuse now what would otherwise fail after the work is done."""
    for key in ("spectrum", "molden"):
        path = getattr(job.output, key)
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(
                f"output.{key}: cannot write {path}; name a file in a folder that exists."
            )
    if job.resources.scratch is not None:
        try:
            job.resources.scratch.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"resources.scratch: cannot use {job.resources.scratch}: {error.strerror}."
            ) from None

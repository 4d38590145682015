"""Runs members and gives their records, round after round, in one folder."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import replace
from typing import Any

from hocc.core.errors import HoccError, InputError, MemoryLimitError
from hocc.core.runtime.mpi import Communicator, MpiCommunicator
from hocc.core.runtime.record import Record
from hocc.core.runtime.threads import limited_threads
from hocc.job.budget import Budget, why_serial
from hocc.job.input.job import Job
from hocc.job.input.scan import check_size
from hocc.job.results.units import size_text
from hocc.job.scf.following import Neighbour
from hocc.job.study import tasks as planning
from hocc.job.study.executors import Executor, OtherProcess, OtherRank, ThisProcess, collect_answers
from hocc.job.study.folder import MemberFolder
from hocc.job.study.member import Cost, Member, Task
from hocc.job.study.tasks import cost_of
from hocc.job.study.worker import Order, Predecessor, failure, nearest_determinant

_WORTH_SHARING = 3.0  # estimated seconds; less work is done before processes or ranks get going
_POLL_RANKS, _POLL_FILES = 0.005, 0.5  # seconds
_KILLED = (
    "Its process was killed, perhaps for want of memory. "
    "Set resources.memory to what the study can really have, and run it again."
)


class MemberPool:
    """`observe` is called whenever a task starts or ends, and `note` with a note for the user.

    `budget` is that of this process, and with `comm` also that of each other rank.
    """

    def __init__(
        self,
        folder: MemberFolder,
        budget: Budget,
        comm: Communicator | None = None,
        observe: Callable[[Task], None] = lambda task: None,
        note: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.folder, self.budget, self.comm = folder, budget, comm or Communicator()
        self.observe, self.note = observe, note
        self.tasks: dict[str, Task] = {}  # by the name of every member so far
        self._jobs: dict[str, Job] = {}
        self._costs: dict[tuple[Any, ...], Cost] = {}
        self._processes: list[OtherProcess] = []
        self._ranks: list[OtherRank] = []
        if isinstance(comm, MpiCommunicator):
            self._ranks = [OtherRank(comm, rank) for rank in range(1, comm.size)]

    def add(self, members: Sequence[Member]) -> list[Task]:
        """Check and merge members, and find those that are finished. This writes nothing."""
        new = {}
        for member in members:
            if member.name not in self._jobs:
                new[member.name], self._jobs[member.name] = member, member.job
            elif self._jobs[member.name] != member.job:
                raise InputError(f"Two different members are called {member.name}.")
        check_size(len(new))
        serving = planning.merge([planning.check(member) for member in new.values()])
        added: dict[Task, None] = {}
        for name, task in serving.items():
            if task not in added:  # only what came earlier can be followed, so there is no cycle
                added[task] = None
                task.start = self.tasks.get(new[name].start or "")
                task.file = self.folder.file_for(task.name)
                task.file, task.record = self.folder.finished(task) or (task.file, None)
            self.tasks[name] = task
        for task in planning.start_from_finished(list(added)):
            self.note(f"{task.name} follows the finished members; --fresh would start from it.")
        return list(dict.fromkeys(self.tasks[member.name] for member in members))

    def estimate(self, tasks: Sequence[Task]) -> None:
        """Give each task its cost."""
        for task in tasks:
            if task.shape not in self._costs:
                self._costs[task.shape] = planning.estimate(task, self.budget)
            task.cost = self._costs[task.shape]

    def plan(self, members: Sequence[Member]) -> list[Task]:
        """The tasks that have yet to run. Raises if a member is bad or cannot fit."""
        pending = [task for task in self.add(members) if task.record is None]
        self.estimate(pending)
        self._check_fit(pending)
        return pending

    def rehearse(self, members: Sequence[Member]) -> None:
        """Raise if one of these members is bad or cannot fit, and add none of them."""
        check_size(len(members))
        tasks = [planning.check(member) for member in members]
        self.estimate(tasks)
        self._check_fit(tasks)

    def _check_fit(self, tasks: Sequence[Task]) -> None:
        if too_large := [task for task in tasks if not fits(task, self.comm.size)]:
            raise self._shortfall(too_large)

    def determinant(self, task: Task) -> Neighbour | None:
        """The task's SCF solution, which is found here if it has none yet. None if that fails."""
        stale = self.folder.fresh and task.record is None
        own = Predecessor(task.name, task.job, task.fingerprint, None if stale else task.file)
        with limited_threads(self.budget.threads):
            found = nearest_determinant([own, *self._lineage(task)], self.budget)
        return found if found is not None and found.name == task.name else None

    def run(self, members: Sequence[Member]) -> dict[str, Record]:
        """Each member's record, by its name. Only one whose status is "done" may enter a sum."""
        self.execute(self.plan(members))
        return {member.name: self.tasks[member.name].record or {} for member in members}

    def execute(self, tasks: Sequence[Task], *, patient: bool = True) -> None:
        """Run the tasks. Those that other processes have in hand are waited for, if `patient`."""
        try:
            while pending := [task for task in tasks if not self.refresh(task)]:
                if self._ranks:
                    self._on_ranks(pending)
                else:
                    self._on_cores(pending)
                if not patient:
                    break
                if any(task.record is None for task in pending):
                    time.sleep(_POLL_FILES)
        except BaseException:
            for process in self._processes:
                process.interrupt()
            self.close()
            for task in tasks:
                self.folder.release(task)
            raise

    def refresh(self, task: Task) -> bool:
        """Whether the task has ended, here or in another process that shares the study."""
        if task.record is None and (record := self.folder.ended_elsewhere(task)):
            self._end(task, record)
        return task.record is not None

    def close(self) -> None:
        """End the worker processes."""
        self._workers(0)

    def _on_cores(self, tasks: list[Task]) -> None:
        threads, memory = self.budget.threads, self.budget.limit.size
        if sum(cost_of(task).seconds for task in tasks) < _WORTH_SHARING:
            self.close()
            self._dispatch(tasks, [ThisProcess()], threads, memory)
            return
        spare = memory - self.budget.overhead  # beside this process
        for batch in planning.batches(tasks, threads, spare):
            if any(cost_of(task).memory > spare for task in batch.tasks):
                self.close()
                self._dispatch(batch.tasks, [ThisProcess()], threads, memory)
            else:
                workers = self._workers(batch.workers)
                share = threads // batch.workers, spare // batch.workers
                self._dispatch(batch.tasks, workers, *share)

    def _on_ranks(self, tasks: list[Task]) -> None:
        """A task to a rank; then, together, those that are too large or too long for one."""
        threads, memory = self.budget.threads, self.budget.limit.size
        fair = max(sum(cost_of(task).seconds for task in tasks) / self.comm.size, _WORTH_SHARING)
        single, shared = [], []
        for task in sorted(tasks, key=lambda task: -cost_of(task).seconds):
            cost = cost_of(task)
            if not why_serial(task.job) and (cost.fewest_ranks != 1 or cost.seconds > fair):
                shared.append(task)
            else:
                single.append(task)
        # Rank 0 must go on handing out tasks, so a worker process does its share, if there is room.
        spare = memory - self.budget.overhead
        if all(cost_of(task).memory <= spare for task in single):
            self._dispatch(single, [*self._ranks, *self._workers(1)], threads, spare)
        else:
            self._dispatch(single, self._ranks, threads, memory)
        if shared:
            self.close()
        for task in shared:
            self._dispatch([task], [ThisProcess(self.comm)], threads, memory)
            record = task.record or {}
            if task.status not in ("done", "not converged") and record.get("stages"):
                # The other ranks are left in the middle of a stage, so nothing more can be run.
                raise HoccError(f"Member {task.name}: {record['error']}")

    def _workers(self, count: int) -> list[OtherProcess]:
        while len(self._processes) > count:
            self._processes.pop().close()
        while len(self._processes) < count:
            self._processes.append(OtherProcess())
        return list(self._processes)

    def _dispatch(
        self, tasks: list[Task], executors: Sequence[Executor], threads: int, memory: int
    ) -> None:
        """Give each executor the next task as it comes free. A task is claimed only then."""
        queue, idle = deque(tasks), deque(executors)
        running: dict[Future[Record], tuple[Task, Executor]] = {}
        while queue or running:
            if queue and idle:
                task = queue.popleft()
                if self._claim(task):
                    executor = idle.popleft()
                    running[executor.submit(self._order(task, threads, memory))] = task, executor
                continue
            if any(isinstance(executor, OtherRank) for _, executor in running.values()):
                collect_answers(self._ranks)
            ended, _ = wait(running, _POLL_RANKS if self._ranks else None, FIRST_COMPLETED)
            for future in ended:
                task, executor = running.pop(future)
                try:
                    record = future.result()
                except BrokenExecutor:
                    assert isinstance(executor, OtherProcess)
                    executor.close()
                    record = failure(task.job, "failed", _KILLED)
                self._end(task, record)
                idle.append(executor)

    def _claim(self, task: Task) -> bool:
        mine = self.folder.claim(task)
        if self.refresh(task):  # it has ended while it waited in the queue
            return False
        if mine or not task.running:
            task.running = True
            self.observe(task)
        return mine

    def _end(self, task: Task, record: Record) -> None:
        assert task.file is not None
        task.record, task.running = record, False
        self.folder.remember(task.file, record)
        self.folder.release(task)
        self.observe(task)

    def _order(self, task: Task, threads: int, memory: int) -> Order:
        assert task.file is not None
        output = {"file": task.file}
        if molden := task.job.output.molden:
            output["molden"] = molden.with_stem(f"{molden.stem}.{task.file.stem}")
        job = replace(task.job, output=task.job.output.model_copy(update=output))
        return Order(planning.within(job, threads, memory), self.folder.fresh, self._lineage(task))

    def _lineage(self, task: Task) -> list[Predecessor]:
        lineage, earlier = [], task.start
        while earlier is not None:
            has_ended = self.refresh(earlier)
            if not has_ended or (earlier.record or {}).get("energies"):  # else its SCF has failed
                stale = self.folder.fresh and not has_ended
                file = None if stale else earlier.file
                lineage.append(Predecessor(earlier.name, earlier.job, earlier.fingerprint, file))
                if has_ended:
                    break
            earlier = earlier.start
        return lineage

    def _shortfall(self, tasks: list[Task]) -> MemoryLimitError:
        largest = max(tasks, key=lambda task: cost_of(task).memory)
        cost, limit = cost_of(largest), self.budget.limit
        remedies = "Allow more with resources.memory"
        if cost.fewest_ranks is not None:
            remedies += f", run on {cost.fewest_ranks} MPI ranks"
        others = f" {len(tasks) - 1} more do not fit either." if tasks[1:] else ""
        return MemoryLimitError(
            f"Member {largest.name} needs {size_text(cost.memory)} of memory, but the limit is "
            f"{size_text(limit.size)} ({limit.source}).{others} Nothing has been run. "
            f"{remedies}, or ask for less; `hocc estimate` lists the members."
        )


def fits(task: Task, ranks: int) -> bool:
    """Whether an estimated task fits on one rank, or else on all."""
    fewest = cost_of(task).fewest_ranks
    return fewest is not None and fewest <= ranks

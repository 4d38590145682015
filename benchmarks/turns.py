"""Timing jobs in turns of about a second, so that all meet the same load on a shared host.

Only one job runs at any moment; the others are suspended. A job's own clocks go on meanwhile, so
only the time that is returned here means anything.
"""

from __future__ import annotations

import json
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from signal import SIGCONT, SIGKILL, SIGSTOP

import psutil
from harness import Failed, Record


class _Job:
    def __init__(self, command: Sequence[str], turn: float, stack: ExitStack) -> None:
        self.command, self.turn, self.seconds = command, turn, 0.0
        self.output = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        self.errors = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        self.process: subprocess.Popen[bytes] | None = None
        stack.callback(self._signal, SIGKILL)

    def _signal(self, number: int) -> None:
        if self.process and self.process.poll() is None:
            leader = psutil.Process(self.process.pid)
            for process in leader, *leader.children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)

    def advance(self) -> bool:
        """Run for one turn, and say whether the job has ended."""
        self._signal(SIGCONT)
        start = time.perf_counter()
        self.process = self.process or subprocess.Popen(
            self.command, stdout=self.output, stderr=self.errors
        )
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(self.turn)
        self._signal(SIGSTOP)
        self.seconds += time.perf_counter() - start
        if self.process.returncode:
            self.errors.seek(0)
            raise Failed(f"exit status {self.process.returncode}\n{self.errors.read()[-2000:]}")
        return self.process.returncode == 0

    def record(self) -> Record:
        self.output.seek(0)
        return json.load(self.output) | {"seconds": self.seconds}


def timed(commands: Sequence[tuple[Sequence[str], float]]) -> list[Record]:
    """Run commands, each with the length of its turn. Their JSON, with their time in "seconds"."""
    with ExitStack() as stack:
        running = jobs = [_Job(command, turn, stack) for command, turn in commands]
        while running:
            running = [job for job in running if not job.advance()]
        return [job.record() for job in jobs]

"""A member of a study is an ordinary job with a name. A task is the run that serves it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hocc.core.runtime.record import Record, Status, SystemRecord
from hocc.job.input.job import Job
from hocc.methods.catalog import METHODS

_TOLERANCES = ("energy_tolerance", "residual_tolerance")
# The fingerprint has the frozen orbitals themselves, and a limit on iterations changes no result.
_IMMATERIAL = ("name", "frozen_core", "max_iterations", *_TOLERANCES)


@dataclass(frozen=True)
class Member:
    """Members with one name must be the same job."""

    name: str
    job: Job
    start: str | None = None
    """An earlier member, of this round or a past one, whose SCF solution this one follows."""


@dataclass(frozen=True)
class Cost:
    """A task's estimate, for all the threads of one process."""

    seconds: float
    memory: int
    fewest_ranks: int | None  # that it fits on; None if no number is enough


@dataclass(eq=False)
class Task:
    """One run, for all the members that its result serves. It has the name of the highest."""

    name: str
    job: Job
    fingerprint: str
    system: SystemRecord  # as far as it is known before the SCF
    shape: tuple[Any, ...]  # equal for tasks that cost the same
    start: Task | None = None
    cost: Cost | None = None
    file: Path | None = None
    record: Record | None = None  # once it has ended, well or not
    running: bool = False  # here, or in another process that shares the study

    @property
    def options(self) -> dict[str, Any]:
        """As its record has them."""
        return {key: getattr(self.job.method, key) for key in self.job.entry.keys}

    @property
    def status(self) -> Status:
        if self.record is not None:
            return self.record["status"]
        return "running" if self.running else "waiting"


def serves(have: Mapping[str, Any], want: Mapping[str, Any]) -> bool:
    """Whether a run with the [method] keys `have` gives all that one with `want` would.

    Both must have the same orbitals. A key that an older file lacks was not in use.
    """
    if have["name"] != want["name"]:
        method = METHODS.get(have["name"])
        if method is None or want["name"] not in method.levels:
            return False
        if want.get("density"):  # it is that of the last level only
            return False
    if any(have[key] > want[key] for key in _TOLERANCES):
        return False
    for key in want.keys() - _IMMATERIAL:
        if (have[key] != want[key]) if key in have else want[key]:
            return False
    return True

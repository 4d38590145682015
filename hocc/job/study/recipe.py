"""Recipes: which ordinary jobs a point needs, and how their results combine into its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, cast

from hocc.core.runtime.record import MemberRecord, Record, StateRecord
from hocc.job.input.job import Job, ordinary

_STATE_FIELDS = ("spin", "irrep", "energy", "imaginary", "converged", "oscillator_strength")


@dataclass(frozen=True)
class Need:
    """An ordinary job that a recipe asks for under some label."""

    job: Job
    shared: bool = False
    """Whether it is the same for every point, as a free atom is. Its label is then its name."""
    start: str | None = None
    """The label of an earlier need whose SCF solution it follows, if its point follows no other."""


class Recipe(Protocol):
    """`job` is that of a point: one geometry, with the study's method."""

    notes: list[str]
    """For the user, before the study starts."""

    def needs(self, job: Job) -> dict[str, Need]:
        """The jobs by label, the same labels for every point of a scan. May raise InputError."""

    def combine(self, job: Job, records: Mapping[str, Record]) -> MemberRecord:
        """What follows from the records, by label. Those that are not done are left out.

        A record may be that of a higher method than was asked for.
        """


class SingleJob:
    """An ordinary method: the point is one job."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def needs(self, job: Job) -> dict[str, Need]:
        return {"": Need(ordinary(job))}

    def combine(self, job: Job, records: Mapping[str, Record]) -> MemberRecord:
        if "" not in records:
            return {}
        record = records[""]
        energies = record["energies"]
        if record["method"] != job.method.name:
            sides = [side for method in job.entry.ladder for side in method.side_levels]
            energies = {k: e for k, e in energies.items() if k in (*job.entry.levels, *sides)}
        findings: MemberRecord = {"energies": energies}
        if "dboc" in record:
            findings["dboc"] = record["dboc"]
        if "states" in record:
            findings["states"] = [_brief(state) for state in record["states"]]
        return findings


def _brief(state: StateRecord) -> StateRecord:
    return cast(StateRecord, {key: state.get(key) for key in _STATE_FIELDS if key in state})

"""The tuning that a job runs with, and its cost. `hocc run` and `hocc estimate` both plan here.

A [tuning] value changes no converged result. So one that would break the memory limit or stall
the job is replaced, with a note, and the job is refused only if it cannot fit with any.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import ceil, comb
from typing import Any

from hocc.core.context import Context
from hocc.core.costs import Estimate, StageCost
from hocc.core.errors import MemoryLimitError
from hocc.core.integrals.hamiltonian import System
from hocc.core.options import Tolerances, Tuning
from hocc.core.runtime.mpi import Communicator
from hocc.job.budget import Budget, storage_notes
from hocc.job.describe import tuning_in_force, unused_tuning
from hocc.job.input.job import Job
from hocc.job.scf.cost import scf_cost

# Beyond these, more only takes time.
_MOST = {"diis_size": 50, "subiterations": 12}
_LEAST_TASK = 1e8  # multiply-adds; a (Q) task takes about as long to start
_FEW_TILES, _MOST_TILES = 8, 80  # along one axis of (Q): 330 tasks, and 1.8 million
_LONGEST_EDGE = 128  # of a tile; beyond it, the places in a block would not fit in 32 bits
# The keys whose automatic value is chosen to fit the memory.
_SIZES = (
    "batch_size",
    "virtual_block_size",
    "q_algorithm",
    "block_size",
    "diis_size",
    "diis_virtuals",
)
_ORBITAL_MATRICES = 4  # over the basis, in the checkpoint of the orbitals


@dataclass(frozen=True)
class JobPlan:
    """A job's cost on some ranks, with the tuning that is in force."""

    tuning: Tuning
    scf: StageCost
    estimate: Estimate
    ranks: int
    peak_memory: int
    fits: bool
    checkpoint_bytes: int
    """The most that the checkpoint folder holds, with two copies of its largest file."""
    in_force: dict[str, Any]
    """The values for the header and the record, by job key."""
    notes: list[str] = field(default_factory=list)

    @property
    def stages(self) -> list[StageCost]:
        return [self.scf, *self.estimate.stages]


class Planner:
    """Plans one job on one system, for any number of ranks."""

    def __init__(self, job: Job, system: System, budget: Budget) -> None:
        _check_virtuals(job, system)
        self.job, self.system, self.budget = job, system, budget
        self._tuning, self._notes = _bounded(job.tuning, system)
        self._plans: dict[tuple[Tuning, int], JobPlan] = {}

    def plan(self, ranks: int) -> JobPlan:
        """The job as it would run. If it cannot fit, it is as small as it gets."""
        asked, plan = self._tuning, self.relaxed(ranks)
        if plan.fits and asked.batch_size and not plan.tuning.batch_size:
            plan = self._largest_batch(plan, asked.batch_size)
        notes = [note for key, note in self._notes.items() if key in plan.in_force]
        for key in _SIZES:
            if getattr(plan.tuning, key) != getattr(asked, key):
                given = getattr(self.job.tuning, key)
                value = plan.in_force.get(key, "its automatic value")
                verb = "changed" if isinstance(given, str) else "lowered"
                notes.append(
                    f"tuning.{key} = {given} does not fit in memory; it is {verb} to {value}."
                )
        unused = unused_tuning(self.job, self._cost(asked, ranks).in_force)
        if unused is not None:
            notes.append(unused)
        notes += storage_notes(self.system, self.budget.on(ranks).working)
        return replace(plan, notes=notes)

    def relaxed(self, ranks: int) -> JobPlan:
        """Leave keys to the automatic choice until the job fits, the most wasteful first."""
        plan = self._cost(self._tuning, ranks)
        while not plan.fits:
            trials = []
            for key in _SIZES:
                automatic = Tuning.model_fields[key].default
                if getattr(plan.tuning, key) not in (automatic, "abc"):  # ABC adapts its tiles
                    trials.append(self._cost(_changed(plan.tuning, key, automatic), ranks))
            best = min(trials, key=self._excess, default=plan)
            if self._excess(best) >= self._excess(plan):
                break
            plan = best
        return plan

    def scf(self, ranks: int) -> StageCost:
        """Rank 0 runs it alone."""
        return scf_cost(self.job, self.system, self.budget.on(ranks).working, self.budget.threads)

    def _largest_batch(self, automatic: JobPlan, asked: int) -> JobPlan:
        """Double the batch while it fits and takes no memory from DIIS."""
        best, batch = automatic, 1
        while batch < asked:
            trial = self._cost(_changed(automatic.tuning, "batch_size", batch), automatic.ranks)
            if not trial.fits or (batch > 1 and _diis_bytes(trial) < _diis_bytes(automatic)):
                break
            best, batch = trial, 2 * batch
        return best

    def _excess(self, plan: JobPlan) -> int:
        """The bytes by which the stages exceed the limit, summed."""
        working = self.budget.on(plan.ranks).working
        return sum(max(0, stage.peak_memory - working) for stage in plan.estimate.stages)

    def _cost(self, tuning: Tuning, ranks: int) -> JobPlan:
        if (tuning, ranks) in self._plans:
            return self._plans[tuning, ranks]
        job, n_basis = replace(self.job, tuning=tuning), self.system.n_basis
        budget = self.budget.on(ranks)
        context = budget.context(job, Communicator(0, ranks))
        estimate = job.entry.estimate(self.system, context)
        scf = self.scf(ranks)
        peak = budget.peak(scf, *estimate.stages)
        files = [stage.checkpoint_bytes for stage in estimate.stages]
        files.append(_ORBITAL_MATRICES * 8 * n_basis**2)
        disk = sum(files) + max(files) if job.output.checkpoint else 0
        fits = peak <= budget.limit.size
        in_force = tuning_in_force(job, estimate.tuning, ranks)
        plan = JobPlan(tuning, scf, estimate, ranks, peak, fits, disk, in_force)
        self._plans[tuning, ranks] = plan
        return plan


def _diis_bytes(plan: JobPlan) -> int:
    return sum(stage.memory.get("DIIS", 0) for stage in plan.estimate.stages)


def _changed(tuning: Tuning, key: str, value: object) -> Tuning:
    return tuning.model_copy(update={key: value})


def _bounded(tuning: Tuning, system: System) -> tuple[Tuning, dict[str, str]]:
    """The tuning without values that are of no use on any machine, and notes by key."""
    notes, virtuals = {}, max(system.n_virtual)
    for key, most in _MOST.items():
        given = getattr(tuning, key)
        if given is not None and given > most:
            notes[key] = f"tuning.{key} = {given} would only take time; it is lowered to {most}."
            tuning = _changed(tuning, key, most)
    block_size = Context(Tolerances(), tuning).block_size
    if block_size != tuning.block_size:
        notes["block_size"] = (
            f"tuning.block_size = {tuning.block_size} is taken as {block_size}, the nearest size "
            "whose tiles suit the cache."
        )
        tuning = _changed(tuning, "block_size", block_size)
    if tuning.diis_virtuals is not None and tuning.diis_virtuals > virtuals:
        tuning = _changed(tuning, "diis_virtuals", virtuals)
    edge, least = tuning.virtual_block_size, _least_edge(system)
    if edge is not None and edge < least:
        notes["virtual_block_size"] = (
            f"tuning.virtual_block_size = {edge} would cut (Q) into tasks that take longer to "
            f"start than to compute; it is raised to {least}."
        )
        tuning = _changed(tuning, "virtual_block_size", least)
    if edge is not None and min(edge, virtuals) > _LONGEST_EDGE:
        notes["virtual_block_size"] = (
            f"tuning.virtual_block_size = {edge} would give blocks that are too large to index; "
            f"it is lowered to {_LONGEST_EDGE}."
        )
        tuning = _changed(tuning, "virtual_block_size", _LONGEST_EDGE)
    if virtuals > most_virtuals(4):
        if tuning.q_algorithm == "ijk":
            notes["q_algorithm"] = (
                f'tuning.q_algorithm = "ijk" takes at most {most_virtuals(4)} virtual orbitals; '
                '"abc" is used.'
            )
        tuning = _changed(tuning, "q_algorithm", "abc")
    return tuning, notes


def _least_edge(system: System) -> int:
    """The smallest tile edge at which (Q) has either few tasks, or tasks that are worth a start."""
    o, v = max(1, *system.n_occupied), max(system.n_virtual)
    work_at_edge_1 = 24 * o**4 * (o + v) / len(system.irrep_names) ** 2
    worthwhile = max(ceil((_LEAST_TASK / work_at_edge_1) ** 0.25), ceil(v / _MOST_TILES))
    return min(worthwhile, ceil(v / _FEW_TILES))


def most_virtuals(rank: int, closed_shell: bool = True) -> int:
    """The most virtual orbitals for which a block with `rank` virtual indices can be indexed.

    A position takes 32 bits. Where a block is antisymmetric, two of them go to the sign; the
    largest such block has about half of its indices of each spin.
    """
    count = int(2 ** (32 / rank)) + 1
    alpha, beta = rank // 2, rank - rank // 2
    while count**rank >= 1 << 32:
        count -= 1
    while not closed_shell and comb(count, alpha) * comb(count, beta) >= 1 << 30:
        count -= 1
    return count


def _check_virtuals(job: Job, system: System) -> None:
    """Refuse a job whose tensors the engine could not index, whatever the memory."""
    scheme = job.entry.scheme
    if scheme is None:
        return
    # The integrals have blocks with three virtual indices.
    rank = max(3, getattr(scheme, "rank", 0))
    virtuals, most = max(system.n_virtual), most_virtuals(rank, system.restricted)
    if virtuals > most:
        keys = [key for key in ("frozen_virtual", "fno_threshold") if key in job.entry.keys]
        raise MemoryLimitError(
            f"{job.method.name} takes at most {most} virtual orbitals with any amount of memory, "
            f"and this job has {virtuals}. Drop some with method.{' or method.'.join(keys)}, "
            "or take a smaller basis."
        )

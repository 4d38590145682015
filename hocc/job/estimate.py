"""The cost of a job, without running it. The counts are the methods' own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hocc.core.costs import StageCost
from hocc.core.errors import InputError
from hocc.core.integrals.hamiltonian import System
from hocc.core.runtime.machine import usable_cores
from hocc.core.runtime.record import FORMAT
from hocc.core.runtime.threads import limited_threads
from hocc.core.tensors.engine import MOVE_COST
from hocc.core.tensors.rate import gemm_rate
from hocc.job.budget import Budget, why_serial
from hocc.job.describe import problem_record, system_record
from hocc.job.fewest_ranks import fewest_ranks
from hocc.job.input.job import Job
from hocc.job.input.schema import job_without_molecule
from hocc.job.molecule.prepare import prepare
from hocc.job.planning import JobPlan, Planner
from hocc.job.results.files import stored_orbitals
from hocc.job.results.result import plain
from hocc.job.scf.reference import build_hamiltonian, quick_system
from hocc.methods.catalog import find_method

EstimateRecord = dict[str, Any]
"""Plain JSON; docs/estimate.md lists the fields."""

_EFFICIENCY = 0.7  # of the GEMM rate, in the contractions' own matrix products


def estimate_job(job: Job, ranks: int = 1) -> EstimateRecord:
    """The cost of a job on `ranks` processes, from stored orbitals, a quick SCF or a guess."""
    notes: list[str] = []

    def notify(level: str, text: str) -> None:
        notes.append(text)

    problem, budget = prepare(job, notify), Budget.of(job.resources)
    stored = stored_orbitals(job.output.file, problem.fingerprint) if job.output.file else None
    with limited_threads(budget.threads):
        if stored is None:
            system = quick_system(problem, notify)
        else:
            system = build_hamiltonian(problem, stored=stored).system
    record = _estimate(job, system, ranks, notes)
    record["system"] = {**plain(problem_record(problem, job)["system"]), **record["system"]}
    record["occupation_guessed"] = any("is a guess" in note for note in notes)
    return record


def estimate_sizes(
    method: str,
    occupied: tuple[int, int],
    virtual: tuple[int, int] | int,
    ranks: int = 1,
    overrides: Iterable[str] = (),
) -> EstimateRecord:
    """The cost of a method for these numbers of correlated alpha and beta orbitals, in C1.

    One number for `virtual` counts the alpha orbitals.
    """
    if isinstance(virtual, int):
        virtual = virtual, virtual + occupied[0] - occupied[1]
    notes = []
    table: dict[str, Any] = {"name": method}
    if "core_orbitals" in find_method(method).keys:
        table["core_orbitals"] = [1]
    job = job_without_molecule({"method": table}, overrides)
    if job.method.model_fields_set & {"frozen_core", "frozen_virtual", "fno_threshold", "edge"}:
        raise InputError("--occupied and --virtual count correlated orbitals; freeze no more.")
    if sum(occupied) == 0 or occupied[0] < occupied[1]:
        raise InputError("--occupied: give at least one electron, and the larger count first.")
    if occupied[0] + virtual[0] != occupied[1] + virtual[1]:
        raise InputError("--virtual: alpha and beta must have the same number of orbitals in all.")
    reference = job.reference.type or job.entry.default_reference(occupied[0] - occupied[1] + 1)
    if reference not in job.entry.references or (reference == "RHF" and len(set(occupied)) > 1):
        raise InputError(f"{job.method.name} cannot run on {reference} with these electrons.")
    system = System.from_sizes(occupied, virtual, reference)
    if job.resources.scratch is not None:
        basis = replace(system.basis_size, scratch=str(job.resources.scratch))
        system = replace(system, basis=basis)
    if core := job.method.core_orbitals:
        if max(core) > occupied[1]:
            raise InputError(f"method.core_orbitals: only {occupied[1]} are doubly occupied.")
        positions = tuple(number - 1 for number in sorted(core))
        system = replace(system, core=(positions, positions))
        notes.append(f"Counted for method.core_orbitals = {core}.")
    closed_shell = "doublets" if "doublets" in job.entry.keys else "singlets"
    roots = closed_shell if system.restricted else "states"
    if job.entry.needs_states or core:
        options = job.method
        if not options.asks_for_states:
            job = replace(job, method=options.model_copy(update={roots: 1}))
            notes.append(f"Counted for one state; --set method.{roots}=N asks for more.")
    return _estimate(job, system, ranks, notes)


def _estimate(job: Job, system: System, ranks: int, notes: list[str]) -> EstimateRecord:
    budget = Budget.of(job.resources, here=False)
    if ranks > 1 and why_serial(job):
        notes.append(f"{why_serial(job)}: it runs on one rank.")
        ranks = 1
    budget = budget.on(ranks)
    planner = Planner(job, system, budget)
    plan = planner.plan(ranks)
    estimate, fewest = plan.estimate, _fewest_ranks(planner, plan)
    notes += plan.notes
    if fewest is not None and fewest < ranks and not plan.fits:
        notes.append("Fewer ranks fit, since the buffers for blocks of other ranks grow with them.")
    rate = _rate(job, budget.threads)
    stages = [_stage_record(plan.scf, rate, budget, 1, efficiency=1.0)]
    stages += [_stage_record(stage, rate, budget, ranks) for stage in estimate.stages]
    record = {
        "format": FORMAT,
        "method": job.method.name,
        "title": job.title,
        "system": system_record(system),
        "amplitude_bytes": estimate.amplitude_bytes,
        "peak_memory": plan.peak_memory,
        "checkpoint_bytes": plan.checkpoint_bytes,
        "fits": plan.fits,
        "min_ranks": fewest,
        "stages": stages,
        "seconds": sum(stage["seconds"] for stage in stages),
        "gemm_rate": rate,
        "resources": budget.record(ranks),
        "scf_memory": budget.peak(plan.scf),
        "tuning": plan.in_force,
        "notes": notes,
        **estimate.details,
    }
    if estimate.load_and_traffic is not None:
        record.update(estimate.load_and_traffic())
    result: EstimateRecord = plain(record)
    return result


def _fewest_ranks(planner: Planner, asked: JobPlan) -> int | None:
    """None if no count fits, as when the SCF alone is too large."""
    if planner.relaxed(1).fits:
        return 1
    budget = planner.budget.on(2)
    scf_fits = budget.peak(planner.scf(2)) <= budget.limit.size
    if why_serial(planner.job) or not scf_fits:
        return None
    found = fewest_ranks(lambda ranks: planner.relaxed(ranks).estimate, budget.working)
    if asked.fits and (found is None or asked.ranks < found):
        return asked.ranks
    return found


def _rate(job: Job, threads: int) -> float:
    """The multiply-adds per second of one process in a large matrix product."""
    if job.resources.gemm_rate is not None:
        return job.resources.gemm_rate * 1e9 / 2  # a multiply-add is two operations
    measured = min(threads, usable_cores())
    return gemm_rate(measured) * threads / measured


def _stage_record(
    stage: StageCost, rate: float, budget: Budget, ranks: int, efficiency: float = _EFFICIENCY
) -> EstimateRecord:
    threads, overhead = budget.threads, budget.overhead
    in_double = stage.multiply_adds - stage.float32_multiply_adds / 2
    work = in_double / efficiency + MOVE_COST * stage.moved_elements
    return {
        "name": stage.name,
        "multiply_adds": stage.multiply_adds,
        "leading_term": stage.leading_term,
        "iterations": stage.iterations,
        "seconds": stage.iterations * stage.duration(work, threads, ranks) / (rate / threads),
        "memory": {**stage.memory, "program": overhead},
        "peak_memory": stage.peak_memory + overhead,
        "checkpoint_bytes": stage.checkpoint_bytes,
    }

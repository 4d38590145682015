"""A composite method as the recipe of a study: the sum of its terms, for one species."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from hocc.core.errors import InputError
from hocc.core.runtime.record import MemberRecord, Record
from hocc.job.composite.species import LAST_ATOM, Species, with_sets
from hocc.job.composite.spin_orbit import spin_orbit_energy
from hocc.job.composite.terms import Calculation, Step, steps_of
from hocc.job.input.job import Job, ordinary
from hocc.job.input.terms import split_energy
from hocc.job.input.text import silent
from hocc.job.molecule.basis import load_basis
from hocc.job.molecule.basis_library import is_known
from hocc.job.results.formulas import basis_family
from hocc.job.results.units import in_hartree
from hocc.job.study.recipe import Need
from hocc.methods.options import MethodOptions

_LIMITS = {"energy_tolerance", "residual_tolerance", "max_iterations"}
_CORE_LABELS = {True: "", False: "all-electron", "deep": "deep-core"}
_NEON = 10
_OWN_INPUT = (
    "The geometry and the zero-point energy are the job's. The published method prescribes "
    "a CCSD(T) optimum in a quadruple-zeta basis, and an anharmonic zero-point energy."
)


class Composite:
    """Making one checks the terms of the study's job."""

    def __init__(self, job: Job) -> None:
        self.steps = steps_of(job)
        calculations = dict.fromkeys(each for step in self.steps for each in step.calculations)
        # All others follow the SCF of the smallest basis, so that every term is of one state.
        self.leader = min(calculations, key=_cardinal)
        self.calculations = list(dict.fromkeys([self.leader, *calculations]))
        self.departures = [
            f"{step.name}: {step.term.note}" for step in self.steps if step.term.note
        ]
        if job.entry.has_recipe:
            self.departures.append(_OWN_INPUT)
        self.notes = list(filter(None, [self._unused_basis(job), self._unused_reference(job)]))

    def _unused_basis(self, job: Job) -> str:
        if (job.basis.name or job.basis.elements) and all(c.basis for c in self.calculations):
            return "Every term has a basis of its own, so the job's basis is not used."
        return ""

    def _unused_reference(self, job: Job) -> str:
        kind = job.reference.type
        if kind and any(c.reference not in (None, kind) for c in self.calculations):
            return f"For open shells, a term's own reference is used in place of {kind}."
        return ""

    def needs(self, job: Job) -> dict[str, Need]:
        species = Species.of(job)
        jobs = self._jobs(species)
        self._check_bases(species, jobs)
        labels = _labels(jobs, species)
        first, needs = labels[self.leader], {}
        for calculation, member in jobs.items():
            if member.basis != jobs[self.leader].basis and member.reference.stability == "check":
                # The leader tests the state that they share, at a fraction of the cost.
                reference = member.reference.model_copy(update={"stability": "skip"})
                member = replace(member, reference=reference)
            follows = calculation != self.leader and job.reference.occupation is None
            needs[labels[calculation]] = Need(member, start=first if follows else None)
        return needs

    def combine(self, job: Job, records: Mapping[str, Record]) -> MemberRecord:
        species = Species.of(job)
        labels = _labels(self._jobs(species), species)
        done = {each: records[label] for each, label in labels.items() if label in records}
        terms: dict[str, float] = {}
        warnings: list[str] = []
        for step in self.steps:
            try:
                if step.series:
                    terms[step.name] = step.value(done, warnings.append)
                else:
                    terms[step.name] = _spin_orbit(step, species, done[self.leader], warnings)
            except KeyError:
                continue
        found: MemberRecord = {
            "energies": {},
            "terms": terms,
            "recipe": {step.name: step.text for step in self.steps},
            "departures": self.departures,
        }
        if lacking := [step.name for step in self.steps if step.name not in terms]:
            if len(done) == len(labels):  # a job can go on from a level that has not converged
                found["status"] = "not converged"
                found["error"] = f"A level of {', '.join(lacking)} did not converge."
        else:
            found["energies"][job.method.name] = math.fsum(terms.values())
        if len(states := {record["system"]["state"] for record in done.values()}) > 1:
            warnings.append(
                f"The terms are of different states ({', '.join(sorted(states))}); "
                "fix one with reference.occupation."
            )
        if warnings:
            found["warnings"] = warnings
        return found

    def _jobs(self, species: Species) -> dict[Calculation, Job]:
        return {calculation: _job(calculation, species) for calculation in self.calculations}

    def _check_bases(self, species: Species, jobs: Mapping[Calculation, Job]) -> None:
        """Refuse an element that a term has no functions for, in the words of that term."""
        for step in self.steps:
            for basis, element in (
                (jobs[calculation].basis, element)
                for calculation in step.calculations
                for element in species.composition
                if calculation.basis is not None
            ):
                name = (basis.elements or {}).get(element, basis.name) or ""
                try:
                    load_basis(
                        with_sets(species.job, name, {}), [element], species.job.folder, silent
                    )
                except InputError as error:
                    reason = str(error).removeprefix("basis.name: ")
                    if is_known(name, basis.library):
                        reason = f"{name} has no functions for {element}. {_remedy(species.job)}"
                    raise InputError(f"Term {step.name}: {reason}") from None


def _remedy(job: Job) -> str:
    if job.entry.has_recipe:
        return (
            f"So {job.method.name} cannot treat this element. `hocc derive '{job.method.name}'` "
            "prints its terms, to which a job of your own can give other sets."
        )
    return "Choose a set for it in the term's elements."


def _cardinal(calculation: Calculation) -> int:
    """A set whose name tells none is taken to be small."""
    family = basis_family(calculation.basis or "")
    return family.cardinal if family else 2


def _job(calculation: Calculation, species: Species) -> Job:
    job = species.job
    method = MethodOptions(
        name=calculation.method,
        frozen_core=_frozen_core(calculation, species),
        dboc=calculation.dboc,
        **job.method.model_dump(include=_LIMITS),
    ).model_copy(update={"relativity": calculation.relativity})
    reference = job.reference
    if calculation.reference and species.multiplicity > 1:
        reference = reference.model_copy(update={"type": calculation.reference})
    basis = job.basis
    if calculation.basis is not None:
        present = {atom.element for atom in species.atoms}
        others = {element: name for element, name in calculation.elements if element in present}
        if others.keys() == present and len(set(others.values())) == 1:
            basis = with_sets(job, others.popitem()[1], {})
        else:
            basis = with_sets(job, calculation.basis, others)
    return replace(ordinary(job), method=method, basis=basis, reference=reference)


def _frozen_core(calculation: Calculation, species: Species) -> bool | int:
    if calculation.frozen_core != "deep":
        return calculation.frozen_core
    for atom in species.nuclei:
        if atom.number > LAST_ATOM:
            raise InputError(f'frozen_core = "deep" is defined up to Ar, not for {atom.element}.')
    return sum(atom.number > _NEON for atom in species.nuclei) or False


def _labels(jobs: Mapping[Calculation, Job], species: Species) -> dict[Calculation, str]:
    """Names such as "CCSD(T) cc-pVTZ ROHF". Calculations share one only if they are one job."""
    labels: dict[Calculation, str] = {}
    named: dict[str, Job] = {}
    for calculation, job in jobs.items():
        words = [
            "DBOC" if calculation.dboc else calculation.method,
            job.basis.name,
            _CORE_LABELS[calculation.frozen_core if job.method.frozen_core else False],
            calculation.relativity != "none" and calculation.relativity,
            species.multiplicity > 1 and calculation.reference,
        ]
        label = plain = " ".join(word for word in words if word)
        number = 1
        while named.setdefault(label, job) != job:
            number += 1
            label = f"{plain} {number}"
        labels[calculation] = label
    return labels


def _spin_orbit(step: Step, species: Species, record: Record, warnings: list[str]) -> float:
    given = species.job.thermochemistry.spin_orbit
    if isinstance(given, str):
        return step.term.factor * in_hartree(*split_energy(given))
    energy = spin_orbit_energy(species, record["system"])
    if energy is None:
        warnings.append(
            f"{step.name} is taken as zero: this state may be split by spin-orbit coupling, "
            "and hocc has no constant for it. Give one in thermochemistry.spin_orbit."
        )
    return step.term.factor * (energy or 0.0)

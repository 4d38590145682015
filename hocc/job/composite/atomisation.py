"""Atomisation energies: a recipe is applied to the molecule, and to each of its free atoms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from hocc.core.errors import InputError
from hocc.core.runtime.record import AtomisationRecord, FreeAtomRecord, MemberRecord, Record
from hocc.job.composite.species import Species, free_atom
from hocc.job.input.job import Job
from hocc.job.input.terms import Thermochemistry, split_energy
from hocc.job.results.units import in_hartree
from hocc.job.study.recipe import Need, Recipe
from hocc.methods.catalog import GROUND_STATES


class Atomisation:
    """`energy` is the recipe for the energy of one species."""

    def __init__(self, job: Job, energy: Recipe) -> None:
        method = job.method
        if not job.entry.is_composite and job.entry not in GROUND_STATES:
            raise InputError(
                f"thermochemistry.atomisation takes HF, MP2, coupled cluster or a composite "
                f"method. For {method.name}, run each atom as a job, and use `hocc reaction`."
            )
        counted = method.frozen_core is not True and method.frozen_core > 0
        if counted or method.frozen_virtual:
            key, remedy = (
                ("frozen_core", "use true") if counted else ("frozen_virtual", "remove it")
            )
            raise InputError(
                f"method.{key}: a number of orbitals cannot hold for the molecule and for each "
                f"atom of thermochemistry.atomisation; {remedy}."
            )
        self.energy = energy
        self.notes = energy.notes

    def needs(self, job: Job) -> dict[str, Need]:
        if not job.thermochemistry.atomisation:  # a displaced point
            return self.energy.needs(job)
        species = Species.of(job)
        needs = self.energy.needs(_molecule(species))
        for element in species.composition:
            for label, need in self.energy.needs(_atom(job, element)).items():
                needs[_label(element, label)] = Need(need.job, shared=True)
        return needs

    def combine(self, job: Job, records: Mapping[str, Record]) -> MemberRecord:
        if not job.thermochemistry.atomisation:
            return self.energy.combine(job, records)
        species = Species.of(job)
        found = self.energy.combine(_molecule(species), records)
        atoms: dict[str, FreeAtomRecord] = {}
        for element, count in species.composition.items():
            prefix = _label(element, "")
            own = {
                label.removeprefix(prefix).strip(): record
                for label, record in records.items()
                if label.startswith(prefix)
            }
            atom = self.energy.combine(_atom(job, element), own)
            atoms[element] = {"count": count, "terms": _terms(atom, job)}
            if job.method.name in atom.get("energies", {}):
                atoms[element]["total"] = math.fsum(atoms[element]["terms"].values())
            if "error" in atom and "error" not in found:
                found["status"], found["error"] = atom["status"], f"{prefix}: {atom['error']}"
            for warning in atom.get("warnings", []):
                found.setdefault("warnings", []).append(f"{prefix}: {warning}")
        found["atomisation"] = _difference(atoms, found, job)
        if species.charge:
            found["departures"] = [
                *found.get("departures", []),
                "The atoms are neutral, so the atomisation energy also holds that of taking "
                "electrons from, or giving them to, the vacuum.",
            ]
        return found


def at_zero_kelvin(atomisation: AtomisationRecord, zero_point_energy: float) -> None:
    """Add the value at 0 K, once there is a total."""
    if "total" in atomisation:
        atomisation["at_0K"] = atomisation["total"] - zero_point_energy


def _label(element: str, label: str) -> str:
    return f"{element} atom {label}".strip()


def _atom(job: Job, element: str) -> Job:
    """The molecule's constants are not the atom's."""
    return replace(free_atom(job, element).job, thermochemistry=Thermochemistry())


def _molecule(species: Species) -> Job:
    """A lone atom in its ground state is the free atom, and so runs once."""
    if species.is_free_atom:
        return _atom(species.job, species.atoms[0].element)
    return species.job


def _terms(found: MemberRecord, job: Job) -> dict[str, float]:
    """Those of a composite method; of any other, what each level adds to the one below."""
    if job.entry.is_composite:
        return found["terms"]
    energies = found.get("energies", {})
    levels = [level for level in job.entry.levels if level in energies]
    terms = {level: energies[level] for level in levels[:1]}
    terms |= {f"{high}-{low}": energies[high] - energies[low] for low, high in pairwise(levels)}
    if "dboc" in found:
        terms["DBOC"] = found["dboc"]
    return terms


def _difference(
    atoms: dict[str, FreeAtomRecord], molecule: MemberRecord, job: Job
) -> AtomisationRecord:
    """The atoms less the molecule, in the terms that all of them have."""
    terms = {
        name: math.fsum(atom["count"] * atom["terms"][name] for atom in atoms.values()) - value
        for name, value in _terms(molecule, job).items()
        if all(name in atom["terms"] for atom in atoms.values())
    }
    atomisation: AtomisationRecord = {"terms": terms, "atoms": atoms}
    if job.method.name in molecule.get("energies", {}) and all(
        "total" in a for a in atoms.values()
    ):
        separated = math.fsum(atom["count"] * atom["total"] for atom in atoms.values())
        atomisation["total"] = separated - math.fsum(_terms(molecule, job).values())
    if isinstance(given := job.thermochemistry.zero_point_energy, str):
        at_zero_kelvin(atomisation, in_hartree(*split_energy(given)))
    return atomisation

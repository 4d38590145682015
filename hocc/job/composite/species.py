"""The molecule of a job and its free atoms, as a composite method or an atomisation sees them."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from pyscf.data.elements import ELEMENTS

from hocc.core.errors import InputError
from hocc.job.input.job import Job
from hocc.job.input.tables import Basis, Molecule, Reference
from hocc.job.input.text import silent
from hocc.job.molecule.atoms import Atom, element_of
from hocc.job.molecule.geometry import charge_and_multiplicity
from hocc.job.molecule.prepare import read_geometry

LAST_ATOM = 18  # argon
_P = ("B1u", "B2u", "B3u")
# The orbitals of each shell, by their irreps in D2h and in the order of filling.
_SHELLS = (("Ag",), ("Ag",), _P, ("Ag",), _P)


@dataclass(frozen=True)
class Species:
    """A job, with what its geometry says."""

    job: Job
    atoms: tuple[Atom, ...]  # ghosts included
    charge: int
    multiplicity: int

    @classmethod
    def of(cls, job: Job) -> Species:
        geometry = read_geometry(job)
        charge, multiplicity = charge_and_multiplicity(job.molecule, geometry, silent)
        electrons = sum(atom.number for atom in geometry.atoms if not atom.ghost) - charge
        return cls(job, geometry.atoms, charge, multiplicity or 1 + electrons % 2)

    @property
    def nuclei(self) -> list[Atom]:
        return [atom for atom in self.atoms if not atom.ghost]

    @property
    def composition(self) -> Counter[str]:
        return Counter(atom.element for atom in self.nuclei)

    @property
    def is_free_atom(self) -> bool:
        """Whether it is a lone atom for which nothing but the ground state is asked."""
        if len(self.atoms) > 1 or self.charge or self.atoms[0].number > LAST_ATOM:
            return False
        ground = ground_multiplicity(self.atoms[0].element)
        return self.multiplicity == ground and self.job.reference.occupation is None


def ground_occupation(element: str) -> dict[str, list[int]]:
    """Alpha and beta electrons by irrep of D2h, after Hund's rule."""
    left = ELEMENTS.index(element)
    occupation: dict[str, list[int]] = {}
    for shell in _SHELLS:
        places = [(irrep, spin) for spin in (0, 1) for irrep in shell][:left]
        for irrep, spin in places:
            occupation.setdefault(irrep, [0, 0])[spin] += 1
        left -= len(places)
    return occupation


def ground_multiplicity(element: str) -> int:
    return 1 + sum(alpha - beta for alpha, beta in ground_occupation(element).values())


def free_atom(job: Job, element: str) -> Species:
    """The atom in its ground state, by the job's method. It is the same for every molecule."""
    if ELEMENTS.index(element) > LAST_ATOM:
        raise InputError(
            f"thermochemistry.atomisation knows the ground states of H to Ar, and not that of "
            f"{element}. Run that atom as a job of its own, and use `hocc reaction`."
        )
    multiplicity = ground_multiplicity(element)
    kind = job.reference.type if multiplicity > 1 and job.reference.type != "RHF" else None
    # The determinant is prescribed, so there is no other to look for.
    reference = Reference(
        type=kind,
        occupation=ground_occupation(element),
        stability="skip",
        max_iterations=job.reference.max_iterations,
    )
    molecule = Molecule(geometry=f"{element} 0 0 0", multiplicity=multiplicity)
    name = job.basis.name
    for label, own in (job.basis.elements or {}).items():
        if element_of(label) == element:
            name = own
    basis = with_sets(job, name, {})
    atom = replace(job, molecule=molecule, basis=basis, reference=reference, axes=None)
    return Species(atom, (Atom(element, False, (0.0, 0.0, 0.0)),), 0, multiplicity)


def with_sets(job: Job, name: str | None, elements: dict[str, str]) -> Basis:
    """The job's [basis] table with other sets. Its choices within a file go with that file."""
    changes: dict[str, object] = {"name": name, "elements": elements or None}
    if not any(_is_file(job.folder, own) for own in (name or "", *elements.values())):
        changes |= {"set": None, "core_potential": None}
    return job.basis.model_copy(update=changes)


def _is_file(folder: Path, name: str) -> bool:
    candidates = name, name.rpartition(":")[0], name.rpartition("(")[0]
    return any(os.path.isfile(folder / os.path.expanduser(each)) for each in candidates)

"""From a checked job to its problem: reading the atoms and basis, or the FCIDUMP."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto

from hocc.core.errors import InputError
from hocc.core.runtime.machine import memory_limit
from hocc.job.input.job import Job
from hocc.job.input.text import Notify, read_text, silent
from hocc.job.input.toml import line_of
from hocc.job.molecule.atoms import Atom
from hocc.job.molecule.basis import is_cartesian, load_basis, warn_of_unsuitable_sets
from hocc.job.molecule.fcidump import orbital_irreps, read_fcidump
from hocc.job.molecule.geometry import Geometry, charge_and_multiplicity, parse_geometry
from hocc.job.molecule.pointgroup import NO_SYMMETRY, adapted_basis, find_symmetry, on_axes
from hocc.job.molecule.problem import Problem, check
from hocc.job.molecule.size import refuse_too_large, refuse_too_many_functions


def prepare(job: Job, notify: Notify = silent) -> Problem:
    """Read the files that a job names, and refuse it if its parts do not fit together."""
    problem = (
        _from_atoms(job, notify) if job.molecule.fcidump is None else _from_fcidump(job, notify)
    )
    check(problem)
    return problem


def _electrons(count: int, multiplicity: int | None, origin: str) -> tuple[int, int]:
    if count < 1:
        raise InputError(f"molecule.charge: {origin} leaves no electrons.")
    unpaired = count % 2 if multiplicity is None else multiplicity - 1
    if unpaired > count or (count - unpaired) % 2:
        allowed = [str(n) for n in range(count % 2 + 1, count + 2, 2)]
        listed = ", ".join(allowed[:3]) + (", ..." if len(allowed) > 3 else ".")
        raise InputError(
            f"molecule.multiplicity: {multiplicity} is impossible with {count} electrons "
            f"({origin}). Change the charge, or use a multiplicity of {listed}"
        )
    return (count + unpaired) // 2, (count - unpaired) // 2


def _from_fcidump(job: Job, notify: Notify) -> Problem:
    assert job.molecule.fcidump is not None
    dump = read_fcidump(job.molecule.fcidump, job.resources.memory or memory_limit().size, notify)
    multiplicity = job.molecule.multiplicity or (dump.ms2 + 1 if dump.ms2 else None)
    electrons = _electrons(dump.n_electrons, multiplicity, "the FCIDUMP's NELEC and MS2")
    group, irreps = orbital_irreps(dump, job.molecule.symmetry, notify)
    frame = replace(NO_SYMMETRY, group=group)
    return Problem(
        job.method, job.reference, electrons, frame, dump.overlap, dump.orbitals, irreps, dump=dump
    )


def read_geometry(job: Job, notify: Notify = silent) -> Geometry:
    """The atoms of a job that has no FCIDUMP, before they are moved onto their symmetry."""
    molecule = job.molecule
    if molecule.file is not None:
        text, source, first = read_text(molecule.file, "molecule.file"), molecule.file.name, 1
    else:
        text, source, first = molecule.geometry or "", "molecule.geometry", 1
        row = line_of(job.text, "molecule", "geometry")
        if job.path and row and text in job.text:
            opens_block = re.search(r"""=\s*("{3}|'{3})$""", job.text.split("\n")[row - 1])
            source, first = f"{source}: {job.path.name}", row + 1 if opens_block else row
    units = molecule.units if "units" in molecule.model_fields_set else None
    return parse_geometry(
        text, units, variables=molecule.variables, source=source, first_line=first, notify=notify
    )


def _from_atoms(job: Job, notify: Notify) -> Problem:
    geometry = read_geometry(job, notify)
    charge, multiplicity = charge_and_multiplicity(job.molecule, geometry, notify)
    sets = load_basis(
        job.basis, list(dict.fromkeys(a.element for a in geometry.atoms)), job.folder, notify
    )
    cartesian = is_cartesian(job.basis, sets.values(), notify)
    real = [atom for atom in geometry.atoms if not atom.ghost]
    on_nuclei = {atom.element: sets[atom.element] for atom in real}
    warn_of_unsuitable_sets(on_nuclei, job.method.relativity, notify)
    ecp = {element: found.ecp for element, found in on_nuclei.items() if found.ecp}
    for element, potential in ecp.items():
        notify("note", f"A core potential replaces {potential[0]} electrons of {element}.")
    replaced = sum(ecp[atom.element][0] for atom in real if atom.element in ecp)
    count = sum(atom.number for atom in real) - replaced - charge
    alpha, beta = _electrons(count, multiplicity, f"a charge of {charge}")

    def build(atoms: tuple[Atom, ...]) -> Any:
        return gto.Mole().build(
            dump_input=False,
            parse_arg=False,
            verbose=0,
            atom=[(atom.label, atom.position) for atom in atoms],
            unit="bohr",
            basis={atom.label: sets[atom.element].shells for atom in atoms},
            ecp=ecp,
            charge=charge,
            spin=alpha - beta,
            cart=cartesian,
        )

    mol = build(geometry.atoms)
    refuse_too_many_functions(mol)
    refuse_too_large(job, mol, irreps=8)  # the most that any symmetry could save
    symmetry, tolerance = job.molecule.symmetry, job.molecule.symmetry_tolerance
    if job.axes is None:
        atoms, frame = find_symmetry(geometry.atoms, symmetry, notify, tolerance)
    else:
        atoms, frame = on_axes(geometry.atoms, str(symmetry), job.axes)
    refuse_too_large(job, mol, frame.order)
    if atoms != geometry.atoms:
        mol = build(atoms)
    overlap = mol.intor_symmetric("int1e_ovlp")
    if not np.isfinite(overlap).all():
        raise InputError("basis.name: the basis has a function that cannot be normalised.")
    orthonormal, irreps = adapted_basis(mol, frame, overlap, job.basis.linear_dependence)
    if len(irreps) < mol.nao:
        notify(
            "warning",
            f"The basis is linearly dependent: {mol.nao} functions give {len(irreps)} orbitals.",
        )
    used = job.basis.elements or {}
    names = [
        job.basis.name or "",
        *(f"{element.capitalize()}: {name}" for element, name in used.items()),
    ]
    return Problem(
        job.method,
        job.reference,
        (alpha, beta),
        frame,
        overlap,
        orthonormal,
        irreps,
        mol=mol,
        atoms=atoms,
        basis_name="; ".join(filter(None, names)),
        shells={element: found.shells for element, found in sets.items()},
        ecp=ecp,
        multiplicity_assumed=multiplicity is None,
        scratch=None if job.resources.scratch is None else str(job.resources.scratch),
        electric_field=job.field,
        follows=job.follows,
    )

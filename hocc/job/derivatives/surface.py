"""The points of one molecule's energy surface, as jobs that all stay on one state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyscf.data.nist import BOHR

from hocc.core.equations.spaces import Array
from hocc.core.errors import InputError
from hocc.job.derivatives.stencils import Stencil, field_stencil, gradient_stencil, hessian_stencil
from hocc.job.derivatives.symmetry import Symmetry, irrep_projectors, subframe
from hocc.job.input.job import Job
from hocc.job.input.tables import Molecule, Reference
from hocc.job.input.text import silent
from hocc.job.molecule.atoms import Atom
from hocc.job.molecule.geometry import charge_and_multiplicity
from hocc.job.molecule.pointgroup import EXACT, Frame, find_symmetry, on_axes
from hocc.job.molecule.prepare import read_geometry
from hocc.job.study.points import Point

# Of the energy and of the residual: for the short steps of first derivatives, and the long ones.
_TIGHT, _MODERATE = (1e-11, 1e-9), (1e-10, 1e-8)


class Surface:
    """Its frame and its symmetry are those of the first geometry, and hold for every centre."""

    def __init__(self, point: Point) -> None:
        job, molecule = point.job, point.job.molecule
        self.origin, self.geometry = point, read_geometry(job)
        self.charge, self.multiplicity = charge_and_multiplicity(molecule, self.geometry, silent)
        tolerance = molecule.symmetry_tolerance
        if job.axes is None:
            atoms, frame = find_symmetry(self.geometry.atoms, molecule.symmetry, silent, tolerance)
        else:
            atoms, frame = on_axes(self.geometry.atoms, str(molecule.symmetry), job.axes)
        self.frame, self.kinds = frame, [atom.label for atom in atoms]
        if any(atom.ghost for atom in atoms) and (
            job.derivatives.optimize or job.derivatives.frequencies
        ):
            raise InputError(
                "derivatives.optimize and derivatives.frequencies take no ghost atoms, "
                "which have no mass and would drift onto the nuclei; remove the ghosts."
            )
        self.first = np.array([atom.position for atom in atoms])
        self.symmetry = Symmetry.of_frame(frame, self.kinds, self.first)
        if molecule.symmetry is True:
            misfit = EXACT if tolerance is None else 2 * tolerance / BOHR
            full = Symmetry.full(frame, self.kinds, self.first, misfit)
            if len(full) > frame.order:
                self.symmetry, self.first = full.made_exact(self.first)

    def atoms(self, positions: Array) -> list[Atom]:
        pairs = zip(self.geometry.atoms, positions.tolist(), strict=True)
        return [replace(atom, position=tuple(position)) for atom, position in pairs]

    def gradient_stencil(self, positions: Array) -> Stencil:
        return gradient_stencil(positions, self.symmetry.on_displacements())

    def field_stencil(self) -> Stencil:
        return field_stencil(self.symmetry.rotations)

    def hessian_stencil(self, positions: Array) -> Stencil:
        irreps = irrep_projectors(self.frame, self.kinds, positions).values()
        return hessian_stencil(positions, self.symmetry.on_displacements(), irreps)

    def centre(self, name: str, positions: Array, start: str | None) -> Point:
        """A geometry at which derivatives are taken. It has all that the job asks for."""
        job = self._job(positions, self.frame, _TIGHT)
        return Point(name, job, self.origin.variables, start)

    def around(self, centre: Point, positions: Array, stencil: Stencil) -> dict[str, Point]:
        """The stencil's points, by its names for them. Each keeps what it can of the frame."""
        own = Symmetry.of_frame(self.frame, self.kinds, positions)
        operations = own.rotations if stencil.is_field else own.on_displacements()
        points = {}
        for label, offset in stencil.offsets().items():
            kept = np.isclose(offset @ operations, offset, rtol=0, atol=1e-6 * stencil.step)
            frame = subframe(self.frame, [bool(row.all()) for row in kept])
            tolerances = _MODERATE if stencil.letter == "h" else _TIGHT
            if stencil.is_field:
                job = replace(self._job(positions, frame, tolerances), field=tuple(offset.tolist()))
            else:
                job = self._job(positions + offset.reshape(-1, 3), frame, tolerances)
            name = f"{centre.name} {label}".strip()
            points[label] = Point(name, _following(job), start=centre.name)
        return points

    def _job(self, positions: Array, frame: Frame, tolerances: Sequence[float]) -> Job:
        job, method = self.origin.job, self.origin.job.method
        rows = zip(self.kinds, positions.tolist(), strict=True)
        molecule = Molecule(
            geometry="\n".join(
                "{} {:.14f} {:.14f} {:.14f}".format(kind, *xyz) for kind, xyz in rows
            ),
            units="bohr",
            charge=self.charge,
            multiplicity=self.multiplicity,
        ).model_copy(update={"symmetry": frame.group})
        limits = {
            "energy_tolerance": min(method.energy_tolerance, tolerances[0]),
            "residual_tolerance": min(method.residual_tolerance, tolerances[1]),
        }
        return replace(
            job,
            molecule=molecule,
            method=method.model_copy(update=limits),
            tuning=job.tuning.model_copy(update={"precision": "double"}),
            axes=tuple(map(tuple, frame.axes.tolist())),
        )


def _following(job: Job) -> Job:
    """For its energy alone, in the state of its centre.

    It must not look for a state of its own: in a lower symmetry it could find a lower one.
    """
    chosen = job.reference
    extras = {key: False for key in ("dboc", "density") if getattr(job.method, key)}
    return replace(
        job,
        follows=repr((chosen.occupation, chosen.search, chosen.stability == "follow")),
        reference=Reference(
            type=chosen.type, stability="skip", max_iterations=chosen.max_iterations
        ),
        method=job.method.model_copy(update=extras),
        thermochemistry=job.thermochemistry.model_copy(update={"atomisation": False}),
        output=job.output.model_copy(update={"molden": None}),
    )

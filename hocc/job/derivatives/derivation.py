"""The derivatives of one molecule: the points of each round, and what their energies give."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hocc.core.equations.spaces import Array
from hocc.core.errors import ConvergenceError, HoccError
from hocc.core.runtime.record import MemberRecord
from hocc.job.derivatives.masses import masses_of
from hocc.job.derivatives.optimiser import Optimiser
from hocc.job.derivatives.stencils import Stencil, cartesian_hessian
from hocc.job.derivatives.structure import structure_of
from hocc.job.derivatives.surface import Surface
from hocc.job.derivatives.vibrations import Mode, mass_frame, normal_modes, zero_point_energy
from hocc.job.input.job import Job
from hocc.job.runner import status_of
from hocc.job.study.points import Point
from hocc.job.study.summary import listed, worst

_STATIONARY = 3e-4  # hartree/bohr; a gradient of this size moves a stretch by a few cm-1
_STEEPEST = 100.0  # au; no smooth surface has such a curvature
_MOST_POLARISABLE = 1e5  # au; likewise, in a field


class Differences(NamedTuple):
    """A stencil with its points, by its names for them."""

    stencil: Stencil
    points: dict[str, Point]


class Derivation:
    """Ask for `points`, and hand their results to `take`, until it has `ended`.

    `guess` gives the gradient and Hessian of a cheaper level for a job, if that is worth having.
    """

    def __init__(self, point: Point, guess: Callable[[Job], tuple[Array, Array] | None]) -> None:
        self.name, self.table = point.name, point.job.derivatives
        self.surface, self._guess = Surface(point), guess
        self.positions = self.surface.first
        self.centre = self.surface.centre(point.name, self.positions, point.start)
        self.found: MemberRecord = {}
        self.modes: list[Mode] | None = None
        self.optimising, self.ended = self.table.optimize, False
        if self.table.optimize or self.table.frequencies:
            self.masses = masses_of(self.surface.geometry, self.table)
        self._optimiser: Optimiser | None = None
        self._round: dict[str, Differences] = {}

    def points(self, *, final: bool = False) -> list[Point]:
        """Those of the next round, the centre first; if `final`, as if it were the optimum."""
        table, surface, stencils = self.table, self.surface, {}
        if table.gradient or table.optimize or table.frequencies:
            stencils["gradient"] = surface.gradient_stencil(self.positions)
        if table.dipole and (final or not self.optimising):
            stencils["dipole"] = surface.field_stencil()
        if table.frequencies and (final or not self.optimising):
            stencils["hessian"] = surface.hessian_stencil(self.positions)
        self._round = {
            name: Differences(stencil, surface.around(self.centre, self.positions, stencil))
            for name, stencil in stencils.items()
        }
        return [self.centre, *self._displaced()]

    def _displaced(self) -> list[Point]:
        return [point for own in self._round.values() for point in own.points.values()]

    def take(self, results: Mapping[str, MemberRecord]) -> None:
        """Go on from the results of the last `points`, by their names."""
        own = [results[point.name] for point in (self.centre, *self._displaced())]
        if failed := [result for result in own if result["status"] != "done"]:
            names = listed([result["name"] or "the central point" for result in failed])
            self.found["status"] = worst(result["status"] for result in failed)
            self.found["error"] = f"The derivatives lack {names}. {failed[0].get('error', '')}"
            self.ended = True
            return
        try:
            if self.optimising:
                self._optimise(results)
            else:
                self._finish(results)
        except HoccError as error:
            self.found["status"], self.found["error"] = status_of(error), str(error)
            self.ended = True

    def _level(self, results: Mapping[str, MemberRecord]) -> str:
        energies, method = results[self.centre.name]["energies"], self.centre.job.method.name
        return method if method in energies else list(energies)[-1]

    def _differences(
        self, quantity: str, results: Mapping[str, MemberRecord]
    ) -> dict[str, tuple[Array, Array]]:
        """The slope, and the curvature along each direction, of each level that all have."""
        stencil, points = self._round[quantity]
        limit = _MOST_POLARISABLE if stencil.is_field else _STEEPEST
        found, top = {}, self._level(results)
        for level, centre in results[self.centre.name]["energies"].items():
            around = {label: results[point.name]["energies"] for label, point in points.items()}
            if any(level not in energies for energies in around.values()):
                continue
            energies = {label: own[level] for label, own in around.items()}
            curvatures = stencil.curvatures(energies, centre)
            if (abs(curvatures) < limit).all():
                found[level] = stencil.slope(energies), curvatures
            elif level in ("HF", top):
                raise HoccError(
                    f"The {level} energy jumps between the points of the {quantity}, so they are "
                    "not of one state, or their frozen orbitals change. Freeze whole shells, or "
                    "fix the state with reference.occupation; --fresh runs the points anew."
                )
        return found

    def _gradients(self, results: Mapping[str, MemberRecord]) -> dict[str, Array]:
        slopes = self._differences("gradient", results)
        return {level: slope.reshape(-1, 3) for level, (slope, _) in slopes.items()}

    def _dipoles(self, results: Mapping[str, MemberRecord]) -> dict[str, list[float]]:
        """Across the directions that symmetry allows, an ion's is its charge times its place."""
        allowed, centre = self._round["dipole"].stencil.directions, self.positions.mean(axis=0)
        across = self.surface.charge * (centre - allowed @ centre @ allowed)
        slopes = self._differences("dipole", results)
        return {level: (across - slope + 0.0).tolist() for level, (slope, _) in slopes.items()}

    def _optimise(self, results: Mapping[str, MemberRecord]) -> None:
        level = self._level(results)
        energy, gradient = (
            results[self.centre.name]["energies"][level],
            self._gradients(results)[level],
        )
        course = self.found.setdefault("optimisation", {"converged": False, "steps": []})
        course["steps"].append({"energy": energy, "largest_gradient": float(abs(gradient).max())})
        self.found["structure"] = structure_of(self.surface.atoms(self.positions), self.masses)
        self.found["gradient"] = gradient.tolist()
        following = self._step(energy, gradient)
        if following is None:
            course["converged"], self.optimising = True, False
        elif len(course["steps"]) == self.table.max_steps:
            raise ConvergenceError(
                f"The optimisation did not converge in {self.table.max_steps} steps, and its last "
                "structure is kept. Raise derivatives.max_steps to go on."
            )
        else:
            name = f"{self.name} step {len(course['steps']) + 1}".strip()
            self.positions = following
            self.centre = self.surface.centre(name, following, self.centre.name)
            self.found["structure"] = structure_of(self.surface.atoms(following), self.masses)
            del self.found["gradient"]

    def _step(self, energy: float, gradient: Array) -> Array | None:
        coordinates = len(self._round["gradient"].stencil.directions)
        if coordinates == 0:
            return None
        if self._optimiser is None:
            surface, tolerance = self.surface, self.table.gradient_tolerance
            # Along a single coordinate, the second step knows the curvature anyway.
            guess = self._guess(self.centre.job) if coordinates > 1 else None
            self._optimiser = Optimiser(
                surface.kinds, self.positions, surface.symmetry, tolerance, guess
            )
        return self._optimiser.step(energy, gradient)

    def _finish(self, results: Mapping[str, MemberRecord]) -> None:
        found, level = self.found, self._level(results)
        if "gradient" in self._round:
            gradients = self._gradients(results)
            found["gradients"] = {name: own.tolist() for name, own in gradients.items()}
            found["gradient"] = found["gradients"][level]
        if "dipole" in self._round:
            found["relaxed_dipoles"] = self._dipoles(results)
            found["relaxed_dipole"] = found["relaxed_dipoles"][level]
        if "hessian" in self._round:
            _, curvatures = self._differences("hessian", results)[level]
            stencil = self._round["hessian"].stencil
            self._vibrations(
                cartesian_hessian(stencil, curvatures, self.positions, gradients[level])
            )
        self.ended = True

    def _vibrations(self, hessian: Array) -> None:
        found, kinds, positions = self.found, self.surface.kinds, self.positions
        frame = mass_frame(self.surface.frame, kinds, positions, self.masses)
        self.modes = modes = normal_modes(hessian, frame, kinds, positions, self.masses)
        found["structure"] = structure_of(self.surface.atoms(positions), self.masses)
        found["hessian"] = hessian.tolist()
        found["frequencies"] = [mode.frequency for mode in modes]
        found["frequency_irreps"] = [mode.irrep for mode in modes]
        found["frequency_group"] = frame.group
        found["zero_point_energy"] = zero_point_energy(modes)
        if (largest := np.abs(found["gradient"]).max()) > _STATIONARY:
            self.warn(
                f"The frequencies are not those of a stationary point: the gradient reaches "
                f"{largest:.1e} hartree/bohr. derivatives.optimize = true finds the minimum."
            )
        if imaginary := [
            f"{-mode.frequency:.1f}i ({mode.irrep})" for mode in modes if mode.frequency < 0
        ]:
            self.warn(
                f"Imaginary frequencies, in cm-1: {', '.join(imaginary)}. This is no minimum, and "
                "the zero-point energy leaves them out. To find one, move the atoms along such a "
                "mode, and optimise again."
            )

    def warn(self, text: str) -> None:
        self.found.setdefault("warnings", []).append(text)

"""A study that takes derivatives at each of its points, in as many rounds as they need."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from hocc.core.equations.spaces import Array
from hocc.core.errors import InputError
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.core.runtime.record import MemberRecord
from hocc.core.runtime.threads import limited_threads
from hocc.job.composite.atomisation import at_zero_kelvin
from hocc.job.derivatives import files
from hocc.job.derivatives.derivation import Derivation
from hocc.job.derivatives.model_hessian import model_hessian
from hocc.job.describe import source_of
from hocc.job.input.job import Job
from hocc.job.molecule.prepare import prepare
from hocc.job.study.driver import Study
from hocc.job.study.points import Point
from hocc.job.study.tasks import naming

_TYPICAL_STEPS = 5  # of an optimisation, for its estimate
_HESSIANS = ".hessians"  # within the members' folder


class DerivativeStudy(Study):
    """Its molecules go through their rounds together, so that all their points share the machine.

    It keeps no state but its members: a second run takes the same steps, and finds them done.
    """

    def _set_up(self) -> None:
        self.derivations = []
        for point in self.points:
            with naming(point.name):
                self.derivations.append(Derivation(point, self._guess))
        self._check_files()
        if self.job.method.dboc:
            self.recorder.note(
                "The DBOC is that of the central geometry, and enters no derivative."
            )

    def forecast(self) -> list[tuple[list[Point], int]]:
        self._respect_states()
        rounds = [([point for own in self.derivations for point in own.points(final=True)], 1)]
        if self.job.derivatives.optimize:
            self.recorder.note(f"The optimisation is counted as {_TYPICAL_STEPS} steps.")
            step = [point for own in self.derivations for point in own.points()]
            rounds.append((step, _TYPICAL_STEPS - 1))
        return rounds

    def compute(self) -> None:
        self._respect_states()
        if self.job.derivatives.optimize:  # the last round has the least symmetry
            last = [point for own in self.derivations for point in own.points(final=True)]
            self.pool.rehearse(self.members(last))
        if self.pool.folder.fresh:
            shutil.rmtree(self.pool.folder.path / _HESSIANS, ignore_errors=True)
        while active := [own for own in self.derivations if not own.ended]:
            points = [point for own in active for point in own.points()]
            results = dict(
                zip((point.name for point in points), self.evaluate(points), strict=True)
            )
            for point in points:
                self._check_orbitals(point, results[point.name])
            for derivation in active:
                self._advance(derivation, results)

    def _respect_states(self) -> None:
        """Drop the operations beyond the abelian frame that a molecule's state does not have."""
        self.pool.add(self.members([own.centre for own in self.derivations]))
        for derivation in self.derivations:
            surface = derivation.surface
            if len(surface.symmetry) == surface.frame.order:
                continue
            task = next(iter(self._tasks_of(derivation.centre).values()))
            determinant = self.pool.determinant(task)
            if determinant is None:  # its own task reports that
                continue
            mol = prepare(task.job).mol
            kept = surface.symmetry.of_state(surface.frame, mol, determinant.occupied)
            if len(kept) < len(surface.symmetry):
                derivation.warn(
                    "The state is degenerate, or has less symmetry than the nuclei. "
                    "The derivatives are those of the one component that the SCF has found."
                )
            surface.symmetry = kept

    def _check_orbitals(self, point: Point, result: MemberRecord) -> None:
        """Fail a displaced point that has more or fewer orbitals than its centre."""
        if not point.job.follows or result["status"] != "done":
            return
        assert point.start is not None
        for label, task in self._tasks_of(point).items():
            centre = self.pool.tasks[self._names[point.start][label]]
            sizes = [
                (own.record or {}).get("system", {}).get("n_virtual") for own in (task, centre)
            ]
            if centre.status == "done" and sizes[0] != sizes[1]:
                result["status"] = "failed"
                result["error"] = (
                    "The number of orbitals changes with the geometry, so the energy jumps. "
                    "Raise or lower basis.linear_dependence by a factor of 3."
                )

    def _advance(self, derivation: Derivation, results: dict[str, MemberRecord]) -> None:
        found = derivation.found
        steps = found["optimisation"]["steps"].copy() if "optimisation" in found else []
        derivation.take(results)
        self.pool.add(self.members([derivation.centre]))  # a new one is in the summary at once
        if "optimisation" in found and len(found["optimisation"]["steps"]) > len(steps):
            self.recorder.display.step(derivation.name, found["optimisation"]["steps"])
            self._write_structure(derivation)
        if derivation.modes is not None and (path := self._modes_file(derivation)):
            files.write_modes(
                path, derivation.surface.atoms(derivation.positions), derivation.modes
            )
            found["modes_file"] = self._shown(path)

    def _write_structure(self, derivation: Derivation) -> None:
        path, surface = self._file(derivation, "opt.xyz"), derivation.surface
        if path is None:
            return
        converged = derivation.found["optimisation"]["converged"]
        comment = f'charge={surface.charge} status="{"optimum" if converged else "NOT CONVERGED"}"'
        if surface.multiplicity is not None:
            comment = f"multiplicity={surface.multiplicity} {comment}"
        files.write_xyz(path, surface.atoms(derivation.positions), comment)
        derivation.found["structure_file"] = self._shown(path)

    def _file(self, derivation: Derivation, suffix: str) -> Path | None:
        """Beside the summary; for several molecules, among the members."""
        if self.job.output.file is None:
            return None
        folder = self.pool.folder
        beside = folder.file_for(derivation.name) if derivation.name else folder.path
        return beside.with_suffix(f".{suffix}")

    def _modes_file(self, derivation: Derivation) -> Path | None:
        molden = self.job.output.molden
        if molden is None:
            return self._file(derivation, "modes.molden")
        if not derivation.name:
            return molden
        return molden.with_stem(
            f"{molden.stem}.{self.pool.folder.file_for(derivation.name).stem}.modes"
        )

    def _shown(self, path: Path) -> str:
        home = self._home
        return str(path.relative_to(home) if home and path.is_relative_to(home) else path)

    def _check_files(self) -> None:
        for derivation in self.derivations if self.job.derivatives.optimize else []:
            given, written = (
                derivation.surface.origin.job.molecule.file,
                self._file(derivation, "opt.xyz"),
            )
            if given and written and given.resolve() == written.resolve():
                raise InputError(
                    f"molecule.file: the optimisation would overwrite {given.name}, which it "
                    "starts from. Copy it to another name."
                )

    def _guess(self, job: Job) -> tuple[Array, Array] | None:
        """For HF and MP2, a Hessian would cost as much as the steps that it saves."""
        if job.entry.family == "mp":
            return None
        folder = self.pool.folder
        store = Checkpoint(folder.path / _HESSIANS, warn=self.recorder.warn)
        with folder.alone(), limited_threads(self.budget.threads):
            return model_hessian(job, store, self.budget.working)

    def _shown_points(self) -> Sequence[Point]:
        return [derivation.centre for derivation in self.derivations]

    def _results(self) -> list[MemberRecord]:
        return [self._entry(own) for own in self.derivations]

    def _entry(self, derivation: Derivation) -> MemberRecord:
        entry, found = self.result(derivation.centre), derivation.found
        warnings = [*entry.get("warnings", []), *found.get("warnings", [])]
        if not derivation.ended and entry["status"] == "done":
            entry["status"] = "running"
        entry = cast(MemberRecord, {**entry, **found, "name": derivation.name})
        if warnings:
            entry["warnings"] = warnings
        if source := source_of(derivation.surface.origin.job):
            entry["system"]["source"] = source
        atomisation = entry.get("atomisation")
        if atomisation and entry["status"] != "done":  # it is not that of the optimum
            atomisation.pop("total", None)
            atomisation.pop("at_0K", None)
        is_minimum = "frequencies" in entry and min(entry["frequencies"], default=1) > 0
        if atomisation and is_minimum and "at_0K" not in atomisation:
            at_zero_kelvin(atomisation, entry["zero_point_energy"])
            atomisation["harmonic"] = True
        return entry

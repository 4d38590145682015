"""Keys that are each valid, but that do not go together."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from hocc.core.errors import InputError
from hocc.job.input.job import SOURCES, Job

Blame = Callable[[str, str, str], InputError]
"""The error for a table, a key and a message."""


def check_conflicts(job: Job, error: Blame) -> None:
    """Raise at the first conflict between the tables of a job."""
    _check_source(job, error)
    _check_thermochemistry(job, error)
    _check_derivatives(job, error)
    _check_output(job, error)


def _check_source(job: Job, error: Blame) -> None:
    given = [name for name in SOURCES if getattr(job.molecule, name) is not None]
    if len(given) != 1:
        found = f"it has {' and '.join(given)}" if given else "it has none"
        raise InputError(
            f"[molecule] needs exactly one of geometry, file, files and fcidump; {found}."
        )
    if job.molecule.fcidump is None:
        if not (job.basis.name or job.basis.elements or job.terms):
            raise InputError('The job names no basis. Add, for example, basis = "cc-pVDZ".')
        return
    if job.basis.model_fields_set:
        raise error("", "basis", "an FCIDUMP brings its own integrals; remove the basis.")
    conflicts = (
        ("", "scan", job.scan, "remove this table"),
        ("", "method", job.terms, "a composite method needs a geometry"),
        ("thermochemistry", "atomisation", job.thermochemistry.atomisation, "remove this key"),
        ("", "derivatives", job.derivatives.model_fields_set, "remove this table"),
        ("molecule", "charge", job.molecule.charge, "change NELEC in the file"),
        ("molecule", "variables", job.molecule.variables, "remove this key"),
        ("molecule", "symmetry_tolerance", job.molecule.symmetry_tolerance, "remove this key"),
        ("method", "frozen_core", job.method.frozen_core is True, "give a number of orbitals"),
        ("method", "edge", job.method.edge, "use core_orbitals"),
        ("method", "state_moments", job.method.state_moments, "remove this key"),
        ("method", "oscillator_strengths", job.method.oscillator_strengths, "remove this key"),
        ("output", "molden", job.output.molden, "remove this key"),
    )
    for table, name, used, remedy in conflicts:
        if used:
            raise error(table, name, f"an FCIDUMP has no atoms; {remedy}.")


def _check_thermochemistry(job: Job, error: Blame) -> None:
    table = job.thermochemistry
    if table.zero_point_energy is not None and not table.atomisation:
        message = "it enters only the atomisation energy; add atomisation = true."
        raise error("thermochemistry", "zero_point_energy", message)
    if table.spin_orbit is not None and all(t.quantity != "spin-orbit" for t in job.terms):
        message = f"{job.method.name} has no term of this quantity; remove this key."
        raise error("thermochemistry", "spin_orbit", message)
    for name in table.by_molecule:
        if job.molecule.files is None:
            message = 'a table goes with molecule.files; give one value, as in "13 kcal/mol".'
            raise error("thermochemistry", name, message)


def _check_derivatives(job: Job, error: Blame) -> None:
    table, method = job.derivatives, job.method
    for name in sorted(table.model_fields_set & {"gradient_tolerance", "max_steps"}):
        if not table.optimize:
            raise error("derivatives", name, "this key goes with optimize = true.")
    if table.isotopes is not None and not (table.optimize or table.frequencies or job.scan):
        message = "masses enter only optimize, frequencies and the scan of a diatomic."
        raise error("derivatives", "isotopes", message)
    if not table.wanted:
        return
    if job.entry.needs_states or job.entry.family == "distance":
        message = f"{method.name} is no ground-state energy; use HF, MP2, CC, UCC or a composite."
        raise error("derivatives", table.wanted[0], message)
    for name in ("singlets", "triplets", "states"):
        if getattr(method, name):
            raise error("method", name, "derivatives are of the ground state; remove it.")
    if method.fno_threshold is not None:
        raise error(
            "method",
            "fno_threshold",
            "the number of natural orbitals changes with the geometry and the field, so the "
            "energy jumps and has no derivatives; remove this key.",
        )
    if job.tuning.precision != "double" and "precision" in job.tuning.model_fields_set:
        raise error("tuning", "precision", "derivatives need double; remove this key.")
    if table.optimize and job.scan:
        message = "no variable is held fixed, so all points of [scan] would end alike."
        raise error("derivatives", "optimize", message)


def _check_output(job: Job, error: Blame) -> None:
    if job.output.spectrum:
        if job.is_study:
            remedy = "draw a member's with `hocc show MEMBER.h5 --spectrum FILE`"
            raise error("output", "spectrum", f"a study has no one spectrum; {remedy}.")
        if not job.entry.has_states:
            raise error("output", "spectrum", f"{job.method.name} gives no excited states.")
        if not (job.method.asks_for_states or job.entry.default_states):
            raise error("output", "spectrum", "ask for states under [method].")
    files = {
        "the job file": job.path,
        "molecule.file": job.molecule.file,
        "molecule.fcidump": job.molecule.fcidump,
        "method.wavefunction": Path(job.method.wavefunction),
        "basis.name": job.folder / job.basis.name.replace("\0", "") if job.basis.name else None,
    }
    taken = {os.path.realpath(file): role for role, file in files.items() if file}
    for name in ("file", "spectrum", "molden"):
        if file := getattr(job.output, name):
            role = taken.setdefault(os.path.realpath(file), f"output.{name}")
            if role != f"output.{name}":
                raise error("output", name, f"this would overwrite {role}; choose another name.")

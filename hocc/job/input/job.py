"""A job, once it has been read and checked."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from pathlib import Path

from hocc.core.options import Output, Resources, Tuning
from hocc.job.input.derivatives import Derivatives
from hocc.job.input.scan import Scan
from hocc.job.input.tables import Basis, Molecule, Reference
from hocc.job.input.terms import Term, Thermochemistry
from hocc.methods.catalog import Method, find_method
from hocc.methods.options import MethodOptions

SOURCES = ("geometry", "file", "files", "fcidump")
"""The keys of [molecule], of which a job has one."""


@dataclass(frozen=True)
class Job:
    """A checked job. Its method name is the catalog's and its paths are absolute."""

    title: str
    molecule: Molecule
    basis: Basis
    reference: Reference
    method: MethodOptions
    resources: Resources
    tuning: Tuning
    output: Output
    text: str  # of the job file; JSON for a job given as a dictionary
    overrides: tuple[str, ...]  # the --set assignments applied to that text
    path: Path | None  # the job file
    folder: Path  # what relative paths start from
    scan: Scan = dataclasses.field(default_factory=dict)
    terms: tuple[Term, ...] = ()  # of a composite method
    thermochemistry: Thermochemistry = dataclasses.field(default_factory=Thermochemistry)
    derivatives: Derivatives = dataclasses.field(default_factory=Derivatives)
    # Set by a scan, where a point would by itself put the group `molecule.symmetry` on other axes.
    axes: tuple[tuple[float, ...], ...] | None = None
    # Set for the points of a finite difference: a uniform electric field in atomic units, and the
    # choice of state at the centre, whose SCF solution they must follow.
    field: tuple[float, ...] | None = None
    follows: str = ""

    @property
    def is_study(self) -> bool:
        """Whether it stands for several ordinary jobs."""
        several_geometries = self.scan or self.molecule.files
        several_jobs = self.terms or self.thermochemistry.atomisation or self.derivatives.wanted
        return bool(several_geometries or several_jobs)

    @property
    def entry(self) -> Method:
        """The method's row of the catalog."""
        return find_method(self.method.name)


def ordinary(job: Job) -> Job:
    """The job of one geometry, without the tables that ask for more than one run of it."""
    return replace(job, terms=(), thermochemistry=Thermochemistry(), derivatives=Derivatives())

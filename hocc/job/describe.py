"""The parts of a result that say what was computed, and with what."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from hocc.core.integrals.hamiltonian import Hamiltonian, System
from hocc.core.options import Tuning
from hocc.core.runtime.record import (
    FORMAT,
    AtomRecord,
    MoleculeRecord,
    Record,
    ResourcesRecord,
    SystemRecord,
)
from hocc.core.tensors import kernel
from hocc.job.input.job import Job
from hocc.job.molecule.problem import Problem
from hocc.job.results.identity import hill_formula
from hocc.job.results.result import ResultFile, plain
from hocc.job.scf.occupations import state_name
from hocc.methods.schemes import CcScheme
from hocc.version import __version__

_ANGSTROM = 0.52917721092  # per bohr, as in PySCF
_LIBRARIES = ("numpy", "scipy", "pyscf", "h5py", "pytblis", "mpi4py")


def opening(job: Job, resources: ResourcesRecord) -> Record:
    """What a result holds before anything is known but the job."""
    return {
        "format": FORMAT,
        "method": job.method.name,
        "title": job.title,
        "system": {},
        "options": {key: getattr(job.method, key) for key in sorted(job.entry.keys)},
        "resources": resources,
    }


def system_record(system: System) -> SystemRecord:
    """The orbital spaces, and the irrep of their determinant."""
    state = np.bitwise_xor.reduce(np.concatenate(system.occupied))
    return {
        "point_group": system.point_group,
        "reference": system.reference,
        "state": system.irrep_names[state],
        "n_frozen": system.n_frozen,
        "n_occupied": list(system.n_occupied),
        "n_virtual": list(system.n_virtual),
        "n_basis": system.n_basis,
    }


def source_of(job: Job) -> str | None:
    """The file that has the job's atoms or integrals, as seen from the job's folder."""
    source = job.molecule.file or job.molecule.fcidump
    if source is None:
        return None
    return str(source.relative_to(job.folder) if source.is_relative_to(job.folder) else source)


def problem_record(problem: Problem, job: Job | None = None) -> Record:
    """What is known before the SCF. `job` is the one that `problem` was read from, if any."""
    system: SystemRecord = {
        "point_group": problem.point_group,
        "reference": problem.reference,
        "charge": problem.charge,
        "multiplicity": problem.multiplicity,
        "basis": problem.basis_name,
        "relativity": problem.method.relativity,
    }
    record: Record = {"system": system}
    if job is not None and (source := source_of(job)):
        system["source"] = source
    if job is not None and job.molecule.variables:
        record["variables"] = job.molecule.variables
    if problem.atoms:
        system["formula"] = hill_formula(atom.element for atom in problem.atoms if not atom.ghost)
        system["cartesian"] = bool(problem.mol.cart)
        if problem.ecp:
            nuclei = sum(atom.number for atom in problem.atoms if not atom.ghost)
            system["ecp_electrons"] = nuclei - problem.charge - sum(problem.electrons)
        record["molecule"] = _molecule_record(problem)
    return record


def _molecule_record(problem: Problem) -> MoleculeRecord:
    """The atoms, and the digests by which `hocc reaction` compares bases and core potentials."""
    atoms: list[AtomRecord] = []
    for atom in problem.atoms:
        position = [_ANGSTROM * x for x in atom.position]
        atoms.append({"element": atom.element, "ghost": atom.ghost, "position": position})
    cartesian = bool(problem.mol.cart)
    return {
        "atoms": atoms,
        "basis_digests": {
            element: _digest([shells, cartesian]) for element, shells in problem.shells.items()
        },
        "ecp_digests": {element: _digest(ecp) for element, ecp in problem.ecp.items()},
    }


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value)).encode()).hexdigest()[:12]


def add_hamiltonian(record: Record, hamiltonian: Hamiltonian) -> None:
    """Add what is known after the SCF."""
    system = record["system"]
    system.update(system_record(hamiltonian.system))
    system["occupation"] = {irrep: list(pair) for irrep, pair in hamiltonian.occupation.items()}
    system["spin_square"] = hamiltonian.spin_square
    if hamiltonian.occupation:  # it counts the frozen core, whose two spins may differ on UHF
        system["state"] = state_name(hamiltonian.occupation, hamiltonian.system.point_group)
    record["energies"] = {"HF": hamiltonian.energy}
    if any(hamiltonian.n_dropped):
        dropped, correction = list(hamiltonian.n_dropped), hamiltonian.fno_correction
        record["fno"] = {"n_dropped": dropped, "correction": correction}


def tuning_in_force(job: Job, chosen: Mapping[str, Any], ranks: int) -> dict[str, Any]:
    """The [tuning] values that bear on a run: the engine's, and those `chosen` by the method."""
    if not job.entry.correlated:
        return {}
    tuning = job.tuning
    values: dict[str, Any] = {"storage": tuning.storage}
    if tuning.storage == "full":
        values["backend"] = tuning.backend
    else:
        if isinstance(job.entry.scheme, CcScheme):
            values["precision"] = tuning.precision
        if tuning.block_size is not None:
            values["block_size"] = tuning.block_size
        if tuning.batch_size is not None and ranks > 1:
            values["batch_size"] = tuning.batch_size
    return {**values, **chosen}


def unused_tuning(job: Job, in_force: Mapping[str, Any]) -> str | None:
    """A note on the [tuning] keys that the job sets in vain, if any."""
    unused = [f"tuning.{key}" for key in sorted(job.tuning.model_fields_set - in_force.keys())]
    if not unused:
        return None
    return f"Without effect in this job: {', '.join(unused)}."


def kernels(tuning: Tuning) -> ResourcesRecord:
    """Who does the contractions, and with which matrix kernel."""
    if tuning.storage == "compact":
        return {"backend": "packed", "kernel": f"hocc, {kernel.vector_bits()}-bit vectors"}
    if tuning.backend == "tblis":
        from hocc.core.tensors import blis

        return {"backend": "tblis", "kernel": f"BLIS {blis.kernel()}"}
    # NumPy never multiplies with the BLAS that PySCF bundles.
    pools = [
        p for p in threadpool_info() if p["user_api"] == "blas" and "pyscf" not in p["filepath"]
    ]
    names = {f"{p['internal_api']} {p.get('architecture') or p['version']}" for p in pools}
    return {"backend": "numpy", "kernel": ", ".join(sorted(names)) or "of the system's BLAS"}


def versions() -> dict[str, str]:
    """Of hocc, Python and the numerical libraries that are loaded."""
    found = {name: getattr(sys.modules.get(name), "__version__", "") for name in _LIBRARIES}
    loaded = {name: version for name, version in found.items() if version}
    return {"hocc": __version__, "python": platform.python_version(), **loaded}


def store_job(file: ResultFile, job: Job, problem: Problem) -> None:
    """Put the job as written and as resolved into the result file."""
    file.put("job/text", job.text)
    file.put("job/overrides", json.dumps(job.overrides))
    tables = ("molecule", "basis", "reference", "method", "resources", "tuning", "output")
    found = {name: getattr(job, name) for name in tables}
    settings = {name: dict(table) for name, table in found.items()}
    file.put("job/settings", json.dumps(settings, default=lambda p: os.path.relpath(p, job.folder)))
    if problem.mol is not None:
        names = [("ghost-" if atom.ghost else "") + atom.element for atom in problem.atoms]
        file.put("molecule/elements", np.array(names, dtype="S"))
        file.put("molecule/positions", _ANGSTROM * np.array([a.position for a in problem.atoms]))
        file.put("basis/shells", json.dumps(plain(problem.shells)))
        file.put("basis/ecp", json.dumps(plain(problem.ecp)))


def store_orbitals(file: ResultFile, hamiltonian: Hamiltonian) -> None:
    """Put the orbitals into the result file."""
    system = hamiltonian.system
    for spin, name in enumerate(["alpha"] if system.restricted else ["alpha", "beta"]):
        file.put(f"orbitals/{name}/frozen", hamiltonian.frozen[spin])
        file.put(f"orbitals/{name}/coefficients", hamiltonian.coefficients[spin])
        file.put(f"orbitals/{name}/energies", np.diag(hamiltonian.fock[spin]))
        irreps = [system.irrep_names[irrep] for irrep in system.irreps(spin)]
        file.put(f"orbitals/{name}/irreps", np.array(irreps, dtype="S"))

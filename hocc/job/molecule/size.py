"""Refusing a molecule that is far too large, before any matrix over its basis is made."""

from __future__ import annotations

from typing import Any

from hocc.core.errors import InputError, MemoryLimitError
from hocc.core.runtime.machine import memory_limit
from hocc.job.input.job import Job
from hocc.job.molecule.problem import core_orbitals_by_atom

MAX_FUNCTIONS = 5000

# Up to these sizes a job is planned in full, which gives a better message. Beyond them the
# one-electron integrals that the plan needs take minutes.
_PLANNED_ATOMS = 100
_PLANNED_FUNCTIONS = 2000
_LEAST_SCF_MATRICES = 30


def refuse_too_many_functions(mol: Any) -> None:
    if mol.nao > MAX_FUNCTIONS:
        raise InputError(f"The basis has {mol.nao} functions; the limit is {MAX_FUNCTIONS}.")


def refuse_too_large(job: Job, mol: Any, irreps: int) -> None:
    """Refuse a large molecule if a lower bound on its memory is already above the limit."""
    if mol.natm <= _PLANNED_ATOMS and mol.nao <= _PLANNED_FUNCTIONS:
        return
    numbers = _LEAST_SCF_MATRICES * int(mol.nao) ** 2
    if job.entry.correlated:
        alpha, beta = map(int, mol.nelec)
        core = job.method.frozen_core
        occupied = max(0, beta - (sum(core_orbitals_by_atom(mol)) if core is True else core))
        virtual = max(0, int(mol.nao) - alpha - job.method.frozen_virtual)
        # The doubles and their integrals (ia|jb), each halved by its permutational symmetry.
        numbers = max(numbers, (occupied * virtual) ** 2 // irreps)
    needed, limit = 8 * numbers, job.resources.memory or memory_limit().size
    if needed > limit:
        raise MemoryLimitError(
            f"{job.method.name} on {mol.natm} atoms with {mol.nao} basis functions needs more than "
            f"{needed / 2**30:,.1f} GB of memory, and the limit is {limit / 2**30:,.1f} GB. "
            "Choose a smaller molecule or basis. "
            "To plan it for a larger machine, set resources.memory."
        )

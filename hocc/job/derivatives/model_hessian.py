"""The Hessian that an optimisation starts from: PySCF's analytic one, of HF in a small basis."""

from __future__ import annotations

import contextlib
import io
from dataclasses import replace

import numpy as np
from pyscf import scf

from hocc.core.equations.spaces import Array
from hocc.core.errors import HoccError
from hocc.core.runtime.checkpoint import Checkpoint
from hocc.job.input.job import Job, ordinary
from hocc.job.input.tables import Basis
from hocc.job.molecule.prepare import prepare
from hocc.job.molecule.problem import Problem
from hocc.job.scf.following import occupied_orbitals
from hocc.job.scf.reference import build_hamiltonian
from hocc.methods.options import MethodOptions

BASIS = "def2-SVP"
_MOST_FUNCTIONS = 200  # beyond this, it could cost more than the steps that it saves


def model_hessian(job: Job, store: Checkpoint, memory: int) -> tuple[Array, Array] | None:
    """The Cartesian gradient and Hessian at the job's geometry; None if they cannot be had.

    They are stored, since a resumed optimisation must take the very same steps.
    """
    reference = job.reference.model_copy(update={"stability": "skip", "search": False})
    small = replace(
        ordinary(job), basis=Basis(name=BASIS), method=MethodOptions(name="HF"), reference=reference
    )
    try:
        problem = prepare(small)
        key = f"hessian-{problem.fingerprint[:16]}"
        found = store.load(key) or _computed(problem, memory)
    except HoccError:
        return None
    if found is None:
        return None
    store.save(key, found)
    return found["gradient"], found["hessian"]


def _computed(problem: Problem, memory: int) -> dict[str, Array] | None:
    if problem.n_basis > _MOST_FUNCTIONS or problem.electrons[1] == 0:
        return None
    occupied = occupied_orbitals(build_hamiltonian(problem, memory=memory))
    density = np.array([orbitals @ orbitals.T for orbitals in occupied])
    closed = problem.reference == "RHF"
    field = (scf.RHF if closed else scf.UHF)(problem.mol)
    field.max_memory, field.chkfile = memory / 2**20, None
    # PySCF's solver prints its warnings whatever the verbosity.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        field.kernel(density.sum(axis=0) if closed else density)
        if not field.converged:
            return None
        gradient, hessian = field.Gradients().kernel(), field.Hessian().kernel()
    if not np.isfinite(hessian).all():
        return None
    return {
        "gradient": gradient,
        "hessian": hessian.transpose(0, 2, 1, 3).reshape(gradient.size, -1),
    }

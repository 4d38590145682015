"""The ways to a Hamiltonian: from a job, or from stored orbitals."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib
from threadpoolctl import threadpool_limits

from hocc.core.equations.spaces import Array
from hocc.core.errors import ConvergenceError
from hocc.core.integrals.ao import AOIntegrals
from hocc.core.integrals.hamiltonian import Hamiltonian, System
from hocc.job.input.job import Job
from hocc.job.input.text import Notify, silent
from hocc.job.molecule.prepare import prepare
from hocc.job.molecule.problem import Problem
from hocc.job.scf import solver as scf
from hocc.job.scf.advice import report_lower_states, report_spin_contamination, report_stability
from hocc.job.scf.determinant import Determinant
from hocc.job.scf.file_orbitals import solve_in_file_orbitals
from hocc.job.scf.guess import atomic_guess, screened_hamiltonian
from hocc.job.scf.natural import truncate_virtuals
from hocc.job.scf.orbitals import to_hamiltonian
from hocc.job.scf.rivals import Solution

DEFAULT_MEMORY = 4 << 30
QUICK_FUNCTIONS = 130  # up to this size, an SCF takes a few seconds at most


def one_pool(problem: Problem) -> AbstractContextManager[Any]:
    """Leave the cores to PySCF's threads: BLAS's would spin beside them, for small matrices."""
    competing = lib.num_threads() > 1 and 64 < problem.n_basis < 300  # BLAS starts none below 64
    return threadpool_limits(1, "blas") if competing else nullcontext()


def build_hamiltonian(
    job: Job | Problem,
    notify: Notify = silent,
    memory: int | None = None,
    stored: Mapping[str, Any] | None = None,
    guess: Array | None = None,
) -> Hamiltonian:
    """Run the SCF and choose the correlated orbitals, within `memory` bytes.

    With `stored`, from an earlier `Hamiltonian.to_arrays`, those orbitals are used instead.
    `guess` is that of `run_scf`. `reference.search` is left to `hocc.job.search`.
    """
    problem = prepare(job, notify) if isinstance(job, Job) else job
    ao = problem.integrals(memory or DEFAULT_MEMORY)
    if stored is not None:
        return Hamiltonian.from_arrays(stored, ao, problem.reference, problem.point_group)
    with one_pool(problem):
        state = run_scf(problem, ao, notify, guess)
        if problem.mol is not None:  # an FCIDUMP's orbitals are its writer's choice of state
            report_lower_states(Solution(problem, state), notify)
        return finish(problem, state, notify)


def run_scf(
    problem: Problem, ao: AOIntegrals, notify: Notify, guess: Array | None = None
) -> Determinant:
    """Converge the SCF, from `guess` if there is one.

    That holds alpha and beta densities over the basis functions, such as those of a
    neighbouring geometry. Fix the occupation too, if the state must stay the same.
    """
    if guess is not None:
        dual = problem.overlap @ problem.orthonormal
        return scf.solve(problem, scf.from_density(problem, ao, dual.T @ guess @ dual))
    if problem.dump is None:
        return scf.solve(problem, atomic_guess(problem, ao))
    return solve_in_file_orbitals(problem, ao, notify)


def finish(problem: Problem, state: Determinant, notify: Notify) -> Hamiltonian:
    """Check a converged determinant, and make its Hamiltonian."""
    if problem.scf.stability != "skip":
        report_stability(problem, state, notify)
    report_spin_contamination(problem, state, notify)
    return correlated_orbitals(problem, state, notify)


def correlated_orbitals(
    problem: Problem, state: Determinant, notify: Notify = silent
) -> Hamiltonian:
    """The Hamiltonian without the frozen orbitals and the dropped natural ones."""
    hamiltonian = to_hamiltonian(problem, state, state.fock, state.energy, notify)
    threshold = problem.method.fno_threshold
    return hamiltonian if threshold is None else truncate_virtuals(hamiltonian, threshold)


def quick_system(job: Job | Problem, notify: Notify = silent, memory: int | None = None) -> System:
    """The sizes of a job within seconds: from its SCF if that is quick, else from a model."""
    problem = prepare(job, notify) if isinstance(job, Job) else job
    if problem.scf.search:
        notify(
            "note", "The cost of reference.search, a CCSD(T) for each candidate, is not counted."
        )
    if problem.dump is not None or problem.n_basis <= QUICK_FUNCTIONS:
        if problem.scf.stability == "check":
            problem = replace(problem, scf=problem.scf.model_copy(update={"stability": "skip"}))
        try:
            return build_hamiltonian(problem, notify, memory).system
        except ConvergenceError as error:
            notify("warning", str(error))
    ao = problem.integrals(0)
    model = ao.hcore if problem.mol is None else screened_hamiltonian(problem, ao)
    fock = np.array([problem.orthonormal.T @ model @ problem.orthonormal] * 2)
    if problem.frame.order > 1 and problem.occupation is None:
        notify("note", "No SCF was run: the occupation of the irreps is a guess.")
    if problem.method.fno_threshold:
        notify("note", "No SCF was run: the sizes are those before any natural orbital is dropped.")
    return to_hamiltonian(problem, scf.occupy(problem, ao, fock), fock, 0.0).system

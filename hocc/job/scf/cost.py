"""The time and memory of the SCF, with its integrals and its test of stability."""

from __future__ import annotations

import numpy as np

from hocc.core.costs import StageCost
from hocc.core.integrals.hamiltonian import System
from hocc.core.integrals.sizes import PairCount, Work
from hocc.job.input.job import Job
from hocc.job.scf.determinant import hessian_block_bytes, hessian_fits

_FOCK_BUILDS = {"RHF": 14, "UHF": 17, "ROHF": 17}  # typical, with the search for lower states
_MATRICES = 50  # over the basis: Fock, density and DIIS history
_PRODUCTS = 30  # of such matrices, for each Fock build


def scf_cost(job: Job, system: System, memory: int, threads: int) -> StageCost:
    """The whole SCF as one step. `memory` is what the process has beside the program."""
    basis, n = system.basis_size, system.n_basis
    each = basis.fock_work(1 if system.restricted else 2, memory) + _PRODUCTS * n**3
    work = _FOCK_BUILDS[system.reference] * each
    if not basis.is_direct(memory):
        work += basis.evaluation
    items = {
        "AO integrals": basis.held_bytes(memory),
        "intermediates": _MATRICES * 8 * n**2,
        "buffers": basis.fock_bytes(basis.fock_threads(threads, memory)),
    }
    if not basis.is_direct(memory):
        items["buffers"] = max(items["buffers"], basis.stretch_bytes(memory))
    if job.reference.stability == "skip":
        return StageCost("SCF", work, items, leading_term="n^4")
    more, dense, buffers = _stability(system, memory, threads)
    items["intermediates"] += dense
    items["buffers"] = max(items["buffers"], buffers)
    return StageCost("SCF", work + more.multiply_adds, items, 1, "n^4", more.moved_elements)


def _stability(system: System, memory: int, threads: int) -> tuple[Work, int, int]:
    """The work of `OrbitalHessian`, the bytes of its integrals, and those of its buffers."""
    basis = system.basis_size
    # In ROHF, electrons move from any occupied orbital to any that is not full.
    spins = [(0, 0), (1, 1)] if system.reference == "UHF" else [(0, 1)]
    sets = [(system.occupied[lower], system.virtual[upper]) for lower, upper in spins]
    by_irrep = sum(np.bincount((o[:, None] ^ v).ravel(), minlength=8) for o, v in sets)
    rotations = np.asarray(by_irrep).tolist()
    if not sum(rotations) or not hessian_fits(rotations, basis, memory):
        return Work(0.0, 0.0), 0, 0
    pairs = [PairCount(len(o), len(v)) for o, v in sets]
    bras = [(pair, pairs[number:]) for number, pair in enumerate(pairs)]
    bras += [(PairCount(o, o, True), [PairCount(v, v, True)]) for o, v, _ in pairs]
    dense = 8 * sum(pair.size * other.size for pair, kets in bras[: len(pairs)] for other in kets)
    dense += 8 * sum(pair.size**2 for pair in pairs)
    threads = basis.transformation_threads(threads, memory)
    limit = basis.half_limit(memory, dense, lean=True, threads=threads)
    work, buffers = basis.transformation(bras, limit, threads, memory)
    factorising = sum(count**3 for count in rotations) / 3
    work = work._replace(multiply_adds=work.multiply_adds + factorising)
    return work, dense, max(buffers, hessian_block_bytes(rotations))

"""Blocks of the Hamiltonian as tensors: ``v`` is <pq|rs> and ``f`` the Fock matrix."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from hocc.core.engine import Engine, Tensor
from hocc.core.equations import Symbol
from hocc.core.hamiltonian import Hamiltonian
from hocc.core.spaces import Array, Integers
from hocc.core.symmetry import exchanging, generate

GROUPS = {
    "v": generate(4, ((1, 0, 3, 2), 1), ((2, 1, 0, 3), 1)),
    "f": exchanging(2, 1, (0, 1)),
}
"""The symmetry of real integrals."""

SLICE_BYTES = 1 << 25
"""The default size of the dense slices in which a block is transformed."""

Orbitals = Mapping[str, Integers]
"""For each space, its positions among the correlated orbitals of its spin; capitals are beta."""


def default_orbitals(hamiltonian: Hamiltonian) -> dict[str, Integers]:
    """The spaces o, O, v and V."""
    (oa, ob), (va, vb) = hamiltonian.system.n_occupied, hamiltonian.system.n_virtual
    return {
        "o": np.arange(oa),
        "O": np.arange(ob),
        "v": oa + np.arange(va),
        "V": ob + np.arange(vb),
    }


def orbital_energies(
    hamiltonian: Hamiltonian, orbitals: Orbitals | None = None
) -> dict[str, Array]:
    """The diagonal of the Fock matrix in each space."""
    orbitals = orbitals or default_orbitals(hamiltonian)
    return {x: np.diag(hamiltonian.fock[x.isupper()])[where] for x, where in orbitals.items()}


def transformation_bytes(
    engine: Engine, symbols: Iterable[Symbol], n_basis: int, limit: int = SLICE_BYTES
) -> int:
    """What `integrals` holds beside the AO integrals and its results."""
    peak = 0
    for symbol in symbols:
        if symbol.name == "v":
            p, q, r, s = (len(engine.spaces[x]) for x in symbol.spaces)
            rows = min(p, max(1, limit // max(1, 8 * q * r * s)))
            peak = max(peak, 8 * rows * r * (q * s + max(q * s, n_basis * (n_basis + 1) // 2)))
    return peak


def integrals(
    engine: Engine,
    hamiltonian: Hamiltonian,
    symbols: Iterable[Symbol],
    orbitals: Orbitals | None = None,
    limit: int = SLICE_BYTES,
) -> dict[Symbol, Tensor]:
    """Those of `symbols` that are integrals, transformed in slices of about `limit` bytes."""
    where = orbitals or default_orbitals(hamiltonian)

    def block(symbol: Symbol) -> Tensor:
        if symbol.name == "f":
            fock = hamiltonian.fock[symbol.spaces.isupper()]
            return engine.pack(symbol, fock[np.ix_(*(where[x] for x in symbol.spaces))])
        p, q, r, s = (hamiltonian.coefficients[x.isupper()][:, where[x]] for x in symbol.spaces)
        return engine.pack_slices(
            symbol, lambda rows: hamiltonian.eri(p[:, rows], r, q, s).transpose(0, 2, 1, 3), limit
        )

    return {symbol: block(symbol) for symbol in dict.fromkeys(symbols) if symbol.name in GROUPS}

"""Integrals over the basis in which orbitals are expanded, and their transformation to orbitals."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def packed_bytes(n_basis: int) -> int:
    """The size of the two-electron integrals over `n_basis` functions, with eightfold symmetry."""
    pairs = n_basis * (n_basis + 1) // 2
    return 4 * pairs * (pairs + 1)


@dataclass(eq=False)
class AOIntegrals:
    """The Hamiltonian over atomic orbitals, or over the orbitals of an FCIDUMP."""

    mol: Any  # a PySCF molecule; None if `packed` is the only source of two-electron integrals
    constant: float  # nuclear repulsion, or an FCIDUMP's core energy
    hcore: Array
    overlap: Array
    packed: Array | None = None  # (pq|rs) with eightfold symmetry
    memory: int = (
        4 << 30
    )  # the process's budget in bytes; `packed` is kept only if it takes under half
    origin: Array = field(default_factory=lambda: np.zeros(3))  # the centre of symmetry
    axes: Array = field(
        default_factory=lambda: np.eye(3)
    )  # the point group's x, y and z, one a row

    def incore(self) -> Array | None:
        """The packed two-electron integrals, or None if they do not fit."""
        if self.packed is None and 2 * packed_bytes(len(self.hcore)) <= self.memory:
            self.packed = self.mol.intor("int2e", aosym="s8")
        return self.packed

    def release(self) -> None:
        """Free the two-electron integrals, if they can be computed again."""
        if self.mol is not None:
            self.packed = None

    def jk(self, density: Array, symmetric: bool = True) -> tuple[Array, Array]:
        """The Coulomb and exchange matrices of one AO density matrix or a stack of them."""
        from pyscf.scf import hf

        packed = self.incore()
        if packed is None:
            coulomb, exchange = hf.get_jk(self.mol, density, hermi=int(symmetric))
        else:
            coulomb, exchange = hf.dot_eri_dm(packed, density, hermi=int(symmetric))
        return coulomb, exchange

    def coulomb(self, density: Array) -> Array:
        """The Coulomb matrix of one symmetric AO density matrix, or those of a stack."""
        from pyscf.scf import hf

        packed = self.incore()
        if packed is None:
            return np.asarray(hf.get_jk(self.mol, density, hermi=1, with_k=False)[0])
        return np.asarray(hf.dot_eri_dm(packed, density, hermi=1, with_k=False)[0])

    def fock(self, density: Array) -> Array:
        """The alpha and beta Fock matrices of the alpha and beta densities."""
        if np.array_equal(density[0], density[1]):
            coulomb, exchange = self.jk(density[0])
            return np.array([self.hcore + 2 * coulomb - exchange] * 2)
        coulomb, exchange = self.jk(density)
        return np.asarray(self.hcore + coulomb.sum(axis=0) - exchange)

    def eri(self, c1: Array, c2: Array, c3: Array, c4: Array) -> Array:
        """The dense block (pq|rs) for four (AO, orbital) coefficient matrices."""
        from pyscf import ao2mo

        orbitals = (c1, c2, c3, c4)
        shape = tuple(c.shape[1] for c in orbitals)
        if 0 in shape:
            return np.zeros(shape)
        packed = self.incore()
        source = self.mol if packed is None else packed
        return np.asarray(ao2mo.general(source, orbitals, compact=False)).reshape(shape)

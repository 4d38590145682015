"""The matrix of one level and irrep, as the eigensolver sees it.

In its coordinates the squared norm of a vector is the sum over determinants. The matrix is then
nearly symmetric, which the solver's estimates rely on.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from hocc.core.equations.program import Symbol, written
from hocc.core.equations.spaces import Array
from hocc.core.integrals.hamiltonian import System
from hocc.core.solvers.coordinates import Coordinates
from hocc.core.solvers.subspace import least_residual
from hocc.core.tensors.engine import Tensor, Tensors
from hocc.core.tensors.spinfree import apply_metric
from hocc.methods.eom.equations import product_of
from hocc.methods.eom.level import Level
from hocc.methods.eom.preconditioner import Preconditioner
from hocc.methods.excited.secular import Diagonal

SUBITERATIONS = 4
"""Products of the level below in each correction. They save a third of this level's."""


class MatrixBlock:
    """With `left`, it is transposed. `below` is the same block of the level below."""

    def __init__(
        self,
        level: Level,
        irrep: int,
        system: System,
        orbitals: Diagonal,
        below: MatrixBlock | None = None,
        left: bool = False,
    ) -> None:
        self.level, self.irrep, self.below, self.left = level, irrep, below, left
        self._engine, self._product = level.on(irrep), level.product

        def core(symbol: Symbol) -> Sequence[Collection[int]]:
            return [system.core[x == "O"] if x in "oO" else () for x in symbol.spaces]

        marked = core if level.scheme.core_valence else None
        self.coordinates = Coordinates(self._engine, self._product.classes, marked)
        self.split = self.coordinates.split
        self.multiplication = level.multiplication(irrep, left)
        projector = self._product.projector
        self._projection = self.multiplication.engine.plan(projector, written(projector))
        self.preconditioner = Preconditioner(level, self.coordinates, orbitals)
        if below is None:
            self.preconditioner.solve_main_block(irrep, self.multiplication.multiply_adds)
        else:
            self.preconditioner.main = below.preconditioner.main
        self.products, self.multiply_adds = 0, 0.0
        """Spent so far."""

    def _apply_metric(self, tensors: Tensors, power: float) -> None:
        """Of the spin-free blocks, for which the coordinates are those of M^1/2 r."""
        for block, tensor in tensors.items() if self._product.spin_free else ():
            apply_metric(self._engine, Tensor(block, tensor.layout, tensor.data), power)

    def _apply_shares(self, tensors: Tensors, power: int) -> None:
        for shares in self._product.classes:
            for block, share in shares.items():
                if share != 1 and block in tensors:
                    tensors[block].data *= share**power

    def amplitudes(self, row: Array) -> dict[Symbol, Tensor]:
        """The blocks of the operator R that a row stands for."""
        tensors = self.coordinates.tensors(row, self.multiplication.engine)
        self._apply_metric(tensors, -0.5)
        return tensors

    def _apply(self, terms: Callable[[Tensors], Tensors], row: Array, result: Array) -> None:
        """`terms` of the product with `row`, for the classes that `result` holds."""
        # The transposed equations act on the metric times R.
        power = 0.5 if self.left else -0.5
        tensors: Tensors = self.coordinates.tensors(row, self.multiplication.engine)
        self._apply_metric(tensors, power)
        if self.left:
            self._apply_shares(tensors, 1)
        tensors = terms({**self.level.tensors, **tensors})
        if self.left:
            self._apply_shares(tensors, -1)
        self._apply_metric(tensors, -power)
        self.coordinates.read(tensors, result)

    def multiply(self, row: Array) -> None:
        self._apply(self.multiplication, row, row)
        self.products += 1
        self.multiply_adds += self.multiplication.multiply_adds

    def precondition(self, row: Array, value: float, definite: bool) -> None:
        """The top class takes a step; the level below then takes several, which are far cheaper."""
        if self.below is None:
            self.preconditioner.apply(row, value, definite)
            return
        below, lower = self.below, row[: self.below.coordinates.size]
        residual, before = lower.copy(), below.multiply_adds
        self.preconditioner.apply(row, value, definite)
        self._apply(self.multiplication.fed, row, lower)
        residual -= lower
        lower[:] = least_residual(below, residual, value, definite, SUBITERATIONS)
        self.multiply_adds += self.multiplication.feed.multiply_adds + below.multiply_adds - before

    def purify(self, row: Array) -> None:
        """Elements that are stored twice become equal, and other spins and redundancies go."""
        tensors = self.coordinates.tensors(row, self.multiplication.engine)
        for tensor in tensors.values():
            self._engine.symmetrize(tensor)
        self._apply_metric(tensors, 0)
        if self._projection.outputs:
            pure = self._projection(tensors)
            tensors = {block: pure.get(product_of(block), t) for block, t in tensors.items()}
        self.coordinates.read(tensors, row)

    def random(self, seed: int) -> Array:
        return self.preconditioner.random(seed)

    def padded(self, row: Array) -> Array:
        """A vector of a lower level, as one of this."""
        whole = np.zeros(self.coordinates.size)
        whole[: len(row)] = row
        return whole


class Satellites:
    """The same matrix without its main class. Its roots are doubly excited states and the like."""

    def __init__(self, block: MatrixBlock) -> None:
        self._block, self._main = block, block.coordinates.classes[0]
        self.split, self.precondition, self.random = block.split, block.precondition, block.random

    def multiply(self, row: Array) -> None:
        self._block.multiply(row)
        row[self._main] = 0.0

    def purify(self, row: Array) -> None:
        row[self._main] = 0.0
        self._block.purify(row)

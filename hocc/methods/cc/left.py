"""The Lambda equations and the one-particle density, by transposing the residual equations.

With the Lagrangian E + <r', r>, the multipliers r' are the adjoints of the residuals, and the
Lambda equations say that the adjoints of the amplitudes vanish. The density is the adjoint of
the Fock matrix.
"""

from __future__ import annotations

import numpy as np

from hocc.core.context import Context
from hocc.core.costs import StageCost
from hocc.core.engine import Engine, Tensor
from hocc.core.equations import adjoint, inputs, needed_for, transpose, written
from hocc.core.integrals import default_orbitals
from hocc.core.spinfree import apply_metric
from hocc.methods.cc.iterative import Iterative
from hocc.methods.cc.model import Equations, left_of
from hocc.methods.cc.state import State, size_in_bytes


def transposed(equations: Equations) -> Equations:
    """The Lambda equations. They read the intermediates of `equations`, and keep its energy."""
    program, energy, residuals, spin_free = equations
    left = {adjoint(residual): adjoint(amplitude) for amplitude, residual in residuals.items()}
    return Equations(transpose(program, residuals), energy, left, spin_free)


class Left(Iterative):
    """Solves the Lambda equations of the stage `base`, and reports the density."""

    def __init__(self, base: str, right: Equations, engine: Engine, context: Context) -> None:
        super().__init__(f"{base} Lambda", transposed(right), engine, context)
        self.base, self.right = base, right
        self._fock = [symbol for symbol in inputs(right.program) if symbol.name == "f"]
        program = needed_for(transpose(right.program, self._fock), [*map(adjoint, self._fock)])
        self._density = engine.plan(program, [*map(adjoint, self._fock)])
        read = {*self.inputs, *self._density.inputs}
        self._setup = engine.plan(
            right.program, [s for s in written(right.program) if s in read] + [right.energy]
        )
        self.inputs = inputs(right.program)

    def cost(self, held: dict[str, int], memory: int) -> StageCost:
        return super().cost(
            held | {"intermediates": size_in_bytes(self.engine, self._setup.outputs)}, memory
        )

    def correlation_energy(self, tensors: object) -> float:
        return self._correlation

    def _rescale(self, tensor: Tensor, power: int) -> None:
        """From an amplitude to a multiplier (power 1), or back (-1)."""
        if self.right.spin_free:
            apply_metric(self.engine, tensor, power)
        else:
            tensor.data *= float(len(tensor.symbol.group)) ** -power

    def run(self, state: State) -> None:
        right, tensors = self.right, state.tensors
        made = self._setup(tensors)
        self._correlation = self.context.world.agree(made[right.energy].item())
        made[adjoint(right.energy)] = self.engine.pack(adjoint(right.energy), np.ones(()))
        tensors |= made
        for amplitude, residual in right.residuals.items():
            guess = tensors[amplitude]
            tensors[adjoint(residual)] = Tensor(adjoint(residual), guess.layout, guess.data.copy())
            self._rescale(tensors[adjoint(residual)], 1)
        self.converge(state)
        self._report(state, self._density(tensors))
        for symbol in made:
            del tensors[symbol]
        for amplitude, residual in right.residuals.items():
            multiplier = tensors.pop(adjoint(residual))
            self._rescale(multiplier, -1)
            tensors[left_of(amplitude)] = Tensor(
                left_of(amplitude), multiplier.layout, multiplier.data
            )
        self.engine.release()

    def _report(self, state: State, blocks: dict) -> None:  # type: ignore[type-arg]
        """The unrelaxed, spin-summed density: natural occupations and the dipole moment."""
        hamiltonian, where = state.hamiltonian, default_orbitals(state.hamiltonian)
        density = sum(hamiltonian.occupied(spin) @ hamiltonian.occupied(spin).T for spin in (0, 1))
        for symbol, block in blocks.items():
            left, right = (
                hamiltonian.coefficients[x.isupper()][:, where[x]] for x in symbol.spaces
            )
            part = left @ block.dense() @ right.T
            density = density + (part + part.T) / 2
        if hamiltonian.mol is not None:
            dipole = hamiltonian.dipole_constant + np.tensordot(
                hamiltonian.dipole_integrals, density, 2
            )
            self.context.report("dipole", dipole.tolist())
        values, vectors = np.linalg.eigh(hamiltonian.overlap)
        root = vectors * np.sqrt(values.clip(0))
        occupations = np.linalg.eigvalsh(
            root.T @ (density + sum(c @ c.T for c in hamiltonian.frozen)) @ root
        )
        count = hamiltonian.system.n_frozen + hamiltonian.coefficients[0].shape[1]
        kept = occupations[np.argsort(-abs(occupations))[:count]]
        self.context.report("natural_occupations", sorted(kept.tolist(), reverse=True))
        self.context.report("density_level", self.base)

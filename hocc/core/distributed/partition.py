"""Which rank does which part of a product, in which round, and what must travel for it.

A product C[m,n] += A[m,k] B[k,n] has three *matrix indices*, m, n and k. Each has two *groups*:
the outer (occupied) and the inner (virtual) indices. A partition shares out some steps by subsets
of the tuples of such groups. It is the same on every rank and needs no tensor, so a run and an
estimate read the same schedule. The ones here move no distributed tensor; `classify.py` chooses
among the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from math import ceil
from typing import NamedTuple

import numpy as np

from hocc.core.distributed.shards import ShardLayout
from hocc.core.distributed.steps import cost, tuple_costs
from hocc.core.equations.program import Symbol, symbols_of
from hocc.core.equations.spaces import IRREPS, Array, Integers
from hocc.core.tensors.engine import MOVE_COST
from hocc.core.tensors.joins import Join
from hocc.core.tensors.step import Step
from hocc.core.tensors.tuples import Tuples

_WORTH_CUTTING = 1e5  # multiply-adds

Choice = dict[tuple[int, int], Integers]
"""By matrix index and group (0 outer, 1 inner), the tuples that a call covers; else all."""


class Policy(NamedTuple):
    """What all the partitions of a plan have in common."""

    ranks: int
    shards: Mapping[Symbol, ShardLayout]
    capacity: int
    """Elements that one buffer should hold."""
    batch: int | None
    """Occupied tuples for each rank and round, in place of `capacity`."""


def _stretches(group: Tuples, ranks: int) -> Integers:
    """For each irrep, the bounds of the tuples of each rank."""
    stagger = np.arange(IRREPS)[:, None] * 3 % IRREPS * ranks // IRREPS
    bounds = (group.counts[:, None] * np.arange(ranks + 1) + stagger) // ranks
    return np.asarray(bounds + np.array(group.first[:-1])[:, None])


class Partition:
    """Some steps, none of which reads what another writes. Here every rank runs them all."""

    rounds = 1

    def __init__(self, steps: Sequence[Step], policy: Policy) -> None:
        self.steps, self.policy = steps, policy
        self.written = symbols_of(*(step.product.operands[2] for step in steps))
        self.moving: list[Symbol] = []
        """The distributed tensors that may travel."""

    def _distributed(self) -> list[Symbol]:
        symbols = (symbol for step in self.steps for symbol in step.product.symbols)
        return [symbol for symbol in dict.fromkeys(symbols) if symbol in self.policy.shards]

    def calls(self, rank: int, round_: int) -> Iterator[tuple[Step, Choice]]:
        """What a rank computes in a round."""
        return ((step, {}) for step in self.steps)

    @property
    def loads(self) -> Array:
        """The cost on each rank."""
        return np.full(self.policy.ranks, sum(map(cost, self.steps)))

    def traffic(self, symbol: Symbol) -> Array:
        """The elements of a moving tensor that each rank receives."""
        raise NotImplementedError

    def buffers(self, symbol: Symbol) -> list[int]:
        """The most elements in one round: that a rank works on, and that it serves to others."""
        raise NotImplementedError

    @cached_property
    def _buffer_elements(self) -> dict[Symbol, int]:
        """Every buffer has a twin for the next round, but that of returning contributions."""
        elements = {}
        for symbol in self.moving:
            used, served = self.buffers(symbol)
            elements[symbol] = 2 * used + (served if symbol in self.written else 2 * served)
        return elements

    def buffer_size(self, itemsize: Callable[[Symbol], int]) -> int:
        """The room of all buffers, in doubles."""
        return sum(ceil(n * itemsize(symbol) / 8) for symbol, n in self._buffer_elements.items())


class SplitReplicated(Partition):
    """A step on replicated tensors, cut along the index that leaves least to repeat."""

    def __init__(self, step: Step, policy: Policy, turn: int) -> None:
        super().__init__([step], policy)
        self._turn = turn % policy.ranks

    @cached_property
    def _best(self) -> tuple[tuple[int, int] | None, Array]:
        """The group that is cut, or None if one rank does it all; and the loads."""
        (step,), ranks = self.steps, self.policy.ranks
        best, least = None, np.zeros(ranks)
        least[0] = cost(step)
        if cost(step) <= _WORTH_CUTTING:
            return None, np.roll(least, self._turn)
        for cut in product(range(3), (0, 1)):
            each, fixed = tuple_costs(step, *cut)
            loads = each @ np.diff(_stretches(step.sides[cut[0]][cut[1]], ranks))
            loads[loads > 0] += fixed
            if loads.max() < 0.97 * least.max():
                best, least = cut, loads
        return best, np.roll(least, self._turn)

    def calls(self, rank: int, round_: int) -> Iterator[tuple[Step, Choice]]:
        (step,), ranks, (cut, loads) = self.steps, self.policy.ranks, self._best
        if loads[rank] and cut:
            place = (rank - self._turn) % ranks
            bounds = _stretches(step.sides[cut[0]][cut[1]], ranks)[:, place : place + 2]
            yield step, {cut: np.concatenate([np.arange(*row) for row in bounds])}
        elif loads[rank]:
            yield step, {}

    @property
    def loads(self) -> Array:
        return self._best[1]


class OwnerJoins(Partition):
    """Joined terms of a distributed result. They read replicated tensors, so nothing travels."""

    def __init__(self, join: Join, policy: Policy) -> None:
        super().__init__(join.steps, policy)
        self.join = join

    @property
    def loads(self) -> Array:
        shares, join = self.policy.shards[self.written[0]].shares, self.join
        total = sum(join.multiply_adds.values()) + MOVE_COST * join.moved_elements
        return np.asarray(total * shares / shares.sum())

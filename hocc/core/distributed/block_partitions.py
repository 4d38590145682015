"""The partitions in which whole blocks of a distributed tensor travel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import ceil

import numpy as np

from hocc.core.distributed.partition import Choice, Partition, Policy
from hocc.core.distributed.shards import balance
from hocc.core.distributed.steps import (
    cost,
    member_blocks,
    outer_codes,
    shard_refs,
    tuple_costs,
    tuple_irreps,
)
from hocc.core.equations.program import Symbol
from hocc.core.equations.spaces import Array, Integers
from hocc.core.tensors.step import Step, extents
from hocc.core.tensors.tuples import PRODUCTS


class BlockPartition(Partition):
    """A partition in which whole blocks go to the ranks that work on them."""

    def _touched(self, symbol: Symbol) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Rounds, ranks, and for each pair of these a row of blocks."""
        raise NotImplementedError

    @cached_property
    def needs(self) -> dict[Symbol, Integers]:
        """The rows round, rank and block, sorted, for each use of a block away from its owner."""
        needs = {}
        for symbol in self.moving:
            layout, found = self.policy.shards[symbol], [np.zeros(0, dtype=np.int64)]
            shape = self.rounds, self.policy.ranks, len(layout.owners)
            for rounds, ranks, blocks in self._touched(symbol):
                away = (blocks >= 0) & (layout.owners[blocks] != ranks[:, None])
                away &= layout.block_sizes[blocks] > 0
                found.append((((rounds * shape[1] + ranks) * shape[2])[:, None] + blocks)[away])
            rest, block = np.divmod(np.unique(np.concatenate(found)), max(1, shape[2]))
            needs[symbol] = np.array([*np.divmod(rest, shape[1]), block])
        return needs

    def traffic(self, symbol: Symbol) -> Array:
        layout, (_, ranks, blocks) = self.policy.shards[symbol], self.needs[symbol]
        receivers = layout.owners[blocks] if symbol in self.written else ranks
        return np.bincount(receivers, layout.block_sizes[blocks], self.policy.ranks).astype(float)

    def buffers(self, symbol: Symbol) -> list[int]:
        layout, (rounds, ranks, blocks) = self.policy.shards[symbol], self.needs[symbol]
        used, served = (
            np.bincount(rounds * self.policy.ranks + who, layout.block_sizes[blocks]).max(initial=0)
            for who in (ranks, layout.owners[blocks])
        )
        return [int(used), int(served) if symbol in self.written else 0]  # owners send in place


class ByOccupiedTuple(BlockPartition):
    """Each rank takes some outer tuples of one matrix index, in every order of their indices."""

    def __init__(self, work: Sequence[tuple[Step, int]], policy: Policy) -> None:
        super().__init__([step for step, _ in work], policy)
        self._work, shards = work, policy.shards
        self.moving = self._distributed()
        codes = [outer_codes(*item) for item in work]
        distinct = np.unique(np.concatenate(codes))
        self._sets = [np.searchsorted(distinct, own) for own in codes]
        # `_sets` numbers the tuples of each step; all orders of the same indices form one set.
        costs, width = np.zeros(len(distinct)), 1
        self._blocks: list[tuple[Symbol, Integers, Integers]] = []
        for (step, index), sets in zip(work, self._sets, strict=True):
            each = tuple_costs(step, index, 0)[0][tuple_irreps(step.sides[index][0])]
            costs += np.bincount(sets, each, len(costs))
            for ref in (ref for refs in shard_refs(step, shards) for ref in refs):
                blocks = member_blocks(step, ref, shards[ref.symbol], index)
                self._blocks.append((ref.symbol, sets, blocks))
                width = max(width, blocks.shape[1] * int(shards[ref.symbol].block_sizes.mean()))
        self._ranks = balance(costs, policy.ranks)
        batch = policy.batch or max(
            1, policy.capacity * policy.ranks // (policy.ranks - 1) // width
        )
        if all(blocks.shape[1] == 1 for _, _, blocks in self._blocks):  # the owner has it all
            symbol, sets, blocks = self._blocks[0]
            stored = blocks[:, 0] >= 0
            self._ranks[sets[stored]] = shards[symbol].owners[blocks[stored, 0]]
            batch = len(costs)
        self._loads = np.bincount(self._ranks, costs, policy.ranks).astype(float)
        counts = np.bincount(self._ranks, minlength=policy.ranks)
        order = np.lexsort((-costs, self._ranks))  # so that ranks do alike in each round
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[self._ranks[order]]
        self.rounds = ceil(counts.max() / batch)
        self._rounds = places // batch

    def calls(self, rank: int, round_: int) -> Iterator[tuple[Step, Choice]]:
        mine = (self._ranks == rank) & (self._rounds == round_)
        for (step, index), sets in zip(self._work, self._sets, strict=True):
            if len(chosen := np.flatnonzero(mine[sets])):
                yield step, {(index, 0): chosen}

    @property
    def loads(self) -> Array:
        return self._loads

    def _touched(self, symbol: Symbol) -> Iterator[tuple[Integers, Integers, Integers]]:
        for other, sets, blocks in self._blocks:
            if other == symbol:
                yield self._rounds[sets], self._ranks[sets], blocks


class OwnerComputes(BlockPartition):
    """For each outer tuple of matrix index `x`, a rank takes those of `y` that lead to its blocks.

    A second distributed tensor, which lacks the indices of `y`, goes to every rank in turn.
    """

    def __init__(self, step: Step, x: int, y: int, policy: Policy) -> None:
        super().__init__([step], policy)
        self._x, self._y, shards = x, y, policy.shards
        stationary, *others = shard_refs(step, shards)
        self._anchor = stationary[0]
        self._travelling = [ref for refs in others for ref in refs]
        self.moving = list(dict.fromkeys(ref.symbol for ref in self._travelling))
        self._sets = np.unique(outer_codes(step, x), return_inverse=True)[1]
        width = max((int(shards[s].block_sizes.max()) for s in self.moving), default=0)
        count = int(self._sets.max()) + 1
        if self.moving:
            self._batch = policy.batch or max(1, policy.capacity // max(1, width * policy.ranks))
        else:
            self._batch = count
        self.rounds = ceil(count / self._batch)

    @cached_property
    def _owners(self) -> Integers:
        """By tuple of `x` and of `y`."""
        layout = self.policy.shards[self._anchor.symbol]
        return np.append(layout.owners, -1)[
            member_blocks(self.steps[0], self._anchor, layout, self._x)
        ]

    def calls(self, rank: int, round_: int) -> Iterator[tuple[Step, Choice]]:
        rows = np.flatnonzero(self._sets // self._batch == round_)
        patterns, kinds = np.unique(self._owners[rows] == rank, axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            if pattern.any():
                chosen = rows[kinds.ravel() == kind], np.flatnonzero(pattern)
                yield self.steps[0], {(self._x, 0): chosen[0], (self._y, 0): chosen[1]}

    @property
    def loads(self) -> Array:
        (step,), owners = self.steps, self._owners
        (x, x_inner), (y, y_inner) = step.sides[self._x], step.sides[self._y]
        third = extents(*step.sides[3 - self._x - self._y]).astype(float)
        volumes = (x_inner.counts[PRODUCTS] * third) @ y_inner.counts[PRODUCTS]
        each = volumes[np.ix_(tuple_irreps(x), tuple_irreps(y))]
        loads = np.bincount(owners[owners >= 0], each[owners >= 0], self.policy.ranks)
        return np.asarray(loads * cost(step) / max(1, each.sum()))

    def _touched(self, symbol: Symbol) -> Iterator[tuple[Integers, Integers, Integers]]:
        rows, columns = np.nonzero(self._owners >= 0)
        pairs = np.unique(rows * self.policy.ranks + self._owners[rows, columns])
        rows, ranks = np.divmod(pairs, self.policy.ranks)
        for ref in (ref for ref in self._travelling if ref.symbol == symbol):
            blocks = member_blocks(self.steps[0], ref, self.policy.shards[symbol], self._x)
            yield self._sets[rows] // self._batch, ranks, blocks[rows]

"""The partition in which a part of every block travels."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from math import ceil, factorial

import numpy as np

from hocc.core.distributed.partition import Choice, Partition, Policy
from hocc.core.distributed.steps import sorted_codes
from hocc.core.equations.program import Symbol
from hocc.core.equations.spaces import IRREPS, Array, Integers
from hocc.core.tensors.step import Step
from hocc.core.tensors.tuples import Tuples


class ByVirtualSlab(Partition):
    """Each rank takes a slab of the virtual tuples, which holds every order of their indices."""

    def __init__(self, work: Sequence[tuple[Step, int]], policy: Policy) -> None:
        super().__init__([step for step, _ in work], policy)
        self._work = work
        self.moving = self._distributed()
        layout = policy.shards[self.moving[0]]
        self.inner = layout.inner
        self._letters = "".join(self.moving[0].spaces[axis] for axis in layout.division.inner)
        capacity = policy.capacity
        if policy.batch:  # as many elements as a batch of the ring terms brings
            tuple_size = max(layout.outer.shape) * int(layout.block_sizes.mean())
            capacity = policy.batch * tuple_size or capacity
        self.rounds = max(1, ceil(layout.shares.max() / capacity))
        self._count = self.rounds * policy.ranks
        self._members: dict[Hashable, list[list[Integers]]] = {}

    @cached_property
    def _cuts(self) -> list[Integers]:
        codes, first = sorted_codes(self.inner, self._letters), self.inner.first
        parts = (np.sort(codes[first[g] : first[g + 1]]) for g in range(IRREPS))
        shares = np.arange(1, self._count)
        return [part[shares * len(part) // self._count] if len(part) else part for part in parts]

    def members(self, group: Tuples | None = None, letters: str = "") -> list[list[Integers]]:
        """By irrep and slab, the places of these tuples, or of a block's, within their irrep."""
        group, letters = group or self.inner, letters or self._letters
        key = group, letters
        if key not in self._members:
            codes, self._members[key] = sorted_codes(group, letters), []
            for g, cuts in enumerate(self._cuts):
                slabs = np.searchsorted(cuts, codes[group.first[g] : group.first[g + 1]], "right")
                ends = np.cumsum(np.bincount(slabs, minlength=self._count))
                self._members[key].append(np.split(np.argsort(slabs, kind="stable"), ends[:-1]))
        return self._members[key]

    def calls(self, rank: int, round_: int) -> Iterator[tuple[Step, Choice]]:
        slab = round_ * self.policy.ranks + rank
        for step, index in self._work:
            group = step.sides[index][1]
            members = self.members(group, step.product.matrix_indices[index][1].letters)
            chosen = np.concatenate([group.first[g] + members[g][slab] for g in range(IRREPS)])
            if len(chosen):
                yield step, {(index, 1): chosen}

    @property
    def loads(self) -> Array:
        return super().loads / self.policy.ranks

    def traffic(self, symbol: Symbol) -> Array:
        shares, ranks = self.policy.shards[symbol].shares, self.policy.ranks
        if symbol in self.written:
            return shares * (ranks - 1) / ranks
        return np.asarray((shares.sum() - shares) / ranks)

    def buffers(self, symbol: Symbol) -> list[int]:
        layout, counts = self.policy.shards[symbol], self.inner.counts
        # A slab ends with a whole set of tuples, so it may be longer by their number.
        longest = np.minimum(counts, counts // self._count + factorial(len(self._letters)) + 1)
        sizes = longest[layout.block_irreps]
        most = int(np.bincount(layout.owners, sizes).max())
        return [int(sizes.sum()), most * (self.policy.ranks - 1)]

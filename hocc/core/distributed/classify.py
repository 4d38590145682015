"""Which partition a step gets: that depends on the occupied indices of its distributed tensors.

=============== ======================================= ==========================================
Partition       Occupied indices                        Top-rank traffic
=============== ======================================= ==========================================
SplitReplicated no tensor is distributed                none
OwnerJoins      of the result of joined terms           none: the owner of each block makes it
OwnerComputes   of one tensor, in two matrix indices    none: the owner of each block does its part
ByOccupiedTuple all in one of them (particle ladder)    none
ByOccupiedTuple all but one in one of them (rings)      the blocks that complete a rank's tuples
ByVirtualSlab   otherwise (hole ladder)                 all blocks, on a slab of the virtual tuples
=============== ======================================= ==========================================
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from hocc.core.distributed.block_partitions import ByOccupiedTuple, OwnerComputes
from hocc.core.distributed.partition import Partition
from hocc.core.distributed.shards import ShardLayout
from hocc.core.distributed.slab_partition import ByVirtualSlab
from hocc.core.distributed.steps import occupied_within, outer_codes, shard_refs
from hocc.core.equations.program import Symbol
from hocc.core.tensors.products import SIDES
from hocc.core.tensors.step import Step


def classify(step: Step, shards: Mapping[Symbol, ShardLayout]) -> tuple[type[Partition], int, int]:
    """The partition for a step with distributed tensors, and the matrix indices that it cuts."""
    parts = shard_refs(step, shards)
    anchor, *others = parts
    counts = [occupied_within(step, refs[0]) for refs in parts]
    rank = sum(counts[0])
    smaller = all(sum(own) < rank for own in counts[1:])
    if smaller and len(anchor) == 1 and max(counts[0]) < rank:
        # The part without x is gathered again for each tuple of x.
        areas = zip(SIDES, step.areas, step.product.operands, strict=True)
        again = {3 - sum(sides): area * len(operand) for sides, area, operand in areas}
        pair = [n for n in range(3) if counts[0][n]]
        for x in sorted(pair, key=lambda n: again[n] * len(np.unique(outer_codes(step, n)))):
            y = sum(pair) - x  # the other of the two
            if not any(own[y] for own in counts[1:]):
                return OwnerComputes, x, y
    index = max(range(3), key=lambda n: sorted(own[n] for own in counts))
    layouts = [shards[ref.symbol] for refs in parts for ref in refs]
    if others and counts[0][index] < rank - 1 and len({x.inner for x in layouts}) == 1:
        through = set(step.product.matrix_indices[index][1].indices)
        if all(len(through & set(refs[0].indices)) == len(layouts[0].inner.axes) for refs in parts):
            return ByVirtualSlab, index, 0
    return ByOccupiedTuple, index, 0


def exchange_key(step: Step, shards: Mapping[Symbol, ShardLayout]) -> Hashable:
    """Equal for steps that can share one exchange of blocks; None if a step needs none."""
    parts = shard_refs(step, shards)
    if not parts:
        return None
    kind, index, _ = classify(step, shards)
    if kind is ByVirtualSlab:
        return parts[0][0].symbol.spaces, shards[parts[0][0].symbol].inner
    counts = [occupied_within(step, refs[0]) for refs in parts]
    if kind is ByOccupiedTuple and any(own[index] < sum(own) for own in counts):
        return "".join(sorted(step.product.matrix_indices[index][0].letters))
    return None

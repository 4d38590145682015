"""What a partition must know of a step: the cost of its tuples, and the blocks that they touch."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import lru_cache

import numpy as np

from hocc.core.distributed.shards import ShardLayout
from hocc.core.equations.program import Ref, Symbol
from hocc.core.equations.spaces import IRREPS, Array, Integers
from hocc.core.equations.symmetry import permute
from hocc.core.tensors.engine import MOVE_COST
from hocc.core.tensors.products import SIDES
from hocc.core.tensors.step import Step, extents
from hocc.core.tensors.tuples import PRODUCTS, Tuples, strides


def cost(step: Step) -> float:
    return step.multiply_adds + MOVE_COST * step.moved_elements


def tuple_irreps(group: Tuples) -> Integers:
    return np.repeat(np.arange(IRREPS), group.counts)


def tuple_costs(step: Step, index: int, group: int) -> tuple[Array, float]:
    """The cost of one tuple of this group, by irrep; and what a call costs whichever it covers."""
    lengths = [extents(*side).astype(float) for side in step.sides]
    first, second = (n for n in range(3) if n != index)
    line, fixed = lengths[first] * lengths[second], 0.0
    used = line * lengths[index] > 0
    for sides, operand in zip(SIDES, step.product.operands, strict=True):
        if index in sides:
            line = line + MOVE_COST * len(operand) * lengths[sum(sides) - index]
        else:
            fixed = MOVE_COST * len(operand) * float((lengths[first] * lengths[second]) @ used)
    return step.sides[index][1 - group].counts[PRODUCTS] @ (line * used), fixed


def occupied_within(step: Step, ref: Ref) -> list[int]:
    """How many of a member's occupied indices each matrix index has."""
    return [len(set(outer.indices) & set(ref.indices)) for outer, _ in step.product.matrix_indices]


def shard_refs(step: Step, shards: Mapping[Symbol, ShardLayout]) -> list[list[Ref]]:
    """For each part that has any, its distributed members; one of those that share a block."""
    parts = []
    for operand in step.product.operands:
        found: dict[Hashable, Ref] = {}
        for _, ref in operand:
            if layout := shards.get(ref.symbol):
                indices = [ref.indices[axis] for axis in layout.division.outer]
                least = min(permute(indices, p) for p, _ in layout.outer.group)
                found.setdefault((ref.symbol, least), ref)
        if found:
            parts.append(list(found.values()))
    return sorted(parts, key=lambda refs: -sum(occupied_within(step, refs[0])))


def member_blocks(step: Step, ref: Ref, layout: ShardLayout, index: int) -> Integers:
    """A member's blocks, with a row for each outer tuple of `index`; -1 where there is none."""
    outer = [ref.indices[axis] for axis in layout.division.outer]
    steps = dict(zip(outer, strides(layout.outer.shape), strict=True))
    flat = np.zeros(1, dtype=np.int64)
    for n in sorted(range(3), key=lambda n: n != index):
        indices = step.product.matrix_indices[n][0].indices
        if n == index or steps.keys() & set(indices):
            flat = np.add.outer(flat, step.sides[n][0].flat([steps.get(i, 0) for i in indices]))
    rows = step.sides[index][0].first[-1]
    return np.asarray(layout.block_numbers[flat.reshape(rows, -1)])


@lru_cache(maxsize=512)
def sorted_codes(group: Tuples, letters: str) -> Integers:
    """A number for each tuple that ignores the order of its indices."""
    shifts = [max(group.shape) * sorted(set(letters)).index(x) for x in letters]
    members = np.sort(group.members + np.array(shifts, dtype=np.uint16)[:, None], axis=0)
    codes = np.zeros(group.first[-1], dtype=np.int64)
    for row in members:
        codes = codes * (max(group.shape) * len(set(letters))) + row
    return codes


def outer_codes(step: Step, index: int) -> Integers:
    return sorted_codes(step.sides[index][0], step.product.matrix_indices[index][0].letters)

"""The memory and the work of a search at one level, and how large a subspace that leaves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import ceil

from hocc.core.context import Context
from hocc.core.costs import StageCost
from hocc.core.distributed.engine import communicator_of, size_in_bytes
from hocc.core.equations.program import written
from hocc.core.solvers.basis import STRIP
from hocc.core.solvers.nonsymmetric import LEAST_DEPTH, most_roots
from hocc.core.solvers.restart import stored_bytes
from hocc.core.solvers.subspace import BATCH, Limits
from hocc.methods.cc.state import leading_term
from hocc.methods.eom.level import Level, Multiplication
from hocc.methods.eom.preconditioner import SMALL_CLASS
from hocc.methods.options import MethodOptions

_DEPTH = 12  # vectors for each root, if memory allows
_DEPTH_BEFORE_SCRATCH = 5  # with fewer, restarts cost more than the disk does
_PRODUCTS_PER_ROOT, _PRODUCTS_PER_PROBE = 13, 8


def largest_multiplication(level: Level, irreps: Sequence[int]) -> Multiplication:
    """That of the irrep with the longest vectors."""
    blocks = level.product.blocks
    return level.multiplication(max(irreps, key=lambda g: stored_bytes(level.on(g), blocks)))


def fit(
    name: str,
    level: Level,
    multiplication: Multiplication,
    count: int,
    sectors: int,
    held: Mapping[str, int],
    context: Context[MethodOptions],
) -> tuple[Limits, StageCost]:
    """The deepest subspace that fits beside `held`, in memory or else in the scratch folder."""
    product, plans = level.product, multiplication.plans
    engine = multiplication.engine.on(multiplication.engine.spaces)  # all in double precision
    ranks = communicator_of(engine).size
    row = ceil(stored_bytes(engine, product.blocks) / ranks)
    low = stored_bytes(engine, [block for own in product.classes[:2] for block in own]) // ranks
    diagonal = min(row, max(low, 8 * SMALL_CLASS))
    purifying = size_in_bytes(multiplication.engine, [*product.blocks, *written(product.projector)])
    roots = most_roots(count, sectors)
    items = {
        **held,
        "diagonal": (sectors + 2) * diagonal,
        "products": max(multiplication.working_bytes, purifying)
        + max(row, min(roots * row, 8 * BATCH)),
        "buffers": max(plan.buffer_bytes for plan in plans),
    }
    available = (context.memory - sum(items.values())) // max(1, 2 * row)
    vectors, scratch = max(LEAST_DEPTH * roots, min(_DEPTH * roots, available)), None
    items["subspace"] = 2 * vectors * row
    if context.scratch and available < _DEPTH_BEFORE_SCRATCH * roots:
        vectors, scratch = _DEPTH * roots, context.scratch
        items["subspace"] = vectors * min(row, 8 * STRIP)
    options = context.options
    limits = Limits(
        options.residual_tolerance, options.max_iterations, vectors, scratch, context.threads
    )
    products = count + sectors * _PRODUCTS_PER_PROBE / _PRODUCTS_PER_ROOT
    cost = StageCost(
        name,
        products * multiplication.multiply_adds,
        items,
        _PRODUCTS_PER_ROOT,
        leading_term(cost for plan in plans for cost in plan.costs),
        products * sum(plan.moved_elements for plan in plans),
    )
    return limits, cost

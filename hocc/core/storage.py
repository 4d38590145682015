"""Tensors in checkpoints. They are always stored packed, so any engine resumes from any other."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from hocc.core.checkpoint import Checkpoint
from hocc.core.engine import Engine, Tensor, Tensors
from hocc.core.equations import Symbol
from hocc.core.packed import PackedEngine


def save_tensors(
    checkpoint: Checkpoint, key: str, engine: Engine, tensors: Tensors, state: Mapping[str, float]
) -> None:
    """Store tensors with some numbers that describe them."""
    if checkpoint.folder is not None:
        if not isinstance(engine, PackedEngine):
            tensors = {
                s: PackedEngine(engine.spaces).pack(s, t.dense()) for s, t in tensors.items()
            }
        checkpoint.save(key, {**state, **{repr(s): tensor.data for s, tensor in tensors.items()}})


def load_tensors(
    checkpoint: Checkpoint, key: str, engine: Engine, symbols: Collection[Symbol]
) -> tuple[dict[Symbol, Tensor], dict[str, float]] | None:
    """What `save_tensors` stored, or None."""
    arrays = checkpoint.load(key)
    if arrays is None:
        return None
    packed = PackedEngine(engine.spaces)
    tensors = {s: Tensor(s, packed.layout(s), arrays.pop(repr(s))) for s in symbols}
    if not isinstance(engine, PackedEngine):
        tensors = {symbol: engine.pack(symbol, t.dense()) for symbol, t in tensors.items()}
    return tensors, {name: float(value) for name, value in arrays.items()}

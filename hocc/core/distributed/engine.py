"""The packed engine on several ranks.

The largest tensors are distributed by block, and the others replicated. Ranks that share the
terms of a replicated tensor each hold a partial sum, and add these up before it is read.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hocc.core.distributed.block_partitions import ByOccupiedTuple, OwnerComputes
from hocc.core.distributed.classify import classify, exchange_key
from hocc.core.distributed.exchange import Exchange
from hocc.core.distributed.partition import OwnerJoins, Partition, Policy, SplitReplicated
from hocc.core.distributed.shards import ShardLayout, offsets, shard_layout
from hocc.core.distributed.slab_partition import ByVirtualSlab
from hocc.core.distributed.steps import cost
from hocc.core.equations.program import Symbol, Term, symbols_of
from hocc.core.equations.spaces import Array, Spaces, is_virtual
from hocc.core.runtime.mpi import MESSAGE_BYTES, Communicator, Transfer
from hocc.core.tensors import kernel
from hocc.core.tensors.engine import Engine, Layout, Plan, Tensor, Tensors
from hocc.core.tensors.layout import PackedLayout
from hocc.core.tensors.order import TermOrder, place, term_order
from hocc.core.tensors.packed import PackedEngine
from hocc.core.tensors.plan import NARROW, PackedPlan
from hocc.core.tensors.step import Step

LATENCY, SUMMING = 4e6, 120
"""One thread's multiply-adds in the time of a sum over ranks: at all, and per element received."""

_BUFFER = 1 << 23  # elements for each thread, beyond which a larger batch gains nothing
_LEAST_BUFFER = 1 << 14


class DistributedEngine(PackedEngine):
    """Distributes the tensors that rival amplitudes of rank `top`; `batch` is tuning.batch_size."""

    def __init__(
        self, local: PackedEngine, comm: Communicator, top: int, batch: int | None = None
    ) -> None:
        super().__init__(local.spaces, local.threads, local.panel, local.edge)
        self.local, self.comm, self.top, self.batch = local, comm, top, batch

    def on(self, spaces: Spaces, threads: int | None = None) -> DistributedEngine:
        return DistributedEngine(self.local.on(spaces, threads), self.comm, self.top, self.batch)

    def layout(self, symbol: Symbol) -> PackedLayout:
        virtuals = sum(map(is_virtual, symbol.spaces))
        if self.top < 3 or len(symbol.spaces) < 6 or virtuals < self.top:
            return super().layout(symbol)
        axes = tuple([self.spaces[x] for x in symbol.spaces])
        return shard_layout(symbol.spaces, axes, symbol.group, self.comm)

    def plan(self, program: Sequence[Term], outputs: Collection[Symbol]) -> DistributedPlan:
        return DistributedPlan(self, term_order(tuple(program), tuple(outputs)))


def communicator_of(engine: Engine) -> Communicator:
    """The ranks that share an engine's work."""
    return engine.comm if isinstance(engine, DistributedEngine) else Communicator()


def largest_share(layout: Layout) -> int:
    """The elements of a tensor on the rank that holds most."""
    return int(layout.shares.max()) if isinstance(layout, ShardLayout) else layout.size


def size_in_bytes(engine: Engine, symbols: Iterable[Symbol]) -> int:
    """On the rank that holds most."""
    return sum(engine.dtype(s).itemsize * largest_share(engine.layout(s)) for s in symbols)


def replicated(tensor: Tensor, engine: Engine) -> Tensor:
    """`tensor` as `engine` holds it, whole on every rank. All ranks call this together."""
    layout = tensor.layout
    if not isinstance(layout, ShardLayout):
        return tensor
    whole, comm = engine.zeros(tensor.symbol), layout.comm
    starts = offsets(layout.block_sizes)
    for block in np.flatnonzero(layout.starts >= 0).tolist():
        values = layout.block(tensor.data, block)
        whole.data[starts[block] : starts[block] + len(values)] = values
    for start in range(0, len(whole.data), MESSAGE_BYTES // 8):
        comm.wait(comm.start_sum(whole.data[start : start + MESSAGE_BYTES // 8]))
    return whole


def load_and_traffic(plans: Iterable[tuple[Plan, int]]) -> tuple[Array, Array]:
    """Each rank's work and received bytes, when these plans run so many times."""
    rows = [
        n * np.array([part.loads(), part.traffic()])
        for plan, n in plans
        for part in plan.parts
        if isinstance(part, DistributedPlan)
    ]
    loads, traffic = np.sum(rows, axis=0)
    return loads, traffic


class _Phase(NamedTuple):
    """Terms that run together, and share one exchange of blocks."""

    partition: Partition
    read: list[Symbol]
    written: list[Symbol]


class DistributedPlan(PackedPlan):
    """Its costs are totals over all ranks, and its sizes those of the largest."""

    engine: DistributedEngine

    def __init__(self, engine: DistributedEngine, order: TermOrder) -> None:
        super().__init__(engine, order)
        self._shards = {
            s: x for s, x in self.layouts.items() if isinstance(x, ShardLayout) and x.whole_size
        }
        share = max(map(largest_share, self._shards.values()), default=0)
        fraction = min(share // 3, share * engine.comm.size // 20)
        capacity = max(_LEAST_BUFFER, min(fraction, _BUFFER * engine.threads))
        self._policy = Policy(engine.comm.size, self._shards, capacity, engine.batch)
        self._reads = [symbols_of(*term.operands) for term in order.program]
        self._writes = [symbols_of(term.result) for term in order.program]

    @cached_property
    def _summed(self) -> set[Symbol]:
        """The replicated tensors whose terms are shared out."""
        engine, gains = self.engine, dict[Symbol, float]()
        for step, writes in zip(self.steps, self._writes, strict=True):
            if not step:
                continue
            if self._is_replicated(step):
                gain = cost(step) * (1 - 1 / engine.comm.size) / len(writes)
            else:
                gain = np.inf  # no rank could do it alone
            for symbol in writes:
                gains[symbol] = gains.get(symbol, 0.0) + gain
        per_element = SUMMING * 2 * (1 - 1 / engine.comm.size)
        summed = {
            symbol
            for symbol, gain in gains.items()
            if gain > engine.threads * (LATENCY + per_element * self.layouts[symbol].size)
        }
        # What one term writes together is summed together.
        while more := {s for w in self._writes if summed.intersection(w) for s in w} - summed:
            summed |= more
        return summed - self._shards.keys()

    def _can_join(self, term: Term) -> bool:
        """Only where the owner of a block of the result has all that it needs."""
        (result,), read = symbols_of(term.result), symbols_of(*term.operands)
        return self.layouts[result].distributed and not any(
            self.layouts[s].distributed for s in read
        )

    def _is_replicated(self, step: Step) -> bool:
        return self._shards.keys().isdisjoint(step.product.symbols)

    def _order(self) -> Iterator[list[int]]:
        """The terms, with those that move blocks put off until they can share one exchange."""
        keys: list[Hashable] = [step and exchange_key(step, self._shards) for step in self.steps]
        waiting = list(range(len(keys)))
        joined = {n: last for last, join in self.joins.items() for n in join.terms}
        unwritten = Counter(symbol for writes in self._writes for symbol in writes)

        def is_ready(number: int) -> bool:
            together = self.joins[joined[number]].terms if number in joined else [number]
            return not any(unwritten[symbol] for n in together for symbol in self._reads[n])

        while waiting:
            held = []
            for number in filter(is_ready, waiting):
                if number in joined:
                    chosen = list(self.joins[joined[number]].terms)
                    break
                if keys[number] is None:
                    chosen = [number]
                    break
                held.append(number)
            else:
                chosen = [n for n in held if keys[n] == keys[held[0]]]
            for number in chosen:
                waiting.remove(number)
                for symbol in self._writes[number]:
                    unwritten[symbol] -= 1
            yield chosen

    def _partition(self, numbers: Sequence[int]) -> Partition:
        steps, policy = [step for n in numbers if (step := self.steps[n])], self._policy
        if numbers[-1] in self.joins:
            return OwnerJoins(self.joins[numbers[-1]], policy)
        if not steps:
            return Partition(steps, policy)
        if self._is_replicated(steps[0]):
            if self._writes[numbers[0]][0] in self._summed:
                return SplitReplicated(steps[0], policy, numbers[0])
            return Partition(steps, policy)
        kind, x, y = classify(steps[0], self._shards)
        if kind is OwnerComputes:
            return OwnerComputes(steps[0], x, y, policy)
        work = [(step, classify(step, self._shards)[1]) for step in steps]
        if kind is ByVirtualSlab:
            return ByVirtualSlab(work, policy)
        return ByOccupiedTuple(work, policy)

    @cached_property
    def _phases(self) -> list[_Phase]:
        phases = []
        for numbers in self._order():
            read = dict.fromkeys(symbol for n in numbers for symbol in self._reads[n])
            written = dict.fromkeys(symbol for n in numbers for symbol in self._writes[n])
            phases.append(_Phase(self._partition(numbers), list(read), list(written)))
        return phases

    @cached_property
    def _placement(self) -> tuple[dict[Symbol, int], int]:
        spans: dict[Symbol, tuple[int, int]] = {}
        for number, (_, read, written) in enumerate(self._phases):
            for symbol in filter(self.order.intermediates.__contains__, read + written):
                spans[symbol] = spans.get(symbol, (number,))[0], number
        return place(spans, self._sizes)

    def _elements(self, symbol: Symbol) -> int:
        return largest_share(self.layouts[symbol])

    def _itemsize(self, symbol: Symbol) -> int:
        if symbol in self.order.intermediates:  # their type follows the outputs, not their rank
            return 4 if symbol in self._float32_intermediates else 8
        return self.engine.dtype(symbol).itemsize

    @cached_property
    def shared_buffer_bytes(self) -> int:  # type: ignore[override]
        """Also the buffers for blocks on their way, and the tables of slabs."""
        partitions = [phase.partition for phase in self._phases]
        tables = sum(
            36 * partition.inner.first[-1]
            for partition in partitions
            if isinstance(partition, ByVirtualSlab)
        )
        return super().shared_buffer_bytes + 8 * self._exchange_size(self._itemsize) + tables

    def _exchange_size(self, itemsize: Callable[[Symbol], int]) -> int:
        """In doubles."""
        return max((phase.partition.buffer_size(itemsize) for phase in self._phases), default=0)

    def loads(self) -> Array:
        """Each rank's work in one run, in multiply-adds."""
        return sum((phase.partition.loads for phase in self._phases), np.zeros(self._policy.ranks))

    def traffic(self) -> Array:
        """The bytes that each rank receives in one run."""
        ranks = self._policy.ranks
        summed = sum(self._itemsize(symbol) * self.layouts[symbol].size for symbol in self._summed)
        received = np.full(ranks, summed * 2 * (ranks - 1) / ranks)
        for partition, _, _ in self._phases:
            for symbol in partition.moving:
                received += self._itemsize(symbol) * partition.traffic(symbol)
        return received

    @cached_property
    def _exchanges(self) -> tuple[dict[Symbol, kernel.TensorView], list[Exchange | kernel.Join]]:
        comm = self.engine.comm
        views = {symbol: layout.view() for symbol, layout in self.layouts.items()}
        return views, [
            own.join.bind(views) if isinstance(own, OwnerJoins) else Exchange(own, views, comm)
            for own, _, _ in self._phases
        ]

    def _is_large(self, symbol: Symbol) -> bool:
        """All ranks must choose the same precision."""
        if layout := self._shards.get(symbol):
            return bool(layout.shares.all()) and layout.whole_size > NARROW
        return super()._is_large(symbol)

    def _run(self, tensors: Tensors, float32: bool) -> None:
        engine, comm, layouts = self.engine, self.engine.comm, self.layouts
        (views, exchanges), (places, end) = self._exchanges, self._placement
        spare = self._exchange_size(
            lambda s: tensors[s].data.itemsize if s in tensors else self._itemsize(s)
        )
        arena = self._point(views, tensors, float32, spare)
        data = {symbol: tensor.data for symbol, tensor in tensors.items()}
        for symbol, start in places.items():
            kind = "f" if views[symbol].float32 else "d"
            data[symbol] = arena[start:].view(kind)[: layouts[symbol].size]
        settings = engine.settings(float32)
        last = {s: n for n, phase in enumerate(self._phases) for s in phase.written}
        begun: dict[Symbol, Transfer | None] = {}

        def complete(symbols: Collection[Symbol]) -> None:
            for symbol in filter(begun.__contains__, symbols):
                if transfer := begun.pop(symbol):
                    comm.wait(transfer)
                engine.permute_and_add(views[symbol], layouts[symbol].symmetrization)

        for number, (_, read, written) in enumerate(self._phases):
            complete(read)
            for symbol in written:
                if symbol not in begun:
                    begun[symbol] = None
                    kernel.library().clear(views[symbol].data, data[symbol].nbytes, settings)
            if isinstance(exchange := exchanges[number], Exchange):
                exchange(data, arena[end:], settings)
            else:
                kernel.library().run_join(exchange, settings)
            for symbol in written:
                if last[symbol] == number and symbol in self._summed:
                    begun[symbol] = comm.start_sum(data[symbol])
        complete(list(begun))

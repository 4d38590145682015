"""One rank's part of a partition: fetch the next round, compute this one, return the last."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Mapping
from math import ceil, prod

import numpy as np

from hocc.core.distributed.block_partitions import BlockPartition
from hocc.core.distributed.partition import Partition
from hocc.core.distributed.shards import offsets
from hocc.core.distributed.slab_partition import ByVirtualSlab
from hocc.core.equations.program import Symbol
from hocc.core.equations.spaces import Array, Integers
from hocc.core.runtime.mpi import Communicator, Transfer
from hocc.core.runtime.threads import parallel_map
from hocc.core.tensors import kernel
from hocc.core.tensors.arrays import add_to
from hocc.core.tensors.tuples import Tuples

_FETCH, _RETURN = 1, 2  # channels

Parcels = list[tuple[int, Array]]


def subset(group: Tuples, chosen: Integers) -> kernel.Tuples:
    """The kernel's list of some tuples, whose numbers ascend."""
    members = np.ascontiguousarray(group.members[:, chosen])
    weights = None if group.weights is None else group.weights[chosen]
    first = tuple(np.searchsorted(chosen, group.first).tolist())
    return kernel.Tuples(
        width=len(group.axes),
        first=first,
        members=kernel.address(members),
        weights=kernel.address(weights),
        referenced=(members, weights),
    )


class _Route:
    """How one tensor travels. A round *uses* one buffer here, and *serves* others from another."""

    def __init__(self, partition: Partition, symbol: Symbol, comm: Communicator) -> None:
        self.layout, self.rank = partition.policy.shards[symbol], comm.rank
        self.written, self._sizes = symbol in partition.written, partition.buffers(symbol)
        self.view, self._starts = self.layout.view(), self.layout.starts.copy()
        self.view.start = kernel.address(self._starts)

    def attach(self, data: Array, workspace: Array, threads: int) -> Array:
        """Take this rank's blocks, and buffers from `workspace`; return the rest of that."""
        used, served = self._sizes
        copies = 1 if self.written else 2
        end = 2 * used + copies * served
        self.data, self.threads = data, threads
        self.view.float32 = data.itemsize == 4
        own = workspace.view(data.dtype)
        self._used = own[: 2 * used].reshape(2, used)
        self._served = own[2 * used : end].reshape(copies, served)
        return workspace[ceil(end * data.itemsize / 8) :]

    def detach(self) -> None:
        """Keep no tensor alive between runs."""
        del self.data, self._used, self._served

    def buffers(self, round_: int) -> tuple[Array, Array]:
        return self._used[round_ % 2], self._served[round_ % len(self._served)]

    def used(self, round_: int) -> Parcels:
        """What this rank works on in a round, by owner."""
        raise NotImplementedError

    def served(self, round_: int) -> Parcels:
        """What this rank sends to the others for a round, or where it receives their results."""
        raise NotImplementedError

    def point(self, round_: int) -> None:
        """Make the view show the blocks of a round; zeros, if they are written."""
        raise NotImplementedError

    def absorb(self, round_: int) -> None:
        """Add the contributions of a round to this rank's blocks."""
        raise NotImplementedError


class _BlockRoute(_Route):
    def __init__(self, partition: BlockPartition, symbol: Symbol, comm: Communicator) -> None:
        super().__init__(partition, symbol, comm)
        needs, owners = partition.needs[symbol], self.layout.owners
        mine, theirs = needs[:, needs[1] == self.rank], needs[:, owners[needs[2]] == self.rank]
        self._mine = [mine[2, mine[0] == n] for n in range(partition.rounds)]
        self._theirs = [theirs[1:, theirs[0] == n] for n in range(partition.rounds)]

    def _parcels(self, ranks: Integers, blocks: Integers, buffer: Array) -> Parcels:
        parts = np.split(buffer, np.cumsum(self.layout.block_sizes[blocks]))
        return list(zip(ranks.tolist(), parts, strict=False))

    def used(self, round_: int) -> Parcels:
        blocks = self._mine[round_]
        return self._parcels(self.layout.owners[blocks], blocks, self.buffers(round_)[0])

    def served(self, round_: int) -> Parcels:
        ranks, blocks = self._theirs[round_]
        if self.written:
            return self._parcels(ranks, blocks, self.buffers(round_)[1])
        return [(r, self.layout.block(self.data, b)) for r, b in self._theirs[round_].T.tolist()]

    def point(self, round_: int) -> None:
        layout, blocks, buffer = self.layout, self._mine[round_], self.buffers(round_)[0]
        sizes = layout.block_sizes[blocks]
        home, away = self.data.ctypes.data, buffer.ctypes.data
        self.view.data = base = min(home, away)
        home, away = ((address - base) // buffer.itemsize for address in (home, away))
        self._starts[:] = np.where(layout.starts < 0, -1, layout.starts + home)
        self._starts[blocks] = offsets(sizes) + away
        if self.written:
            parallel_map(lambda parcel: parcel[1].fill(0), self.used(round_), self.threads)

    def absorb(self, round_: int) -> None:
        for (_, values), block in zip(self.served(round_), self._theirs[round_][1], strict=True):
            add_to(self.layout.block(self.data, block), values, self.threads)


class _SlabRoute(_Route):
    """A slab is a tensor with the usual blocks, sorted by owner, but with shorter ones."""

    def __init__(self, partition: ByVirtualSlab, symbol: Symbol, comm: Communicator) -> None:
        super().__init__(partition, symbol, comm)
        layout, self._ranks, self._members = self.layout, comm.size, partition.members()
        self._order = np.argsort(layout.owners, kind="stable")
        self._own = np.flatnonzero(layout.starts >= 0)
        inner = layout.inner
        places = np.empty(inner.first[-1], dtype=np.uint32)
        for first, slabs in zip(inner.first, self._members, strict=False):
            for slab in slabs:
                places[first + slab] = np.arange(len(slab))
        signed = any(sign < 0 for _, sign in inner.group)
        self._table = np.full(prod(inner.shape), 2 if signed else 0, dtype=np.uint32)
        for permutation, sign in inner.group:
            self._table[inner.permuted_positions(permutation)] = (
                4 * places + (sign < 0) if signed else places
            )
        self._struct = kernel.Layout.from_buffer_copy(layout.struct)
        self._struct.table, self._struct.has_signs = kernel.address(self._table), signed
        self.view.layout = ctypes.addressof(self._struct)

    def _lengths(self, round_: int, rank: int) -> Integers:
        """Of each block, in the slab of `rank`."""
        lengths = np.array([len(slabs[round_ * self._ranks + rank]) for slabs in self._members])
        return np.asarray(lengths[self.layout.block_irreps])

    def _by_owner(self, round_: int) -> list[Array]:
        sizes = np.bincount(self.layout.owners, self._lengths(round_, self.rank), self._ranks)
        return np.split(self.buffers(round_)[0], np.cumsum(sizes).astype(np.int64))[:-1]

    def _by_user(self, round_: int) -> list[Array]:
        """This rank's part of each rank's slab. That of its own is in place."""
        sizes = [self._lengths(round_, rank)[self._own].sum() for rank in range(self._ranks)]
        sizes[self.rank] = 0
        parts = np.split(self.buffers(round_)[1], np.cumsum(sizes))[:-1]
        parts[self.rank] = self._by_owner(round_)[self.rank]
        return parts

    def _others(self, parts: list[Array]) -> Parcels:
        return [(rank, part) for rank, part in enumerate(parts) if rank != self.rank]

    def _move(self, round_: int) -> None:
        """Copy this rank's blocks into the slabs, or add the slabs to them."""
        layout, parts = self.layout, self._by_user(round_)
        starts = [offsets(self._lengths(round_, rank)[self._own]) for rank in range(self._ranks)]

        def move(number: int) -> None:
            block = layout.block(self.data, self._own[number])
            slabs = self._members[layout.block_irreps[self._own[number]]]
            for rank, part in enumerate(parts):
                places, start = slabs[round_ * self._ranks + rank], starts[rank][number]
                values = part[start : start + len(places)]
                if self.written:
                    np.add.at(block, places, values)
                else:
                    block.take(places, out=values, mode="wrap")

        parallel_map(move, range(len(self._own)), self.threads)

    def used(self, round_: int) -> Parcels:
        return self._others(self._by_owner(round_))

    def served(self, round_: int) -> Parcels:
        if not self.written:
            self._move(round_)
        return self._others(self._by_user(round_))

    def point(self, round_: int) -> None:
        self.view.data = kernel.address(self.buffers(round_)[0])
        self._starts[self._order] = offsets(self._lengths(round_, self.rank)[self._order])
        if self.written:
            parallel_map(lambda part: part.fill(0), self._by_owner(round_), self.threads)

    def absorb(self, round_: int) -> None:
        self._move(round_)


class Exchange:
    """The kernel's orders for one rank's part of a partition, and the routes that feed them."""

    def __init__(
        self, partition: Partition, views: Mapping[Symbol, kernel.TensorView], comm: Communicator
    ) -> None:
        self.comm = comm
        self._routes: dict[Symbol, _Route] = {}
        for symbol in partition.moving:
            if isinstance(partition, ByVirtualSlab):
                self._routes[symbol] = _SlabRoute(partition, symbol, comm)
            elif isinstance(partition, BlockPartition) and partition.needs[symbol].size:
                self._routes[symbol] = _BlockRoute(partition, symbol, comm)
        views = {**views, **{symbol: route.view for symbol, route in self._routes.items()}}
        self._calls = [
            list(self._bind(partition, views, round_)) for round_ in range(partition.rounds)
        ]

    def _bind(
        self, partition: Partition, views: Mapping[Symbol, kernel.TensorView], round_: int
    ) -> Iterator[kernel.Step]:
        for step, choice in partition.calls(self.comm.rank, round_):
            sides = [
                [
                    subset(group, choice[n, h]) if (n, h) in choice else group.struct
                    for h, group in enumerate(side)
                ]
                for n, side in enumerate(step.sides)
            ]
            yield step.bind(views, sides)

    def _start(self, round_: int, returning: bool) -> Transfer:
        routes = [route for route in self._routes.values() if route.written == returning]
        if not routes or round_ == len(self._calls):
            return Transfer()
        used = [parcel for route in routes for parcel in route.used(round_)]
        served = [parcel for route in routes for parcel in route.served(round_)]
        if returning:
            return self.comm.exchange(used, served, _RETURN)
        return self.comm.exchange(served, used, _FETCH)

    def _absorb(self, round_: int, transfer: Transfer) -> None:
        self.comm.wait(transfer)
        for route in self._routes.values():
            if route.written:
                route.absorb(round_)

    def __call__(
        self, data: Mapping[Symbol, Array], workspace: Array, settings: kernel.Settings
    ) -> None:
        contract = kernel.library().contract
        if not self._routes:
            for call in (call for calls in self._calls for call in calls):
                contract(call, settings)
            return
        for symbol, route in self._routes.items():
            workspace = route.attach(data[symbol], workspace, settings.threads)
        fetch, returned = self._start(0, returning=False), Transfer()
        for round_, calls in enumerate(self._calls):
            self.comm.wait(fetch)
            fetch = self._start(round_ + 1, returning=False)
            for route in self._routes.values():
                route.point(round_)
            for call in calls:
                contract(call, settings)
            if round_ > 0:
                self._absorb(round_ - 1, returned)
            returned = self._start(round_, returning=True)
        self._absorb(len(self._calls) - 1, returned)
        for route in self._routes.values():
            route.detach()

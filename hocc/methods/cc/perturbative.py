"""A stage that adds a perturbative correction: its choice of tiles, its tasks and their record."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from hocc.core.context import Context
from hocc.core.costs import StageCost
from hocc.core.distributed import DistributedEngine, spread, world_of
from hocc.core.engine import Engine
from hocc.core.equations import Symbol, inputs, needed_for, symbols_of, written
from hocc.core.errors import InputError
from hocc.core.fragments import Fragments, Rota, WindowEngine
from hocc.core.shards import ShardLayout
from hocc.core.spaces import Array, Integers, Space
from hocc.core.tiling import UNSTORED_RANK, TiledSum, Tiling
from hocc.methods.cc.model import Correction, denominators, rank_of
from hocc.methods.cc.state import State, leading_term, size_in_bytes

_WINDOW = 5.5e6  # elements in a task, enough for GEMM and gather to run well
_MOVE = 24  # multiply-adds in the time that moving one element takes
_TILES = 50, 80  # the most along one axis of (Q): by choice, and to save memory
_ROUND_BYTES = 1 << 27  # of windows; where they are small, longer rounds even out the ranks' pace


@lru_cache(maxsize=16)
def _rank_tiling(
    spaces: tuple[tuple[str, Space], ...],
    shape: tuple[int, int, int | None],
    total: TiledSum,
    edge: int,
    mixed: bool,
) -> Tiling:
    """One for any number of ranks, since an estimate tries many."""
    return Tiling(WindowEngine(dict(spaces), *shape), total, edge, mixed)


class Perturbative:
    """Adds `correction` to the energy of the stage `base`."""

    def __init__(
        self, name: str, base: str, correction: Correction, engine: Engine, context: Context
    ) -> None:
        self.name, self.base, self.correction = name, base, correction
        self.engine, self.context = engine, context
        program, blocks = correction.program, correction.blocks
        self.sums = [
            TiledSum(
                needed_for(program, [right, *lefts.values()]),
                right,
                tuple(lefts.values()),
                correction.spin_free,
            )
            for right, lefts in blocks.items()
        ]
        read = symbols_of(*(operand for term in program for operand in term.operands))
        self._setup = engine.plan(
            program, [s for s in written(program) if len(s.spaces) < UNSTORED_RANK and s in read]
        )
        self.rank = rank_of(next(iter(blocks)))
        self._triples = engine.plan(
            correction.triples, [s for s in written(correction.triples) if s in read]
        )
        self.inputs = inputs(correction.triples + program)
        self._prepared = self._setup.intermediate_bytes + self._triples.intermediate_bytes
        self._preparation = self._setup.multiply_adds + self._triples.multiply_adds
        self.leaves: list[Symbol] = []
        self.tuning: dict[str, object] = {}
        self._tilings: list[Tiling] = []
        self._workers = 1
        self._world = world_of(engine)
        self._distributed = {
            symbol: layout
            for symbol in inputs(program)
            if isinstance(layout := engine.layout(symbol), ShardLayout) and layout.whole_size
        }

    def _edges(self) -> Iterator[list[int]]:
        """Tile edges that compete on cost (0 is IJK), from the fastest to the leanest."""
        tuning, spaces = self.context.tuning, self.engine.spaces
        o, v, irreps = (max(len(x), 1) for x in (spaces["o"], spaces["v"], set(spaces["v"])))
        packing = 1 if self.correction.spin_free else 1.5  # antisymmetric windows are smaller
        best = min(v, max(4, round((_WINDOW * irreps) ** (1 / self.rank) / o * packing)))
        algorithm = "abc" if self._distributed else tuning.q_algorithm
        ample, least = (-(-v // tiles) for tiles in _TILES)
        if self.rank < 4:
            halves = {-(-best // 2**n) for n in range(8)}
            yield from ([edge] for edge in sorted(halves, reverse=True))
        elif algorithm == "ijk":
            yield [0]
        elif tuning.virtual_block_size:
            yield [min(v, tuning.virtual_block_size)]
        else:
            best = max(best, ample)
            yield [best, 0] if algorithm == "auto" and v > 12 * o else [best]
            leaner = {max(best * n // 6, least) for n in range(6)}
            yield from ([edge] for edge in sorted(leaner, reverse=True))

    def _tile(self, edge: int) -> list[Tiling]:
        engine, tuning = self.engine, self.context.tuning
        mixed = tuning.precision == "mixed" and tuning.storage == "compact"
        if not isinstance(engine, DistributedEngine):
            return [Tiling(engine, total, edge, mixed) for total in self.sums]
        spaces, shape = tuple(engine.spaces.items()), (engine.threads, engine.panel, engine.edge)
        return [_rank_tiling(spaces, shape, total, edge, mixed) for total in self.sums]

    def _fragments(self) -> list[Fragments]:
        """The distributed triples, in the tiles of the tasks."""
        tiles = {(t.letter, t.start): t for tiling in self._tilings for t in tiling.tiles}
        local = WindowEngine(self.engine.spaces, self.engine.threads)
        return [Fragments(local, s, x, [*tiles.values()]) for s, x in self._distributed.items()]

    def _rounds(self, tilings: Sequence[Tiling], workers: int) -> tuple[int, int]:
        """The tasks of a rank in one round, and the bytes of fragments and of fetched windows."""
        if not self._distributed:
            return 1, 0
        windows = 0
        for tiling in (tiling for tiling in tilings if len(tiling.tasks)):
            number = int(np.argmax(tiling.multiply_adds))
            sources, engine = tiling.locate(number)[0].sources, tiling.plans(number, 1)[0]
            read = [window for window, whole in sources.items() if whole in self._distributed]
            windows = max(windows, size_in_bytes(engine, read))
        chunk = max(workers, min(4, _ROUND_BYTES // max(1, windows)))
        whole = sum(layout.whole_size for layout in self._distributed.values())
        # Fragments on equal tiles store some elements twice. A task has half of its windows new.
        tiles = len(self.engine.spaces["v"]) / tilings[0].edge
        return chunk, int(8 * whole * (1 + 3 / tiles**2) / self._world.size + 1.5 * chunk * windows)

    def _rotas(self, todo: Sequence[Integers], stores: Sequence[Fragments]) -> list[Rota]:
        chunk = self._rounds(self._tilings, self._workers)[0]
        return [
            Rota(tiling, numbers, self._world, stores, chunk)
            for tiling, numbers in zip(self._tilings, todo, strict=True)
        ]

    def spread(self) -> tuple[Array, Array]:
        loads, traffic = spread([(self._setup, 1), (self._triples, 1)])
        stores = self._fragments()
        for rota in self._rotas([np.arange(len(t.tasks)) for t in self._tilings], stores):
            loads, traffic = loads + rota.loads, traffic + rota.traffic()
        return loads, traffic + sum(8 * (1 - 1 / len(loads)) * store.shares for store in stores)

    def _fit(self, tilings: Sequence[Tiling], room: int) -> tuple[int, int, int]:
        """How many tasks run at once, and their intermediates and buffers."""
        intermediates, buffers = map(
            max, zip(*(tiling.task_bytes for tiling in tilings), strict=True)
        )
        threads = self.engine.threads
        enough = max(len(tiling.tasks) for tiling in tilings) >= 4 * threads * self._world.size
        apart = (
            enough
            and self.context.tuning.storage == "compact"
            and threads * (intermediates + buffers) + self._rounds(tilings, threads)[1] <= room
        )
        workers = threads if apart else 1
        return (
            workers,
            workers * intermediates + self._rounds(tilings, workers)[1],
            threads * buffers,
        )

    def cost(self, held: dict[str, int], memory: int) -> StageCost:
        self._room = room = memory - sum(held.values()) - self._prepared
        for edges in self._edges():
            self._tilings = min(
                map(self._tile, edges),
                key=lambda tilings: (
                    sum(self._fit(tilings, room)[1:]) > room,
                    sum(t.multiply_adds.sum() + _MOVE * t.moved_elements.sum() for t in tilings),
                ),
            )
            self._workers, intermediates, buffers = self._fit(self._tilings, room)
            if intermediates + buffers <= room or room <= 0:
                break
        if self.rank == 4:
            edge = self._tilings[0].edge
            self.tuning = (
                {"q_algorithm": "abc", "virtual_block_size": edge}
                if edge
                else {"q_algorithm": "ijk"}
            )
        largest = max(self._tilings, key=lambda tiling: tiling.multiply_adds.sum())
        return StageCost(
            self.name,
            self._preparation + sum(float(t.multiply_adds.sum()) for t in self._tilings),
            held | {"intermediates": self._prepared + intermediates, "buffers": buffers},
            leading_term=leading_term(largest.plans(len(largest.tasks) // 2, 1)[1].costs)
            if len(largest.tasks)
            else "",
            moved_elements=sum(float(t.moved_elements.sum()) for t in self._tilings),
        )

    def _stored(self) -> dict[int, list[Array]]:
        """For each tiling in the checkpoint, the shares of its tasks; NaN where none is done."""
        found: dict[int, list[Array]] = {}
        checkpoint, world = self.context.checkpoint, self._world
        keys = re.compile(re.escape(self.name) + r"\.edge\d+(\.part\d+of\d+)?(\.rank\d+)?")
        for key in filter(keys.fullmatch, checkpoint.keys() if world.rank == 0 else ()):
            # Shares from amplitudes that have since been converged further are not mixed in.
            if (arrays := checkpoint.load(key)) and float(arrays["base"]) == self._base_energy:
                shares = [arrays[repr(total.right)] for total in self.sums]
                known = found.setdefault(int(arrays["edge"]), shares)
                known[:] = map(np.fmax, known, shares)
        sent = {f"{edge} {n}": s for edge, shares in found.items() for n, s in enumerate(shares)}
        found = {}
        for name, share in world.broadcast(sent).items():
            found.setdefault(int(name.split()[0]), []).append(share)
        return found

    def _resume(self) -> list[Array]:
        """Take over the tiling that is furthest on, if it fits, and return the shares so far."""
        stored = self._stored()
        done = {
            edge: np.mean(np.isfinite(np.concatenate([[1.0], *(s.ravel() for s in shares)])))
            for edge, shares in stored.items()
        }
        for edge in sorted(stored, key=done.__getitem__, reverse=True):
            tilings = self._tilings if edge == self._tilings[0].edge else self._tile(edge)
            usable = edge or not self._distributed
            workers, *sizes = self._fit(tilings, self._room) if usable else (1, self._room + 1)
            if done[edge] == 1 or tilings is self._tilings or sum(sizes) <= self._room:
                self._tilings, self._workers = tilings, workers
                return stored[edge]
            self.context.monitor.warn(
                f"The finished {self.name} tasks used tiles that do not suit resources.memory "
                "or this many ranks; they are kept, but not used."
            )
        return [np.full((len(t.tasks), len(t.total.lefts)), np.nan) for t in self._tilings]

    def _share(self, part: tuple[int, int] | None) -> list[np.ndarray]:
        """For each tiling, which tasks belong to share K of N. Shares are equal in cost."""
        number, count = part or (1, 1)
        costs = [tiling.multiply_adds + 1 for tiling in self._tilings]
        middles = [(np.cumsum(cost) - cost / 2) / max(1, cost.sum()) for cost in costs]
        return [(middle * count).astype(int) == number - 1 for middle in middles]

    def run(self, state: State) -> None:
        context, part = self.context, self.context.part if self.rank == 4 else None
        if self.base not in state.converged:
            return
        if self._distributed and context.tuning.q_algorithm == "ijk":
            context.monitor.note("On several ranks, (Q) uses the ABC algorithm and not IJK.")
        self._base_energy = context.record["energies"][self.base]
        with context.stage(self.name) as stage:
            shares = self._resume()
            stage["resumed"] = any(np.isfinite(share).any() for share in shares)
            mine = self._share(part)
            todo = [
                np.flatnonzero(m & np.isnan(s[:, 0])) for m, s in zip(mine, shares, strict=True)
            ]
            if any(map(len, todo)):
                self._compute(state, shares, todo, stage, part)
        if not part:
            parts: dict[str, float] = {}
            for lefts, share in zip(self.correction.blocks.values(), shares, strict=True):
                for name, value in zip(lefts, share.sum(axis=0), strict=True):
                    parts[name] = parts.get(name, 0.0) + value
            for level, names in self.correction.energies.items():
                context.energy(
                    level, self._base_energy + sum(parts.get(name, 0.0) for name in names)
                )

    def _compute(
        self,
        state: State,
        shares: list[Array],
        todo: list[np.ndarray],
        stage: dict[str, float],
        part: tuple[int, int] | None,
    ) -> None:
        context, edge = self.context, self._tilings[0].edge
        key = f"{self.name}.edge{edge}" + ("" if part is None else ".part{}of{}".format(*part))
        arrays = {"edge": edge, "base": self._base_energy} | {
            repr(t.right): s for t, s in zip(self.sums, shares, strict=True)
        }
        tensors = state.tensors | self._triples(state.tensors)
        for symbol in self.correction.divided:
            tensors[symbol].layout.divide(
                tensors[symbol].data, denominators(symbol, state.orbital_energies)
            )
        tensors |= self._setup(tensors)
        self.engine.release()
        stores = self._fragments()
        for store in stores:
            store.transpose(tensors[store.symbol])
        world, checkpoint, rotas = self._world, context.checkpoint, self._rotas(todo, stores)
        own_key = key if world.size == 1 else f"{key}.rank{world.rank}"
        done, total = 0.0, sum(float(r.tiling.multiply_adds[r.own].sum()) for r in rotas)
        try:
            for rota, share in zip(rotas, shares, strict=True):
                for number, values in rota.run(tensors, state.orbital_energies, self._workers):
                    if not np.isfinite(values).all():
                        raise InputError(
                            f"{self.name} is undefined: occupied and virtual levels are "
                            "degenerate. Choose another reference.type or reference.occupation."
                        )
                    share[number] = values
                    done += float(rota.tiling.multiply_adds[number])
                    if checkpoint.due():
                        checkpoint.save(own_key, arrays)
                    context.monitor.progress(self.name, done, total)
        finally:
            stage["multiply_adds"] = self._preparation + done
            checkpoint.save(own_key, arrays)
        for share, numbers in zip(shares, todo, strict=True):
            everyone = np.nan_to_num(share[numbers])
            world.wait(world.start_sum(everyone))
            share[numbers] = everyone
        stage["multiply_adds"] = self._preparation + float(world.sum(done))
        if world.rank == 0:
            ranks = [name for name in checkpoint.keys() if name.startswith(f"{key}.rank")]  # noqa: SIM118
            for name in ranks if ranks and checkpoint.save(key, arrays) else ():
                checkpoint.discard(name)

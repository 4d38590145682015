"""A stage that adds a perturbative correction: its choice of tiles, its tasks and their record."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from hocc.core.context import Context
from hocc.core.costs import StageCost
from hocc.core.engine import Engine
from hocc.core.equations import Symbol, inputs, needed_for, symbols_of, written
from hocc.core.errors import InputError
from hocc.core.spaces import Array
from hocc.core.tiling import UNSTORED_RANK, TiledSum, Tiling
from hocc.methods.cc.model import Correction, denominators, rank_of
from hocc.methods.cc.state import State, leading_term

_WINDOW = (
    1.5e6  # elements: long enough runs for GEMM and gather, without leaving the cache far behind
)
_MOVE = 24  # multiply-adds in the time that moving one element takes


class Perturbative:
    """Adds `correction` to the energy of the stage `base`."""

    def __init__(
        self, name: str, base: str, correction: Correction, engine: Engine, context: Context
    ) -> None:
        self.name, self.base, self.correction, self.engine, self.context = (
            name,
            base,
            correction,
            engine,
            context,
        )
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

    def _edges(self) -> Iterator[list[int]]:
        """Tile edges that compete on cost (0 is IJK), from the fastest to the leanest."""
        tuning, spaces = self.context.tuning, self.engine.spaces
        o, v, irreps = (
            max(len(spaces["o"]), 1),
            max(len(spaces["v"]), 1),
            len(set(spaces["v"])) or 1,
        )
        best = min(
            v,
            max(
                4,
                round(
                    (_WINDOW * irreps) ** (1 / self.rank)
                    / o
                    * (1 if self.correction.spin_free else 1.5)
                ),
            ),
        )
        if self.rank < 4:
            yield from (
                [edge]
                for edge in sorted({best, *(-(-best // 2**n) for n in range(8))}, reverse=True)
            )
        elif tuning.q_algorithm == "ijk":
            yield [0]
        elif tuning.virtual_block_size:
            yield [min(v, tuning.virtual_block_size)]
        else:
            yield [best, 0] if tuning.q_algorithm == "auto" and v > 12 * o else [best]
            yield from (
                [edge]
                for edge in sorted({best * n // 6 for n in range(6)} - {0} | {1}, reverse=True)
            )

    def _tile(self, edge: int) -> list[Tiling]:
        return [Tiling(self.engine, total, edge) for total in self.sums]

    def _fit(self, tilings: Sequence[Tiling], room: int) -> tuple[int, int, int]:
        """How many tasks run at once, and their intermediates and buffers."""
        intermediates, buffers = map(
            max, zip(*(tiling.task_bytes for tiling in tilings), strict=True)
        )
        threads = self.engine.threads
        enough = max(len(tiling.tasks) for tiling in tilings) >= 4 * threads
        apart = (
            enough
            and self.context.tuning.storage == "compact"
            and threads * (intermediates + buffers) <= room
        )
        return (
            (threads, threads * intermediates, threads * buffers)
            if apart
            else (1, intermediates, threads * buffers)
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
            if intermediates + buffers <= room:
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
        """For each tiling that has a checkpoint, the shares of its tasks; NaN where none is done."""
        found: dict[int, list[Array]] = {}
        checkpoint = self.context.checkpoint
        for key in checkpoint.keys():  # noqa: SIM118
            if re.fullmatch(re.escape(self.name) + r"\.edge\d+(\.part\d+of\d+)?", key) and (
                arrays := checkpoint.load(key)
            ):
                # Shares from amplitudes that have since been converged further are not mixed in.
                if float(arrays["base"]) == self._base_energy:
                    shares = [arrays[repr(total.right)] for total in self.sums]
                    known = found.setdefault(int(arrays["edge"]), shares)
                    known[:] = map(np.fmax, known, shares)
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
            workers, *sizes = self._fit(tilings, self._room)
            if done[edge] == 1 or tilings is self._tilings or sum(sizes) <= self._room:
                self._tilings, self._workers = tilings, workers
                return stored[edge]
            self.context.monitor.warn(
                f"The finished {self.name} tasks used tiles that do not fit in resources.memory; they are kept, but not used."
            )
        return [np.full((len(t.tasks), len(t.total.lefts)), np.nan) for t in self._tilings]

    def _share(self, part: tuple[int, int] | None) -> list[np.ndarray]:
        """For each tiling, which tasks belong to share K of N. Shares are equal in cost."""
        number, count = part or (1, 1)
        middles = [
            (np.cumsum(t.multiply_adds + 1) - 0.5) / max(1, (t.multiply_adds + 1).sum())
            for t in self._tilings
        ]
        return [(middle * count).astype(int) == number - 1 for middle in middles]

    def run(self, state: State) -> None:
        context, part = self.context, self.context.part if self.rank == 4 else None
        if self.base not in state.converged:
            return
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
        total = sum(
            float(t.multiply_adds[numbers].sum())
            for t, numbers in zip(self._tilings, todo, strict=True)
        )
        tensors = state.tensors | self._triples(state.tensors)
        for symbol in self.correction.divided:
            tensors[symbol].layout.divide(
                tensors[symbol].data, denominators(symbol, state.orbital_energies)
            )
        tensors |= self._setup(tensors)
        self.engine.release()
        stage["multiply_adds"] = done = self._preparation
        try:
            for tiling, share, numbers in zip(self._tilings, shares, todo, strict=True):
                for number, values in tiling.run(
                    numbers.tolist(), tensors, state.orbital_energies, self._workers
                ):
                    if not np.isfinite(values).all():
                        raise InputError(
                            f"{self.name} is undefined: occupied and virtual levels are degenerate. Choose another reference.type or reference.occupation."
                        )
                    share[number] = values
                    stage["multiply_adds"] += float(tiling.multiply_adds[number])
                    if context.checkpoint.due():
                        context.checkpoint.save(key, arrays)
                    context.monitor.progress(self.name, stage["multiply_adds"] - done, total)
        finally:
            context.checkpoint.save(key, arrays)

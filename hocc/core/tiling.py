"""Sums <left | right / denominator> over tensors that are too large to store.

The virtual axes (the ABC algorithm) or the occupied ones (IJK) are cut into tiles. A task is one
sorted tuple of tiles. It makes that window of each tensor and adds up its share, so tasks are
independent. Tasks whose tiles repeat in the same pattern run the same program.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from itertools import chain, combinations_with_replacement, groupby, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hocc.core.engine import Engine, Plan, Tensor, Tensors
from hocc.core.equations import Program, Ref, Symbol, Term, inputs, needed_for, symbols_of
from hocc.core.spaces import IRREPS, OCCUPIED_TILES, VIRTUAL_TILES, Array, Integers, Space
from hocc.core.spinfree import metric_program
from hocc.core.steps import Half, reduce_term, storage_halves
from hocc.core.tables import Scope
from hocc.core.threads import executor, serial_blas
from hocc.core.tuples import PRODUCTS, count_orbits, tuples
from hocc.core.windows import Windows

UNSTORED_RANK = 6
"""Tensors that the program writes are made in windows if they have this many axes."""

_WORTH_SINGLE = 3e8  # multiply-adds; with fewer terms, rounding errors would average out less
_PLANS = 16  # kinds of task whose plans are kept
_PLAN_BYTES = 3 << 18  # of the Python objects of one
_TABLE_BYTES = 1 << 23  # of index tables that pile up, beyond those of a few tasks


class TiledSum(NamedTuple):
    """`program` writes `right` and `lefts`, which have occupied and then virtual axes."""

    program: Program
    right: Symbol
    lefts: tuple[Symbol, ...]
    spin_free: bool


class Tile(NamedTuple):
    letter: str
    members: Integers
    start: int
    """Of the members, among those of their space in order of irrep."""
    space: Space


class Pattern(NamedTuple):
    """What the tasks with one pattern of equal tiles do."""

    build: Program
    sources: dict[Symbol, Symbol]
    lefts: list[Symbol]
    quotient: Symbol
    spin_sum: Program
    """From the quotient to `summed`; empty for spin orbitals."""
    summed: Symbol


@cache
def pattern(total: TiledSum, letters: str) -> Pattern:
    """The programs for the window of `total` on the spaces `letters`."""
    right, program = total.right, total.program
    if right in total.lefts:
        indices = tuple(f"{letter}{axis}" for axis, letter in enumerate(right.spaces))
        right = right._replace(name="copy")
        copy, original = (((Fraction(1), Ref(s, indices)),) for s in (right, total.right))
        program += (Term(copy, Fraction(1), (original,)),)
    terms: dict[Symbol, list[Term]] = {symbol: [] for symbol in (right, *total.lefts)}
    for term in needed_for(program, list(terms)):
        for symbol in symbols_of(term.result):
            if len(symbol.spaces) >= UNSTORED_RANK:
                own = tuple(member for member in term.result if member[1].symbol == symbol)
                terms.setdefault(symbol, []).append(term._replace(result=own))
    windows = Windows(terms)
    *lefts, quotient = (windows.need(symbol, letters) for symbol in (*total.lefts, right))
    if not total.spin_free:
        return Pattern(windows.program, windows.sources, lefts, quotient, (), quotient)
    summed = quotient._replace(name="summed")
    spin_sum = metric_program(quotient, summed, len(letters) // 2 if letters[0].isdigit() else 0)
    return Pattern(windows.program, windows.sources, lefts, quotient, tuple(spin_sum), summed)


class Tiling:
    """The tasks of a sum. `edge` is the size of a virtual tile, or 0 for the IJK algorithm.

    With `mixed`, a large sum makes its windows in single precision, and adds them up in double.
    """

    def __init__(self, engine: Engine, total: TiledSum, edge: int, mixed: bool = False) -> None:
        self.engine, self.total, self.edge = engine, total, edge
        spaces, rank = total.right.spaces, len(total.right.spaces) // 2
        self._names = VIRTUAL_TILES if edge else OCCUPIED_TILES
        self._around = (spaces[:rank], "") if edge else ("", spaces[rank:])
        self.tiles: list[Tile] = []
        tasks = np.zeros((1, 0), dtype=np.int32)
        for letter, axes in groupby(spaces[rank:] if edge else spaces[:rank]):
            first, width = len(self.tiles), len(list(axes))
            self.tiles += _cut(letter, engine.spaces[letter], edge or 1)
            chosen = chain.from_iterable(
                combinations_with_replacement(range(first, len(self.tiles)), width)
            )
            more = np.fromiter(chosen, dtype=np.int32).reshape(-1, width)
            tasks = np.hstack([np.repeat(tasks, len(more), axis=0), np.tile(more, (len(tasks), 1))])
        costs = self._count(tasks)
        self.tasks, (self.multiply_adds, self.moved_elements, self._sizes) = (
            tasks[costs[2] > 0],
            costs[:, costs[2] > 0],
        )
        self.single = mixed and bool(self.multiply_adds.sum() > _WORTH_SINGLE)
        self._type = np.dtype(np.float32 if self.single else np.float64)
        self._plans = lru_cache(maxsize=_PLANS)(self._plan)
        self._local = threading.local()

    def _count(self, tasks: NDArray[np.int32]) -> Array:
        """For each task: multiply-adds, elements moved, and the size of its window."""
        kinds = {tile.space: number for number, tile in enumerate(self.tiles)}
        alike = np.array([kinds[tile.space] for tile in self.tiles], dtype=np.int64)
        populations = np.array(
            [np.bincount(t.space, minlength=IRREPS) for t in self.tiles]
        ).reshape(-1, IRREPS)
        powers = np.arange(tasks.shape[1])
        codes = (np.diff(tasks) > 0) @ 2 ** powers[:-1]
        costs = np.zeros((3, len(tasks)))
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            letters = self._letters(tasks[rows[0]])
            work = pattern(self.total, letters.join(self._around))
            if (
                not self.edge
                and self.total.right.group.pauli
                and max(map(letters.count, letters)) > 2
            ):
                continue
            _, examples, kind = np.unique(alike[tasks[rows]] @ len(alike) ** powers, True, True)
            tiles = dict(zip(letters, populations[tasks[rows[examples]].T], strict=True))
            costs[:, rows] = np.array(_costs(work, self.engine, tiles))[:, kind]
        return costs

    def _letters(self, task: Sequence[int]) -> str:
        distinct = sorted(set(task))
        return "".join(self._names[distinct.index(tile)] for tile in task)

    def locate(self, number: int) -> tuple[Pattern, dict[str, Tile]]:
        """A task's programs, and the tile that each of their tile letters stands for."""
        task = self.tasks[number].tolist()
        letters = self._letters(task)
        tiles = {letter: self.tiles[tile] for letter, tile in zip(letters, task, strict=True)}
        return pattern(self.total, letters.join(self._around)), tiles

    def _plan(
        self, letters: str, spaces: tuple[tuple[str, Space], ...], threads: int
    ) -> tuple[Engine, Plan, Plan]:
        work, engine = (
            pattern(self.total, letters),
            self.engine.on(self.engine.spaces | dict(spaces), threads),
        )
        return (
            engine,
            engine.plan(work.build, [*work.lefts, work.quotient]),
            engine.plan(work.spin_sum, [work.summed]),
        )

    def plans(self, number: int, threads: int) -> tuple[Engine, Plan, Plan]:
        """The engine of a task, its plan for the windows, and its plan for the spin sum."""
        work, tiles = self.locate(number)
        return self._plans(
            work.quotient.spaces, tuple((x, tile.space) for x, tile in tiles.items()), threads
        )

    @cached_property
    def task_bytes(self) -> tuple[int, int]:
        """The intermediates and the buffers of the largest task, on one thread."""
        if not len(self.tasks):
            return 0, 0
        number = int(np.argmax(self._sizes))
        work, (engine, build, spin_sum) = self.locate(number)[0], self.plans(number, 1)
        window = engine.layout(work.quotient).size
        sources = sum(8 * engine.layout(s).size for s, whole in work.sources.items() if s != whole)
        arena = max(p.intermediate_bytes - 8 * window * len(p.outputs) for p in (build, spin_sum))
        room = arena + self._type.itemsize * window * len(build.outputs)
        buffers = max(build.buffer_bytes, spin_sum.buffer_bytes)
        kept = min(len(self.tasks), _PLANS) * _PLAN_BYTES + min(
            len(self.tasks) * buffers, _TABLE_BYTES
        )
        return room + 2 * sources, buffers + kept

    def cut(self, number: int, tensors: Tensors, threads: int) -> dict[Symbol, Tensor]:
        """The inputs of a task. Those of this thread's last task are reused."""
        (work, tiles), engine = self.locate(number), self.plans(number, threads)[0]
        known, kept, windows = getattr(self._local, "windows", {}), {}, {}
        for window, whole in work.sources.items():
            starts = [tiles[x].start if x in tiles else 0 for x in window.spaces]
            key = whole, tuple(starts), tuple(x in tiles for x in window.spaces)
            if window == whole:
                kept[key] = tensors[whole].data
            else:
                kept[key] = (
                    known[key]
                    if key in known
                    else engine.window(tensors[whole], window, starts).data
                )
            windows[window] = Tensor(window, engine.layout(window), kept[key])
        self._local.windows = kept
        return windows

    def evaluate(
        self, number: int, windows: Tensors, energies: Mapping[str, Array], threads: int
    ) -> list[float]:
        """A task's share of the sum for each left tensor."""
        (work, tiles), (engine, build, spin_sum) = self.locate(number), self.plans(number, threads)
        layout, symbols = engine.layout(work.quotient), [*work.lefts, work.quotient]
        if getattr(self._local, "room", np.empty((0, 0))).shape[1] < layout.size:
            self._local.room = np.empty(
                (len(symbols), max(layout.size, int(self._sizes.max()))), self._type
            )
        out = {
            s: Tensor(s, layout, row[: layout.size])
            for s, row in zip(symbols, self._local.room, strict=True)
        }
        quotient = build(windows, out, self.single)[work.quotient]
        values = [
            energies[tiles[x].letter][tiles[x].members] if x in tiles else energies[x]
            for x in work.quotient.spaces
        ]
        rank = len(values) // 2
        layout.divide(
            quotient.data, [*values[:rank], *(-value for value in values[rank:])], 0.0, threads
        )
        if work.spin_sum:
            spin_sum({work.quotient: quotient}, {work.summed: quotient}, self.single)
        return [
            layout.dot(out[left].data, quotient.data, threads) / len(left.group)
            for left in work.lefts
        ]

    def run(
        self, numbers: Sequence[int], tensors: Tensors, energies: Mapping[str, Array], workers: int
    ) -> Iterator[tuple[int, list[float]]]:
        """The shares of these tasks as they finish, `workers` at a time."""
        threads = self.engine.threads if workers == 1 else 1

        for symbol in inputs(self.total.program):  # these tables serve every task
            self.engine.layout(symbol)
        tables, budget = Scope(), workers * self.task_bytes[1] * 2 // 3

        def task(number: int) -> tuple[int, list[float]]:
            if tables.bytes > budget:
                self._plans.cache_clear()
                tables.forget()
            return number, self.evaluate(
                number, self.cut(number, tensors, threads), energies, threads
            )

        waiting = iter(numbers)
        running: set[Future[tuple[int, list[float]]]] = set()
        with serial_blas():
            try:
                if workers == 1:
                    yield from map(task, waiting)
                while running := running | {
                    executor(workers).submit(task, n)
                    for n in islice(waiting, 2 * workers - len(running))
                }:
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            finally:
                wait([future for future in running if not future.cancel()])
                self._local = threading.local()
                self._plans.cache_clear()
                tables.forget()
                self.engine.release()


def _cut(letter: str, space: Space, edge: int) -> list[Tile]:
    """Tiles of nearly equal size, at most `edge`."""
    order = np.argsort(np.array(space, dtype=int), kind="stable")
    tiles, start = [], 0
    for members in np.array_split(order, -(-len(space) // edge)) if space else ():
        tiles.append(Tile(letter, members, start, tuple(space[n] for n in members)))
        start += len(members)
    return tiles


def _costs(work: Pattern, engine: Engine, tiles: Mapping[str, Integers]) -> list[Array]:
    """What `packed.Step` counts, for many choices of tiles at once."""
    zeros = np.zeros(len(next(iter(tiles.values()))))

    @cache
    def counts(half: Half) -> Integers:
        if not tiles.keys() & set(half.letters):
            return tuples(
                tuple(engine.spaces[x] for x in half.letters), half.group, half.excluded, False
            ).counts
        whole = {
            x: np.bincount(np.array(engine.spaces[x], int), minlength=IRREPS)
            for x in half.letters
            if x not in tiles
        }
        return count_orbits(half.group, [(whole | dict(tiles))[x] for x in half.letters])

    @cache
    def extents(outer: Half, inner: Half) -> Array:
        return np.asarray(
            (counts(inner)[..., PRODUCTS] * counts(outer)[..., None, :]).sum(axis=-1), dtype=float
        )

    multiply_adds, moved = zeros, zeros
    for product in filter(None, map(reduce_term, work.build + work.spin_sum)):
        m, n, k = (
            extents(*(half._replace(indices=()) for half in side)) for side in product.compounds
        )
        multiply_adds = multiply_adds + (m * n * k).sum(axis=-1)
        for area, operand in zip(
            (m * k * (n > 0), k * n * (m > 0), m * n * (k > 0)), product.operands, strict=True
        ):
            moved = moved + len(operand) * area.sum(axis=-1)
    outer, inner = storage_halves(work.quotient)
    return [multiply_adds, moved, zeros + (counts(outer) * counts(inner)).sum(axis=-1)]

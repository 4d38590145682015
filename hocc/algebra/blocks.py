"""Splitting index ranges by colour: core and valence here, alpha and beta in `spin`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import chain, combinations_with_replacement, product
from math import comb, prod
from typing import NamedTuple

from hocc.algebra.canonical import Graph, accumulate, bundles_of, monomials, shape_of, term_of
from hocc.core.equations import Index, Program, Symbol, Term, symbols_of, written
from hocc.core.symmetry import Group, Permutation, permute


class Place(NamedTuple):
    """Where the elements with some colours are stored."""

    symbol: Symbol
    permutation: Permutation
    sign: int
    weight: int
    """How many colourings share this block."""


def place(
    symbol: Symbol,
    images: Sequence[tuple[str, int]],
    label: Callable[[str], tuple[str, str]],
) -> Place | None:
    """The block for colourings that are equal up to the given signs; None if it vanishes.

    `label` gives the name and the spaces of the block that has the least colours.
    """
    orbit = [
        ("".join(permute(colours, p)), p, s * sign)
        for colours, sign in images
        for p, s in symbol.group
    ]
    least, permutation, sign = min(orbit)
    undo = sorted(range(len(permutation)), key=permutation.__getitem__)
    group = Group((permute(undo, p), s * sign) for colours, p, s in orbit if colours == least)
    if len({p for p, _ in group}) < len(group):
        return None
    weight = len({colours for colours, _, _ in orbit})
    return Place(Symbol(*label(least), group), permutation, sign, weight)


Locate = Callable[[Symbol, str], Place | None]


def _colourings(
    graph: Graph, palette: Callable[[str], str], locate: Locate
) -> Iterator[tuple[dict[Index, str], int]]:
    """The colourings on which no operand vanishes; equivalent lines are coloured once."""
    pending = list(bundles_of(graph).values())
    partial: list[tuple[dict[Index, str], int]] = [({}, 1)]
    for shape, indices in graph[1:]:
        own = [bundle for bundle in pending if bundle[0] in indices]
        pending = [bundle for bundle in pending if bundle[0] not in indices]
        ways = [combinations_with_replacement(palette(b[0][0]), len(b)) for b in own]
        extensions = [
            (
                dict(zip(chain(*own), chain(*choice), strict=True)),
                prod(comb(len(colours), colours.count(colours[0])) for colours in choice),
            )
            for choice in product(*ways)
        ]
        partial = [
            (colours, count * more)
            for known, count in partial
            for extension, more in extensions
            for colours in [known | extension]
            if locate(shape.label, "".join([colours[index] for index in indices]))
        ]
    return iter(partial)


def refine(term: Term, palette: Callable[[str], str], source: Locate, target: Locate) -> list[Term]:
    """`term` over blocks, with equivalent colourings merged.

    `palette` gives the one or two colours of a space. `source` locates the blocks of the operands
    and `target` those of the result.
    """
    total: dict[Graph, Fraction] = {}
    for graph, factor in monomials(term):
        for colours, count in _colourings(graph, palette, source):
            nodes, share = [], 1
            for number, (shape, indices) in enumerate(graph):
                locate = source if number else target
                found = locate(shape.label, "".join([colours[index] for index in indices]))
                if found is None:
                    break
                moved = zip(found.symbol.spaces, permute(indices, found.permutation), strict=True)
                nodes.append((shape_of(found.symbol), tuple([a + b for a, b in moved])))
                count *= found.sign
                share *= 1 if number else found.weight
            else:
                accumulate(total, tuple(nodes), factor * Fraction(count, share))
    return [term_of(*item) for item in total.items()]


@cache
def _core_block(symbol: Symbol, spaces: str) -> Place | None:
    return place(symbol, [(spaces, 1)], lambda least: (symbol.name, least))


def split_core(program: Sequence[Term], exists: Callable[[Symbol], bool]) -> Program:
    """`program` with the occupied space o split into core c and valence o.

    Blocks of inputs and results that `exists` rejects are zero.
    """
    made, filled = set(written(program)), set[Symbol]()

    def target(symbol: Symbol, spaces: str) -> Place | None:
        found = _core_block(symbol, spaces)
        return found if found and exists(found.symbol) else None

    def source(symbol: Symbol, spaces: str) -> Place | None:
        found = target(symbol, spaces)
        return found if found and (symbol not in made or found.symbol in filled) else None

    terms: list[Term] = []
    for term in program:
        blocks = refine(term, lambda space: "co" if space == "o" else space, source, target)
        filled.update(symbols_of(*(block.result for block in blocks)))
        terms += blocks
    return tuple(terms)

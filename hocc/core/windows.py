"""Rewriting a program so that it makes one window of its large tensors.

In a window, some axes run over a tile of their space. A tile is a space of its own, so the
rewritten program is an ordinary one, and axes in the same tile keep their symmetry.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise

from hocc.core.chains import chains_of, parity_of
from hocc.core.equations import Index, Operand, Program, Ref, Symbol, Term, indexed, indices_of
from hocc.core.symmetry import permute


class Windows:
    """The terms for some windows. `terms` has, for each tensor that is never stored, its own."""

    def __init__(self, terms: Mapping[Symbol, Sequence[Term]]) -> None:
        self._terms = terms
        self._made: set[Symbol] = set()
        self.program: Program = ()
        self.sources: dict[Symbol, Symbol] = {}
        """For each window that the program reads, the stored tensor that it is cut from."""

    def need(self, whole: Symbol, letters: str) -> Symbol:
        """The window of `whole` on these spaces, with whatever it takes to make it."""
        indices = [f"{letter}{axis}" for axis, letter in enumerate(letters)]
        window = indexed(whole.name, whole.group, indices)[0][1].symbol
        if whole not in self._terms:
            self.sources[window] = whole
        elif window not in self._made:
            self._made.add(window)
            images = sorted({permute(window.spaces, p) for p, _ in whole.group})
            share = Fraction(len(window.group), len(whole.group))
            terms = [
                part for term in self._terms[whole] for part in self._parts(term, images, share)
            ]
            self.program += tuple(terms)
        return window

    def _parts(
        self, term: Term, images: Sequence[Sequence[str]], share: Fraction
    ) -> Iterator[Term]:
        """`term` for each distinct way to deal the tiles to the indices of its result."""
        for coefficient, ref in term.result:
            result = ((coefficient, ref),)
            chains = [
                chain.columns
                for operand in term.operands
                for chain in chains_of(
                    operand, [i for i in indices_of(operand) if i in ref.indices]
                )
                if all(parity_of(result, *pair) == chain.sign for pair in pairwise(chain.columns))
            ]
            deals: Counter[tuple[str, ...]] = Counter()
            for image in images:
                deal = dict(zip(ref.indices, image, strict=True))
                for columns in chains:
                    hands = sorted([deal[index] for index in column] for column in columns)
                    for column, hand in zip(columns, hands, strict=True):
                        deal.update(zip(column, hand, strict=True))
                deals[tuple(deal.values())] += 1
            for letters, count in deals.items():
                names = {
                    index: letter + index
                    for index, letter in zip(ref.indices, letters, strict=True)
                }
                operands = tuple(self._window(operand, names) for operand in term.operands)
                yield Term(self._window(result, names), term.factor * share * count, operands)

    def _window(self, operand: Operand, names: Mapping[Index, Index]) -> Operand:
        members: list[tuple[Fraction, Ref]] = []
        for coefficient, (whole, indices) in operand:
            ((sign, ref),) = indexed(whole.name, whole.group, [names.get(i, i) for i in indices])
            self.need(whole, ref.symbol.spaces)
            members.append((sign * coefficient, ref))
        return tuple(members)

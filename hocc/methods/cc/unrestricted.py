"""Coupled cluster on UHF and ROHF references: generated in spin orbitals, run in spin blocks.

The Fock matrix need not be diagonal. The singles are not folded into the integrals beforehand:
factorisation finds the dressed intermediates, and with them avoids a second v^4 array in CCSD.
"""

from __future__ import annotations

from functools import cache

from hocc.algebra.factorize import factorize
from hocc.algebra.operators import Operator, excitation, one_body, project, similarity, two_body
from hocc.core.equations import Program

Ranks = tuple[int, ...]

_SIZES = {"o": 8, "v": 40}
_LARGEST_INTERMEDIATE = {2: "oovv", 3: "vvvv", 4: "oovvvv"}


def _cluster(*ranks: int, name: str = "t") -> Operator:
    return sum((excitation(f"{name}{n}", n, n) for n in ranks), Operator())


@cache
def diagrams(ranks: Ranks) -> Program:
    """The energy and the residuals <n| exp(-T) H exp(T) |0>, one term for each diagram."""
    transformed = similarity(
        one_body() + two_body(),
        _cluster(*ranks),
        4,
        lambda _, lines: lines.created - lines.annihilated <= 2 * max(ranks),
    )
    return tuple(
        t for n in (0, *ranks) for t in project(transformed, f"r{n}" if n else "energy", n, n)
    )


@cache
def factorized(ranks: Ranks) -> Program:
    return factorize(diagrams(ranks), _SIZES, limit=_LARGEST_INTERMEDIATE[max(ranks)])

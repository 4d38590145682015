"""Where PySCF's basis library and the Basis Set Exchange's disagree, and which of them is damaged.

The slow test in tests/test_basis_library.py compares the two, and fails on any difference that is
not listed here. The list is that of PySCF 2.15 and the Exchange's 0.12.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from pyscf.data.elements import ELEMENTS


class Difference(NamedTuple):
    names: str  # a pattern for squeezed names
    elements: str  # symbols, and ranges such as Sc-Kr
    damaged: str | None  # the library at fault, or None for two sound versions
    detail: str


_OTHER_EXPONENTS = "the Basis Set Exchange has a version with other exponents"
_UNNORMALISED = "wrong coefficients leave a contraction unnormalised"

DIFFERENCES = (
    Difference("sto3g", "Co", "pyscf", "the scale factors are out of line with those of Fe and Ni"),
    Difference("sto3g", "Y-Cd", "pyscf", _UNNORMALISED),
    Difference("sto6g", "Mg", "pyscf", "the core exponents are far too small"),
    Difference("sto6g", "Sc-Kr", "pyscf", _UNNORMALISED),
    Difference("321g", "Cu", "pyscf", "the outer exponent is 0.00075, for 0.0405"),
    Difference(r"631\+\+g.*", "He", "pyscf", "the diffuse function is missing"),
    Difference(r"631g\(2df,p\)", "H He", "exchange", "there are two p shells, for one"),
    Difference("pobtzvp(rev2)?", "S", "exchange", "the d shell is missing"),
    Difference("ccpwcv5zdk", "Fe", "exchange", "one of the two i shells is missing"),
    Difference("ccpv[dtq5]z|augccpv[dtq]z", "Li Be Na Mg", None, _OTHER_EXPONENTS),
    Difference(
        r"631g(\*{0,2}|s{1,2}|\(d(,.*)?\))",
        "K Ca",
        None,
        "the Basis Set Exchange's has two more d shells",
    ),
    Difference("ano(rcc)?", "Yb Pb Fr Ra Th Pu", None, "the Basis Set Exchange has other shells"),
    Difference("dyall(ae|cv)3z", "Cr-Zn", None, "the Basis Set Exchange's has one f shell fewer"),
    Difference(
        "tzp(dkh)?", "Ca", None, "the Basis Set Exchange's Jorge set has two d shells fewer"
    ),
)


def difference_in(name: str, element: str) -> Difference | None:
    """How the libraries differ for a squeezed name and an element, if they do."""
    for difference in DIFFERENCES:
        if re.fullmatch(difference.names, name) and _is_among(element, difference.elements):
            return difference
    return None


def _is_among(element: str, listed: str) -> bool:
    for span in listed.split():
        first, _, last = span.partition("-")
        if ELEMENTS.index(first) <= ELEMENTS.index(element) <= ELEMENTS.index(last or first):
            return True
    return False

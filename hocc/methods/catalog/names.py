"""From a name as a user writes it to its row."""

from __future__ import annotations

import re
from difflib import get_close_matches

from hocc.core.errors import InputError
from hocc.methods.catalog.row import Method
from hocc.methods.catalog.table import METHODS


def _spellings() -> dict[str, tuple[Method, str | None]]:
    """Each accepted spelling, in lower case: the method, and the reference that it implies."""
    spellings: dict[str, tuple[Method, str | None]] = {}
    for name, method in METHODS.items():
        spellings[name.lower()] = method, None
        if method.takes_prefix:
            for prefix in ("R", "U", "RO"):
                if prefix + name not in METHODS:  # UCC3 is unitary coupled cluster
                    spellings[(prefix + name).lower()] = method, prefix + "HF"
    for spelling in [spelling for spelling in spellings if "ccsdtq" in spelling]:
        spellings[spelling.replace("p", "5")] = spellings[spelling]  # as in CCSDTQ(5)
    spellings["scf"] = spellings["hartree-fock"] = spellings["hf"]
    spellings["rohf-mp2"] = spellings["romp2"]
    return spellings


_SPELLINGS = _spellings()
_SEXTUPLES = re.compile(r"(r|u|ro)?ccsdtq[p5][(\[]?[h6]")


def parse_method(name: str, key: str = "method.name") -> tuple[Method, str | None]:
    """The method that `name` spells in any case, and the reference set by a leading R, U or RO."""
    spelling = "".join(name.split()).lower().replace("λ", "lambda").replace(")lambda", ")_lambda")
    if spelling in _SPELLINGS:
        return _SPELLINGS[spelling]
    if _SEXTUPLES.match(spelling):
        raise InputError(
            f'method.name: "{name}" needs sextuple excitations, and hocc ends at quintuples. '
            'The highest level is "CCSDTQP".'
        )
    near = get_close_matches(spelling, [n.lower() for n in METHODS], n=3)
    near.sort(key=lambda other: len(other) != len(spelling))  # a wrong letter before a missing one
    hint = f' Did you mean "{_SPELLINGS[near[0]][0].name}"?' if near else ""
    raise InputError(
        f'{key}: there is no method "{name}".{hint} The methods are {", ".join(METHODS)}.'
    )


def find_method(name: str) -> Method:
    """The catalog's row for `name`."""
    return parse_method(name)[0]

"""What to do about a key that a table does not have."""

from __future__ import annotations

from collections.abc import Iterable

from hocc.job.input.tables import TABLES
from hocc.job.input.text import nearest, suggest

SHORT_FORMS = ("basis", "method")
"""The tables that may be given as their name alone."""

# What other programs call a key.
_FOREIGN = {
    "spin": "molecule.multiplicity (2S + 1)",
    "mult": "molecule.multiplicity",
    "atom": "molecule.geometry",
    "atoms": "molecule.geometry",
    "xyz": "molecule.file",
    "frozen": "method.frozen_core",
    "nroots": "method.singlets, method.triplets, method.doublets or method.states",
    "maxiter": "method.max_iterations",
    "max_cycle": "method.max_iterations",
    "conv_tol": "method.energy_tolerance",
    "irrep_nelec": "reference.occupation",
    "nproc": "resources.threads",
}


def advice(table: str, name: str, known: Iterable[str]) -> str:
    """For the key `name`, which is not one of those `known` in `table`."""
    known, place = list(known), "[[term]]" if table.startswith("term") else f"[{table}]"
    if place == "[[term]]" and name == "method":
        return "a term names its method with level; the job's own goes above the first table."
    if table == "basis" and name == "file":
        return "a basis file is given as basis.name, or for one element in basis.elements."
    if table and name in (*TABLES, "title", "scan"):
        if name in SHORT_FORMS or name == "title":
            return f"this top-level key has slipped under {place}; move it above the first table."
        return f"{name} is a table of its own; start it with [{name}]."
    homes = [f"[{other}]" for other, model in TABLES.items() if name in model.model_fields]
    if homes:
        return f"this key belongs under {' or '.join(homes)}."
    if name in _FOREIGN:
        return f"there is no such key; use {_FOREIGN[name]}."
    elsewhere = {k: other for other, model in TABLES.items() for k in model.model_fields}
    if hint := suggest(name, known):
        return f"there is no such key.{hint}"
    if near := nearest(name, elsewhere, 0.8):
        return f'there is no such key. Did you mean "{near}"? It belongs under [{elsewhere[near]}].'
    return f"there is no such key. {place if table else 'The top level'} takes {', '.join(known)}."

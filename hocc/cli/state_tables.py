"""Tables of excited, doubly ionized and doubly attached states."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import hypot
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

EV = 27.211386245988
DEBYE = 2.541746473

Record = Mapping[str, Any]


def render(record: Record) -> list[RenderableType]:
    """The tables for whatever the record holds of states, dipoles and moments."""
    states = record.get("states") or []
    parts: list[RenderableType] = []
    if states:
        parts.append(_energies(record["method"], states))
        if not all(state["converged"] for state in states):
            parts.append(Text("Energies marked ? have not converged.", style="bold red"))
    dipoles = [(str(n), s["dipole"]) for n, s in enumerate(states, 1) if "dipole" in s]
    if "dipole" in record and "UCC" in record["method"]:
        dipoles.insert(0, ("ground", record["dipole"]))
    if dipoles:
        table = _table("Dipole moments (a.u.)", "State", "x", "y", "z", "Total", "Total (D)")
        for name, dipole in dipoles:
            length = hypot(*dipole)
            table.add_row(name, *map(_number, (*dipole, length, length * DEBYE)))
        parts.append(table)
    if record.get("state_moments"):
        table = _table("State-to-state moments (a.u.)", "From", "To", "x", "y", "z", "f")
        for moment in record["state_moments"]:
            values = (*moment["transition_dipole"], moment["oscillator_strength"])
            table.add_row(str(moment["from"]), str(moment["to"]), *map(_number, values))
        parts.append(table)
    return parts


def _number(value: float, digits: int = 4) -> str:
    return f"{round(value, digits) + 0.0:.{digits}f}"  # never -0.0000


def _table(title: str, *headings: str) -> Table:
    table = Table(
        title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True
    )
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _energies(method: str, states: Sequence[Record]) -> Table:
    kinds = {"DIP": "double ionization", "DEA": "double attachment", "CVS": "core excitation"}
    columns: list[tuple[str, str, Callable[[Any], str]]] = [
        ("Spin", "spin", str),
        ("Irrep", "irrep", str),
        ("eV", "energy", lambda energy: _number(energy * EV)),
        ("Hartree", "energy", lambda energy: _number(energy, 8)),
        ("f", "oscillator_strength", _number),
        ("Doubles", "doubles_weight", lambda weight: _number(weight, 3)),
        ("Triples", "triples_weight", lambda weight: _number(weight, 3)),
    ]
    columns = [c for c in columns if any(state.get(c[1]) is not None for state in states)]
    title = f"{method} {kinds.get(method[:3], 'excitation')} energies"
    table = _table(title, "", *(heading for heading, _, _ in columns))
    table.add_column("Leading configurations", overflow="fold")
    for number, state in enumerate(states, 1):
        cells = [str(number)]
        for _, key, show in columns:
            mark = "?" if key == "energy" and not state["converged"] else ""
            cells.append("" if state.get(key) is None else show(state[key]) + mark)
        leading = [
            _configuration(c, state["spin"] is None) for c in state.get("configurations", [])
        ]
        style = None if state["converged"] else "red"
        table.add_row(*map(Text, cells), Text("\n".join(leading)), style=style)
    return table


def _configuration(configuration: Record, with_spin: bool) -> str:
    """Such as ``0.86  4 5 -> 6``: the weight, the holes and the particles."""

    def names(orbitals: Sequence[int]) -> list[str]:
        return [f"{abs(n)}{'ab'[n < 0] if with_spin else ''}" for n in orbitals]

    parts = [*names(configuration["holes"]), "->", *names(configuration["particles"])]
    return f"{configuration['weight']:.2f}  {' '.join(parts)}"

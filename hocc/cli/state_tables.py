"""Tables of excited, ionized and attached states."""

from __future__ import annotations

from collections.abc import Sequence
from math import hypot

from rich.console import RenderableType
from rich.table import Table

from hocc.cli.console import fixed, table, text
from hocc.core.runtime.record import ConfigurationRecord, Record, StateMomentRecord, StateRecord
from hocc.job.results.units import DEBYE, PER_HARTREE
from hocc.methods.catalog import METHODS, Method

EV = PER_HARTREE["eV"]
_CONFIGURATIONS = "Leading configurations"


def render(record: Record) -> list[RenderableType]:
    """The tables for whatever the record holds of states, dipoles and moments."""
    states = record.get("states", [])
    if not states:
        return []
    title = f"{record['method']} {METHODS[record['method']].states_kind} energies"
    items: list[RenderableType] = [text(title, "bold"), _energies(states)]
    if not all(state["converged"] for state in states):
        items.append(text("Energies marked ? have not converged.", "bold red"))
    for number, state in enumerate(states, 1):
        if imaginary := state.get("imaginary"):
            pair = f"{fixed(state['energy'] * EV, 4)} +- {abs(imaginary) * EV:.2g}i eV"
            items.append(text(f"* State {number} is one of the complex pair {pair}.", "yellow"))
    if METHODS[record["method"]].below and "levels" in states[0]:
        heading = text("Each state at every level, followed by overlap (eV)", "bold")
        items += ["", heading, _levels(states, METHODS[record["method"]])]
    dipoles = {"ground": record["dipole"]} if "dipole" in record else {}
    for number, state in enumerate(states, 1):
        if "dipole" in state:
            dipoles[str(number)] = state["dipole"]
    if any("dipole" in state for state in states):  # the ground state's alone has a line above
        items += ["", text("Dipole moments (a.u.)", "bold"), _dipoles(dipoles)]
    if moments := record.get("state_moments"):
        items += ["", text("State-to-state moments (a.u.)", "bold"), _moments(moments)]
    return items


def _energies(states: Sequence[StateRecord]) -> Table:
    rows = [_cells(state) for state in states]
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    made = table("", *headings, left=[_CONFIGURATIONS])
    for number, (state, row) in enumerate(zip(states, rows, strict=True), 1):
        cells = [text(row[heading]) for heading in headings]
        made.add_row(text(number), *cells, style=None if state["converged"] else "red")
    return made


def _levels(states: Sequence[StateRecord], method: Method) -> Table:
    names = [level.name for level in method.ladder]
    made = table("", "State", *names)
    for number, state in enumerate(states, 1):
        lower = [state["levels"].get(name) for name in names[:-1]]
        cells = ["-" if energy is None else fixed(energy * EV, 4) for energy in lower]
        label = f"{state['spin'] or ''} {state['irrep']}".strip()
        style = None if state["converged"] else "red"
        made.add_row(*map(text, (number, label, *cells, _cells(state)["eV"])), style=style)
    return made


def _cells(state: StateRecord) -> dict[str, str]:
    """A state's row by heading; what it lacks is empty."""

    def optional(value: float | None, digits: int) -> str:
        return "" if value is None else fixed(value, digits)

    doubt = "" if state["converged"] else "?"
    pair = "*" if state.get("imaginary") else ""
    unrestricted = state["spin"] is None
    leading = [_configuration(each, unrestricted) for each in state.get("configurations", [])]
    return {
        "Spin": state["spin"] or "",
        "Irrep": state["irrep"],
        "eV": fixed(state["energy"] * EV, 4) + pair + doubt,
        "Hartree": fixed(state["energy"], 8) + doubt,
        "f": optional(state.get("oscillator_strength"), 4),
        "Doubles": optional(state.get("doubles_weight"), 3),
        "Triples": optional(state.get("triples_weight"), 3),
        _CONFIGURATIONS: "\n".join(leading),
    }


def _configuration(configuration: ConfigurationRecord, with_spin: bool) -> str:
    """Such as ``0.86  4 5 -> 6``: the weight, the holes and the particles."""

    def name(orbital: int) -> str:
        if not with_spin:
            return str(abs(orbital))
        return f"{orbital}a" if orbital > 0 else f"{-orbital}b"

    words = [*map(name, configuration["holes"]), "->", *map(name, configuration["particles"])]
    return f"{configuration['weight']:.2f}  {' '.join(words)}"


def _dipoles(dipoles: dict[str, list[float]]) -> Table:
    made = table("State", "x", "y", "z", "Total", "Total (D)")
    for name, dipole in dipoles.items():
        length = hypot(*dipole)
        made.add_row(name, *(fixed(value, 4) for value in (*dipole, length, length * DEBYE)))
    return made


def _moments(moments: Sequence[StateMomentRecord]) -> Table:
    made = table("From", "To", "x", "y", "z", "f")
    for moment in moments:
        values = (*moment["transition_dipole"], moment["oscillator_strength"])
        made.add_row(str(moment["from"]), str(moment["to"]), *(fixed(value, 4) for value in values))
    return made

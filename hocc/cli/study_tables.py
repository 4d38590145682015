"""A study, or several results, as text: a row for each member."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, cast

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from hocc.cli import derivative_tables, tables, term_tables
from hocc.cli.console import fixed, paragraph, table, text
from hocc.core.runtime.record import MemberRecord, Record, SystemRecord
from hocc.job.results.collection import has_points, levels_of, rows_of, state_energies
from hocc.job.results.units import PER_HARTREE, size_text, time_text

_NAME_WIDTH = 40  # columns; a longer name loses its middle
_MOST_ESTIMATED = 40  # rows in the table of an estimate
_SYSTEM_COLUMNS = {
    "formula": "Formula",
    "charge": "Charge",
    "multiplicity": "Multiplicity",
    "state": "State",
    "point_group": "Group",
    "basis": "Basis",
    "relativity": "Relativity",
}


def render(record: Record, unit: str | None = None) -> list[RenderableType]:
    """The summary of a study. Terms and atomisation energies are in `unit`, or in the job's."""
    unit = unit or record.get("unit", "kJ/mol")
    items: list[RenderableType] = [paragraph(tables.name_of(record), "bold")]
    if has_points(record):
        items += render_rows(record["members"], unit)
    else:
        items += [paragraph(tables.system_text(record["system"]))]
        (row,) = rows_of({"": record})
        items += [*term_tables.render(row, unit), *term_tables.departures([row])]
        items += derivative_tables.render(row, unit)
    items += derivative_tables.curves(record.get("spectroscopic_constants", []))
    jobs = record.get("calculations", record["members"])
    unfinished = [job for job in jobs if job["status"] != "done"]
    jobs_are_rows = has_points(record) and "calculations" not in record
    if unfinished and not jobs_are_rows:
        items += ["", _statuses(unfinished)]
    items += ["", *tables.warning_lines(record.get("warnings", []))]
    return [*items, _verdict(record, jobs)]


def render_rows(rows: Sequence[MemberRecord], unit: str) -> list[RenderableType]:
    """What the rows share, what sets them apart, and their energies."""
    if not rows:
        return []
    items: list[RenderableType] = []
    shared = _shared([row["system"] for row in rows])
    if described := tables.system_text(shared):
        items.append(paragraph(described))
    differing = {
        heading: [str(row["system"].get(key, "")) for row in rows]
        for key, heading in _SYSTEM_COLUMNS.items()
        if key not in shared and any(row["system"].get(key) is not None for row in rows)
    }
    if differing:
        items += ["", by_member(rows, differing)]
    if levels := levels_of(rows):
        totals = {level: [row["energies"].get(level) for row in rows] for level in levels}
        items += ["", text("Total energies (hartree)", "bold"), _numbers(rows, totals, 1.0, 10)]
    else:
        items += ["", _statuses(rows)]
    for title, columns, scale, digits in term_tables.columns(rows, unit):
        items += ["", text(title, "bold"), _numbers(rows, columns, scale, digits)]
    states = [state_energies(row) for row in rows]
    if names := list(dict.fromkeys(name for own in states for name in own)):
        energies = {name: [own.get(name) for own in states] for name in names}
        title = "States (eV), counted within spin and irrep"
        items += ["", text(title, "bold"), _numbers(rows, energies, PER_HARTREE["eV"], 4)]
    items += term_tables.departures(rows)
    for row in rows:
        if own := derivative_tables.render(row, unit):
            items += ["", text(short_name(row["name"], 80), "bold underline"), *own]
    return items


def by_member(rows: Sequence[MemberRecord], columns: Mapping[str, Sequence[str]]) -> Table:
    """A table whose rows start with the members' names. An unfinished one is marked."""
    made = table("Member", *columns)
    for row, *cells in zip(rows, *columns.values(), strict=True):
        done = row["status"] == "done"
        name = short_name(row["name"]) + ("" if done else f" ({row['status'].upper()})")
        made.add_row(text(name), *map(text, cells), style=None if done else "yellow")
    return made


def short_name(name: str, width: int = _NAME_WIDTH) -> str:
    """A name on one line of at most `width` characters."""
    name = " ".join(name.split())
    if len(name) <= width:
        return name
    end = (width - 3) // 2
    return f"{name[: width - 3 - end]}...{name[-end:]}"


def _shared(systems: list[SystemRecord]) -> SystemRecord:
    """The fields that all have alike. A state that is not yet known contradicts none."""
    shared = {}
    for key in dict.fromkeys(key for system in systems for key in system):
        values = {system.get(key) for system in systems if key != "state" or key in system}
        if len(values) == 1:
            shared[key] = values.pop()
    if "ecp_electrons" not in shared and any("ecp_electrons" in system for system in systems):
        shared.pop("relativity", None)  # "non-relativistic" would not be true of all
    return cast(SystemRecord, shared)


def _numbers(
    rows: Sequence[MemberRecord],
    columns: Mapping[str, Sequence[float | None]],
    scale: float,
    digits: int,
) -> Table:
    cells = {
        heading: ["-" if value is None else fixed(scale * value, digits) for value in values]
        for heading, values in columns.items()
    }
    return by_member(rows, cells)


def _statuses(rows: Sequence[MemberRecord]) -> Table:
    made = table("Member", "Status", left=["Status"])
    for row in rows:
        made.add_row(text(short_name(row["name"], 60)), row["status"].upper(), style="yellow")
    return made


def _verdict(record: Record, jobs: Sequence[MemberRecord]) -> Text:
    if record["status"] == "done":
        took = time_text(record["seconds"])
        return paragraph(f"Converged: {len(jobs)} of {len(jobs)} members, in {took}.", "green")
    counts = Counter(job["status"] for job in jobs)
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    return paragraph(f"{tables.VERDICTS[record['status']]}  Members: {tally}.", "bold yellow")


def render_estimate(record: Mapping[str, Any]) -> list[RenderableType]:
    """The members that take longest, the total and the largest, and whether all fit."""
    members, resources = record["members"], record["resources"]
    ranked = sorted(members, key=lambda member: (member["fits"], -member["seconds"]))
    made = table("Member", "Method", "Time", "Memory", "", left=["Method", ""])
    for member in ranked[:_MOST_ESTIMATED]:
        remark = "done" if member["status"] == "done" else ""
        cells = member["method"], time_text(member["seconds"]), size_text(member["peak_memory"])
        name = short_name(member["name"], 36)
        made.add_row(text(name), *map(text, cells), remark if member["fits"] else "TOO LARGE")
    left_out = len(members) - _MOST_ESTIMATED
    machine = f"{resources['threads']} thread" + ("s" if resources["threads"] > 1 else "")
    if resources["ranks"] > 1:
        machine += f" on each of {resources['ranks']} ranks"
    total = f"about {time_text(record['seconds'])} with {machine}"
    if record["remaining_seconds"] < record["seconds"]:
        total += f", of which {time_text(record['remaining_seconds'])} remain"
    limit = f"{size_text(resources['memory'])} ({resources['memory_source']})"
    verdict = f"Every member fits in {limit}." if record["fits"] else f"It does NOT fit in {limit}."
    if record["min_ranks"] not in (None, 1):
        verdict += f" The fewest ranks that fit: {record['min_ranks']}."
    system = record["system"]
    if "formula" not in system:
        system = _shared([member["system"] for member in members])
    described = tables.system_text(system)
    return [
        paragraph(tables.name_of(record), "bold"),
        *([paragraph(described)] if described else []),
        *(text(f"Note: {note}") for note in record["notes"]),
        "",
        made,
        *([text(f"and {left_out} shorter ones")] if left_out > 0 else []),
        "",
        *tables.facts(
            {
                "Members": str(len(members)),
                "Time": total,
                "Peak memory": f"{size_text(record['peak_memory'])}, for {record['largest']}",
            }
        ),
        paragraph(verdict, "green" if record["fits"] else "bold red"),
    ]

"""Printing: users' text stays text, and no digit is cut off in a narrow terminal."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Iterable
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

_UNLIMITED = 1000  # columns


def make_console(*, stderr: bool = False) -> Console:
    """A console for results or for progress. Into a pipe it is plain and never wraps."""
    stream = sys.stderr if stderr else sys.stdout
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="replace")
    console = Console(
        stderr=stderr,
        highlight=False,
        emoji=False,
        color_system=None if os.environ.get("NO_COLOR") else "auto",
    )
    if not console.is_terminal:
        console.width = _UNLIMITED
    return console


def text(value: object, style: str = "") -> Text:
    """Literal text: no markup, and no control characters that a terminal would obey."""
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(value)), style=style)


def table(first: str, *others: str) -> Table:
    """A table with a column of names and columns of numbers."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    made.add_column(text(first), no_wrap=True)
    for heading in others:
        made.add_column(text(heading), justify="right", no_wrap=True)
    return made


def show(console: Console, items: Iterable[RenderableType]) -> None:
    """Print each item. A table that is too wide is left for the terminal to wrap."""
    for item in items:
        if isinstance(item, (str, Text)):
            console.print(item, soft_wrap=True)
            continue
        width = console.width
        needed = Measurement.get(console, console.options.update(width=_UNLIMITED), item).maximum
        console.width = max(width, needed) if isinstance(item, Table) else width
        console.print(item)
        console.width = width


def print_json(value: Any) -> None:
    """Make standard output one JSON object."""
    print(json.dumps(value, indent=2, allow_nan=False), flush=True)

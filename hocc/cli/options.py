"""Options, and ways to fail, that several commands share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import click

from hocc.core.errors import HoccError

FILE = click.Path(path_type=Path, readable=False)  # the readers give the better message

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object in place of the tables."
)
set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="TABLE.KEY=VALUE",
    help="Override a key of the job; may be repeated.",
)


def print_error(error: HoccError) -> None:
    """Say on standard error why the command failed."""
    from hocc.cli.console import make_console, text

    make_console(stderr=True).print(text(f"Error: {error}", "red"), soft_wrap=True)


@contextlib.contextmanager
def json_errors(as_json: bool) -> Iterator[None]:
    """With --json, a refusal is one JSON object too."""
    try:
        yield
    except HoccError as error:
        if as_json:
            from hocc.cli.console import print_json

            print_json({"format": 1, "converged": False, "status": "refused", "error": str(error)})
        raise

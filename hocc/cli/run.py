"""`hocc run`."""

from __future__ import annotations

import contextlib
import gc
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hocc.cli.imports import import_pyscf
from hocc.cli.options import FILE, json_errors, json_option, print_error, set_option
from hocc.core.errors import HoccError

if TYPE_CHECKING:
    from hocc.core.runtime.mpi import Communicator


def _part(ctx: click.Context, param: click.Parameter, value: str | None) -> tuple[int, int] | None:
    if value is None:
        return None
    found = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", value)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise click.BadParameter("give K/N with K from 1 to N, such as 2/8.")
    return int(found[1]), int(found[2])


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Spare the garbage collector its searches through modules that are being imported."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@click.command(short_help="Run or resume a job.")
@click.argument("path", metavar="JOB", type=FILE)
@json_option
@set_option
@click.option("--fresh", is_flag=True, help="Delete this job's checkpoints and start over.")
@click.option(
    "--part",
    metavar="K/N",
    callback=_part,
    help="Compute share K of N of the (Q) or (P) tasks from stored amplitudes.",
)
def run(
    path: Path, as_json: bool, overrides: tuple[str, ...], fresh: bool, part: tuple[int, int] | None
) -> None:
    """Run the job file JOB, or resume it from its checkpoints.

    Results go to standard output and to JOB.h5, progress to standard error. A study keeps the
    results of its members in JOB.members.

    \b
    Examples:
      hocc run water.toml
      hocc run water.toml --json > water.json
      hocc run water.toml --set method.name=CCSDTQ
      hocc run water.toml --set resources.memory=2GB
      hocc run water.toml --part 2/8
      mpirun -n 4 hocc run water.toml
    """
    with _uncollected():
        from hocc.job.launch import connect, different_jobs

    comm = connect(path, overrides)
    if comm is None:
        _lead(path, overrides, as_json, fresh, part, None)
        return
    refusal = different_jobs(comm, path, overrides, fresh, part)
    if comm.rank > 0:
        import_pyscf()
        from hocc.job.ranks import worker_main

        sys.exit(worker_main(comm, lambda line: click.echo(line, err=True)))
    status = 1
    try:  # everything is printed before the ranks end, since that may take an abort
        if refusal is not None:
            with json_errors(as_json):
                raise refusal
        _lead(path, overrides, as_json, fresh, part, comm)
        status = 0
    except HoccError as error:
        print_error(error)
        status = error.status
    except (Exception, KeyboardInterrupt):
        traceback.print_exc()
    sys.exit(comm.close(status))


def _lead(
    path: Path,
    overrides: tuple[str, ...],
    as_json: bool,
    fresh: bool,
    part: tuple[int, int] | None,
    comm: Communicator | None,
) -> None:
    """The run of the only process, or of rank 0: nobody else prints or writes the result."""
    with json_errors(as_json), _uncollected():
        from hocc.cli.progress import ConsoleDisplay
        from hocc.cli.show import print_record
        from hocc.job.input.schema import load_job

        job = load_job(path, overrides)  # before PySCF is imported, so that a slip is told at once
        import_pyscf()
        from hocc.job.study.choice import run_of

        display = ConsoleDisplay()
        calculation = run_of(job, display, fresh=fresh, part=part, comm=comm)
    try:
        record = calculation.execute()
    except (HoccError, KeyboardInterrupt) as error:
        display.close()
        if as_json or calculation.record.get("energies") or calculation.record.get("members"):
            print_record(calculation.record, as_json, after_progress=True)
        if isinstance(error, HoccError):
            raise
        raise HoccError(calculation.record["error"]) from None
    finally:
        display.close()
    print_record(record, as_json, after_progress=True)
    if job.output.spectrum is not None:
        from hocc.cli.spectrum import write_spectrum

        write_spectrum(record, job.output.spectrum, job.output.broadening)
        display.note(f"The spectrum is in {job.output.spectrum}.")
        can_have_strengths = "oscillator_strengths" in job.entry.keys and not job.molecule.fcidump
        if can_have_strengths and not job.method.oscillator_strengths:
            display.warn(
                "Its peaks are the weights of the main configurations, and no intensities. "
                "For those, set method.oscillator_strengths = true."
            )

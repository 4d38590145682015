"""The geometries of a study: each of `molecule.files`, at each point of the [scan]."""

from __future__ import annotations

import bisect
import glob
import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hocc.core.errors import InputError
from hocc.job.input.job import Job
from hocc.job.input.scan import MAX_MEMBERS, Scan, check_size
from hocc.job.input.terms import Thermochemistry
from hocc.job.input.text import excerpt, silent, suggest
from hocc.job.molecule.pointgroup import find_symmetry
from hocc.job.molecule.prepare import read_geometry
from hocc.job.study.frames import common_frames
from hocc.job.study.tasks import naming


@dataclass(frozen=True)
class Point:
    """One molecule at one geometry. Its job may stand for many, as a composite method does."""

    name: str  # empty for the only point of a study
    job: Job
    variables: dict[str, float] = field(default_factory=dict)
    start: str | None = None
    """An earlier point, of this round or a past one, whose state this one follows."""


def with_molecule(job: Job, **keys: Any) -> Job:
    """The job with some [molecule] keys changed."""
    return replace(job, molecule=job.molecule.model_copy(update=keys))


def expand(job: Job, note: Callable[[str], None]) -> list[Point]:
    """The points of a job, in the order of its files and of its scan."""
    single = replace(job, scan={})
    molecules = {"": single}
    if job.molecule.files is not None:
        files = _named(_find_files(job.molecule.files, job.folder))
        _check_constants(job.thermochemistry, list(files))
        molecules = {
            name: replace(
                with_molecule(single, files=None, file=file),
                thermochemistry=job.thermochemistry.of(name),
            )
            for name, file in files.items()
        }
    check_size(len(molecules) * math.prod(map(len, job.scan.values())))
    points = []
    for name, molecule in molecules.items():
        if job.scan:
            points += _in_one_group(list(_scan(name, molecule, job.scan)), note)
        else:
            points.append(Point(name, molecule))
    return points


def _check_constants(table: Thermochemistry, names: list[str]) -> None:
    """Refuse an energy that is not for exactly one of the molecules."""
    for key, given in table.energies.items():
        if isinstance(given, str) and len(names) > 1:
            raise InputError(
                f"thermochemistry.{key}: one value cannot hold for several molecules; "
                f'give a table by their names, {{ "{names[0]}" = "{given}", ... }}.'
            )
        if isinstance(given, dict) and (unknown := sorted(given.keys() - names)):
            raise InputError(
                f"thermochemistry.{key}: no file is called {excerpt(unknown[0])}."
                + suggest(unknown[0], names)
            )


def _find_files(patterns: list[str], folder: Path) -> list[Path]:
    found: dict[Path, None] = {}
    for pattern in patterns:
        path = folder / os.path.expanduser(pattern)
        if os.path.isfile(path):  # its name may hold brackets
            matches = [path]
        else:
            names = glob.iglob(os.path.expanduser(pattern), root_dir=folder, recursive=True)
            files = (folder / name for name in names if _may_be_input(folder / name, pattern))
            matches = sorted(itertools.islice(files, MAX_MEMBERS + 1), key=_natural_order)
        if not matches:
            raise InputError(f"molecule.files: no file matches {excerpt(pattern)} in {folder}.")
        found.update(dict.fromkeys(Path(os.path.normpath(match)) for match in matches))
    return list(found)


def _may_be_input(path: Path, pattern: str) -> bool:
    """A ** does not reach the optima that a study has left among its members."""
    among_members = path.parent.suffix == ".members" and ".members" not in pattern
    return not (among_members or os.path.isdir(path))


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """Has w2.xyz come before w10.xyz."""
    pieces = re.findall(r"([0-9]{1,18})|([^0-9]+)", str(path))
    return [(int(digits), "") if digits else (-1, words) for digits, words in pieces]


def _named(files: list[Path]) -> dict[str, Path]:
    """Files by their stems; those that share one, by as much of their paths as tells them apart."""
    stems = Counter(file.stem for file in files)
    common = os.path.commonpath([file.parent for file in files])
    return {
        file.stem if stems[file.stem] == 1 else str(file.relative_to(common)): file
        for file in files
    }


def _scan(prefix: str, job: Job, scan: Scan) -> Iterator[Point]:
    """The grid, with its last variable fastest. Each point follows an earlier one next to it."""
    scanned = {name.lower() for name in scan}
    fixed = {k: v for k, v in (job.molecule.variables or {}).items() if k.lower() not in scanned}
    nearest = [_nearest_earlier(values) for values in scan.values()]

    def name_of(values: tuple[float, ...]) -> str:
        settings = ",".join(f"{name}={value}" for name, value in zip(scan, values, strict=True))
        return f"{prefix} {settings}" if prefix else settings

    for values in itertools.product(*scan.values()):
        start = None
        for axis, value in enumerate(values):
            if value in nearest[axis]:
                start = name_of((*values[:axis], nearest[axis][value], *values[axis + 1 :]))
        variables = dict(zip(scan, values, strict=True))
        here = with_molecule(job, variables={**fixed, **variables})
        yield Point(name_of(values), here, variables, start)


def _nearest_earlier(values: tuple[float, ...]) -> dict[float, float]:
    """For each value but the first, the nearest of those that are listed before it."""
    earlier, nearest = [values[0]], {}
    for value in values[1:]:
        place = bisect.bisect(earlier, value)
        distances = {other: abs(other - value) for other in earlier[max(place - 1, 0) : place + 1]}
        nearest[value] = min(distances, key=distances.__getitem__)
        earlier.insert(place, value)
    return nearest


def _in_one_group(points: list[Point], note: Callable[[str], None]) -> list[Point]:
    """The points of one scan, with their symmetry fixed wherever it would change."""
    geometries = []
    for point in points:
        molecule = point.job.molecule
        with naming(point.name):
            atoms = read_geometry(point.job).atoms
            found = find_symmetry(atoms, molecule.symmetry, silent, molecule.symmetry_tolerance)
        geometries.append(found)
    frames = common_frames(geometries)
    if len(groups := {frame.group for _, frame in geometries} | {frames[0].group}) > 1:
        others = " or ".join(sorted(groups - {frames[0].group}))
        note(f"The whole scan is run in {frames[0].group}, though some points have {others}.")
    fixed = []
    for point, (_, own), frame in zip(points, geometries, frames, strict=True):
        if frame is not own:
            job = with_molecule(point.job, symmetry=frame.group)
            point = replace(point, job=replace(job, axes=tuple(map(tuple, frame.axes.tolist()))))
        fixed.append(point)
    return fixed

"""A job file or dictionary, checked as far as it can be without reading atoms or basis sets."""

from __future__ import annotations

import json
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hocc.core.errors import InputError
from hocc.core.options import Table
from hocc.job.input.conflicts import check_conflicts
from hocc.job.input.job import SOURCES, Job
from hocc.job.input.keys import expected, users_of
from hocc.job.input.scan import read_scan
from hocc.job.input.tables import TABLES
from hocc.job.input.terms import Side, Term, recipe_text
from hocc.job.input.text import excerpt, normalized, read_text, suggest
from hocc.job.input.toml import line_of, parse_assignment, parse_toml
from hocc.job.input.unknown_keys import SHORT_FORMS, advice
from hocc.methods.catalog import find_method, parse_method
from hocc.methods.options import WAVEFUNCTIONS, MethodOptions

_UNREAD = {"molecule": {"geometry": "unread"}, "basis": "unread"}
_SPELLINGS = {"atomization": "atomisation", "optimise": "optimize"}
_MOST_TERMS = 100


def load_job(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Job:
    """Read and check a job file, after applying `table.key=value` assignments."""
    file = Path(path).absolute()
    text = read_text(file, "The job file")
    if file.suffix.lower() == ".xyz":
        raise InputError(
            f'{file.name} is a geometry; name it in a job file: [molecule] file = "..."'
        )
    return _Reader(text, file.parent, file).job(parse_toml(text, file.name), tuple(overrides))


def job_from_dict(
    data: Mapping[str, Any],
    overrides: Iterable[str] = (),
    folder: str | os.PathLike[str] | None = None,
) -> Job:
    """Check a job given as nested dictionaries. Paths start from `folder`, or the current one."""
    if not isinstance(data, Mapping):
        raise InputError("A job is a dictionary of tables, or the path of a job file.")
    tables = _builtin(data)
    text = json.dumps(tables, indent=2, default=str)
    return _Reader(text, Path(folder or "").absolute(), None).job(tables, tuple(overrides))


def job_without_molecule(tables: Mapping[str, Any], overrides: Iterable[str] = ()) -> Job:
    """Check the other tables as those of a job file. The molecule and basis are not for use."""
    job = job_from_dict({**tables, **_UNREAD}, overrides)
    for assignment in job.overrides:
        if assignment.strip().lower().startswith((*_UNREAD, "reference.occupation", "scan")):
            raise InputError(f"--set {assignment}: this needs a job file.")
    if job.is_study:
        asked = job.method.name if job.terms else "[thermochemistry] or [derivatives]"
        raise InputError(f"{asked} takes several calculations, and needs a job with a geometry.")
    return job


def method_options(name: str, **keys: Any) -> MethodOptions:
    """Check a [method] table alone."""
    return _Reader("", Path.cwd(), None).method({"name": name, **_builtin(keys)})[0]


def _builtin(value: Any) -> Any:
    """A copy in the types that TOML has, without the keys that are set to None."""
    if isinstance(value, Mapping):
        return {str(k): _builtin(v) for k, v in value.items() if v is not None}
    if isinstance(value, (list, tuple)):
        return [_builtin(v) for v in value]
    if isinstance(value, numbers.Number) and hasattr(value, "item"):
        return value.item()
    return value


def _lower(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    result: dict[str, Any] = {}
    for name, value in table.items():
        plain = _SPELLINGS.get(name.lower(), name.lower())
        if plain in result:
            raise InputError(
                f"{prefix}{plain} is given twice, in different letter case or spelling."
            )
        result[plain] = value
    return result


def _assign(data: dict[str, Any], assignment: str) -> None:
    keys, value = parse_assignment(assignment)
    if keys[0].lower() == "scan" and len(keys) > 1:  # a variable keeps its spelling
        spellings = data["scan"] if isinstance(data.get("scan"), dict) else {}
        keys[:2] = "scan", next((n for n in spellings if n.lower() == keys[1].lower()), keys[1])
    else:
        keys[:2] = (_SPELLINGS.get(name.lower(), name.lower()) for name in keys[:2])
    if len(keys) == 1 and keys[0] in SHORT_FORMS and isinstance(value, str):
        keys.append("name")
    if keys == ["title"]:
        value = str(value)
    table = data
    for name in keys[:-1]:
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {excerpt(assignment)}: {name} is not a table.")
    if keys[:-1] == ["molecule"] and keys[-1] in SOURCES:
        for source in SOURCES:
            table.pop(source, None)
    table[keys[-1]] = value


@dataclass(frozen=True)
class _Reader:
    """Checks the tables of one job, and points errors at lines of its text."""

    text: str
    folder: Path
    path: Path | None

    def error(self, table: str, name: str, message: str) -> InputError:
        row = line_of(self.text, table, name) if self.path else None
        where = f" ({self.path.name}, line {row})" if self.path and row else ""
        return InputError(f"{table}.{excerpt(name)[1:-1]}".strip(".") + f"{where}: {message}")

    def table(self, table: str, model: type[Table], values: Any) -> Any:
        if not isinstance(values, dict):
            raise self.error("", table, f"this must be a table, with its keys under [{table}].")
        values = _lower(values, f"{table}.")
        for name in values:
            if name not in model.model_fields:
                raise self.error(table, name, advice(table, name, model.model_fields))
        try:
            return model.model_validate(values, context={"folder": self.folder})
        except ValidationError as failure:
            name = str(failure.errors()[0]["loc"][0])
            faults = [e for e in failure.errors() if e["loc"][0] == name]
        declared, value = model.model_fields[name], values[name]
        specific = [e["msg"] for e in faults if not e["type"].endswith(("_type", "literal_error"))]
        if specific:
            reason = (
                specific[0].removeprefix("Value error, ").replace("Input should", "it must") + "."
            )
        else:
            wanted = expected(name, declared)
            hint = suggest(value, wanted.split('"')[1::2]) if isinstance(value, str) else ""
            reason = f"give {wanted}.{hint or ' ' + str(declared.description)}"
        shown = excerpt(json.dumps(value, default=str, ensure_ascii=False))[1:-1]
        raise self.error(table, name, f"{shown} is not allowed: {reason}")

    def method(self, values: Any) -> tuple[MethodOptions, str | None]:
        """The [method] table, and the reference that the method's name implies."""
        options: MethodOptions = self.table("method", MethodOptions, values)
        if not options.name.strip():
            raise InputError('The job names no method. Add, for example, method = "CCSDT(Q)".')
        entry, implied = parse_method(normalized(options.name))
        for name in sorted(options.model_fields_set - entry.keys):
            raise self.error(
                "method",
                name,
                f"{entry.name} does not use this key; remove it. It is for {users_of(name)}.",
            )
        if "edge" in entry.keys and (options.edge is None) == (options.core_orbitals is None):
            raise InputError(
                f'{entry.name} needs exactly one of method.edge, such as "O 1s", '
                "and method.core_orbitals."
            )
        if options.core_orbitals and len(set(options.core_orbitals)) < len(options.core_orbitals):
            raise self.error("method", "core_orbitals", "an orbital is listed twice.")
        changes: dict[str, Any] = {"name": entry.name}
        if options.edge is not None:
            changes["edge"] = normalized(options.edge)
        if options.wavefunction not in WAVEFUNCTIONS:
            file = self.folder / os.path.expanduser(options.wavefunction.replace("\0", ""))
            if not os.path.isfile(file):
                hint = suggest(options.wavefunction, WAVEFUNCTIONS)
                message = f'give "FCI", "CISD", "CCSD" or a file; there is no file {file}.{hint}'
                raise self.error("method", "wavefunction", message)
            changes["wavefunction"] = str(file)
        return options.model_copy(update=changes), implied

    def terms(self, given: Any, method: MethodOptions) -> tuple[Term, ...]:
        """The job's [[term]] tables, or those of the published method that it names."""
        entry = find_method(method.name)
        if given is not None and (entry.has_recipe or not entry.is_composite):
            raise InputError(
                f'[[term]] goes with method = "composite", and {entry.name} would not use it.'
            )
        if not entry.is_composite:
            return ()
        if not isinstance(method.frozen_core, bool):
            raise self.error("method", "frozen_core", "as the terms' default, give true or false.")
        if entry.has_recipe:
            given = parse_toml(recipe_text(entry.name), entry.name)["term"]
        listed = [given] if isinstance(given, dict) else given
        if not isinstance(listed, list) or not 0 < len(listed) <= _MOST_TERMS:
            raise InputError(
                f'method = "composite" needs 1 to {_MOST_TERMS} tables that each start with '
                "[[term]]. `hocc derive W4lite` prints an example."
            )
        return tuple(self.term(f"term[{n}]", values) for n, values in enumerate(listed, 1))

    def term(self, table: str, values: Any) -> Term:
        if not isinstance(values, dict):
            raise self.error("", table, "this must be a table, with its keys under [[term]].")
        values = _lower(values, f"{table}.")
        if isinstance(values.get("minus"), dict):
            values["minus"] = self.table(f"{table}.minus", Side, values["minus"])
        term: Term = self.table(table, Term, values)
        return term

    def job(self, tables: Mapping[str, Any], overrides: tuple[str, ...]) -> Job:
        data = _lower(tables)
        for name, value in data.items():
            if name in SHORT_FORMS and isinstance(value, str):
                data[name] = {"name": value}
            elif isinstance(value, dict) and name != "scan":
                data[name] = _lower(value, f"{name}.")
        for assignment in overrides:
            _assign(data, assignment)
        title = data.pop("title", "")
        if not isinstance(title, str):
            raise self.error("", "title", "give text in quotes.")
        scan = read_scan(data.pop("scan")) if "scan" in data else {}
        for name in data:
            if name not in (*TABLES, "term"):
                raise self.error("", name, advice("", name, ["title", *TABLES, "scan", "term"]))
        parts = {
            name: self.table(name, model, data.get(name, {})) for name, model in TABLES.items()
        }
        parts["method"], implied = self.method(data.get("method", {}))
        parts["terms"] = self.terms(data.get("term"), parts["method"])
        given = parts["reference"].type
        if implied and given not in (None, implied) and (implied, given) != ("RHF", "ROHF"):
            raise self.error(
                "reference", "type", f"{given} contradicts the method's name, which sets {implied}."
            )
        parts["reference"] = parts["reference"].model_copy(update={"type": given or implied})
        if self.path and parts["output"].file is None:
            parts["output"] = parts["output"].model_copy(
                update={"file": self.path.with_suffix(".h5")}
            )
        job = Job(
            title,
            **parts,
            scan=scan,
            text=self.text,
            overrides=overrides,
            path=self.path,
            folder=self.folder,
        )
        check_conflicts(job, self.error)
        return job

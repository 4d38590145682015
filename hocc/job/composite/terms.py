"""What a [[term]] means: the calculations that it takes, and its value from their results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from pyscf.data.elements import ELEMENTS

from hocc.core.errors import InputError
from hocc.core.runtime.record import Record
from hocc.job.input.job import Job
from hocc.job.input.terms import Formula, Quantity, Side, Term
from hocc.job.input.text import excerpt
from hocc.job.molecule.atoms import DUMMY, element_of
from hocc.job.results import formulas
from hocc.methods.catalog import GROUND_STATES, parse_method

PairPart = Literal["singlet", "triplet", "singles"]

_PAIR_PARTS: dict[Quantity, PairPart] = {
    "singlet pairs": "singlet",
    "triplet pairs": "triplet",
    "singles": "singles",
}
_LEVEL_OF: dict[Quantity, str] = {"DBOC": "HF", **dict.fromkeys(_PAIR_PARTS, "CCSD")}
_SIDE_LEVELS = {
    level.lower(): (level, method) for method in GROUND_STATES for level in method.side_levels
}
_POINTS: dict[Formula, int] = {"power": 2, "karton-martin": 2, "exponential": 3, "mixed": 3}
_CORE_WORDS = {True: "frozen core", False: "all electrons", "deep": "deep core frozen"}


@dataclass(frozen=True)
class Calculation:
    """One ordinary job, for any molecule."""

    method: str
    basis: str | None  # None for the job's own
    elements: tuple[tuple[str, str], ...]  # the elements that take other sets
    frozen_core: bool | Literal["deep"]
    relativity: str
    reference: str | None  # of open shells
    dboc: bool


@dataclass(frozen=True)
class Series:
    """One level in each basis of a term, from the smallest to the largest."""

    level: str
    calculations: tuple[Calculation, ...]
    text: str


@dataclass(frozen=True)
class Step:
    """A checked term. One that has no series is a constant."""

    name: str
    term: Term
    cardinals: tuple[int, ...]  # empty unless it is extrapolated
    series: tuple[Series, ...]  # a second one is subtracted

    @property
    def calculations(self) -> list[Calculation]:
        return [calculation for series in self.series for calculation in series.calculations]

    @property
    def text(self) -> str:
        """All that defines it, in words."""
        term = self.term
        parts = [" minus ".join(series.text for series in self.series)]
        if term.quantity != "energy":
            parts.insert(0, term.quantity)
        if self.cardinals:
            formula = f"X^-{term.power:g}" if term.formula == "power" else term.formula
            parts.append(f"{formula} limit of X = {', '.join(map(str, self.cardinals))}")
        if term.factor != 1:
            parts.append(f"times {term.factor}")
        return "; ".join(filter(None, parts))

    def value(self, records: Mapping[Calculation, Record], warn: Callable[[str], None]) -> float:
        """In hartree. Raises KeyError if a record, or a number in it, is lacking."""
        values = self._read(self.series[0], records)
        for subtracted in self.series[1:]:
            values = [a - b for a, b in zip(values, self._read(subtracted, records), strict=True)]
        return self.term.factor * self._limit(values, warn)

    def _read(self, series: Series, records: Mapping[Calculation, Record]) -> list[float]:
        found, quantity = [records[each] for each in series.calculations], self.term.quantity
        if quantity == "DBOC":
            return [record["dboc"] for record in found]
        if quantity in _PAIR_PARTS:
            return [record["pair_energies"][_PAIR_PARTS[quantity]] for record in found]
        return [_energy(record, series.level) for record in found]

    def _limit(self, values: list[float], warn: Callable[[str], None]) -> float:
        formula = self.term.formula
        if not self.cardinals:
            return values[0]
        if formula == "power":
            return formulas.power_limit(self.cardinals, values, self.term.power)
        if formula == "karton-martin":
            return formulas.karton_martin_limit(self.cardinals, values)
        if formula == "mixed":
            return formulas.mixed_limit(self.cardinals, values)
        limit = formulas.exponential_limit(values)
        if limit is None:
            warn(f"{self.name} does not converge exponentially, so its largest basis is taken.")
        return values[-1] if limit is None else limit


def _energy(record: Record, level: str) -> float:
    if record["system"]["reference"] != "ROHF":  # only there do the variants /A and /B differ
        level = level.partition("/")[0]
    return record["energies"][level]


def steps_of(job: Job) -> list[Step]:
    """The terms of a job, checked as far as they can be without a molecule."""
    steps: dict[str, Step] = {}
    for number, term in enumerate(job.terms, 1):
        try:
            step = _step(term, job)
            if step.name in steps:
                raise InputError("an earlier term has the same name; give each its own.")
        except InputError as error:
            name = f" ({excerpt(term.name)[1:-1]})" if term.name else ""
            raise InputError(f"[[term]] {number}{name}: {error}") from None
        steps[step.name] = step
    if not any(step.series for step in steps.values()):
        raise InputError("[[term]]: no term is computed; add one with a level and a basis.")
    return list(steps.values())


def _step(term: Term, job: Job) -> Step:
    if term.quantity == "spin-orbit":
        if unused := term.model_fields_set - {"name", "quantity", "factor", "note"}:
            raise InputError(f"a spin-orbit term is a constant; remove {min(unused)}.")
        return Step(term.name or term.quantity, term, (), ())
    # What [method] says is the default of every term.
    shared = job.method.model_dump(include={"frozen_core", "relativity"}, exclude_unset=True)
    own = term.model_dump(include=set(Side.model_fields), exclude_unset=True)
    sides = [shared | own]
    if term.minus is not None:
        changes = term.minus.model_dump(exclude_unset=True)
        if "basis" in changes:
            changes.setdefault("elements", None)
        sides.append(sides[0] | changes)
    bases = term.basis or []
    cardinals = _cardinals(term, bases)
    order = sorted(range(len(cardinals)), key=cardinals.__getitem__) or [0]
    series = tuple(_series(Side(**side), term.quantity, order, job) for side in sides)
    if len(set(series)) < len(series):
        raise InputError("minus names the term's own calculations, so nothing would remain.")
    name = term.quantity if term.quantity != "energy" else "-".join(s.level for s in series)
    return Step(term.name or name, term, tuple(sorted(cardinals)), series)


def _cardinals(term: Term, bases: Sequence[str]) -> list[int]:
    """Those of the bases, as they are listed; none for a single basis."""
    if term.formula != "power" and term.power != 3:
        raise InputError(f'power belongs to the formula "power", not "{term.formula}"; remove it.')
    if len(bases) < 2:
        if term.formula != "power" or term.power != 3 or term.cardinals:
            raise InputError("an extrapolation needs a list of bases, such as [cc-pVTZ, cc-pVQZ].")
        return []
    points = _POINTS[term.formula]
    if len(bases) < points or (len(bases) > points and term.formula != "mixed"):
        raise InputError(
            f'the formula "{term.formula}" takes {points} bases, and basis has {len(bases)}. '
            'Two go with formula = "power" or "karton-martin", three with "exponential" or "mixed".'
        )
    cardinals = term.cardinals or _cardinals_by_name(bases)
    if len(set(cardinals)) != len(cardinals) or len(cardinals) != len(bases):
        raise InputError("give each basis a cardinal number of its own.")
    if term.formula == "exponential" and len({b - a for a, b in pairwise(sorted(cardinals))}) > 1:
        raise InputError("the exponential formula needs evenly spaced cardinal numbers.")
    return cardinals


def _cardinals_by_name(bases: Sequence[str]) -> list[int]:
    families = []
    for basis in bases:
        if not (family := formulas.basis_family(basis)):
            raise InputError(f"the basis {excerpt(basis)} has no cardinal number; give cardinals.")
        families.append(family)
    if len({family.name for family in families}) > 1:
        raise InputError("the bases are of different families; cardinals overrides this.")
    return [family.cardinal for family in families]


def _series(side: Side, quantity: Quantity, order: Sequence[int], job: Job) -> Series:
    """`order` has the positions of the bases, from the smallest to the largest."""
    level, method, implied = _level(side, quantity)
    reference = side.reference or implied
    if side.basis is None:
        if side.elements:
            raise InputError("elements goes with a basis of the term's own; or use basis.elements.")
        if not (job.basis.name or job.basis.elements):
            raise InputError('it names no basis. Add, for example, basis = "cc-pVDZ".')
    listed = {"basis": side.basis, **(side.elements or {})}
    for key, names in listed.items():
        if len(names or [None]) != len(order):
            raise InputError(f"every list of sets must have {len(order)} names, also for {key}.")
    by_element = _by_element(side.elements or {})
    calculations = tuple(
        Calculation(
            method,
            side.basis[position] if side.basis else None,
            tuple((element, names[position]) for element, names in by_element.items()),
            side.frozen_core,
            side.relativity,
            reference,
            dboc=quantity == "DBOC",
        )
        for position in order
    )
    details = [f"{key}: {', '.join(names)}" for key, names in (side.elements or {}).items()]
    if method != "HF":
        details.append(_CORE_WORDS[side.frozen_core])
    if reference:
        details.append(reference)
    if side.relativity != "none":
        details.append(side.relativity)
    bases = ", ".join(side.basis or [job.basis.name or "[basis]"])
    text = f"{level}/{bases}" + (f" ({'; '.join(details)})" if details else "")
    return Series(level, calculations, text)


def _level(side: Side, quantity: Quantity) -> tuple[str, str, str | None]:
    """The name of the energy, the method that gives it, and the reference that its name sets."""
    name = side.level or _LEVEL_OF.get(quantity)
    if name is None:
        raise InputError('it names no level. Add, for example, level = "CCSD(T)".')
    if name.lower() in _SIDE_LEVELS:
        (level, method), implied = _SIDE_LEVELS[name.lower()], None
    else:
        method, implied = parse_method(name, "level")
        level = method.name
    if method not in GROUND_STATES:
        raise InputError(f"level: {level} cannot be a term; use HF, MP2 or coupled cluster.")
    if level != _LEVEL_OF.get(quantity, level):
        raise InputError(
            f'the quantity "{quantity}" is that of {_LEVEL_OF[quantity]}, not {level}.'
        )
    if implied == "RHF":
        implied = "ROHF"
    if implied and side.reference not in (None, implied):
        raise InputError(f"reference: {side.reference} contradicts the level {name}.")
    return level, method.name, implied


def _by_element(sets: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """With ranges such as "Al-Ar" spelt out."""
    found: dict[str, list[str]] = {}
    for label, names in sets.items():
        ends = [element_of(end.strip()) for end in label.split("-")]
        numbers = [ELEMENTS.index(end) for end in ends if end not in (None, DUMMY)]
        if len(numbers) != len(ends) or len(ends) > 2 or numbers[0] > numbers[-1]:
            raise InputError(f'elements: {excerpt(label)} is no element, or range such as "Al-Ar".')
        for element in ELEMENTS[numbers[0] : numbers[-1] + 1]:
            if element in found:
                raise InputError(f"elements: {element} is given twice.")
            found[element] = names
    return found

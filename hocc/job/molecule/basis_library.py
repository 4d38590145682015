"""Named basis sets, from PySCF's library or the Basis Set Exchange's. Neither needs a network."""

from __future__ import annotations

import contextlib
import re
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pyscf.data.elements import ELEMENTS
from pyscf.gto import basis as pyscf_library
from pyscf.lib.exceptions import BasisNotFoundError

from hocc.job.input.text import Notify, nearest
from hocc.job.molecule.basis_formats import nwchem
from hocc.job.molecule.basis_formats.contents import Potential, Shell
from hocc.job.molecule.basis_formats.exchange import entry_in, potential_in
from hocc.job.molecule.library_faults import difference_in
from hocc.job.molecule.lines import read_lines

TITLES = {"pyscf": "PySCF", "exchange": "the Basis Set Exchange"}
POPLE = re.compile(r"(321|431|6311?)(\+{0,2})g")

_POLARISED_POPLE = re.compile(POPLE.pattern + r"\(((?:\d?[df])+)(?:,((?:\d?[pd])+))?\)")
_STARRED_POPLE = re.compile(POPLE.pattern + r"(\*{0,2})")
# Families whose core potential PySCF keeps under another name.
_POTENTIALS = (
    (r"(aug)?ccp(wc)?v.zpp", "ccpvdzpp"),
    (r"bfdv.z", "bfdpp"),
    (r"(ccecp(he|reg|28|36)?)(aug)?ccpv.z", r"\1"),
    (r"qavgvszps", "ecpqvszp"),
    (r"(ma)?def2m?(sv|tzv|qzv)p+d?", "def2svp"),
)
_DEF2 = re.compile(_POTENTIALS[-1][0])
# Neither library has cc-pV(6+d)Z, which is cc-pV6Z with these d exponents; the last is the diffuse
# one. Dunning, Peterson and Wilson, J. Chem. Phys. 114, 9244 (2001), as EMSL's library had them.
_SIX_PLUS_D_NAMES = {"ccpv(6+d)z": "ccpv6z", "augccpv(6+d)z": "augccpv6z"}
_SIX_PLUS_D = {
    "Al": (4.24, 0.85, 0.749, 0.35, 0.156, 0.0661, 0.0237),
    "Si": (6.825, 1.763, 0.835, 0.507, 0.232, 0.0977, 0.037),
    "P": (9.473, 2.482, 1.088, 0.692, 0.319, 0.134, 0.0507),
    "S": (11.533, 2.988, 1.259, 0.804, 0.38, 0.16, 0.0609),
    "Cl": (14.772, 3.82, 1.583, 1.036, 0.488, 0.203, 0.0775),
    "Ar": (17.743, 4.58, 1.889, 1.252, 0.594, 0.247, 0.0898),
}


class Tabulated(NamedTuple):
    """One element's shells and core potential (empty if it has none). Not to be changed."""

    shells: list[Shell]
    ecp: Potential


def squeezed(name: str) -> str:
    """The spelling in which names are compared."""
    return re.sub(r"[-_\s]", "", name.lower())


def look_up(name: str, element: str, library: str, notify: Notify) -> Tabulated | None:
    """An element's functions in a named set; `library` is the job's key."""
    short = squeezed(name)
    if element in ("H", "He"):
        short = re.sub(r"ccpw?cv", "ccpv", short)  # these have no core to correlate
    if short in _SIX_PLUS_D_NAMES and library == "auto":
        return _six_plus_d(short, element)
    sources = list(TITLES) if library == "auto" else [library]
    for source in sources:
        if found := _checked(name, short, element, source, library, notify):
            return found
    for source in sources:
        for synonym in _pople_synonyms(short, element, source):
            if found := _checked(name, synonym, element, source, library, notify):
                return found
    augmented = re.fullmatch(r"([dtq])(aug.+)", short)
    if augmented is None or library == "pyscf":
        return None
    found = from_exchange(augmented[2], element, "dtq".index(augmented[1]) + 1)
    if found:
        notify(
            "note", f"{name} is not tabulated for {element}: its diffuse shells are even-tempered."
        )
    return found


def _six_plus_d(short: str, element: str) -> Tabulated | None:
    """As in the smaller sets of this family, the elements before Al have the plain set."""
    plain = from_exchange(_SIX_PLUS_D_NAMES[short], element)
    if plain is None or element not in _SIX_PLUS_D:
        return plain
    exponents = _SIX_PLUS_D[element] if short.startswith("aug") else _SIX_PLUS_D[element][:-1]
    shells = [shell for shell in plain.shells if shell[0] != 2]
    shells += [[2, [exponent, 1.0]] for exponent in exponents]
    return Tabulated(sorted(shells, key=lambda shell: shell[0]), [])


def _checked(
    name: str, short: str, element: str, source: str, library: str, notify: Notify
) -> Tabulated | None:
    """One library's entry, unless it is damaged and the choice of library is hocc's."""
    found = from_pyscf(short, element) if source == "pyscf" else from_exchange(short, element)
    difference = difference_in(short, element)
    if found is None or difference is None:
        return found
    other = "exchange" if source == "pyscf" else "pyscf"
    if difference.damaged == source and library == "auto":
        notify(
            "note",
            f"{name} for {element} is taken from {TITLES[other]}, "
            f"since in {TITLES[source]} {difference.detail}.",
        )
        return _sound_copy(short, element, other)
    if difference.damaged == source:
        notify(
            "warning",
            f"{name} for {element} is damaged in {TITLES[source]}: {difference.detail}. "
            "Remove basis.library to get the sound version.",
        )
    elif difference.damaged is None and library == "auto":
        note = f"{name} for {element} is the version in {TITLES[source]}; {difference.detail}."
        if _sound_copy(short, element, other):  # else it has another name there
            note += f' basis.library = "{other}" chooses the other.'
        notify("note", note)
    return found


def _sound_copy(short: str, element: str, source: str) -> Tabulated | None:
    if source == "pyscf":
        return from_pyscf(short, element)
    for known in (short, *_pople_synonyms(short, element, source)):
        if found := from_exchange(known, element):
            return found
    return None


def is_known(name: str, library: str) -> bool:
    """Whether the set exists, for some element."""
    short = squeezed(name)
    if library != "exchange" and _POLARISED_POPLE.fullmatch(short):
        return bool(from_pyscf(short, "C") and from_pyscf(short, "H"))
    return short in _names(library) or (library == "auto" and short in _SIX_PLUS_D_NAMES)


def nearest_name(name: str, library: str) -> str | None:
    near = nearest(squeezed(name), _names(library), 0.7)
    return exchange_names().get(near, near) if near else None


def _names(library: str) -> list[str]:
    names = [] if library == "exchange" else list(pyscf_library.ALIAS)
    return names if library == "pyscf" else [*names, *exchange_names()]


def _pople_parts(short: str, element: str) -> tuple[str, bool, str] | None:
    """What a 6-31G or 6-311G name means for an element: the base, diffuse, the polarisation."""
    if found := _POLARISED_POPLE.fullmatch(short):
        heavy, light = found[3], found[4] or ""
    elif found := _STARRED_POPLE.fullmatch(short):
        heavy, light = {"": ("", ""), "*": ("d", ""), "**": ("d", "p")}[found[3]]
    else:
        return None
    if not found[1].startswith("6"):
        return None
    if element in ("H", "He"):
        return found[1], found[2] == "++", light
    return found[1], found[2] != "", heavy


def _pople_synonyms(short: str, element: str, library: str) -> list[str]:
    """Other names of the same functions, such as 6-31G* for 6-31G(d) or, on C, 6-31G(d,p)."""
    parts = _pople_parts(short, element)
    if parts is None:
        return []
    return [name for name in _names(library) if _pople_parts(name, element) == parts]


@cache
def from_pyscf(short: str, element: str) -> Tabulated | None:
    """PySCF's entry as it stands, with the core potential that belongs to it."""
    if short not in pyscf_library.ALIAS and not _POLARISED_POPLE.fullmatch(short):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shells = pyscf_library.load(short, element)
    except (BasisNotFoundError, KeyError, OSError):
        return None
    if not shells:
        return None
    holder = short
    for pattern, replacement in _POTENTIALS:
        if found := re.fullmatch(pattern, short):
            holder = found.expand(replacement)
    ecp = []
    if str(pyscf_library.ALIAS.get(holder)).endswith(".dat"):
        with contextlib.suppress(BasisNotFoundError):
            ecp = pyscf_library.load_ecp(holder, element)
    if not ecp and holder == "bfdpp":
        ecp = _bfd_potentials().get(element, {}).get("", [])
    if not ecp and ELEMENTS.index(element) > 36:
        # PySCF may have fetched these shells from the Exchange, without their potential.
        other = from_exchange(short, element)
        if other and other.ecp:
            return other
    return Tabulated(list(shells), list(ecp or _def2_potential(short, element)))


@cache
def _bfd_potentials() -> dict[str, dict[str, Potential]]:
    """PySCF's file of these has two misprints, at which its reader drops those of Zn and Rn."""
    path = Path(pyscf_library.__file__).with_name(pyscf_library.ALIAS["bfdpp"])
    text = path.read_text().replace("Zn nl", "Zn ul").replace("END", "\nEND")
    return nwchem.read(read_lines(text, path.name)).potentials


@cache
def exchange_names() -> dict[str, str]:
    """The Exchange's names, by their squeezed spelling."""
    import basis_set_exchange

    return {squeezed(name): name for name in basis_set_exchange.get_all_basis_names()}


@cache
def from_exchange(short: str, element: str, extra_diffuse: int = 0) -> Tabulated | None:
    """The Exchange's entry as it stands, with the core potential that belongs to it."""
    import basis_set_exchange

    try:
        whole = basis_set_exchange.get_basis(
            exchange_names()[short], [element], augment_diffuse=extra_diffuse
        )
    except KeyError:
        return None
    (data,) = whole["elements"].values()
    shells = sorted(entry_in(data).shells, key=lambda shell: shell[0])
    if not shells:
        return None
    return Tabulated(shells, potential_in(data) or _def2_potential(short, element))


def _def2_potential(short: str, element: str) -> Potential:
    """Both libraries list some def2 sets without the potential that all have from Rb on."""
    if not _DEF2.fullmatch(short) or short == "def2svp" or ELEMENTS.index(element) <= 36:
        return []
    parent = from_exchange("def2svp", element)
    return parent.ecp if parent else []

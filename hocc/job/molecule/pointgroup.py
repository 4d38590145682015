"""The abelian point group of a geometry, and orthonormal functions adapted to it.

PySCF proposes the axes, so that irreps have the names that it gives them. Each operation is
then verified here, and the atoms are moved onto the symmetry, so that it holds exactly.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import symm
from pyscf.data.nist import BOHR
from pyscf.symm.param import CHARACTER_TABLE, D2H_OPS, OPERATOR_TABLE

from hocc.core.equations.spaces import Array
from hocc.core.errors import InputError
from hocc.core.integrals.adapted import shell_matrix
from hocc.core.integrals.hamiltonian import IRREP_NAMES, Irreps
from hocc.job.input.tables import GROUPS
from hocc.job.input.text import Notify
from hocc.job.molecule.atoms import Atom

# How far an atom's image may lie from its partner, in bohr. Symmetrising moves atoms by about half
# of this, which changes the energy only in second order.
EXACT = 4e-5
NEARLY = 5e-3

_LINEAR_OR_ATOM = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}


@dataclass(frozen=True, eq=False)
class Frame:
    """A point group placed in space."""

    group: str
    origin: Array
    axes: Array  # x, y and z, one a row

    @property
    def order(self) -> int:
        return len(IRREP_NAMES[self.group])

    def operations(self) -> list[Array]:
        """The matrices of the operations, in the frame of the coordinates."""
        return [self.axes.T @ D2H_OPS[name] @ self.axes for name in OPERATOR_TABLE[self.group]]


NO_SYMMETRY = Frame("C1", np.zeros(3), np.eye(3))


def images_of(
    kinds: Sequence[Any], points: Array, operation: Array, tolerance: float
) -> Irreps | None:
    """The atom onto which the operation takes each atom, or None if it is no symmetry."""
    misfit = np.linalg.norm((points @ operation)[:, None] - points, axis=2)
    misfit[np.array(kinds)[:, None] != np.array(kinds)] = np.inf
    images = misfit.argmin(axis=1)
    holds = misfit.min(axis=1).max() <= tolerance and len(set(images)) == len(images)
    return images if holds else None


def holds(frame: Frame, kinds: Sequence[Any], points: Array, tolerance: float) -> bool:
    """Whether every operation of the frame maps the atoms onto atoms of their own kind."""
    centred = points - frame.origin
    _identity, *operations = frame.operations()
    return all(images_of(kinds, centred, g, tolerance) is not None for g in operations)


def _proposed(kinds: list[str], points: Array, wanted: str | None) -> Iterator[Frame]:
    """The frame that PySCF would use, if it finds one, then others on the same axes."""
    atoms = list(zip(kinds, points, strict=True))
    try:
        top, origin, axes = symm.detect_symm(atoms, verbose=0)
        aligned = abs(abs(axes).max(axis=0) - 1).max() < 1e-5
        if (
            wanted
            and aligned
            and holds(Frame(wanted, np.zeros(3), np.eye(3)), kinds, points, EXACT)
        ):
            yield Frame(wanted, np.zeros(3), np.eye(3))
        group, axes = symm.geom.as_subgroup(top, axes, wanted)
        yield Frame(_LINEAR_OR_ATOM.get(group, group), origin, axes)
    except Exception:  # PySCF's search fails in many ways on geometries that are nearly symmetric
        return


def _axes_to_try(points: Array, weights: Array, tolerance: float) -> Iterator[Array]:
    """The axes of the coordinates, the principal axes, and axes through atoms and between them."""
    yield np.eye(3)
    moments, principal = np.linalg.eigh((weights * points.T) @ points)
    yield principal.T
    gaps = np.diff(moments)
    # Moments of inertia that differ by less than this may be equal by symmetry.
    slack = max(1e-2, 2 * tolerance)
    if gaps.min() > slack * moments[2] or moments[1] < 1e-3:
        return
    # Any symmetry element of a symmetric or spherical top contains, or is normal to, the sum or the
    # difference of two equivalent atoms; one of them can be fixed.
    radii = np.linalg.norm(points, axis=1)
    spherical = gaps.max() < slack * moments[2]
    unique = principal[:, 2 if gaps[1] > gaps[0] else 0]
    reach = radii if spherical else np.linalg.norm(np.cross(points, unique), axis=1)
    first = reach.argmax()
    same_radius = abs(radii - radii[first]) < max(NEARLY, tolerance)
    shell = points[same_radius & (weights == weights[first])][:12]
    directions = [*(points[first] + shell), *(points[first] - shell)]
    for z, x in itertools.product(directions if spherical else [unique], directions):
        y = np.cross(z, x)
        lengths = np.linalg.norm(z) * np.linalg.norm(x)
        if np.linalg.norm(y) > 1e-2 and (not spherical or abs(z @ x) < slack * lengths):
            axes = np.array([np.cross(y, z), y, z])
            yield axes / np.linalg.norm(axes, axis=1)[:, None]


def _search(atoms: Sequence[Atom], wanted: str | None, tolerance: float) -> Frame:
    """The first frame of the highest order that holds; with `wanted`, only frames of that group."""
    kinds, points = [atom.label for atom in atoms], np.array([atom.position for atom in atoms])
    best = NO_SYMMETRY
    for frame in _proposed(kinds, points, wanted):
        left, _, right = np.linalg.svd(frame.axes)
        frame = replace(frame, axes=left @ right)
        if frame.order > best.order and holds(frame, kinds, points, tolerance):
            best = frame
    # A ghost must weigh other than any nucleus, since equal weights stand for equal atoms.
    weights = np.array([a.number + 0.5 if a.ghost else a.number for a in atoms], dtype=float)
    centre = weights @ points / weights.sum()
    groups = [wanted] if wanted else GROUPS
    if best.order == len(IRREP_NAMES[groups[0]]):
        return best
    for axes in _axes_to_try(points - centre, weights, tolerance):
        for turned in (axes, axes[[1, 2, 0]], axes[[2, 0, 1]]):
            valid = {
                name
                for name in OPERATOR_TABLE["D2h"]
                if images_of(kinds, points - centre, turned.T @ D2H_OPS[name] @ turned, tolerance)
                is not None
            }
            group = next((g for g in groups if valid.issuperset(OPERATOR_TABLE[g])), "C1")
            if len(IRREP_NAMES[group]) > best.order:
                best = Frame(group, centre, turned)
    return best


def _symmetrised(atoms: Sequence[Atom], frame: Frame) -> tuple[Atom, ...]:
    kinds = [atom.label for atom in atoms]
    points = np.array([atom.position for atom in atoms]) - frame.origin
    copies = [points[images_of(kinds, points, g, np.inf)] @ g for g in frame.operations()]
    moved = np.mean(copies, axis=0)
    if abs(moved - points).max() < 1e-13:
        return tuple(atoms)
    return tuple(
        replace(atom, position=tuple(xyz.tolist()))
        for atom, xyz in zip(atoms, moved + frame.origin, strict=True)
    )


def _largest_move(before: Sequence[Atom], after: Sequence[Atom]) -> float:
    moves = np.subtract([atom.position for atom in after], [atom.position for atom in before])
    return float(np.linalg.norm(moves, axis=1).max())


def _within(atoms: Sequence[Atom], wanted: str | None, tolerance: float | None) -> Frame:
    """The best frame that moves no atom by more than `tolerance` angstrom."""
    if tolerance is None:
        return _search(atoms, wanted, EXACT)
    reach = tolerance / BOHR
    # An atom moves by at least half of the largest misfit of its images, and by less than all.
    for misfit in (2 * reach, 1.5 * reach):
        frame = _search(atoms, wanted, misfit)
        if _largest_move(atoms, _symmetrised(atoms, frame)) <= reach:
            return frame
    return _search(atoms, wanted, reach)


def _remedy(atoms: Sequence[Atom], group: str, tolerances: Sequence[float]) -> str:
    """A sentence that names the least of the tolerances with which the group holds."""
    for tolerance in tolerances:
        if _within(atoms, group, tolerance).group == group:
            return f" molecule.symmetry_tolerance = {tolerance:g} moves the atoms onto {group}."
    return ""


def find_symmetry(
    atoms: Sequence[Atom], choice: bool | str, notify: Notify, tolerance: float | None = None
) -> tuple[tuple[Atom, ...], Frame]:
    """The frame that `molecule.symmetry` asks for, and the atoms made exactly symmetric in it."""
    if choice in (False, "C1"):
        return tuple(atoms), NO_SYMMETRY
    wanted = choice if isinstance(choice, str) else None
    frame = _within(atoms, wanted, tolerance)
    if wanted and frame.group != wanted:
        found = _within(atoms, None, tolerance).group
        remedy = _remedy(atoms, wanted, (1e-4, 1e-3, 1e-2))
        raise InputError(
            f"molecule.symmetry: the geometry has no {wanted} symmetry; its group is {found}."
            + (f" It comes close:{remedy}" if remedy else "")
        )
    result = _symmetrised(atoms, frame)
    written = _proposed([a.label for a in atoms], np.array([a.position for a in atoms]), wanted)
    if _largest_move(atoms, result) > 1e-9 and all(other.order < frame.order for other in written):
        # PySCF sees the whole group in the moved atoms, and names its axes.
        frame = max(_search(result, wanted, 1e-9), frame, key=lambda f: f.order)
        result = _symmetrised(result, frame)
    shift = _largest_move(atoms, result)
    if shift > 1e-7:
        notify(
            "note",
            f"Atoms were moved by up to {shift * BOHR:.0e} angstrom "
            f"to make {frame.group} symmetry exact.",
        )
    if wanted is None and tolerance is None and frame.order < 8:
        near = _search(atoms, None, NEARLY)
        if near.order > frame.order:
            notify(
                "note",
                f"The geometry is nearly {near.group}, but only {frame.group} holds and is used. "
                "It would run faster with more decimals."
                + _remedy(atoms, near.group, (1e-4, 1e-3, 3e-3)),
            )
    return result, frame


def on_axes(atoms: Sequence[Atom], group: str, axes: ArrayLike) -> tuple[tuple[Atom, ...], Frame]:
    """Like `find_symmetry`, for a group that is known to hold on these axes."""
    frame = Frame(group, np.mean([atom.position for atom in atoms], axis=0), np.array(axes))
    return _symmetrised(atoms, frame), frame


def frame_of(mol: Any) -> Frame:
    """The frame of a molecule that PySCF has built, if it holds without moving any atom."""
    group = _LINEAR_OR_ATOM.get(mol.groupname, mol.groupname)
    if not mol.symmetry or group not in GROUPS:
        return NO_SYMMETRY
    frame = Frame(group, np.array(mol._symm_orig), np.array(mol._symm_axes))
    return frame if holds(frame, mol.elements, mol.atom_coords(), 1e-8) else NO_SYMMETRY


def ao_matrix(mol: Any, frame: Frame, operation: Array) -> Array:
    """The operation's action on AO coefficients."""
    images = images_of(mol.elements, mol.atom_coords() - frame.origin, operation, np.inf)
    assert images is not None
    momenta = {mol.bas_angular(shell) for shell in range(mol.nbas)}
    blocks = {momentum: shell_matrix(momentum, mol.cart, operation.T) for momentum in momenta}
    starts, offsets = mol.aoslice_by_atom()[:, 2], mol.ao_loc_nr()
    matrix = np.zeros((mol.nao, mol.nao))
    for shell in range(mol.nbas):
        atom, block = mol.bas_atom(shell), blocks[mol.bas_angular(shell)]
        for column in range(offsets[shell], offsets[shell + 1], len(block)):
            row = column - starts[atom] + starts[images[atom]]
            matrix[row : row + len(block), column : column + len(block)] = block
    return matrix


def adapted_basis(mol: Any, frame: Frame, overlap: Array, threshold: float) -> tuple[Array, Irreps]:
    """Orthonormal combinations of AOs and their irreps, without the linearly dependent ones."""
    norms = np.diag(np.diag(overlap) ** -0.5)
    projectors = [norms]
    if frame.order > 1:
        matrices = np.array([ao_matrix(mol, frame, g) * np.diag(norms) for g in frame.operations()])
        characters = {name: row for name, *row in CHARACTER_TABLE[frame.group]}
        projectors = [
            np.tensordot(characters[name], matrices, 1) / frame.order
            for name in IRREP_NAMES[frame.group]
        ]
    blocks = []
    for projector in projectors:
        span = projector[:, projector.any(axis=0)]
        values, vectors = np.linalg.eigh(span.T @ overlap @ span)
        kept = values > threshold
        blocks.append(span @ vectors[:, kept] / np.sqrt(values[kept]))
    return np.hstack(blocks), np.repeat(np.arange(frame.order), [b.shape[1] for b in blocks])

"""The order of levels, which are the names of the energies in a result."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hocc.methods.catalog.table import GROUND_STATES, METHODS


def _levels() -> list[str]:
    """The ground-state levels from HF upwards."""
    levels: list[str] = []
    for method in GROUND_STATES:
        levels += [*method.side_levels, method.name]
    # These two are computed on the way to ADC(3) and minD, and are not methods.
    levels.insert(levels.index("MP2") + 1, "MP3")
    levels.insert(levels.index("CCD") + 1, "CISD")
    return levels


_POSITIONS = {level: position for position, level in enumerate(_levels())}
SIDE_LEVELS = frozenset(level for method in METHODS.values() for level in method.side_levels)


def in_order(levels: Iterable[str]) -> list[str]:
    """Levels from HF upwards; those outside the coupled-cluster ladder come last, as given."""
    return sorted(levels, key=lambda level: _POSITIONS.get(level, len(_POSITIONS)))


def parent_level(level: str, levels: Sequence[str]) -> str | None:
    """The one of `levels` that `level` improves on; None for the first."""
    ordered = in_order(levels)
    below = ordered[: ordered.index(level)]
    return next((name for name in reversed(below) if name not in SIDE_LEVELS), None)

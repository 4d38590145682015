"""Every method that a job can name, and all that there is to know about it.

Other code asks a row, and never reads a method's name. Importing this loads no numerics.
"""

from hocc.methods.catalog.levels import SIDE_LEVELS, in_order, parent_level
from hocc.methods.catalog.names import find_method, parse_method
from hocc.methods.catalog.row import Method
from hocc.methods.catalog.table import (
    COMMON_KEYS,
    GROUND_STATES,
    MANIFOLD,
    METHODS,
    MIN_D,
    scheme_of,
)

__all__ = [
    "COMMON_KEYS",
    "GROUND_STATES",
    "MANIFOLD",
    "METHODS",
    "MIN_D",
    "SIDE_LEVELS",
    "Method",
    "find_method",
    "in_order",
    "parent_level",
    "parse_method",
    "scheme_of",
]

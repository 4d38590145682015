"""Unitary coupled cluster: UCC2 to UCC4, and core excitations with CVS-UCC."""

from hocc.methods.ucc.driver import estimate, run
from hocc.methods.ucc.listing import derive

__all__ = ["derive", "estimate", "run"]

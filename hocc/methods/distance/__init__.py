"""How far a wave function is from one determinant (minD) and from coupled cluster (CC-manifold)."""

from hocc.methods.distance.costs import estimate
from hocc.methods.distance.driver import run

__all__ = ["estimate", "run"]

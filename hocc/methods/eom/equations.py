"""The product of the equation-of-motion matrix with a vector R: the projections of [Hbar, R].

For closed-shell singlets it is the Jacobian of the spin-free amplitude equations. Everything else
is generated in spin orbitals and runs in spin blocks. The blocks of R are named r and those of the
product sigma; both have a first axis x, whose member carries the irrep.
"""

from __future__ import annotations

from functools import cache
from math import factorial
from typing import NamedTuple

from hocc.algebra.cache import cached
from hocc.algebra.factorize import Sizes, factorize, hoist
from hocc.algebra.operators import (
    Operator,
    amplitude,
    excitation,
    multiply,
    one_body,
    project,
    similarity,
    two_body,
)
from hocc.algebra.spin import Spin
from hocc.core.equations.ladder import PARTS, split_ladders
from hocc.core.equations.program import (
    Program,
    Symbol,
    Term,
    batched,
    inputs,
    jacobian,
    needed_for,
    substitute,
    symbols_of,
    variation,
    without,
    written,
)
from hocc.methods.cc import restricted, unrestricted
from hocc.methods.eom.spin_projection import projector
from hocc.methods.schemes import CcScheme, EomScheme

Multiplicity = int | None
"""Of the states on an RHF reference; None on the others."""

_LARGEST_INTERMEDIATE = {2: "ovvv", 3: "oooovv", 4: "oovvvv"}  # by the number of classes
# At these sizes v4 exceeds o4v2, so a method with three classes forms no array of four virtuals.
_MANY_VIRTUALS = {"o": 10, "v": 120}


class Product(NamedTuple):
    """The equations of one method for states of one multiplicity."""

    setup: Program
    """Runs once: what `sigma` reads beside the vector, the integrals and the amplitudes."""
    sigma: Program
    classes: list[dict[Symbol, float]]
    """The blocks of each class, with the number of determinants that a dense element stands for."""
    projector: Program = ()
    """For the blocks of r that can hold other spins, it writes their pure part to sigma."""
    spin_free: bool = False

    @property
    def blocks(self) -> list[Symbol]:
        return [block for blocks in self.classes for block in blocks]


def product_of(block: Symbol) -> Symbol:
    """The block of the product that belongs to a block of the vector."""
    return block.with_base("sigma")


def equations(scheme: EomScheme, multiplicity: Multiplicity, roomy: bool = False) -> Product:
    """If `roomy`, a method with three classes keeps o4v2 arrays, which spare it one of two ladders.

    Core-valence separation changes no equation: it leaves out blocks of the vectors.
    """
    roomy = roomy and scheme.depth == 3 and not scheme.ground.lowest_order
    if multiplicity == 1 and not scheme.removed:
        return _spin_free(scheme.ground, roomy)
    return _in_spin_blocks(scheme.without_core(), multiplicity, roomy)


@cache
def _spin_free(scheme: CcScheme, turn_ladder: bool) -> Product:
    ground = restricted.equations(scheme.ranks, scheme.lowest_order)
    setup, derivative = ground.program, jacobian(ground.program, ground.residuals, "x")
    if turn_ladder:
        turned, terms = restricted.turned_ladder()
        parts = [s for s in written(ground.program) if s.name in PARTS]
        changes = [batched(variation(part), "x") for part in parts]
        others = [term for term in derivative if symbols_of(term.result)[0] not in changes]
        setup += turned
        derivative = without(others, changes) + jacobian(terms, ground.residuals, "x")
    blocks, names = [], {}
    for amplitudes, residual in ground.residuals.items():
        blocks.append(batched(amplitudes, "x")._replace(name="r"))
        names[batched(variation(amplitudes), "x")] = blocks[-1]
        names[batched(variation(residual), "x")] = product_of(blocks[-1])
    sigma = needed_for(substitute(derivative, names), list(map(product_of, blocks)))
    classes = [{block: 1.0} for block in blocks]
    return Product(needed_for(setup, inputs(sigma)), sigma, classes, spin_free=True)


def vector(scheme: EomScheme, name: str = "r") -> Operator:
    """R. For CCn, each class is of one order more than the last."""
    step = int(scheme.ground.lowest_order)
    parts = (excitation(name, h, p, step * n, "x") for n, (h, p) in enumerate(scheme.classes))
    return sum(parts, Operator())


@cache
def diagrams(scheme: EomScheme) -> Program:
    """The product in spin orbitals, one term for each diagram.

    R commutes with T, so [Hbar, R] is the transform of [H, R], which is the quicker to derive.
    """
    most, ranks = sum(scheme.classes[-1]), scheme.ground.ranks
    operator = multiply(one_body() + two_body(), vector(scheme), connected=True)
    whole = similarity(
        operator,
        unrestricted.cluster("t", *ranks),
        3,
        lambda _, lines: lines.created - lines.annihilated <= most,
    )
    operators = [whole] * len(scheme.classes)
    if scheme.ground.lowest_order:
        operator = multiply(unrestricted.canonical_hamiltonian(), vector(scheme), connected=True)
        operators[-1] = unrestricted.through_order(operator, max(ranks))
    pairs = zip(operators, scheme.classes, strict=True)
    return tuple(term for own, (h, p) in pairs for term in project(own, "sigma", h, p))


def _largest_stored(scheme: EomScheme, roomy: bool) -> str:
    """Larger intermediates are made again in each product."""
    return "ovvv" if scheme.depth == 3 and not roomy else _LARGEST_INTERMEDIATE[scheme.depth]


def _nominal_sizes(scheme: EomScheme) -> Sizes:
    return _MANY_VIRTUALS if scheme.depth == 3 else unrestricted.SIZES


@cached
def _factorized(scheme: EomScheme, roomy: bool) -> Program:
    limit, sizes = _LARGEST_INTERMEDIATE[scheme.depth], _nominal_sizes(scheme)
    # At doubles the ladders are gathered into one, so that their integrals can be streamed.
    ladders = [term for term in diagrams(scheme) if scheme.depth == 2 and _is_ladder(term)]
    others = [term for term in diagrams(scheme) if term not in ladders]
    gathered = factorize(ladders, sizes, limit=limit, prefix="J")
    return factorize(others, sizes, {"r"}, limit, _largest_stored(scheme, roomy)) + gathered


def _is_ladder(term: Term) -> bool:
    return any((s.name, s.spaces) == ("V", "vvvv") for s in symbols_of(*term.operands))


def spin_rules(scheme: EomScheme, multiplicity: Multiplicity) -> Spin:
    """States keep the reference's Ms, but lose an alpha electron or gain a beta one."""
    twice_sz = {"r": -(scheme.removed % 2)}
    if multiplicity is None:
        return Spin(False, twice_sz=twice_sz)
    # Exchanging alpha and beta turns the sign of a triplet, and of each pair added or removed.
    is_odd = (multiplicity // 2 + scheme.removed // 2) % 2
    return Spin(True, odd={"r"} if is_odd else (), twice_sz=twice_sz)


@cached
def _in_spin_blocks(scheme: EomScheme, multiplicity: Multiplicity, roomy: bool) -> Product:
    rules = spin_rules(scheme, multiplicity)
    program = split_ladders(rules.expand(_factorized(scheme, roomy)))
    classes, projection = [], []
    for holes, particles in scheme.classes:
        whole = amplitude("r", holes, particles, "x")
        orders = factorial(holes) * factorial(particles)
        classes.append({block.symbol: block.weight / orders for block in rules.blocks(whole)})
        if multiplicity is not None:
            projection += projector(rules, whole, multiplicity)
    setup, sigma = hoist(program, {"r"}, _nominal_sizes(scheme), _largest_stored(scheme, roomy))
    if multiplicity is not None:
        read = inputs(setup + sigma)
        setup = restricted.from_spin_free(s for s in read if is_amplitude(s)) + setup
    return Product(setup, sigma, classes, tuple(projection))


def is_amplitude(symbol: Symbol) -> bool:
    """Whether `symbol` is a block of T."""
    return symbol.base[0] == "t" and symbol.base[1:].isdigit()


def constants(product: Product) -> list[Symbol]:
    """The results of the setup that the product reads."""
    made = set(written(product.setup))
    return [symbol for symbol in inputs(product.sigma) if symbol in made]

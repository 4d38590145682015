"""The rows of all methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from hocc.methods.catalog.row import Method
from hocc.methods.schemes import AdcScheme, CcScheme, EomScheme, UccScheme

S = TypeVar("S")

COMMON_KEYS = frozenset(
    {
        "name",
        "frozen_core",
        "frozen_virtual",
        "energy_tolerance",
        "residual_tolerance",
        "max_iterations",
        "relativity",
        "dboc",
    }
)
_SOLVER_KEYS = frozenset({"name", "energy_tolerance", "residual_tolerance", "max_iterations"})
_RECIPES = ("W4lite", "W4", "HEAT-345(Q)", "HEAT-345Q")
_STATE_KEYS = frozenset({"singlets", "triplets", "states"})
_ANY_REFERENCE = ("RHF", "UHF", "ROHF")


def _coupled_cluster(
    name: str,
    scheme: CcScheme,
    below: Method | None = None,
    *,
    density: bool = False,
    side_levels: tuple[str, ...] = (),
    takes_part: bool = False,
) -> Method:
    keys = COMMON_KEYS | {"fno_threshold"}
    if density:
        keys |= {"density"}
    return Method(
        name,
        "cc",
        ("RHF", "UHF") if scheme.left or scheme.lowest_order else _ANY_REFERENCE,
        keys,
        scheme,
        below,
        side_levels=side_levels,
        distributed=True,
        takes_part=takes_part,
        takes_prefix=True,
    )


def _ground_states() -> list[Method]:
    """From the lowest level to the highest."""
    hf = Method("HF", "mp", _ANY_REFERENCE, COMMON_KEYS, correlated=False, takes_prefix=True)
    mp2 = Method("MP2", "mp", _ANY_REFERENCE, COMMON_KEYS | {"fno_threshold"}, takes_prefix=True)
    ccd = _coupled_cluster("CCD", CcScheme((2,)), density=True)
    ccsd = _coupled_cluster("CCSD", CcScheme((1, 2)), density=True)
    ccsd_t = _coupled_cluster("CCSD(T)", CcScheme((1, 2), perturbative=True), ccsd)
    ccsdt = _coupled_cluster("CCSDT", CcScheme((1, 2, 3)), ccsd_t, density=True)
    ccsdt_q = _coupled_cluster(
        "CCSDT(Q)",
        CcScheme((1, 2, 3), perturbative=True),
        ccsdt,
        side_levels=("CCSDT[Q]", "CCSDT(Q)/A", "CCSDT(Q)/B"),
        takes_part=True,
    )
    ccsdt_q_lambda = _coupled_cluster(
        "CCSDT(Q)_Lambda", CcScheme((1, 2, 3), perturbative=True, left=True), ccsdt_q, density=True
    )
    ccsdtq = _coupled_cluster("CCSDTQ", CcScheme((1, 2, 3, 4)), ccsdt_q, density=True)
    return [
        hf,
        mp2,
        ccd,
        ccsd,
        ccsd_t,
        _coupled_cluster("CC3", CcScheme((1, 2, 3), lowest_order=True), ccsd),
        ccsdt,
        ccsdt_q,
        ccsdt_q_lambda,
        _coupled_cluster("CC4", CcScheme((1, 2, 3, 4), lowest_order=True), ccsdt),
        ccsdtq,
        *_quintuples(ccsdtq),
    ]


def _quintuples(ccsdtq: Method) -> list[Method]:
    ranks = (1, 2, 3, 4)
    ccsdtq_p = _coupled_cluster(
        "CCSDTQ(P)",
        CcScheme(ranks, perturbative=True),
        ccsdtq,
        side_levels=("CCSDTQ(P)/A", "CCSDTQ(P)/B"),
        takes_part=True,
    )
    ccsdtq_p_lambda = _coupled_cluster(
        "CCSDTQ(P)_Lambda", CcScheme(ranks, perturbative=True, left=True), ccsdtq_p, density=True
    )
    ccsdtqp = _coupled_cluster("CCSDTQP", CcScheme((*ranks, 5)), ccsdtq_p, density=True)
    return [ccsdtq_p, ccsdtq_p_lambda, ccsdtqp]


def _adc(prefix: str, ionizes: bool) -> list[Method]:
    schemes = {
        "(0)": AdcScheme(ionizes, main=0),
        "(1)": AdcScheme(ionizes, main=1),
        "(2)": AdcScheme(ionizes, main=2, coupling=1, satellite=0),
        "(2)-x": AdcScheme(ionizes, main=2, coupling=1, satellite=1),
        "(3)": AdcScheme(ionizes, main=3, coupling=2, satellite=1),
    }
    return [
        Method(
            prefix + order,
            "adc",
            ("RHF", "UHF"),
            COMMON_KEYS | _STATE_KEYS,
            scheme,
            distributed=True,
            states_kind="double ionization" if ionizes else "double attachment",
            needs_states=True,
            default_states=4,
        )
        for order, scheme in schemes.items()
    ]


def _ucc(name: str, scheme: UccScheme) -> Method:
    keys = COMMON_KEYS | _STATE_KEYS | {"state_moments", "full_moments", "density"}
    if scheme.core_valence:
        keys |= {"edge", "core_orbitals"}
    return Method(
        name,
        "ucc",
        ("RHF", "UHF"),
        keys,
        scheme,
        distributed=True,
        states_kind="core excitation" if scheme.core_valence else "excitation",
        needs_states=scheme.core_valence,
    )


_SECTORS = {  # by the electrons that are removed: the prefix of a name, and what the states are
    0: ("", "excitation"),
    1: ("IP-", "ionization"),
    -1: ("EA-", "attachment"),
    2: ("DIP-", "double ionization"),
    -2: ("DEA-", "double attachment"),
}


def _eom(
    ground: Method,
    removed: int,
    below: Method | None = None,
    *,
    further: str = "",
    core_valence: bool = False,
) -> Method:
    """`further` names a class of R beyond those that match the ground state, such as (3h2p)."""
    assert isinstance(ground.scheme, CcScheme)
    prefix, kind = _SECTORS[removed]
    keys = COMMON_KEYS | ({"doublets", "states"} if removed % 2 else _STATE_KEYS)
    if not removed and not ground.scheme.lowest_order:
        keys |= {"oscillator_strengths"}
    if core_valence:
        prefix, kind, keys = f"CVS-{prefix}", f"core {kind}", keys | {"edge", "core_orbitals"}
    depth = ground.scheme.rank + bool(further)
    return Method(
        f"{prefix}EOM-{ground.name}{further}",
        "eom",
        ground.references,
        keys,
        EomScheme(ground.name, ground.scheme, removed, depth, core_valence),
        below,
        ground,
        distributed=True,
        states_kind=kind,
        needs_states=True,
        default_states=4,
        takes_prefix=True,
    )


def _equations_of_motion(grounds: Sequence[Method]) -> list[Method]:
    named = {method.name: method for method in grounds}
    rows = []
    for removed, further in {0: "", 1: "(3h2p)", -1: "(3p2h)", 2: "(4h2p)", -2: "(4p2h)"}.items():
        doubles = _eom(named["CCSD"], removed)
        triples = _eom(named["CCSDT"], removed, doubles)
        if further:
            rows += [doubles, _eom(named["CCSD"], removed, doubles, further=further), triples]
        else:
            rows += [doubles, _eom(named["CC3"], 0, doubles), triples]
            rows.append(_eom(named["CC4"], 0, triples))
        if abs(removed) < 2:
            rows.append(_eom(named["CCSDTQ"], removed, triples))
    for removed, higher in {0: ("CC3", "CCSDT"), 1: ("CCSDT",)}.items():
        doubles = _eom(named["CCSD"], removed, core_valence=True)
        rows += [doubles, *(_eom(named[n], removed, doubles, core_valence=True) for n in higher)]
    return rows


def _distance(name: str, *keys: str) -> Method:
    return Method(name, "distance", ("RHF", "ROHF"), COMMON_KEYS.union(keys), makes_orbitals=True)


def _composites() -> list[Method]:
    defaults = {"frozen_core", "relativity"}  # of the job's own terms
    own = Method("composite", "composite", _ANY_REFERENCE, _SOLVER_KEYS | defaults)
    published = [
        Method(name, "composite", _ANY_REFERENCE, _SOLVER_KEYS, has_recipe=True)
        for name in _RECIPES
    ]
    return [own, *published]


GROUND_STATES = _ground_states()
MIN_D = _distance("minD", "wavefunction", "restricted", "algorithm")
MANIFOLD = _distance("CC-manifold", "wavefunction", "hessian")

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        *GROUND_STATES,
        *_equations_of_motion(GROUND_STATES),
        *_adc("DIP-ADC", ionizes=True),
        *_adc("DEA-ADC", ionizes=False),
        _ucc("UCC2", UccScheme(2)),
        _ucc("UCC2-x", UccScheme(2, extended=True)),
        _ucc("UCC3", UccScheme(3)),
        _ucc("UCC3-x", UccScheme(3, extended=True)),
        _ucc("UCC4", UccScheme(4)),
        _ucc("UCC4+5[s,t]", UccScheme(4, fifth_order=True)),
        _ucc("CVS-UCC2", UccScheme(2, core_valence=True)),
        _ucc("CVS-UCC2-x", UccScheme(2, extended=True, core_valence=True)),
        _ucc("CVS-UCC3", UccScheme(3, core_valence=True)),
        MIN_D,
        MANIFOLD,
        *_composites(),
    )
}


def scheme_of(name: str, kind: type[S]) -> S:
    """The scheme of the method `name`, for the driver that expects this kind."""
    scheme = METHODS[name].scheme
    assert isinstance(scheme, kind), f"{name} has no {kind.__name__}"
    return scheme

"""No choice of symmetry, storage, tuning or resources changes a coupled-cluster energy."""

from functools import cache

import pytest
from clusters import WATER, energies, slow, solve
from conftest import hamiltonian

OPTIONS = {"energy_tolerance": 1e-10, "residual_tolerance": 1e-7}
ETHYNE = "C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66"


def water(**keys):
    return hamiltonian(WATER, "6-31g", frozen_core=1, frozen_virtual=3, **keys)


@cache
def expected(method):
    return energies(method, water(), OPTIONS)


def named(value):
    return ",".join(f"{k}={v}" for k, v in value.items()) if isinstance(value, dict) else None


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("CCSDTQ", {"storage": "full", "backend": "tblis"}),
        ("CCSDT(Q)", {"storage": "full", "backend": "numpy", "q_algorithm": "ijk"}),
        slow("CCSDT(Q)_Lambda", {"storage": "full", "virtual_block_size": 3, "threads": 2}),
        ("CCSDT(Q)_Lambda", {"q_algorithm": "ijk"}),
        ("CCSDT(Q)_Lambda", {"q_algorithm": "abc", "virtual_block_size": 2, "threads": 2}),
        ("CCSDT(Q)", {"q_algorithm": "ijk", "threads": 3}),
        ("CCSDT(Q)", {"virtual_block_size": 1}),
        ("CCSDT(Q)", {"virtual_block_size": 3}),
        ("CCSDT(Q)", {"virtual_block_size": 1000}),
        slow("CCSDT(Q)", {"block_size": 1}),
        ("CCSDT(Q)", {"block_size": 2, "threads": 3}),
        slow("CCSDTQ", {"block_size": 3}),
        ("CCSDT(Q)", {"block_size": 1000}),
        ("CCSDTQ", {"precision": "double"}),
        ("CCSDT(Q)", {"diis_size": 0}),
        ("CCSDT(Q)", {"diis_size": 2}),
        ("CCSDT(Q)_Lambda", {"diis_size": 30}),
        ("CCSDTQ", {"diis_virtuals": 0}),
        ("CCSDTQ", {"diis_virtuals": 3}),
        ("CCSDT(Q)_Lambda", {"diis_virtuals": 2}),
        ("CCSDT(Q)", {"diis_virtuals": 1000}),
        ("CCSDT(Q)", {"diis_virtuals": 3, "storage": "full"}),
        ("CCSDTQ", {"subiterations": 0}),
        ("CCSDT(Q)", {"subiterations": 7}),
        ("CCSDTQ", {"memory": 1}),
    ],
    ids=named,
)
def test_tuning_changes_no_energy(method, keys):
    assert energies(method, water(), OPTIONS, **keys) == pytest.approx(expected(method), abs=1e-8)


@pytest.mark.parametrize("symmetry", [False, "C2", "Cs"])
def test_subgroups_give_the_same_energies(symmetry):
    system = water(symmetry=symmetry)
    assert system.system.point_group == (symmetry or "C1")
    assert energies("CCSDTQ", system, OPTIONS) == pytest.approx(expected("CCSDTQ"), abs=1e-8)


@pytest.mark.parametrize("method", ["CCSDT(Q)_Lambda", slow("CCSDTQ")])
def test_d2h_saves_operations_and_changes_no_energy(method):
    systems = [hamiltonian(ETHYNE, "sto-3g", frozen_core=2, symmetry=s) for s in (True, False)]
    packed, plain = (solve(method, system, OPTIONS) for system in systems)
    assert systems[0].system.point_group == "D2h"
    assert packed["energies"] == pytest.approx(plain["energies"], abs=1e-8)
    for few, many in zip(packed["stages"], plain["stages"], strict=True):
        assert 10 * few["multiply_adds"] < many["multiply_adds"]


@pytest.mark.parametrize("keys", [{}, slow({"virtual_block_size": 4})], ids=named)
def test_threads_agree_where_the_products_are_large_enough_to_be_shared(keys):
    system = hamiltonian(WATER, "cc-pvdz", frozen_core=1, frozen_virtual=6, symmetry=False)
    one, several = (energies("CCSDT(Q)", system, OPTIONS, threads=n, **keys) for n in (1, 3))
    assert several == pytest.approx(one, abs=1e-8)


def test_history_in_scratch_takes_the_same_path_and_leaves_no_file(tmp_path):
    folder, keys = tmp_path / "scratch", {"diis_size": 4, "memory": 1}
    on_disk = solve("CCSDTQ", water(), OPTIONS, scratch=str(folder), **keys)
    in_memory = solve("CCSDTQ", water(), OPTIONS, diis_virtuals=1000, **keys)
    assert on_disk["energies"] == pytest.approx(expected("CCSDTQ"), abs=1e-8)
    counts = [[stage["iterations"] for stage in r["stages"]] for r in (on_disk, in_memory)]
    assert counts[0] == counts[1]
    assert list(folder.iterdir()) == []


def test_default_thresholds_give_the_energy_to_1e_8():
    assert energies("CCSDTQ", water(), {}) == pytest.approx(expected("CCSDTQ"), abs=1e-8)

"""Closed-shell coupled cluster against published energies, PySCF and FCI."""

import numpy as np
import pytest
from clusters import TWISTED, WATER, context_of, energies, full_ci, mean_field, slow, solve
from conftest import CC_CASES, case_hamiltonian, hamiltonian
from pyscf import cc, mp
from pyscf.cc import ccd

from hocc.methods.cc import amplitudes

PEER = {"conv_tol": 1e-11, "conv_tol_normt": 1e-9, "max_cycle": 200}
PUBLISHED = [
    ("H2O_sto3g_rhf_ae", "CCSDTQ"),
    ("H2O_sto3g_rhf_ae", "CCSDT(Q)_Lambda"),
    ("H2O_631g_rhf_ae", "CCSDTQ"),
    ("H2O_631g_rhf_ae", "CCSDT(Q)_Lambda"),
    ("H2O_dz_2Re_rhf_ae", "CCSDTQ"),
    ("H2O_vdz_rhf_fc_psi4", "CCSDT(Q)"),
]
LARGE = [
    ("HF_vdz_rhf_fc", "CCSDTQ"),
    ("H2O_avdz_rhf_fc", "CCSDTQ"),
    ("CO_tzvpp_rhf_fc", "CCSDT(Q)"),
]


@pytest.mark.parametrize(("name", "method"), [*PUBLISHED, *(slow(*case) for case in LARGE)])
def test_published_energies(name, method):
    case = CC_CASES[name]
    options = {"energy_tolerance": case["tolerance"] / 100, "residual_tolerance": 1e-6}
    found = energies(method, case_hamiltonian(name), options)
    correlation = {level: e - found["HF"] * (level != "HF") for level, e in found.items()}
    other = {"CCSDTQ", "CCSDT(Q)_Lambda"} - {method}
    for level in case["energies"].keys() - other - {"HF"}:
        published = case["energies"][level]
        assert correlation[level] == pytest.approx(published, abs=case["tolerance"]), level


def test_every_published_closed_shell_value_is_tested():
    for name, case in CC_CASES.items():
        methods = {method for tested, method in PUBLISHED + LARGE if tested == name}
        assert bool(methods) == (case["reference"] == "RHF")
        assert not methods or case["energies"].keys() & {"CCSDTQ", "CCSDT(Q)_Lambda"} <= methods


@pytest.mark.parametrize(
    ("atoms", "core", "virtuals"), [(WATER, 0, 0), (WATER, 1, 3), (TWISTED, 1, 2)]
)
def test_doubles_and_perturbative_triples_match_pyscf(atoms, core, virtuals):
    system = hamiltonian(atoms, "6-31g", frozen_core=core, frozen_virtual=virtuals)
    field, size = mean_field(system), system.mol.nao
    frozen = [*range(core), *range(size - virtuals, size)]
    peer, record = cc.CCSD(field, frozen).run(**PEER), solve("CCSD(T)", system)
    expected = {
        "HF": field.e_tot,
        "MP2": mp.MP2(field, frozen).run().e_tot,
        "CCSD": peer.e_tot,
        "CCSD(T)": peer.e_tot + peer.ccsd_t(),
    }
    assert record["energies"] == pytest.approx(expected, abs=1e-9)
    assert record["t1_diagnostic"] == pytest.approx(peer.get_t1_diagnostic(), abs=1e-8)
    doubles = ccd.CCD(field, frozen).run(**PEER).e_tot
    assert energies("CCD", system)["CCD"] == pytest.approx(doubles, abs=1e-9)


@pytest.mark.slow
def test_quadruples_with_frozen_virtuals_and_no_symmetry_match_pyscf():
    high = pytest.importorskip("pyscf.cc.rccsdtq_highm")
    from pyscf.cc.rccsdt_highm import RCCSDT

    system = hamiltonian(TWISTED, "6-31g", frozen_core=1, frozen_virtual=6)
    field, frozen = mean_field(system), [0, *range(9, 15)]
    triples = RCCSDT(field, frozen).run(**PEER)
    bracket, parenthesis = triples.ccsdt_q()
    expected = {
        "CCSDT": triples.e_tot,
        "CCSDT[Q]": triples.e_tot + bracket,
        "CCSDT(Q)": triples.e_tot + parenthesis,
        "CCSDTQ": high.RCCSDTQ(field, frozen).run(**PEER).e_tot,
    }
    found = energies("CCSDTQ", system)
    assert {level: found[level] for level in expected} == pytest.approx(expected, abs=1e-9)


def test_dense_amplitudes_are_those_of_pyscf():
    system = hamiltonian(WATER, "6-31g")
    peer = cc.CCSD(mean_field(system), mo_coeff=system.coefficients[0]).run(**PEER)
    singles, doubles = amplitudes("CCSD", system, context_of("CCSD"))
    np.testing.assert_allclose(singles, peer.t1, atol=1e-8)
    np.testing.assert_allclose(doubles, peer.t2, atol=1e-8)


@pytest.mark.parametrize(
    ("atoms", "basis"),
    [
        ("H 0 0 0; H 0 0.1 0.9; H 0.2 0 2.0; H 0 0.3 2.9", "6-31g"),
        ("H 0 0 0; H 0 0 1.2; H 0 1.3 0; H 0 1.3 1.2", "6-31g"),
        ("Li 0 0 0; H 0 0 1.6", "6-31g"),
        ("Be 0 0 0", "cc-pvdz"),
    ],
)
def test_four_electrons_equal_fci(atoms, basis):
    system = hamiltonian(atoms, basis)
    found, exact = energies("CCSDTQ", system), full_ci(system)
    assert found["CCSDTQ"] == pytest.approx(exact, abs=1e-9)
    assert abs(found["CCSDT"] - exact) > 1e-8


def test_keeping_every_natural_orbital_changes_no_energy():
    whole, natural = (
        energies("CCSDT(Q)", hamiltonian(WATER, "6-31g", frozen_core=1, **keys))
        for keys in ({}, {"fno_threshold": 1e-12})
    )
    assert natural == pytest.approx(whole, abs=1e-8)


def test_dropped_natural_orbitals_are_made_up_for_by_mp2():
    system = hamiltonian(WATER, "6-31g", frozen_core=1, fno_threshold=1e-3)
    field = mean_field(system)
    whole = mp.MP2(field, 1).run()
    frozen, orbitals = whole.make_fno(nvir_act=system.system.n_virtual[0])
    correction = whole.e_corr - mp.MP2(field, frozen, orbitals).run().e_corr
    peer = cc.CCSD(field, frozen, orbitals).run(**PEER)
    found = energies("CCSD(T)", system)
    assert correction < -1e-4
    assert found["MP2"] == pytest.approx(whole.e_tot, abs=1e-8)
    assert found["CCSD(T)"] == pytest.approx(peer.e_tot + peer.ccsd_t() + correction, abs=1e-8)

"""Shared helpers: cached Hamiltonians, published reference cases and seeded property tests."""

import json
import sys
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from hocc.core.tensors import kernel
from hocc.core.tensors.index_cache import Scope
from hocc.job.input.schema import job_from_dict
from hocc.job.input.tables import Molecule
from hocc.job.runner import Run
from hocc.job.scf.reference import build_hamiltonian

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

DATA = Path(__file__).parent / "data"

# Published coupled-cluster energies, in hartree; each case names its source and program. "HF" is a
# total energy and the others are correlation energies. "frozen" counts spatial orbitals.
CC_CASES = {case["name"]: case for case in json.loads((DATA / "cc_energies.json").read_text())}


@pytest.fixture(autouse=True, scope="session")
def serial_libraries():
    """On problems this small, OpenMP and BLAS threads mostly spin in each other's way."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def serial_tblis():
    """PySCF contracts with TBLIS, whose threads spin for minutes on a busy machine."""
    if "pytblis" in sys.modules:
        sys.modules["pytblis"].set_num_threads(1)


@pytest.fixture(scope="module", params=kernel.available_bits(), ids="{}-bit".format)
def every_kernel(request):
    """Runs a test on each build that this processor can run; the first is the portable one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "vector_bits", lambda: request.param)
        Scope(everything=True).forget()  # so that this build makes the index tables too
        yield request.param


def job_tables(atoms, basis, *, method="CCSD", reference=None, occupation=None, **keys):
    """A job as a dictionary. `keys`: those of [molecule] and [method], cartesian, stability."""
    tables = {
        "molecule": {"geometry": atoms},
        "basis": {"name": basis, "cartesian": keys.pop("cartesian", False)},
        "reference": {"type": reference, "occupation": occupation},
        "method": {"name": method},
    }
    tables["reference"]["stability"] = keys.pop("stability", "check")
    for key, value in keys.items():
        tables["molecule" if key in Molecule.model_fields else "method"][key] = value
    return tables


@cache
def _cached(tables):
    return build_hamiltonian(job_from_dict(json.loads(tables)))


def hamiltonian(atoms, basis, **keys):
    """The Hamiltonian of `job_tables(atoms, basis, **keys)`, built once. Do not modify it."""
    return _cached(json.dumps(job_tables(atoms, basis, **keys), sort_keys=True))


def case_keys(name, cases=CC_CASES):
    """The arguments of `job_tables` and `hamiltonian` for one of `cases`."""
    case = cases[name]
    return {
        "atoms": case["atoms"],
        "basis": case["basis"],
        "units": case["unit"],
        "frozen_core": case["frozen"],
        "symmetry": case.get("symmetry", True),
        "occupation": case.get("irrep_nelec"),
        **{key: case[key] for key in ("cartesian", "charge", "multiplicity", "reference")},
    }


def case_hamiltonian(name, **changes):
    """The Hamiltonian of one of CC_CASES."""
    return hamiltonian(**{**case_keys(name), **changes})


@pytest.fixture
def runs(monkeypatch):
    """The names of the files of the tasks that run in this process."""
    names, execute = [], Run.execute

    def counted(run):
        if run.job.output.file is not None:
            names.append(run.job.output.file.stem)
        return execute(run)

    monkeypatch.setattr(Run, "execute", counted)
    return names

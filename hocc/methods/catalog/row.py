"""What the catalog knows of one method."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from hocc.methods.schemes import AdcScheme, CcScheme, EomScheme, UccScheme

if TYPE_CHECKING:
    from hocc.core.context import Context
    from hocc.core.costs import Estimate
    from hocc.core.integrals.hamiltonian import Hamiltonian, System
    from hocc.methods.options import MethodOptions

_FAMILY_TITLES = {"cc": "coupled cluster", "eom": "EOM-CC", "adc": "ADC", "ucc": "UCC"}


@dataclass(frozen=True)
class Method:
    """One row of the catalog."""

    name: str
    family: str
    """The package under hocc.methods that runs it, or "composite"."""
    references: tuple[str, ...]
    """Those allowed; the first that suits the multiplicity is the default."""
    keys: frozenset[str]
    """The [method] keys that it reads."""
    scheme: CcScheme | EomScheme | AdcScheme | UccScheme | None = None
    """Its ranks or orders, for its family's driver."""
    below: Method | None = None
    """The level that is computed before it, and that it starts from."""
    ground: Method | None = None
    """For an equation of motion, the method of its ground state."""
    side_levels: tuple[str, ...] = ()
    """Variants of its energy that it may also report. No increment is counted from these."""
    correlated: bool = True
    """False if it needs nothing beyond the SCF."""
    distributed: bool = False
    """Whether MPI ranks share the work."""
    takes_part: bool = False
    """Whether `--part` can share out its last stage among separate runs."""
    states_kind: str = ""
    """What its states are, such as "double ionization"; empty if it has none."""
    needs_states: bool = False
    """Whether it is of no use without excited states."""
    default_states: int = 0
    """How many states it finds if the job asks for none."""
    takes_prefix: bool = False
    """Whether a leading R, U or RO chooses the reference, as in UCCSD."""
    makes_orbitals: bool = False
    """Whether its driver always takes care of `output.molden`."""
    has_recipe: bool = False
    """Whether it is a composite method whose terms come with hocc."""

    @property
    def is_composite(self) -> bool:
        """Whether its energy is a sum of terms, which a study computes by other methods."""
        return self.family == "composite"

    @property
    def has_states(self) -> bool:
        """Whether it can find excited, ionized or attached states."""
        return bool(self.states_kind)

    @property
    def ladder(self) -> tuple[Method, ...]:
        """The levels that a run passes through, ending with this one."""
        return (*self.below.ladder, self) if self.below else (self,)

    @property
    def levels(self) -> tuple[str, ...]:
        """The methods whose whole result a run of this one holds, from the lowest to itself."""
        if self.ground:  # the lower levels' own lowest states may be others
            return (*self.ground.levels, self.name)
        names = [method.name for method in self.ladder]
        if isinstance(self.scheme, CcScheme):
            names.insert(0, "MP2")
        if self.correlated:
            names.insert(0, "HF")
        return tuple(names)

    @property
    def family_title(self) -> str:
        """How messages name its whole family; its own name if the family has no title."""
        return _FAMILY_TITLES.get(self.family, self.name)

    @property
    def package(self) -> str:
        """The module with this method's `run` and `estimate`, and perhaps `derive`."""
        return f"hocc.methods.{self.family}"

    def driver(self) -> ModuleType:
        """That module, loaded."""
        return import_module(self.package)

    def run(self, hamiltonian: Hamiltonian, context: Context[MethodOptions]) -> None:
        """Compute the method, and report to `context`."""
        path = context.output.molden if context.comm.rank == 0 else None
        if path is not None and not (self.makes_orbitals or context.options.density):
            from hocc.methods.molden import write_reference

            write_reference(path, hamiltonian, context.monitor, hint="density" in self.keys)
        self.driver().run(self.name, hamiltonian, context)

    def estimate(self, system: System, context: Context[MethodOptions]) -> Estimate:
        """What `run` would cost."""
        estimate: Estimate = self.driver().estimate(self.name, system, context)
        return estimate

    def default_reference(self, multiplicity: int) -> str | None:
        """The reference of a job that names none, if the method can treat this multiplicity."""
        return next((r for r in self.references if multiplicity == 1 or r != "RHF"), None)

"""What distinguishes the UCC methods: the order through which each block is expanded."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

from hocc.algebra.unitary import Block


@dataclass(frozen=True)
class Scheme:
    """One method. The orders are those of Table 4.1 in S. M. Thielen, PhD thesis, 2023."""

    order: int
    extended: bool = False  # the doubles/doubles block has one order more
    fifth_order: bool = False  # the ground state has the extra terms of UCC4+5[s,t]
    core_valence: bool = False

    @classmethod
    def named(cls, name: str) -> Scheme:
        """The scheme of a method of the catalog."""
        order = int(name.removeprefix("CVS-")[3])
        return cls(order, name.endswith("-x"), "+5" in name, name.startswith("CVS-"))

    @property
    def rank(self) -> int:
        """The highest excitation rank of amplitudes and vectors."""
        return 3 if self.order == 4 else 2

    @property
    def ranks(self) -> range:
        return range(1, self.rank + 1)

    @property
    def ground_state(self) -> str:
        """The name of the ground state, which several methods may share."""
        return f"UCC{self.order}" + "+5[s,t]" * self.fifth_order

    def matrix_orders(self) -> dict[Block, int]:
        """The orders of the blocks between excited determinants."""
        orders = {(m, n): self.order + 2 - m - n for m, n in product(self.ranks, repeat=2)}
        orders[2, 2] += self.extended
        return orders

    def transition_orders(self) -> dict[Block, int]:
        """The orders of the moments between the ground state and excited determinants."""
        return {(0, rank): self.order for rank in self.ranks}

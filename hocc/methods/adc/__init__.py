"""DIP-ADC(n) and DEA-ADC(n): double ionization and double attachment through third order."""

from hocc.methods.adc.driver import estimate, run
from hocc.methods.adc.equations import derive

__all__ = ["derive", "estimate", "run"]

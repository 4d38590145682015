"""hocc: high-order coupled cluster, ADC and unitary coupled cluster."""

__version__ = "0.1.0"

"""Unitary coupled cluster."""

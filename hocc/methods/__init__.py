"""Equations and short drivers, one package for each family of methods."""

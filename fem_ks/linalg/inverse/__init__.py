"""Factorisations and preconditioners."""

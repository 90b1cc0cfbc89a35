"""Lattices, their symmetry, and the Brillouin zone."""

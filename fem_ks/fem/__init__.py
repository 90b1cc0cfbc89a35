"""Finite elements: spaces, their enrichment, and forms."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

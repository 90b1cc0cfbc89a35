"""The potential of a charge density."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

"""What the solver needs of each element, as radial tables."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

"""What is reported of a solution."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

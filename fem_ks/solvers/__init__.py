"""The one-particle problem and the self-consistent Kohn-Sham problem."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

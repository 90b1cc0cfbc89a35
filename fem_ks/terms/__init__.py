"""The terms of the Kohn-Sham energy, each with its operator and its forces."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

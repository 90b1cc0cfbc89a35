"""Function spaces, quadrature, enrichment, and the eigenvalue and Poisson solvers."""

from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx and PETSc)

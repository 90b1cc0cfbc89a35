"""Errors, units, MPI helpers, mixers, occupations and functionals. Loads without PETSc."""

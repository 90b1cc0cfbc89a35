"""Norm-conserving pseudopotentials: data, readers, generator, checks. Loads without PETSc."""

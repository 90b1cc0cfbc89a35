"""The spherical atom in one dimension. Loads without PETSc."""

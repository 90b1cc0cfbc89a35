"""Two ways to the same discrete problem: our C kernels, or DOLFINx, PETSc and SLEPc."""

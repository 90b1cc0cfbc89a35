"""Function spaces, quadrature, enrichment, and the eigenvalue and Poisson solvers."""

"""Cells, quadrature and Lagrange spaces."""

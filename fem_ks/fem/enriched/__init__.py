"""Lagrange spaces enriched with the free atoms' orbitals."""

"""Graded gmsh meshes, and the user's own."""

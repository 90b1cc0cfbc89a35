"""Meshes of one cell of a wire, slab or crystal."""

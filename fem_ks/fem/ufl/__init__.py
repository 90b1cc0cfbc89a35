"""The forms in UFL, and their assembly by DOLFINx."""

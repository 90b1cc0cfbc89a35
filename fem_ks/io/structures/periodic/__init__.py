"""Readers of the formats of crystallography and plane-wave codes."""

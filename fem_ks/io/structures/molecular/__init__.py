"""Readers of the formats of molecular codes."""

"""Blocks of vectors, and the operators that act on them."""

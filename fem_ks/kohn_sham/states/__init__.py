"""Orbitals: their first guess, and the eigenproblems that improve them."""

"""Which pseudopotential each element gets."""

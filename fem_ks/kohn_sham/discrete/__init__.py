"""The mesh and basis of a problem, and how ranks share them."""

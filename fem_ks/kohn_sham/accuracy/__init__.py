"""The error estimate, and the choice of k-points."""

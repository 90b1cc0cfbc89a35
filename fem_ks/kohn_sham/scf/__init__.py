"""The self-consistent loop."""

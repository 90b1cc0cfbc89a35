"""Terms that a user writes."""

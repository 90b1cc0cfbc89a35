"""Changes to a pseudopotential's form."""

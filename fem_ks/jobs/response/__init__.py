"""Jobs that ask how a ground state responds to a field, or to light."""

"""Exchange-correlation functionals: their names, and libxc."""

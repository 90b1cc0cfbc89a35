"""The mechanics of the nuclei: coordinates, normal modes and thermochemistry. All is serial."""

"""A gmsh model of conductors and dielectrics, meshed together with the atoms in it."""

# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The oscillator and the double well in 1D
#
# The solutions of $-\tfrac12 \psi'' + V \psi = E \psi$, with $\psi = 0$ at both ends, satisfy
#
# $$\int \tfrac12 \psi' v' + V \psi v \, dx = E \int \psi v \, dx \quad \text{for all } v,$$
#
# or $(K + V) q = E M q$ in a finite element basis. This demo hands a DOLFINx mesh and a UFL
# expression to `solve_schroedinger`, and gets DOLFINx functions back.

# +
from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_ks import solve_schroedinger

comm = MPI.COMM_WORLD
interval = mesh.create_interval(comm, 40, [-10.0, 10.0])
x = ufl.SpatialCoordinate(interval)[0]
# -

# The oscillator, $V = x^2 / 2$, has the levels $n + \tfrac12$.

# +
oscillator = solve_schroedinger(interval, x**2 / 2, states=10, degree=8)
errors = oscillator.eigenvalues - (np.arange(10) + 0.5)
if comm.rank == 0:
    print(f"Oscillator: largest error {np.abs(errors).max():.1e} Ha")
assert np.abs(errors).max() < 1e-8
# -

# In the double well $V = (x^2 - 4)^2 / 4$, tunnelling splits the lowest level into an even and an
# odd state. Their sum sits in one well, so $\langle \psi_1 | x | \psi_2 \rangle$ is near $\pm 2$.

# +
wells = solve_schroedinger(interval, (x**2 - 4) ** 2 / 4, states=4, degree=8)
even, odd = wells.functions[:2]
dipole = abs(comm.allreduce(fem.assemble_scalar(fem.form(even * x * odd * ufl.dx))))
splitting = wells.eigenvalues[1] - wells.eigenvalues[0]
if comm.rank == 0:
    print(f"Double well: levels {wells.eigenvalues} Ha")
    print(f"Splitting {splitting:.6f} Ha, transition dipole {dipole:.4f} bohr")
assert 0 < splitting < 0.05 and 1.7 < dipole < 2
# -

# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Well, oscillator and hydrogen in 2D and 3D
#
# `solve_schroedinger_in_box` solves $-\tfrac12 \nabla^2 \psi + V \psi = E \psi$ with $\psi = 0$ on
# the walls of a box. It chooses the box and makes the mesh, and refines that until the estimated
# errors meet a tolerance. Here it is held against the spectra that are known in closed form:
#
# | Problem | $V$ | Levels in $d$ dimensions |
# | --- | --- | --- |
# | well of width $A$ | 0 | $\pi^2 (n_1^2 + \dots + n_d^2) / 2A^2$, $n_i \ge 1$ |
# | oscillator | $r^2 / 2$ | $n_1 + \dots + n_d + d/2$, $n_i \ge 0$ |
# | hydrogen-like atom | $-Z / r$ | $-Z^2 / 2 (n + (d - 3)/2)^2$, $n \ge 1$ |
#
# The atom's level $n$ has $2n - 1$ states in 2D, and $n^2$ in 3D.

# +
import numpy as np
from mpi4py import MPI

from fem_ks import Nucleus, solve_schroedinger_in_box


def compare(name, exact, dim, **problem):
    result = solve_schroedinger_in_box(dim, states=len(exact), **problem)
    error = np.abs(result.states.eigenvalues / exact - 1).max()
    if MPI.COMM_WORLD.rank == 0:
        print(f"{dim}D {name:<11}{result.states.n_dofs:6} unknowns, relative error {error:.1e}")
    assert error < result.tolerance and not result.warnings


# -

# In 2D, with the defaults. Boron's nucleus has $Z = 5$.

# +
compare("well", np.pi**2 / 2 * np.array([2, 5, 5, 8, 10, 10]), 2, width=1)
compare("oscillator", [1, 2, 2, 3, 3, 3], 2, potential="r^2/2")
for name, Z in [("hydrogen", 1), ("boron", 5)]:
    compare(name, -(Z**2) / (2 * np.array([0.5, 1.5, 1.5, 1.5]) ** 2), 2, nuclei=[Nucleus(Z)])
# -

# In 3D, with a looser tolerance than the default of $10^{-4}$, to be quick.

# +
quick = {"degree": 4, "tolerance": 3e-3}
compare("well", np.pi**2 / 2 * np.array([3, 6, 6, 6]), 3, width=1, **quick)
compare("oscillator", [1.5, 2.5, 2.5, 2.5], 3, potential="r^2/2", **quick)
compare("hydrogen", [-1 / 2, *4 * [-1 / 8]], 3, nuclei=[Nucleus(1)], **quick)
# -

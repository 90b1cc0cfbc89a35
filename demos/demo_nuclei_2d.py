# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # One electron among several nuclei, in 2D
#
# The potential is $V = -\sum_I Z_I / |r - R_I|$. Each nucleus is a vertex, with the mesh graded
# towards it. Since $1/r = \nabla \cdot \hat r$ in 2D, the singular term is integrated by parts:
#
# $$-\int \frac{Z}{r} \psi v \, dx = \int Z \hat r \cdot \nabla (\psi v) \, dx.$$
#
# A lone 2D hydrogen atom has $E = -2$. When the nuclei are far apart there is one such state on
# each, lowered by about $\sum 1/R$ over the others.

# +
import numpy as np
from mpi4py import MPI

from fem_ks import Nucleus, solve_schroedinger_in_box, write_eigenstates

angles = 2 * np.pi * np.arange(20) / 20
molecules = {
    "two": np.array([[-5, 0], [5, 0]]),
    "three": np.array([[-5, 0], [5, 0], [0, 5]]),
    "twenty": 15 * np.column_stack([np.cos(angles), np.sin(angles)]),
}

for name, positions in molecules.items():
    nuclei = [Nucleus(1, position) for position in positions]
    result = solve_schroedinger_in_box(
        2, states=len(nuclei), nuclei=nuclei, degree=4, tolerance=1e-3
    )
    energies = result.states.eigenvalues

    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    first_order = np.sort(-2 - np.sum(1 / distances, axis=1))
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{name:<7}nuclei: {energies[0]:.4f} to {energies[-1]:.4f} Ha; "
            f"to first order, {first_order[0]:.4f} to {first_order[-1]:.4f} Ha"
        )
    assert np.allclose(energies, first_order, atol=0.01) and not result.warnings

    # Open fields.vtm in ParaView.
    write_eigenstates(f"out_nuclei/{name}", result.states, nuclei=nuclei)
# -

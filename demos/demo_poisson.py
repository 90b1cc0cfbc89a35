# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Poisson's equation with an open boundary
#
# We solve $-\nabla^2 V = 4\pi\rho$ in all of space, on a mesh of a small part of it. The weak form
# is $\int \nabla V \cdot \nabla v = 4\pi \int \rho v$, where the integral on the left includes the
# space outside the mesh; there $V$ and $v$ are series of multipoles.
#
# Two concentric unit Gaussians of widths $a$ and $b$ have the interaction energy
# $\sqrt{2 / \pi (a^2 + b^2)}$, which gives closed forms to compare with.

# +
import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx
import ufl

from fem_ks import solve_poisson

mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-1, -1, -1], [1, 1, 1]], [10, 10, 10])
mesh.geometry.x[:] = 5 * np.sinh(2.5 * mesh.geometry.x) / np.sinh(2.5)  # fine in the middle
x = ufl.SpatialCoordinate(mesh)


def gaussian(width):
    return ufl.exp(-ufl.dot(x, x) / (2 * width**2)) / (2 * np.pi * width**2) ** 1.5


def interaction(a, b):
    return np.sqrt(2 / (np.pi * (a**2 + b**2)))


# -

# Opposite charges have no potential far away. A single one has, and $V = 0$ on this boundary would
# get its energy wrong by 0.09 Ha.

# +
pair = (interaction(0.5, 0.5) + interaction(0.75, 0.75)) / 2 - interaction(0.5, 0.75)
for name, density, exact, bound in [
    ("Two opposite Gaussians", gaussian(0.5) - gaussian(0.75), pair, 1e-6),
    ("One Gaussian", gaussian(0.5), interaction(0.5, 0.5) / 2, 1e-5),
]:
    energy = solve_poisson(mesh, density, degree=5).energy
    if mesh.comm.rank == 0:
        print(f"{name}: {energy:.8f} Ha, off by {energy - exact:.1e}")
    assert abs(energy - exact) < bound
# -

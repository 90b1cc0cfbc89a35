# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Hydrogen with a local GTH pseudopotential
#
# A Goedecker-Teter-Hutter potential smears the nucleus into a Gaussian, plus a short-range term:
#
# $$V = -\frac{1}{r} \operatorname{erf}\frac{r}{\sqrt2 r_0}
#   + e^{-r^2 / 2 r_0^2} \left(C_1 + C_2 \frac{r^2}{r_0^2}\right).$$
#
# It is finite everywhere, so the state has no cusp, yet it keeps the level of $-1/r$ to within
# $10^{-4}$ Ha. The parameters are those of the GTH-PADE table.

# +
import numpy as np
from mpi4py import MPI
from scipy.linalg import eigh_tridiagonal
from scipy.special import erf

from fem_ks import solve_schroedinger_in_box

r_0, c_1, c_2 = 0.2, -4.18023680, 0.72507482


def radial_potential(r):
    s = r / r_0
    return -erf(s / np.sqrt(2)) / r + np.exp(-(s**2) / 2) * (c_1 + c_2 * s**2)


def potential(x):
    """Like a function for `Function.interpolate`, this takes points of shape (3, n)."""
    return radial_potential(np.linalg.norm(x, axis=0))


result = solve_schroedinger_in_box(3, potential, degree=4, tolerance=2e-3)
energy = result.states.eigenvalues[0]
# -

# As a check, solve the radial equation $-\tfrac12 P'' + V P = E P$ by finite differences.

# +
h = 0.001
r = h * np.arange(1, 25_000)
diagonal, off_diagonal = 1 / h**2 + radial_potential(r), np.full(len(r) - 1, -0.5 / h**2)
(radial,), _ = eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(0, 0))
if MPI.COMM_WORLD.rank == 0:
    print(f"3D: {energy:.6f} Ha, with an estimated error of {result.errors[0]:.0e}")
    print(f"Radial: {radial:.6f} Ha")
assert abs(energy - radial) < 1e-3 and abs(radial + 0.5) < 1e-4
# -

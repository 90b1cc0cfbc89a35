# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Two electrons in a harmonic dot
#
# The Kohn-Sham equations need no atoms. Here two electrons share one orbital $\psi$ in the
# potential $V = \omega^2 r^2 / 2$:
#
# $$\tfrac12 \int \nabla\psi \cdot \nabla v + \int (V + V_H + V_{xc}) \psi v
# = \varepsilon \int \psi v, \qquad \rho = 2\psi^2.$$
#
# For $\omega = 1/2$ this is Hooke's atom, whose exact energy is 2 Ha.

# +
import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx
import ufl

from fem_ks import solve_quantum_dot

mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-1, -1, -1], [1, 1, 1]], [6, 6, 6])
mesh.geometry.x[:] = 7 * np.sinh(1.2 * mesh.geometry.x) / np.sinh(1.2)
x = ufl.SpatialCoordinate(mesh)
potential = 0.5**2 * ufl.dot(x, x) / 2

dots = {
    xc: solve_quantum_dot(mesh, potential, electrons=2, xc=xc, degree=5, output=f"dot_{xc}")
    for xc in ("hartree", "lda")
}
if mesh.comm.rank == 0:
    for xc, dot in dots.items():
        print(f"{xc:<8}{dot.total_energy:.5f} Ha, with an error of about {dot.error_estimate:.0e}")
# -

# Without exchange, each electron repels itself too, and the energy is far too high. The LDA
# removes most of that. In the Hartree model the virial theorem gives a check:
# $2T - 2E_{ext} + E_H = 0$.

# +
energies = dots["hartree"].energies
assert abs(2 * energies["kinetic"] - 2 * energies["external"] + energies["hartree"]) < 1e-3
assert dots["hartree"].total_energy > 2.4 and 2 < dots["lda"].total_energy < 2.04
# -

# The density is an ordinary DOLFINx function.

# +
rho = dots["lda"].density(degree=5)
electrons = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(rho * ufl.dx)))
assert abs(electrons - 2) < 1e-3
# -

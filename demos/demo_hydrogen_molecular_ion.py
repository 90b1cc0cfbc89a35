# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The hydrogen molecular ion
#
# H₂⁺ is one electron and two protons:
#
# $$\left(-\tfrac12 \nabla^2 - \frac{1}{|r - R_1|} - \frac{1}{|r - R_2|}\right) \psi = E \psi.$$
#
# The equation separates in spheroidal coordinates, which gives $E = -1.1026342$ Ha at a distance of
# 2 bohr. The finite elements know nothing of that symmetry.

# +
from mpi4py import MPI

from fem_ks import Nucleus, solve_schroedinger_in_box

distance = 2.0
protons = [Nucleus(1, [-distance / 2]), Nucleus(1, [distance / 2])]
result = solve_schroedinger_in_box(3, nuclei=protons)
energy = result.states.eigenvalues[0]
# -

# The total energy adds the protons' repulsion. It lies below the $-\tfrac12$ of a hydrogen atom and
# a free proton, so the ion is bound.

# +
if MPI.COMM_WORLD.rank == 0:
    print(f"Electronic energy {energy:.7f} Ha, with an estimated error of {result.errors[0]:.0e}")
    print(f"Binding energy {-0.5 - (energy + 1 / distance):.5f} Ha")
assert abs(energy + 1.1026342) < 2e-5
# -

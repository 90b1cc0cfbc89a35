# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Water, and a term of your own
#
# The ground state takes one call. `accuracy` is in Ha per atom, and decides the mesh.

# +
from mpi4py import MPI

from fem_ks import ExternalPotential, solve_kohn_sham

options = {"pseudo": "gth", "accuracy": 1e-3}
water = solve_kohn_sham("H2O", output="water", **options)  # open water/fields.vtm in ParaView
# -

# Now we squeeze the electrons with $V = k r^2$. To first order the energy rises by $\int \rho V$,
# and by the variational principle it rises by no less than that integral in the squeezed state.

# +
squeezed = solve_kohn_sham("H2O", terms=[ExternalPotential("0.002 * r^2", "trap")], **options)
rise = squeezed.total_energy - water.total_energy
if MPI.COMM_WORLD.rank == 0:
    print(f"Water: {water.total_energy:.4f} Ha, dipole {water.dipole[2]:.3f} e bohr")
    print(f"The trap costs {rise:.5f} Ha; its own term is {squeezed.energies['trap']:.5f} Ha")
assert squeezed.energies["trap"] < rise < 1.05 * squeezed.energies["trap"]
# -

# # A polar crystal's phonons
#
# In an ionic crystal, a longitudinal optical wave builds up an electric field, which a transverse
# one does not. Born's charges and the dielectric constant give the splitting between them. The
# argument `full` takes magnesium oxide, and leaves the k-points and the supercell to fem-ks.
# Without it, a rough lithium hydride serves, whose one cell gives only the modes at Γ faithfully.

# +
import sys

from mpi4py import MPI

from fem_ks import compute_phonons

# isort: split
from ase.build import bulk

if "full" in sys.argv:
    crystal, options = bulk("MgO", "rocksalt", a=4.25), {"accuracy": 1e-4}
else:
    crystal = bulk("LiH", "rocksalt", a=4.0)
    options = {"pseudo": "gth", "accuracy": 1e-2, "kpoints": (4, 4, 4), "supercell": (1, 1, 1)}
result = compute_phonons(crystal, output="phonons", **options)
# -

# `frequencies` is for Γ itself, where there is no field. The dispersion starts right beside it.
# Lyddane, Sachs and Teller's relation then gives the static dielectric constant.

# +
transverse = result.frequencies[0, -1]
longitudinal = result.record["dispersion"]["frequencies"][0][-1]
charge, optical = result.born_charges[0, 0, 0], result.dielectric_tensor[0, 0]
if MPI.COMM_WORLD.rank == 0:
    print(f"Z* = {charge:.2f}; TO {transverse:.0f} and LO {longitudinal:.0f} cm⁻¹")
    print(f"ε∞ = {optical:.2f}, and ε₀ = {optical * (longitudinal / transverse) ** 2:.1f}")
ionic = 2 if "full" in sys.argv else 1
assert result.converged and abs(charge - ionic) < 0.2 and longitudinal > 1.5 * transverse
# -

# `phonons/phonons.png` has the dispersion and the density of states, and `phonons/thermal.png` the
# heat capacity. `phonopy.load("phonons/phonopy_params.yaml")` goes on from there.

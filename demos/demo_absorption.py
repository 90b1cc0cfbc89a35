# # The colour of a dye
#
# Time-dependent DFT gives a molecule's excitations and how strongly each absorbs. The argument
# `full` takes azulene, which is blue, in PBE0. Without it, the smallest cyanine, H₂N–CH=NH₂⁺,
# serves in a rough PBE; its longer relatives are the dyes of photography and of microscopy.

# +
import sys

from mpi4py import MPI

from fem_ks import compute_excitations

if "full" in sys.argv:
    dye, options = "smiles:c1ccc2cccc2cc1", {"xc": "pbe0", "states": 4}
else:
    dye, options = "smiles:NC=[NH2+]", {"pseudo": "gth", "accuracy": 1e-3, "states": 3}
result = compute_excitations(dye, output="dye", **options)
# -

# The cyanine's band is its strong π → π* excitation.

# +
for root in result.excitations:
    wavelength, error = 45.5634 / root["energy"], root["error_estimate"] / root["energy"]
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{wavelength:.0f} ± {wavelength * error:.1f} nm, f = {root['oscillator_strength']:.3f}"
        )
assert result.converged and max(x["oscillator_strength"] for x in result.excitations) > 0.2
# -

# `dye/spectrum.png` is the absorption spectrum. In `dye/fields.vtm`, contour `hole_001` and
# `particle_001` to see where the electron comes from and where it goes.

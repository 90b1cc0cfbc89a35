# # A difference of pKa
#
# Two acids in water compete for a proton: AH + B⁻ → A⁻ + BH. That reaction's free energy is
# RT ln 10 times pKa(AH) − pKa(BH), and needs no number for the proton itself. The argument `full`
# takes chloroacetic and acetic acid, with their vibrations; without it, HOCl and HOBr serve in a
# rough PBE.

# +
import sys

import numpy as np
from mpi4py import MPI

from fem_ks import compute_reaction

# isort: split
from ase.units import Hartree, kB

if "full" in sys.argv:
    (acid, base), (other_acid, other_base) = (
        ("ClCC(=O)O", "ClCC(=O)[O-]"),
        ("CC(=O)O", "CC(=O)[O-]"),
    )
    measured, options = 2.86 - 4.76, {"frequencies": True}
else:
    (acid, base), (other_acid, other_base) = ("ClO", "Cl[O-]"), ("BrO", "Br[O-]")
    measured, options = 7.5 - 8.6, {"pseudo": "gth", "accuracy": 1e-3, "fmax": 2e-3}
equation = f"smiles:{acid} + smiles:{other_base} -> smiles:{base} + smiles:{other_acid}"
reaction = compute_reaction(equation, relax=True, solvent="water", **options)
# -

# The estimate is of the numerical error alone. A continuum has no hydrogen bonds, and so
# exaggerates what a substituent does.

# +
unit = kB * 298.15 * np.log(10) / Hartree
difference = (reaction.reaction_free_energy or reaction.reaction_energy) / unit
if MPI.COMM_WORLD.rank == 0:
    print(
        f"ΔpKa = {difference:.1f} ± {reaction.error_estimate / unit:.1f}; measured {measured:.1f}"
    )
assert reaction.converged and abs(difference - measured) < 4 and difference < 0

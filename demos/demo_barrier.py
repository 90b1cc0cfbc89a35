# # From SMILES to a barrier and a free energy
#
# Hydrogen cyanide turns into hydrogen isocyanide when its hydrogen walks around the C≡N bond. This
# finds the reaction's free energy, and the transition state on the way. The argument `full` takes
# PBE0 at the default accuracy; without it, a rough PBE serves.

# +
import sys

import numpy as np
from mpi4py import MPI

from fem_ks import compute_reaction, relax_structure

# isort: split
from ase import Atoms
from ase.units import Hartree, kcal, mol

KCAL = Hartree / (kcal / mol)
options = (
    {"xc": "pbe0"} if "full" in sys.argv else {"pseudo": "gth", "accuracy": 1e-3, "fmax": 1e-3}
)


def report(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


# -

# Each species is relaxed from its SMILES, and its vibrations give G = E + ZPE + H(T) − TS.

# +
reaction = compute_reaction(
    "smiles:C#N -> smiles:[C-]#[NH+]", relax=True, frequencies=True, **options
)
report(
    f"ΔE = {KCAL * reaction.reaction_energy:.1f} ± {KCAL * reaction.error_estimate:.1f} kcal/mol"
)
report(f"ΔG = {KCAL * reaction.reaction_free_energy:.1f} kcal/mol at 298 K")
assert reaction.converged and 12 < KCAL * reaction.reaction_free_energy < 17  # measured: 15
# -

# A transition state needs a guess: here the hydrogen halfway, beside the bond.

# +
cyanide = reaction.species[0]
carbon, nitrogen, _ = np.array(cyanide["positions"])
bond = np.linalg.norm(nitrogen - carbon)
guess = Atoms("CNH", [(0, 0, 0), (bond, 0, 0), (bond / 3, 1.15, 0)])
top = relax_structure(guess, transition_state=True, output="transition_state", **options)
barrier = top.free_energy - cyanide["free_energy"]
thermal = top.thermochemistry["gibbs_correction"] - cyanide["thermochemistry"]["gibbs_correction"]
report(f"The transition state has {-top.frequencies[0]:.0f}i cm⁻¹")
report(f"ΔE‡ = {KCAL * barrier:.1f} and ΔG‡ = {KCAL * (barrier + thermal):.1f} kcal/mol")
assert top.converged and 43 < KCAL * barrier < 50  # coupled-cluster theory has 48
# -

# Open `transition_state/modes.pvd` in ParaView, and warp by `mode_001` to see the hydrogen move.

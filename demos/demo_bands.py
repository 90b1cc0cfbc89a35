# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The bands of silicon
#
# In a crystal the orbitals are Bloch states, $\psi_{n\mathbf k}(\mathbf r + \mathbf R) =
# e^{i \mathbf k \cdot \mathbf R} \psi_{n\mathbf k}(\mathbf r)$. The density needs only a coarse
# grid of $\mathbf k$.

# +
import numpy as np
from ase.build import bulk
from ase.units import Hartree
from mpi4py import MPI

from fem_ks import compute_bands, solve_kohn_sham

options = {"xc": "pbe", "pseudo": "gth", "accuracy": 1e-3, "kpoints": (4, 4, 4)}
solve_kohn_sham(bulk("Si", a=5.43), output="silicon", **options)
# -

# With that density's potential held fixed, each further $\mathbf k$ is one eigenproblem. We take
# a path from L through Γ to X and back by K, and a grid for the density of states. This draws
# `silicon/bands.png` and `silicon/dos.png`, as `fem-ks bands silicon` would.

# +
bands = compute_bands("silicon", path="LGXU,KG", points=60, kpoints=(10, 10, 10), output="silicon")
valence = bands.eigenvalues[0, bands.labels.index("G"), :4]
width, minimum = np.ptp(valence) * Hartree, bands.record["conduction_edge"]["kpoint"]
if MPI.COMM_WORLD.rank == 0:
    print(f"The valence bands are {width:.2f} eV wide")
    print(
        f"The gap is {bands.gap * Hartree:.2f} eV, from Γ to {2 * max(minimum):.0%} of the way to X"
    )
# -

# `pw.x` with PseudoDojo's pseudopotential gives 11.98 eV and 0.55 eV, at 84% of the way. The
# measured gap is about twice that: PBE's levels are not the energies to add or remove an electron.
# Below the Fermi level, the density of states holds the cell's eight valence electrons.

# +
assert abs(width - 11.98) < 0.05 and abs(bands.gap * Hartree - 0.55) < 0.05
assert not bands.gap_is_direct
energies, states = bands.dos["energies"], bands.dos["states"]
assert abs(states[energies < bands.fermi_level].sum() * (energies[1] - energies[0]) - 8) < 1e-6
# -

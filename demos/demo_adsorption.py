# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Carbon monoxide on a metal surface
#
# A slab is periodic along two axes and open along the third. So there is no vacuum to converge and
# no dipole correction: far from each face, an electron's energy levels off at that side's vacuum
# level. Each work function is that level less the Fermi level, and electrostatics ties their
# difference to the dipole $\mu$ in a cell of area $A$:
#
# $$W_\text{top} - W_\text{bottom} = -4\pi\mu / A.$$
#
# This relaxes half a monolayer of CO on top of the atoms of Al(100). The default is a sketch with
# two layers; `python demo_adsorption.py full` takes three, and ten times the accuracy.

# +
import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from fem_ks import FemKS, solve_kohn_sham

# isort: split
from ase import Atoms
from ase.build import fcc100, make_supercell
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from ase.units import Bohr, Hartree


def report(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


layers, accuracy, count, fmax = (3, 1e-3, 6, 0.05) if "full" in sys.argv else (2, 1e-2, 3, 0.1)
options = {"xc": "lda", "pseudo": "gth", "accuracy": accuracy, "kpoints": (count, count, 1)}
atoms = make_supercell(fcc100("Al", (1, 1, layers), a=3.99), [(1, 1, 0), (-1, 1, 0), (0, 0, 1)])
atoms.pbc = True, True, False
site = atoms.positions[:, 2].argmax()
atoms += Atoms("CO", atoms.positions[site] + [(0, 0, 2.0), (0, 0, 3.15)])
atoms.set_constraint(FixAtoms(mask=atoms.get_tags() > 1))  # all but the top layer
# -

# The mesh moves with the atoms, so the energy surface is smooth.

# +
atoms.calc = FemKS(**options)
optimiser = BFGS(atoms, logfile=None)
assert optimiser.run(fmax, steps=40)
height, bond = atoms.get_distance(site, -2), atoms.get_distance(-2, -1)
report(f"After {optimiser.nsteps} steps: Al-C {height:.3f} Å, C-O {bond:.3f} Å")
# -

# The fields belong to a `GroundState`. Its potential, averaged over planes, must level off at the
# two vacuum levels.

# +
result = solve_kohn_sham(atoms, forces=True, **options)
z, potential = result.planar_average("potential")
z, potential = z * Bohr, (potential - result.fermi_level) * Hartree
bottom, top = result.work_functions * Hartree
report(f"Work functions: {bottom:.2f} eV on the clean side, {top:.2f} eV with CO")
assert np.allclose(potential[[0, -1]], [bottom, top], atol=0.03)

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(z, potential)
    axes.axhline(0, color="grey", linestyle="--", linewidth=1)
    for end, level, side in ((z[0], bottom, "left"), (z[-1], top, "right")):
        axes.annotate(f"W = {level:.2f} eV", (end, level - 0.5), ha=side, va="top")
    for atom in atoms[[*range(layers), -2, -1]]:
        axes.annotate(atom.symbol, (atom.z, 1.01), xycoords=("data", "axes fraction"), ha="center")
    axes.set(xlabel="height (Å)", ylabel="an electron's energy above the Fermi level (eV)")
    figure.suptitle("CO on Al(100): the electrostatic potential, averaged over planes")
    figure.savefig("adsorption.png", dpi=150)
# -

# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Relaxation, vibrations and dynamics with ASE
#
# `FemKS` is an ASE calculator, in eV and Å. Between geometries its mesh moves with the atoms, and
# its forces are the exact derivative of its energy on that mesh. So even at a modest accuracy the
# energy surface is smooth, and ASE's tools work as they are.

# +
import numpy as np
from mpi4py import MPI

from fem_ks import FemKS

# isort: split
from ase import units
from ase.build import molecule
from ase.md import VelocityVerlet
from ase.optimize import BFGS
from ase.vibrations import Vibrations


def report(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


atoms = molecule("H2")
atoms.calc = FemKS(xc="pbe", pseudo="gth", accuracy=1e-3)
BFGS(atoms, logfile=None).run(fmax=0.005)
report(f"Bond length: {atoms.get_distance(0, 1):.4f} Å")
assert abs(atoms.get_distance(0, 1) - 0.750) < 0.003  # PySCF's, with cc-pV5Z
# -

# The stretching frequency, from finite differences of the forces:

# +
vibrations = Vibrations(atoms)
vibrations.run()
MPI.COMM_WORLD.barrier()  # ASE does not wait for rank 0 to write the files, or the others to read
stretch = vibrations.get_frequencies()[-1].real
MPI.COMM_WORLD.barrier()
vibrations.clean()
report(f"Stretch: {stretch:.0f} per cm")
assert abs(stretch - 4312) < 40  # likewise
# -

# One period of that vibration. The total energy swings with Verlet's own error, and comes back.

# +
atoms.set_velocities([[0, 0, 0.2], [0, 0, -0.2]])
dynamics, energies = VelocityVerlet(atoms, timestep=0.4 * units.fs), []
dynamics.attach(lambda: energies.append(atoms.get_total_energy()))
dynamics.run(20)
swing, drift = 1e3 * np.ptp(energies), 1e3 * (energies[-1] - energies[0])
report(f"Over 8 fs the energy swings by {swing:.2f} meV, and ends {drift:+.3f} meV off")
assert swing < 2 and abs(drift) < 0.3
# -

"""Water with ASE and the defaults: relaxation, vibrations, and the drift in 40 fs of dynamics.

python benchmarks accuracy dynamics
"""

import tempfile
import time

import numpy as np
from ase import units
from ase.build import molecule
from ase.md import VelocityVerlet
from ase.optimize import BFGS
from ase.parallel import broadcast, parprint, world
from ase.vibrations import Vibrations

from fem_ks import FemKS, solve_kohn_sham

solve_kohn_sham("H2")  # so that the first step does not pay for loading the kernels
atoms = molecule("H2O", calculator=FemKS(pseudo="gth"))
atoms.positions[1] += [0, 0.08, -0.06]
optimiser, times = BFGS(atoms, logfile=None), [time.perf_counter()]
optimiser.attach(lambda: times.append(time.perf_counter()))
optimiser.run(fmax=5e-4 * units.Hartree / units.Bohr)
first, *later = np.diff(times)
parprint(f"Relaxed in {len(later)} steps; O-H {atoms.get_distance(0, 1):.4f} Å")
parprint(f"The first took {first:.2f} s, and the others this share: {np.round(later / first, 2)}")

with tempfile.TemporaryDirectory() as folder:
    vibrations = Vibrations(atoms, name=broadcast(folder))
    vibrations.run()
    world.barrier()  # until rank 0 has written the files
    parprint(f"Frequencies: {vibrations.get_frequencies()[-3:].real.round()} per cm")
    world.barrier()  # before rank 0 removes the folder

atoms.set_velocities([[0, 0, 0], [0.1, 0.2, -0.1], [0, 0.1, 0.15]])
dynamics, energies = VelocityVerlet(atoms, timestep=0.4 * units.fs), []
dynamics.attach(lambda: energies.append(1e3 * atoms.get_total_energy()))
dynamics.run(100)
drift = np.polyfit(0.4 * np.arange(len(energies)), energies, 1)[0]
parprint(f"The energy stays within {np.ptp(energies):.2f} meV, and drifts by {drift:.1e} meV/fs")

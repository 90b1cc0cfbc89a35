# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Relativity in the gold dimer
#
# Relativity pulls gold's 6s shell in, which shortens the bond of Au₂ by 0.2 Å and stiffens it. Here
# one code shows that with all 158 electrons, and checks a pseudopotential against it. Spin-orbit
# coupling then adds a little more. The functional is PBE throughout.
#
#     mpirun -n 2 python demos/demo_gold_dimer.py              # all four methods
#     python demos/demo_gold_dimer.py scalar spin-orbit        # or some of them
#
# The last two need PseudoDojo's fully relativistic `Au.upf` (PBE, from pseudo-dojo.org), in
# `pseudo/dojo_fr_pbe` under the folder that `FEM_KS_TEST_DATA` names.

# +
import os
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_ks import FemKS

# isort: split
from ase import Atoms, units

DATA = Path(os.environ.get("FEM_KS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
DOJO = DATA / "pseudo" / "dojo_fr_pbe" / "Au.upf"
# Each method's options, and a first guess at its bond in Å.
METHODS = {
    "no-relativity": ({"pseudo": "all-electron"}, 2.75),
    "zora": ({"pseudo": "all-electron", "relativity": "zora"}, 2.5),
    "scalar": ({"pseudo": str(DOJO)}, 2.5),
    "spin-orbit": ({"pseudo": str(DOJO), "spin_orbit": True}, 2.5),
}


def report(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


# -

# A parabola through the force at three lengths gives the bond, where it vanishes, and the force
# constant $k$, which is minus its slope there. The frequency is $\sqrt{k/\mu}$.


# +
def measure_bond(options, guess):
    """Give the bond in Å and the frequency in 1/cm."""
    dimer = Atoms("Au2", [(0, 0, 0), (0, 0, guess)], calculator=FemKS(xc="pbe", **options))
    lengths, forces = guess + np.array([0, 0.04, -0.04]), []
    for length in lengths:
        dimer.set_distance(0, 1, length)
        forces.append(dimer.get_forces()[1, 2])
    force = np.polynomial.Polynomial.fit(lengths, forces, 2)
    bond = min(force.roots(), key=lambda root: abs(root - guess))
    omega = np.sqrt(-force.deriv()(bond) / (dimer.get_masses()[0] / 2))  # in ASE's unit of time
    return bond, omega * units.second / (2 * np.pi * 100 * units._c)


found = {}
report(f"{'':<15}{'Bond, Å':>9}{'1/cm':>7}")
for name in sys.argv[1:] or METHODS:
    options, guess = METHODS[name]
    if options["pseudo"] == str(DOJO) and not DOJO.is_file():
        report(f"{name:<15}skipped, as there is no {DOJO}")
        continue
    found[name] = bond, frequency = measure_bond(options, guess)
    report(f"{name:<15}{bond:9.4f}{frequency:7.1f}")
report(f"{'experiment':<15}{2.472:9.3f}{191:7.0f}")  # Huber and Herzberg (1979)
# -

# PBE's bonds are a little long, here as usual. The pseudopotential should follow ZORA.

# +
for name, (bond, frequency) in found.items():
    if name == "no-relativity":
        assert bond > 2.7 and frequency < 140
    else:
        assert 2.472 < bond < 2.53 and 165 < frequency < 191
if {"zora", "scalar"} <= found.keys():
    assert abs(found["zora"][0] - found["scalar"][0]) < 0.01
# -

# # A single-molecule transistor
#
# A molecule lies between a source and a drain, on an oxide with a gate below it; `junction.geo`
# draws them. Current flows only where two of its charge states have the same energy, to within
# the bias. The argument `full` takes benzoquinone; without it, a rough SO₂ serves.

# +
import sys
from pathlib import Path

import numpy as np
import pyvista
from matplotlib.figure import Figure
from mpi4py import MPI

from fem_ks import read_structure, solve_kohn_sham

# isort: split
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree

WORK_FUNCTION = 5.28  # eV, of gold
if "full" in sys.argv:
    quinone = read_structure("smiles:O=C1C=CC(=O)C=C1")
    atoms, options = Atoms(quinone.symbols, quinone.positions * Bohr), {}
else:
    atoms, options = molecule("SO2"), {"pseudo": "gth", "accuracy": 1e-3}
atoms.positions -= atoms.positions.mean(axis=0)
atoms.positions = atoms.positions @ np.linalg.svd(atoms.positions)[2].T  # flat on the oxide
options |= {"geometry": Path(__file__).parent / "junction.geo", "dielectric": {"oxide": 9.0}}


def solve(charge, gate=0, bias=0, **more):
    volts = {"gate": f"{gate}V", "source": f"{bias / 2}V", "drain": f"{-bias / 2}V"}
    result = solve_kohn_sham(
        atoms, charge=charge, spin=charge % 2, conductor=volts, **options, **more
    )
    assert result.converged
    return result


# -

# The energy's slope by a conductor's potential is minus the charge that the molecule induces on
# it. So one run for each charge state gives the whole diagram, to first order in the voltages.

# +
charges = np.array([-1, 0, 1])
states = [solve(int(each)) for each in charges]
energies = Hartree * np.array([each.free_energy for each in states]) - WORK_FUNCTION * charges
gate, source, drain = (
    -np.array([each.conductors[name]["induced_charge"] for each in states])
    for name in ("gate", "source", "drain")
)
biased = solve(1, gate=-2, bias=1, output="transistor")
shift = Hartree * (biased.free_energy - states[2].free_energy)
assert abs(shift - (-2 * gate[2] + (source[2] - drain[2]) / 2)) < 0.02
# -

# At each gate voltage and bias, count the transitions that lie between the two leads' levels.

# +
volts, bias = np.meshgrid(np.linspace(-25, 25, 500), np.linspace(-12, 12, 300))
levels = np.diff(energies + volts[..., None] * gate + bias[..., None] * (source - drain) / 2)
channels = np.sum(abs(levels) < abs(bias[..., None]) / 2, axis=-1)
if MPI.COMM_WORLD.rank == 0:
    print(f"The gate's lever arm is {np.diff(gate).mean():.2f}")
    print(f"The addition energy is {np.diff(energies, 2)[0]:.2f} eV")
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    picture = left.contourf(volts, bias, channels, [-0.5, 0.5, 1.5, 2.5], cmap="Blues")
    figure.colorbar(picture, ticks=[0, 1, 2], label="Transitions within the bias")
    left.set(xlabel="Gate (V)", ylabel="Bias (V)", title="Charging diagram")

    cut = pyvista.read("transistor/device.vtm")["fields"].combine().slice("x", origin=(1e-3, 0, 0))
    cut = cut.triangulate()
    grid = (*cut.points[:, 1:].T, cut.regular_faces)
    picture = right.tripcolor(
        *grid, -Hartree * cut["potential"], shading="gouraud", cmap="RdBu_r", clim=(-2, 2)
    )
    labels = cut["conductor"][cut.regular_faces]  # the slice blends them in the cells next to one
    is_metal = (labels.min(axis=1) > 0.5) & (np.ptp(labels, axis=1) < 1e-3)
    right.tripcolor(
        *grid[:2], grid[2][is_metal], facecolors=np.ones(is_metal.sum()), cmap="gray", clim=(0, 2)
    )
    figure.colorbar(picture, label="Electric potential (V)")
    right.set(xlim=(-32, 32), ylim=(-14.5, 25), aspect=1, xlabel="y (bohr)", ylabel="z (bohr)")
    right.set_title("The cation: gate −2 V, bias 1 V")
    figure.savefig("transistor.png")
# -

# `transistor.png` has both pictures. In ParaView, open `transistor/device.vtm`, and take a
# "Threshold" of `conductor` to see the electrodes.

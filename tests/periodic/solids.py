"""Small crystals, slabs and wires, and how the tests solve them. Lengths are in Å."""

import numpy as np
from ase import Atoms
from ase.build import bulk
from molecules import create_job

ROUGH = {"accuracy": 1e-2, "xc": "lda"}
TRICLINIC = np.array([[0.1, 2.0, 2.1], [2.2, 0.0, 1.9], [2.0, 2.1, 0.2]])
SILICON = bulk("Si", a=5.43)
ALUMINIUM = bulk("Al", a=4.05)


def create_pair(symbols, scale=1.0, fractions=(0.46, 0.52, 0.55), **more):
    """Two atoms in a cell with no symmetry."""
    places = [(0.02, 0.01, -0.03), fractions]
    return Atoms(symbols, scaled_positions=places, cell=scale * TRICLINIC, pbc=True, **more)


def create_polar_slab():
    """Buckled boron nitride, with boron off its axis."""
    cell = [(2.5, 0, 0), (-1.2, 2.2, 0), (0, 0, 0)]
    return Atoms("BN", [(0.05, 0, 0), (0, 1.45, 0.35)], cell=cell, pbc=(True, True, False))


def create_polar_wire():
    """A zigzag with a dipole across it."""
    places = [(0, 0, 0), (0.9, 0.3, 1.3)]
    return Atoms("LiH", places, cell=[0, 0, 2.9], pbc=(False, False, True))


def solve(atoms, **options):
    solution = create_job(atoms, **ROUGH | options).solve()
    assert solution.state.converged
    return solution


def estimate_mesh_error(*solutions):
    """Give what the estimates allow between free energies on the same k-points, per atom."""
    return sum(each.estimate.bound / len(each.hamiltonian.model.ions) for each in solutions)


def find_energy_per_atom(solution):
    return solution.free_energy / len(solution.hamiltonian.model.ions)

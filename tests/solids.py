"""Small crystals, slabs and wires, and how the tests solve them. Lengths are in Å."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from molecules import create_job

ROUGH = {"accuracy": 1e-2, "xc": "lda", "pseudo": "gth"}
TRICLINIC = np.array([[0.1, 2.0, 2.1], [2.2, 0.0, 1.9], [2.0, 2.1, 0.2]])
LENGTH = 4.0  # bohr; the strain is the atoms' step over this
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
    return sum(each.estimate.bound / len(each.model.ions) for each in solutions)


def find_energy_per_atom(solution):
    return solution.free_energy / len(solution.model.ions)


def compare_slopes(atoms, moves=None, strain=None, step=0.004, **options):
    """Along a motion of the atoms and a strain at once, which are random unless given."""
    job = create_job(atoms, forces=True, **ROUGH | options)
    solution, random = job.solve(), np.random.default_rng(0)
    model = solution.model
    positions, lattice = model.ions.positions, model.lattice
    moves = random.normal(size=positions.shape) if moves is None else np.array(moves, float)
    strain = random.normal(size=(3, 3)) if strain is None else np.array(strain, float)
    along = np.eye(3) - lattice.across
    strain = along @ (strain + strain.T) @ along
    moves, strain = moves / np.linalg.norm(moves), strain / np.linalg.norm(strain) / LENGTH

    def find_energy(t):
        F = np.eye(3) + t * strain
        moved = job.solver.follow_atoms(
            solution, (positions + t * moves) @ F, lattice.with_cell(lattice.cell @ F)
        )
        assert moved.state.converged
        return moved.free_energy

    slope = (find_energy(step) - find_energy(-step)) / (2 * step)
    parts = -np.sum(solution.forces * moves), np.sum(solution.stress * strain) * lattice.volume
    assert min(map(abs, parts)) > 5e-4
    assert sum(parts) == pytest.approx(slope, abs=2e-5)  # 1e-6 Ha/bohr³ in these cells
    return solution


def count_electrons(bands, states=None):
    """Integrate the density of states up to the Fermi level."""
    energies = bands.dos["energies"]
    states = (bands.dos["states"] if states is None else states)[energies <= bands.fermi_level]
    return np.sum((states[1:] + states[:-1]) / 2 * np.diff(energies[: len(states)]))

"""Small gmsh models, and checks that the tests of surroundings share."""

import numpy as np
from ase import Atoms
from ase.build import graphene
from mpi4py import MPI

from fem_ks.core.parallel import on_root
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.job import Job
from fem_ks.options.settings import create_settings

PLANE = """
SetFactory("OpenCASCADE");
L = 400; d = 6;
Box(1) = {-L, -L, -d, 2 * L, 2 * L, L};
Physical Surface("plane") = {5};
Physical Volume("air") = {1};
"""
HALF_SPACE = """
SetFactory("OpenCASCADE");
L = 20000; d = 6;
Box(1) = {-L, -L, -d, 2 * L, 2 * L, L};
Box(2) = {-L, -L, -d - L, 2 * L, 2 * L, L};
Physical Volume("air") = {1};
Physical Volume("oxide") = {2};
"""
CAVITY = """
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, -4, 10};
Sphere(2) = {0, 0, -4, 300};
BooleanFragments{ Volume{1, 2}; Delete; }{}
Physical Volume("cavity") = {1};
Physical Volume("shell") = {2};
"""
TIP = """
SetFactory("OpenCASCADE");
Box(1) = {-40, -40, -5, 80, 80, 45};
Box(2) = {-40, -40, -15, 80, 80, 10};
Sphere(3) = {2, 1, 12, 4};
Physical Volume("air") = {1};
Physical Volume("oxide") = {2};
Physical Volume("tip") = {3};
Physical Surface("back") = {11};
"""
UNDER_TIP = {"conductor": {"tip": "1V", "back": "-0.5V"}, "dielectric": {"oxide": 4}}
WATER = Atoms("OH2", [(0.02, 0, 0.12), (0, 0.76, -0.47), (0.1, -0.77, -0.45)])
HYDRIDE = Atoms("LiH", [(0, 0, 0.4), (0.3, 0.2, 2.0)])


def write_model(folder, text, name="model.geo"):
    """Give its path on every rank."""

    def write():
        (folder / name).write_text(text)
        return folder / name

    return on_root(MPI.COMM_WORLD, write)


def create_sheet():
    sheet = graphene(vacuum=None)
    sheet.pbc = (True, True, False)
    return sheet


def compare_slopes(atoms, step=0.005, **options):
    """Give the forces' and any stress's slope along a random move, and a central difference."""
    comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
    job = Job(comm, load_structure(comm, atoms), create_settings(forces=True, **options))
    solution = job.solve()
    positions, lattice = solution.model.ions.positions, solution.model.lattice
    move, strain = random.normal(size=positions.shape), random.normal(size=(3, 3))
    along = np.eye(3) - lattice.across
    move, strain = move / np.linalg.norm(move), along @ (strain + strain.T) @ along / 10

    def find_energy(t):
        F = np.eye(3) + t * strain
        geometry = (positions + t * move) @ F, lattice.with_cell(lattice.cell @ F)
        moved = job.solver.follow_atoms(solution, *geometry)
        assert moved.state.converged
        return moved.free_energy

    slope = -np.vdot(solution.forces, move)
    slope += np.vdot(solution.stress, strain) * lattice.volume if lattice else 0
    return slope, (find_energy(step) - find_energy(-step)) / (2 * step)

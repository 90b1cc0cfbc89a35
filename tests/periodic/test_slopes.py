"""Forces and stress against finite differences of the free energy."""

import numpy as np
import pytest
from ase import Atoms
from molecules import create_job
from periodic.solids import ROUGH, create_pair, create_polar_slab, create_polar_wire
from pseudo_files import CP2K_WITH_CORE

mpi = pytest.mark.mpi
SMEARED = {"smearing": "gaussian:0.03"}
LENGTH = 4.0  # bohr; the strain is the atoms' step over this


def compare_slopes(atoms, moves=None, strain=None, step=0.004, **options):
    """Along a motion of the atoms and a strain at once, which are random unless given."""
    job = create_job(atoms, forces=True, **ROUGH | options)
    solution, random = job.solve(), np.random.default_rng(0)
    model = solution.hamiltonian.model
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


HYDRIDE, SLAB = create_pair("LiH"), create_polar_slab()
TRIPLE = {"kpoints": "3,1,1"}
CASES = {
    "pools": (create_pair("SiC", 1.05, (0.27, 0.24, 0.22)), {"kpoints": "3,2,1"}),
    "GGA": (HYDRIDE, {"xc": "pbe", **TRIPLE}),
    "slab in a field": (SLAB, {"kpoints": "2,2,1", "field": (0, 0, 0.01)}),
    "wire": (create_polar_wire(), {"kpoints": "1,1,3"}),
    "charged": (create_pair("BeH"), {"charge": 1, **TRIPLE, **SMEARED}),
    "metal": (create_pair("Al2", 1.25), {"kpoints": "2,2,2"}),
    "spin": (create_pair("NH", magmoms=[2, 0]), {"xc": "pbe", **TRIPLE, **SMEARED}),
    "meta-GGA": (HYDRIDE, {"xc": "r2scan", **TRIPLE}),
    "+U": (
        create_pair("ScH", 1.15),
        {"hubbard": "Sc=4eV", "pseudo": "Sc=gth-pade-q3", **TRIPLE, **SMEARED},
    ),
    "d3bj": (create_pair("LiH", 0.95), {"kpoints": "1,1,1", "xc": "pbe", "dispersion": "d3bj"}),
    "d4": (SLAB, {"kpoints": "2,1,1", "xc": "pbe", "dispersion": "d4"}),
    "all-electron": (HYDRIDE, {"pseudo": "all-electron", **TRIPLE}),
}
PARALLEL = ("pools", "slab in a field", "wire", "charged")


@pytest.mark.parametrize("case", [pytest.param(x, marks=[mpi] * (x in PARALLEL)) for x in CASES])
def test_forces_and_stress_are_the_slopes(case):
    atoms, options = CASES[case]
    compare_slopes(atoms, **options)


def test_slopes_with_a_core_correction(tmp_path):
    (path := tmp_path / "Si.gth").write_text(CP2K_WITH_CORE)
    atoms = create_pair("Si2", 1.3, (0.27, 0.24, 0.22))
    solution = compare_slopes(atoms, pseudo=path, xc=None, **TRIPLE, **SMEARED)
    assert solution.hamiltonian.model.ions.species[0].core


@mpi
def test_slopes_that_keep_the_symmetry():
    """The mesh lacks the symmetry, so they agree only as far as that mesh is good."""
    cell = 2.0 * (1 - np.eye(3)) + 0.1
    atoms = Atoms("LiH", scaled_positions=[(0, 0, 0), (0.44, 0.44, 0.44)], cell=cell, pbc=True)
    moves, strain = np.outer([1, -1], [1, 1, 1]), np.eye(3) + 0.5
    solution = compare_slopes(atoms, moves, strain, kpoints="2,2,2", xc="pbe", accuracy=1e-4)
    assert solution.hamiltonian.model.sampling.needs_symmetry

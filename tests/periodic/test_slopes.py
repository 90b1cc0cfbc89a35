"""Forces and stress against finite differences of the free energy."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from molecules import create_job
from periodic.solids import ROUGH, create_pair, create_polar_slab, create_polar_wire

mpi = pytest.mark.mpi
SMEARED = {"smearing": "gaussian:0.03"}
# Two polar layers that a screw axis relates, as in wurtzite.
WURTZITE = bulk("LiH", "wurtzite", a=3.1, c=4.8, u=0.36)


def compare_slopes(job, moves=None, strain=None, step=0.004):
    """Along a motion of the atoms and a strain, which are random unless given."""
    solution, random = job.solve(), np.random.default_rng(0)
    model = solution.hamiltonian.model
    positions, lattice = model.ions.positions, model.lattice
    moves = random.normal(size=positions.shape) if moves is None else np.array(moves, float)
    strain = random.normal(size=(3, 3)) if strain is None else np.array(strain, float)
    along = np.eye(3) - lattice.across
    strain = along @ (strain + strain.T) @ along
    moves, strain = moves / np.linalg.norm(moves), strain / np.linalg.norm(strain)

    def find_energy(move, stretch):
        F = np.eye(3) + stretch * strain
        moved = job.solver.follow_atoms(
            solution, (positions + move * moves) @ F, lattice.with_cell(lattice.cell @ F)
        )
        assert moved.state.converged
        return moved.free_energy

    force = (find_energy(-step, 0) - find_energy(step, 0)) / (2 * step)
    virial = (find_energy(0, step / 4) - find_energy(0, -step / 4)) / (step / 2)
    found = np.sum(solution.forces * moves), np.sum(solution.stress * strain) * lattice.volume
    print("FD %.2e %.1e | %.2e %.1e" % (force, found[0]-force, virial, found[1]-virial), model.sampling, len(solution.state.history))
    assert min(abs(force), abs(virial)) > 1e-3
    assert found[0] == pytest.approx(force, abs=2e-5)
    assert found[1] == pytest.approx(virial, abs=1e-4)  # Ha, so 1e-6 Ha/bohr³ in these cells
    return solution


CASES = [
    pytest.param(create_pair("SiC", 1.05, (0.27, 0.24, 0.22)), {"kpoints": "3,2,1"}, marks=mpi, id="pools"),
    pytest.param(create_pair("LiH"), {"kpoints": "3,1,1", "xc": "pbe"}, marks=mpi, id="split"),
    pytest.param(create_polar_slab(), {"kpoints": "2,2,1", "field": (0, 0, 0.01)}, marks=mpi, id="slab"),
    pytest.param(create_polar_wire(), {"kpoints": "1,1,3"}, marks=mpi, id="wire"),
    pytest.param(create_pair("AlH"), {"kpoints": "2,2,2", "smearing": "fermi-dirac:0.02"}, id="metal"),
    pytest.param(create_pair("Al2", 1.25), {"kpoints": "2,2,2"}, id="cold metal"),
    pytest.param(create_pair("NH", magmoms=[2, 0]), {"kpoints": "3,1,1", "xc": "pbe", **SMEARED}, id="spin"),
    pytest.param(create_pair("LiH"), {"kpoints": "3,1,1", "xc": "r2scan"}, id="meta-GGA"),
    pytest.param(create_pair("ZnO", 1.05), {"kpoints": "3,1,1", "hubbard": "Zn=6eV", **SMEARED}, id="+U"),
    pytest.param(create_pair("LiH"), {"kpoints": "1,1,1", "xc": "pbe", "dispersion": "d3bj"}, id="d3bj"),
    pytest.param(create_polar_slab(), {"kpoints": "2,1,1", "xc": "pbe", "dispersion": "d4"}, id="d4"),
    pytest.param(create_pair("LiH"), {"kpoints": "3,1,1", "pseudo": "all-electron"}, id="all-electron"),
    pytest.param(create_pair("BeH"), {"kpoints": "3,1,1", "charge": 1, **SMEARED}, marks=mpi, id="charged"),
]


@pytest.mark.parametrize("atoms, options", CASES)
def test_forces_and_stress_are_the_slopes(atoms, options):
    compare_slopes(create_job(atoms, stress=True, **ROUGH | options))


@mpi
def test_slopes_that_keep_the_symmetry():
    job = create_job(WURTZITE, stress=True, kpoints="3,3,2", **ROUGH | {"xc": "pbe"})
    solution = compare_slopes(job, np.outer([1, -1, 1, -1], [0, 0, 1]), np.diag([1, 1, -0.5]))
    assert solution.hamiltonian.model.sampling.needs_symmetry

"""``fem-ks relax`` with a cell."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.units import Bohr, Hartree
from molecules import create_job
from mpi4py import MPI
from solids import ROUGH

from fem_ks import solve_kohn_sham
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.geometry.relaxation import relax
from fem_ks.jobs.job import Job
from fem_ks.options.geometry import Relaxing
from fem_ks.options.settings import create_settings

mpi = pytest.mark.mpi
METAL = ROUGH | {"kpoints": (3, 3, 3), "smearing": "gaussian:0.05", "stress": True}
FMAX = 5e-4


def relax_cell(atoms, folder, steps, optimizer=None, restart=False):
    comm = MPI.COMM_WORLD
    inputs = (comm, load_structure(comm, atoms), create_settings(**METAL))
    job = Job(*inputs, output=folder, restart=restart, relaxing=True)
    return relax(job, Relaxing(FMAX, steps, optimizer, relax_cell=True))


@pytest.mark.slow
@mpi
def test_a_cell_relaxes_across_a_restart_as_it_does_without(shared_tmp_path):
    atoms = bulk("Al", a=4.2)
    straight = relax_cell(atoms, None, 20)
    stopped = relax_cell(atoms, shared_tmp_path, 2)
    assert not stopped.converged and "largest stress" in stopped.warnings[-1]
    result = relax_cell(atoms, shared_tmp_path, 20, restart=True)
    summary, other = result.record["relaxation"], straight.record["relaxation"]
    assert result.converged and summary["steps"] == other["steps"]
    assert summary["free_energies"] == pytest.approx(other["free_energies"], abs=2e-5)
    assert summary["strain"] == pytest.approx(1 - result.cell[0, 1] / 2.1)
    images = ase.io.read(shared_tmp_path / "trajectory.extxyz", ":", parallel=False)
    final = ase.io.read(shared_tmp_path / "relaxed.xyz", parallel=False)
    assert len(images) == summary["steps"] + 1 and final.pbc.all()
    assert images[0].cell[:] == pytest.approx(atoms.cell[:])
    assert images[-1].cell[:] == pytest.approx(result.cell) == final.cell[:]
    stress = final.get_stress(voigt=False) * Bohr**3 / Hartree
    assert stress == pytest.approx(result.stress, abs=1e-10)
    assert abs(stress).max() * final.get_volume() / Bohr**3 < FMAX


@pytest.mark.parametrize("optimizer", ["lbfgs", "fire"])
def test_the_other_optimisers_restart_too(tmp_path, optimizer):
    relax_cell(bulk("Al", a=4.2), tmp_path, 1, optimizer)
    result = relax_cell(bulk("Al", a=4.2), tmp_path, 2, optimizer, restart=True)
    first, second, third = result.record["relaxation"]["free_energies"]
    assert first > second > third


@mpi
def test_a_cell_that_shrinks_far_keeps_the_accuracy():
    """A chain of helium atoms, which the LDA binds, against a fresh run in the relaxed cell."""
    atoms = Atoms("He", cell=[0, 0, 3.6], pbc=(False, False, True))
    options = {"xc": "lda", "accuracy": 1e-3}
    result = relax(create_job(atoms, stress=True, **options), Relaxing(5e-5, 30, relax_cell=True))
    atoms.cell = result.cell
    fresh = solve_kohn_sham(atoms, **options)
    assert result.converged and result.record["relaxation"]["strain"] > 0.1
    assert result.error_estimate < 1e-3
    assert result.free_energy == pytest.approx(fresh.free_energy, abs=1e-3)


@pytest.mark.slow
@mpi
def test_only_the_periodic_axes_relax():
    """A sheet that is tilted, with one open vector askew."""
    atoms = Atoms("Al", cell=[(2.7, 0, 0), (0, 2.8, 0), (1, 2, 9)], pbc=(True, True, False))
    atoms.rotate(30, (1, 1, 0), rotate_cell=True)
    job = create_job(atoms, **METAL | {"kpoints": (3, 3, 1)})
    result = relax(job, Relaxing(4 * FMAX, 20, relax_cell=True))
    assert result.converged and result.record["relaxation"]["strain"] > 0.01
    assert result.cell[2] == pytest.approx(atoms.cell[2], abs=1e-12)
    assert result.cell[:2] @ np.cross(*atoms.cell[:2]) == pytest.approx([0, 0], abs=1e-9)


def test_a_job_file_relaxes_the_free_atoms_in_a_fixed_cell(run_cli, tmp_path):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.85)], cell=[3, 3, 3.5], pbc=True)
    atoms.set_constraint(FixAtoms([0]))
    ase.io.write(tmp_path / "start.xyz", atoms, parallel=False)
    (tmp_path / "job.toml").write_text(
        'structure = "start.xyz"\nxc = "lda"\naccuracy = 1e-2\nkpoints = [2, 2, 1]\n'
        "no_symmetry = true\nrelax_cell = false\nfmax = 2e-3\njson = true"
    )
    result = json.loads(run_cli("relax", "job.toml", cwd=tmp_path).stdout)
    assert result["converged"] and result["symmetries"] == 1 and len(result["kpoints"]) == 4
    assert result["cell"] == pytest.approx(atoms.cell[:]) and "stress" in result
    assert result["positions"][0] == [0, 0, 0] and result["positions"][1][2] < 0.83


def test_a_molecule_has_no_cell_to_relax(run_cli):
    run = run_cli("relax", "H2", "--relax-cell")
    assert run.returncode == 2 and "--relax-cell" in run.stderr and "Traceback" not in run.stderr

"""Periodic runs that are saved, loaded and restarted."""

import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from mpi4py import MPI
from numpy.testing import assert_allclose
from solids import ALUMINIUM, ROUGH, SILICON

from fem_ks import InputError, compute_bands, load_ground_state, solve_kohn_sham

SHEET = Atoms("H", cell=[1.9, 1.9, 0], pbc=(True, True, False), magmoms=[1])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("atoms", "options"),
    [(ALUMINIUM, {}), (SHEET, {"kpoints": (2, 2, 1)})],
    ids=["a chosen grid, in pools", "spin, on a shared mesh"],
)
def test_a_finished_run_loads_and_restarts_where_it_was(shared_tmp_path, atoms, options):
    options = ROUGH | options | {"output": shared_tmp_path}
    first = solve_kohn_sham(atoms, **options)
    loaded = load_ground_state(shared_tmp_path)
    assert loaded.record == first.record
    for name in ("density", "potential"):
        profiles = [each.planar_average(name, 2)[1] for each in (loaded, first)]
        assert_allclose(*profiles, atol=1e-6)
    again = solve_kohn_sham(atoms, restart=True, **options)
    assert again.converged and again.record["history"][0]["residual"] < 0.02
    assert again.free_energy == pytest.approx(first.free_energy, abs=2e-4)
    for key in ("kpoint_grid", "smearing", "n_dofs"):
        assert again.record[key] == first.record[key]
    assert again.record["error_parts"]["kpoints"] == first.record["error_parts"]["kpoints"]


@pytest.mark.slow
def test_a_run_stopped_on_two_ranks_goes_on_with_one(run_cli, tmp_path):
    SILICON.write(tmp_path / "Si.xyz")
    job = ("scf", "Si.xyz", "--accuracy", "1e-2", "--xc", "lda", "--pseudo", "gth", "-o", "out")
    assert run_cli(*job, "--time-limit", "0.001", ranks=2, cwd=tmp_path).returncode == 4
    with pytest.raises(InputError, match="has not converged"):
        compute_bands(tmp_path / "out")
    result = solve_kohn_sham(SILICON, output=tmp_path / "out", restart=True, **ROUGH)
    whole = solve_kohn_sham(SILICON, **ROUGH)
    assert result.converged and result.record["kpoint_grid"] == whole.record["kpoint_grid"]
    assert result.free_energy == pytest.approx(whole.free_energy, abs=2e-4)


@pytest.fixture(scope="module")
def coarse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coarse")
    solve_kohn_sham(SILICON, kpoints=(2, 2, 2), output=folder, comm=MPI.COMM_SELF, **ROUGH)
    return folder


@pytest.mark.parametrize("change", [{"kpoints": (3, 3, 3)}, {"no_symmetry": True}])
def test_a_restart_may_sample_the_zone_otherwise(coarse, tmp_path, change):
    folder, options = shutil.copytree(coarse, tmp_path / "out"), ROUGH | {"kpoints": (2, 2, 2)}
    again = solve_kohn_sham(SILICON, output=folder, restart=True, **options | change)
    fresh = solve_kohn_sham(SILICON, **options | change)
    assert np.array_equal(again.kpoints, fresh.kpoints)
    assert again.free_energy == pytest.approx(fresh.free_energy, abs=2e-4)


def test_another_cell_is_refused(coarse):
    strained, slab = SILICON.copy(), SILICON.copy()
    strained.set_cell(bulk("Si", a=5.5).cell)
    slab.pbc = (True, True, False)
    for atoms, difference in [(strained, r"cell \(by up to 0.035 Å\)"), (slab, "pbc")]:
        with pytest.raises(InputError, match=difference):
            solve_kohn_sham(atoms, output=coarse, restart=True, **ROUGH)

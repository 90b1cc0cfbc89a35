"""Ultrasoft atoms in three dimensions, against their norm-conserving twins and pw.x."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from molecules import assert_forces_are_the_slope, create_job
from mpi4py import MPI
from plane_wave_entries import list_misses, measure_deviations, read_entries, solve_entry
from solids import SILICON, compare_slopes, create_pair
from ufl import dx
from ultrasoft import create_twins

from fem_ks import InputError, compute_bands, load_ground_state, solve_kohn_sham

# isort: split
from dolfinx.fem import assemble_scalar, form

HARD, SOFT = create_twins("Si")
MIXED = {"pseudo": {"Si": SOFT, "H": "gth-pade"}, "xc": "lda"}
RADICAL = Atoms("SiH", [(0.1, 0, 0), (0.8, 1.1, -0.7)])


@pytest.mark.mpi
def test_silane_is_its_twins_and_restarts(shared_tmp_path):
    """The twins are the same only as free atoms, so they differ by their transferability."""
    silane = molecule("SiH4")
    soft = solve_kohn_sham(silane, output=shared_tmp_path, **MIXED)
    hard = solve_kohn_sham(silane, **MIXED | {"pseudo": {"Si": HARD, "H": "gth-pade"}})
    assert soft.total_energy == pytest.approx(hard.total_energy, abs=1e-3)
    assert soft.eigenvalues[0] == pytest.approx(hard.eigenvalues[0], abs=3e-4)
    for each in (soft, load_ground_state(shared_tmp_path)):
        electrons = MPI.COMM_WORLD.allreduce(assemble_scalar(form(each.density() * dx)))
        assert electrons == pytest.approx(8, abs=2e-3)
    again = solve_kohn_sham(silane, output=shared_tmp_path, restart=True, **MIXED)
    assert again.iterations <= 2
    assert again.total_energy == pytest.approx(soft.total_energy, abs=1e-6)


def test_an_open_shell_has_its_twins_ground_state():
    """The minimiser has to see the augmentation of each pair of states."""
    soft, hard = (create_job("Si", pseudo=each, spin=2).solve() for each in (SOFT, HARD))
    assert soft.total_energy == pytest.approx(hard.total_energy, abs=2e-4)
    soft, hard = (create_job("Si", pseudo=each, spin=0).solve() for each in (SOFT, HARD))
    assert soft.state.is_minimised and soft.state.converged
    assert soft.total_energy == pytest.approx(hard.total_energy, abs=1e-4)


@pytest.mark.mpi
@pytest.mark.slow
def test_forces_of_a_radical():
    options = MIXED | {"xc": "pbe", "accuracy": 1e-2, "smearing": "gaussian:0.02"}
    assert_forces_are_the_slope(create_job(RADICAL, forces=True, **options))


@pytest.mark.mpi
@pytest.mark.slow
def test_forces_and_stress_in_a_crystal():
    compare_slopes(create_pair("SiH"), kpoints="3,1,1", smearing="gaussian:0.03", **MIXED)


def test_a_symmetric_crystal_has_its_twins_bands(tmp_path):
    options = {"kpoints": "2,2,2", "accuracy": 1e-3}
    soft = solve_kohn_sham(SILICON, pseudo=SOFT, output=tmp_path, **options)
    hard = solve_kohn_sham(SILICON, pseudo=HARD, **options)
    assert soft.free_energy == pytest.approx(hard.free_energy, abs=1e-3)
    assert np.ptp(soft.eigenvalues[0] - hard.eigenvalues[0]) < 2e-3
    bands = compute_bands(tmp_path, path="GX", points=2, kpoints="2,2,2")
    assert bands.eigenvalues[0][0][:4] == pytest.approx(soft.eigenvalues[0][0], abs=2e-4)


def test_the_fenics_engine_has_the_overlap_as_a_low_rank_update():
    options = MIXED | {"accuracy": 1e-2, "forces": True}
    native, fenics = (solve_kohn_sham("SiH4", engine=x, **options) for x in ("native", "fenics"))
    assert fenics.total_energy == pytest.approx(native.total_energy, abs=1e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=1e-5)
    S, q = fenics.overlap(), fenics.eigenvector(0)
    assert S.getType() == "lrc" and (S @ q).dot(q) == pytest.approx(1, abs=1e-8)


@pytest.mark.mpi
@pytest.mark.slow
def test_hydrogen_sulphide_agrees_with_plane_waves(data_dir):
    entry = read_entries(data_dir)["H2S_us"]
    assert not list_misses(measure_deviations(solve_entry(entry, data_dir), entry), entry)


@pytest.mark.parametrize("options", [{"xc": "pbe0"}, {"xc": "r2scan"}])
def test_what_is_not_built_is_refused(options):
    with pytest.raises(InputError, match="ultrasoft"):
        solve_kohn_sham("SiH4", **MIXED | options)

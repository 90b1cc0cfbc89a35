"""Nuclei and hard projectors, where symmetry and coarse rules are put to the test."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree
from solids import SILICON, compare_slopes

from fem_ks import solve_kohn_sham

pytestmark = pytest.mark.slow
MAGNESIA = bulk("MgO", "rocksalt", a=4.21)
BARE = {"pseudo": "all-electron", "kpoints": "2,2,2", "accuracy": 1e-3}


@pytest.mark.parametrize(
    "atoms, options",
    [
        (MAGNESIA, {"kpoints": "3,3,3"}),
        (bulk("Cu"), {"kpoints": "3,3,3", "smearing": "gaussian:0.02"}),
    ],
    ids=["MgO", "Cu"],
)
def test_symmetry_leaves_the_pressure_of_all_electrons_alone(atoms, options):
    reduced, whole = (
        solve_kohn_sham(atoms, stress=True, no_symmetry=x, **BARE | options).stress for x in (0, 1)
    )
    assert np.trace(reduced - whole) / 3 * Hartree / Bohr**3 / GPa == pytest.approx(0, abs=0.3)


@pytest.mark.mpi
def test_the_slopes_along_a_symmetric_move_are_the_energys():
    atoms = MAGNESIA.copy()
    atoms.positions[1] += 0.07 / 3**0.5
    compare_slopes(
        atoms, [[0, 0, 0], [1, 1, 1]], np.eye(3), stress=True, **BARE | {"accuracy": 1e-4}
    )


def test_a_sharp_tau_is_not_made_symmetric():
    cell = 3.3 * np.array([(1, 0, 0), (-0.5, 0.75**0.5, 0), (0, 0, 0)])
    sheet = Atoms("ZnH", [(0, 0, 0), (0, 3.3 / 3**0.5, 0)], cell=cell, pbc=(True, True, False))
    options = {"xc": "r2scan", "kpoints": "4,4,1", "smearing": "fermi-dirac:0.01", "spin": 1}
    asked, whole = (solve_kohn_sham(sheet, no_symmetry=x, accuracy=1e-3, **options) for x in (0, 1))
    assert asked.free_energy == pytest.approx(whole.free_energy, abs=1e-3)


def test_a_symmetry_that_would_spoil_tau_is_dropped_at_the_first_step():
    """With it, this crystal is 5 Ha off and does not converge."""
    options = {"xc": "r2scan", "kpoints": "2,2,2", "smearing": "gaussian:0.01", "accuracy": 1e-2}
    crystal = bulk("NiSi", "rocksalt", a=5.0)
    asked, whole = (
        solve_kohn_sham(crystal, no_symmetry=x, max_iterations=2, **options) for x in (0, 1)
    )
    assert asked.free_energy == pytest.approx(whole.free_energy, abs=1e-4)


def test_titanium_at_the_loosest_accuracy_is_within_its_estimate():
    options = {"kpoints": "2,2,2", "smearing": "gaussian:0.02", "pseudo": "gth", "spin": 0}
    loose, tight = (
        solve_kohn_sham(bulk("Ti", "fcc", a=4.1, cubic=True), accuracy=x, **options)
        for x in (1e-2, 1e-3)
    )
    assert loose.free_energy == pytest.approx(tight.free_energy, abs=2 * loose.error_estimate)


def test_titanium_at_gamma_alone_converges():
    assert solve_kohn_sham(bulk("Ti", "fcc", a=4.1), kpoints="1,1,1", accuracy=1e-2).converged


def test_a_restart_that_asks_for_the_stress_gets_its_rules(tmp_path):
    options = {"kpoints": "2,2,2", "accuracy": 1e-3, "pseudo": "gth"}
    solve_kohn_sham(SILICON, output=tmp_path, **options)
    again = solve_kohn_sham(SILICON, output=tmp_path, restart=True, stress=True, **options)
    fresh = solve_kohn_sham(SILICON, stress=True, **options)
    assert again.record["size"] == fresh.record["size"]
    assert again.stress == pytest.approx(fresh.stress, abs=1e-7)


def test_u_costs_copper_what_it_does_in_plane_waves(data_dir):
    """pw.x 6.7, at 110 Ry with atomic projectors, has 0.008753 Ha."""
    options = {"kpoints": "2,2,2", "smearing": "gaussian:0.02", "spin": 0}
    options["pseudo"] = data_dir / "pseudo" / "dojo_sr_pbe"
    plain, corrected = (
        solve_kohn_sham(bulk("Cu", a=3.6), hubbard=x, **options) for x in ((), "Cu=5eV")
    )
    assert corrected.free_energy - plain.free_energy == pytest.approx(0.008753, abs=3e-5)

"""All-electron atoms beyond argon, and ZORA. The energies expected are the radial solver's."""

import numpy as np
import pytest
from ase import Atoms
from molecules import assert_forces_are_the_slope, create_job
from solids import compare_slopes, create_pair

from fem_ks import InputError, load_ground_state, solve_atom, solve_kohn_sham

BARE = {"xc": "lda", "pseudo": "all-electron"}
ZORA = BARE | {"relativity": "zora"}
MIXED = ZORA | {"pseudo": {"Cl": "all-electron", "H": "gth"}, "accuracy": 1e-2}
CHLORIDE = Atoms("ClH", [(0.1, 0, 0), (0.8, 1.0, -0.7)])


def test_xenon_agrees_with_the_radial_solver_and_is_warned_of():
    result = solve_kohn_sham("Xe", **BARE)
    assert result.total_energy == pytest.approx(solve_atom("Xe").total_energy, abs=5e-5)
    (warning,) = result.warnings
    assert "Xe" in warning and "--relativity zora" in warning


def test_the_estimate_sees_tables_that_are_too_coarse_for_the_core(monkeypatch):
    monkeypatch.setattr("fem_ks.atoms.neutral_atom._PER_PROTON", 0)
    monkeypatch.setattr("fem_ks.atoms.neutral_atom._CORE_INTERVALS", 800)
    result = solve_kohn_sham("Xe", **BARE)
    error = abs(result.total_energy - solve_atom("Xe").total_energy)
    assert error > 1e-4 and error / 3 < result.error_estimate < 10 * error
    assert any("more than" in warning for warning in result.warnings)


@pytest.mark.slow
def test_radon_with_zora_agrees_with_the_radial_solver():
    result, atom = solve_kohn_sham("Rn", **ZORA), solve_atom("Rn", relativity="zora")
    assert result.total_energy == pytest.approx(atom.total_energy, abs=5e-5)
    assert result.eigenvalues[0][-1] == pytest.approx(atom.orbitals[-1].eigenvalue, abs=1e-4)
    assert not result.warnings


@pytest.mark.mpi
@pytest.mark.slow
def test_zinc_with_zora_beside_a_distant_helium(shared_tmp_path):
    atoms = Atoms("ZnHe", [(1.3, -0.7, 0.4), (5.1, 4.2, -5.3)])
    result = solve_kohn_sham(atoms, output=shared_tmp_path, **ZORA)
    expected = sum(solve_atom(each, relativity="zora").total_energy for each in ("Zn", "He"))
    assert result.total_energy == pytest.approx(expected, abs=1e-4)
    assert np.isfinite(load_ground_state(shared_tmp_path).density(4).x.array).all()
    with pytest.raises(InputError, match=r"relativity \(zora there, none here"):
        solve_kohn_sham(atoms, output=shared_tmp_path, restart=True, **BARE)
    again = solve_kohn_sham(atoms, output=shared_tmp_path, restart=True, **ZORA)
    assert again.iterations <= 2
    assert again.total_energy == pytest.approx(result.total_energy, abs=1e-6)


@pytest.mark.mpi
@pytest.mark.slow
def test_forces_with_zora_beside_a_pseudopotential():
    assert_forces_are_the_slope(create_job(CHLORIDE, forces=True, **MIXED))


def test_the_engines_agree_with_zora():
    native, fenics = (
        solve_kohn_sham(CHLORIDE, engine=engine, forces=True, **MIXED)
        for engine in ("native", "fenics")
    )
    assert fenics.total_energy == pytest.approx(native.total_energy, abs=2e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=1e-5)


def test_forces_and_stress_with_zora():
    compare_slopes(create_pair("ClH"), kpoints="3,1,1", **MIXED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relativity": "zora", "pseudo": "gth"}, "acts on all-electron atoms"),
        (ZORA | {"xc": "r2scan"}, "meta-GGA"),
        (BARE | {"relativity": "dirac"}, "radial atom alone"),
        (BARE | {"relativity": "sora"}, "none, zora"),
    ],
)
def test_what_is_not_built_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve_kohn_sham("He", **options)


def test_a_core_in_a_crystal_is_not_blurred_by_single_precision():
    """The atoms are too far apart to feel each other."""
    result = solve_kohn_sham(Atoms("Xe", cell=[10] * 3, pbc=True), kpoints="1,1,1", **ZORA)
    exact = solve_atom("Xe", relativity="zora").total_energy
    assert result.total_energy == pytest.approx(exact, abs=5e-5)


def test_uraniums_free_atom_with_zora_is_the_radial_solvers():
    """Rounding in its tiny innermost elements must not lose the 6d shell."""
    (species,) = create_job(Atoms("U"), **ZORA).model.ions.species
    exact = solve_atom("U", relativity="zora").total_energy
    assert species.atom.total_energy == pytest.approx(exact, abs=1e-6)

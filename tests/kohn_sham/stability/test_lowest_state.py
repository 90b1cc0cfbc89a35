"""With no spin stated, a molecule comes to its lowest state."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from molecules import diatomic

from fem_ks import FemKS, load_ground_state, solve_kohn_sham
from fem_ks.kohn_sham.solver import KohnShamSolver

ROUGH = {"accuracy": 1e-2}


def strip(name):
    """As from an xyz file."""
    atoms = molecule(name)
    return Atoms(atoms.symbols, atoms.positions)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "atoms, spin",
    [
        pytest.param(strip("O2"), 2, id="O2"),
        pytest.param(strip("CH2_s3B1d"), 2, id="CH2"),
        pytest.param(Atoms("N"), 3, id="N"),
        pytest.param(diatomic("MnO", 1.65), 5, id="MnO", marks=pytest.mark.slow),
    ],
)
def test_the_spin_is_that_of_experiment(atoms, spin):
    """The terms are ³Σ, ³B₁, ⁴S and ⁶Σ."""
    found, stated = (solve_kohn_sham(atoms, spin=each, **ROUGH) for each in (None, spin))
    assert found.converged and not found.warnings
    assert found.magnetic_moment == pytest.approx(spin)
    assert found.total_energy == pytest.approx(stated.total_energy, abs=1e-5)


def test_a_stated_spin_is_obeyed():
    atoms = strip("O2")
    assert len(solve_kohn_sham(atoms, spin=0, **ROUGH).eigenvalues) == 1
    atoms.info["multiplicity"] = 1
    assert len(solve_kohn_sham(atoms, **ROUGH).eigenvalues) == 1


@pytest.mark.parametrize("name", ["H2O", "C2H4", "CH3"])
def test_a_clear_gap_needs_no_second_loop(monkeypatch, name):
    loops, solve = [], KohnShamSolver.solve_once
    monkeypatch.setattr(
        KohnShamSolver, "solve_once", lambda *a, **k: loops.append(1) or solve(*a, **k)
    )
    assert "spin_states" not in solve_kohn_sham(strip(name), **ROUGH).record and len(loops) == 1


@pytest.mark.slow
@pytest.mark.mpi
def test_hartree_fock_puts_the_hole_of_distant_helium_atoms_on_one():
    """He has −2.861680 Ha (Fischer, 1977), and He⁺ −2; at 5 Å they attract by 1e-4."""
    result = solve_kohn_sham(diatomic("He2", 5.0), charge=1, xc="hf", accuracy=1e-3)
    assert result.total_energy == pytest.approx(-4.86178, abs=5e-4)
    assert sorted(result.atomic_moments) == pytest.approx([0, 1], abs=0.01)


@pytest.mark.slow
def test_boron_hydride_parts_its_spins_in_pbe0():
    """Only relaxation makes that pay. Q-Chem has −25.25022 Ha, and def2-QZVPPD misses 2e-4."""
    result = solve_kohn_sham(diatomic("BH", 1.234), xc="pbe0", smearing="none")
    assert result.total_energy == pytest.approx(-25.25042, abs=2e-4) and result.s_squared > 0.1


@pytest.mark.mpi
def test_the_tests_leave_the_potential_alone(shared_tmp_path, monkeypatch):
    options = {"spin": 0, **ROUGH}
    tested = solve_kohn_sham(diatomic("H2", 2.2), output=shared_tmp_path, **options)
    assert "broken spin" in tested.warnings[0]
    monkeypatch.setattr("fem_ks.kohn_sham.spin_search.part_spins", lambda *_: None)
    untested = solve_kohn_sham(diatomic("H2", 2.2), **options).potential(2).x.array
    for result in (tested, load_ground_state(shared_tmp_path)):
        assert np.sort(result.potential(2).x.array) == pytest.approx(np.sort(untested), abs=1e-6)


@pytest.mark.mpi
def test_the_calculator_parts_the_spins_of_a_bond_that_it_stretches():
    atoms = diatomic("H2", 1.3, calculator=FemKS(**ROUGH))
    assert not atoms.get_magnetic_moments().any()
    for length in (1.6, 1.9, 2.2):
        atoms.positions[1, 2] = length
        moments = atoms.get_magnetic_moments()
    assert abs(moments).min() > 0.6 and moments.sum() == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_exact_exchange_does_not_trap_a_hole_in_the_wrong_orbital():
    """PySCF, in cc-pVQZ, has SiS⁺ at −686.181 Ha as ²Π, and at −686.154 Ha as ²Σ."""
    result = solve_kohn_sham(diatomic("SiS", 2.0), charge=1, xc="hf", **ROUGH)
    assert result.total_energy == pytest.approx(-686.181, abs=0.01)


def test_an_electron_leaves_a_d_shell_that_then_shrinks():
    """The loop finds 3d⁸4s, 0.05 Ha above the restricted 3d⁷4s² of Bunge and others (1993)."""
    result = solve_kohn_sham(Atoms("Co"), xc="hf", pseudo="all-electron", spin=3, accuracy=1e-2)
    assert result.converged and -0.02 < result.total_energy + 1381.414553 < 0


def test_a_clear_gap_needs_no_search_with_range_separation():
    assert "spin_states" not in solve_kohn_sham("H2O", xc="wb97x", accuracy=1e-2).record

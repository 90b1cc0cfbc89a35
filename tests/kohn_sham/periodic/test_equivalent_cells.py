"""Descriptions of one and the same system. Their meshes differ, so they agree to the estimate."""

import numpy as np
import pytest
from ase import Atoms
from solids import (
    ALUMINIUM,
    SILICON,
    create_pair,
    create_polar_slab,
    create_polar_wire,
    estimate_mesh_error,
    find_energy_per_atom,
    solve,
)

FAIR = {"accuracy": 1e-3}
HYDROGEN = Atoms("H2", [(0, 0, 0), (0.3, 0.4, 0.55)])
BUCKLED = Atoms(
    "BN", [(0, 0, 0), (0, 2.5 / 3**0.5, 0.3)], cell=[2.5, 2.5, 0, 90, 90, 120], pbc=(1, 1, 0)
)


def assert_same_energy(first, second):
    allowed = estimate_mesh_error(first, second)
    assert find_energy_per_atom(first) == pytest.approx(find_energy_per_atom(second), abs=allowed)


def assert_same(first, second):
    """The second may be a supercell. The slopes get 3 and 5 times their bounds at 1e-4."""
    assert_same_energy(first, second)
    assert second.forces == pytest.approx(np.resize(first.forces, second.forces.shape), abs=1.5e-3)
    assert second.stress == pytest.approx(first.stress, abs=5e-5)


@pytest.mark.parametrize(
    "atoms, grid, options",
    [
        pytest.param(SILICON, (3, 1, 1), {}, id="crystal"),
        pytest.param(ALUMINIUM, (2, 2, 2), {"smearing": "fermi-dirac:0.02"}, id="metal"),
        pytest.param(create_polar_slab(), (1, 3, 1), {}, id="slab"),
        pytest.param(create_polar_wire(), (1, 1, 3), {}, id="wire"),
    ],
)
def test_a_supercell_at_gamma_is_its_cell_on_the_matching_grid(atoms, grid, options):
    small = solve(atoms, kpoints=grid, forces=True, **FAIR, **options)
    large = solve(atoms.repeat(grid), kpoints="1,1,1", forces=True, **FAIR, **options)
    assert_same(small, large)
    assert not np.iscomplexobj(large.state.orbitals[0].vectors)


@pytest.mark.parametrize(
    "atoms, options",
    [
        pytest.param(SILICON, {"kpoints": "3,3,3", "xc": "pbe"}, id="glide"),
        pytest.param(SILICON, {"kpoints": "3,3,1", "xc": "r2scan"}, id="lesser grid"),
        pytest.param(ALUMINIUM, {"kpoints": "4,4,4"}, id="metal"),
        pytest.param(BUCKLED, {"kpoints": "3,3,1"}, id="slab"),
    ],
)
def test_symmetry_changes_nothing(atoms, options):
    reduced, whole = (solve(atoms, no_symmetry=x, forces=True, **FAIR, **options) for x in (0, 1))
    assert len(reduced.state.orbitals) < len(whole.state.orbitals)
    assert_same(whole, reduced)


def test_a_slab_with_a_centre_of_inversion_has_no_dipole():
    atoms = Atoms("Si2", BUCKLED.positions * 1.5, cell=BUCKLED.cell * 1.5, pbc=BUCKLED.pbc)
    assert solve(atoms, kpoints="4,4,1").state.dipole == pytest.approx(0, abs=1e-12)


@pytest.fixture(scope="module")
def hydride():
    return solve(create_pair("LiH"), kpoints="2,2,2", forces=True, **FAIR)


@pytest.mark.parametrize(
    "basis, shifts",
    [
        pytest.param([(1, 0, 0), (7, 1, 0), (-4, 5, 1)], 0, marks=pytest.mark.mpi, id="skew"),
        pytest.param([(0, 1, 0), (1, 0, 0), (0, 0, 1)], 0, id="left-handed"),
        pytest.param(np.eye(3), [(3, -2, 0), (-5, 0, 11)], id="atoms outside"),
    ],
)
def test_the_choice_of_cell_changes_nothing(hydride, basis, shifts):
    atoms = create_pair("LiH")
    atoms.positions += np.broadcast_to(shifts, (2, 3)) @ atoms.cell
    atoms.cell = basis @ atoms.cell.array
    other = solve(atoms, kpoints="2,2,2", forces=True, **FAIR)
    assert_same(hydride, other)


@pytest.mark.parametrize(
    "atoms, grid",
    [(create_polar_slab(), (2, 3, 1)), (create_polar_wire(), (1, 1, 3))],
    ids=["slab", "wire"],
)
def test_open_axes_may_come_in_any_place_point_any_way_and_have_any_length(atoms, grid):
    usual, other = solve(atoms, kpoints=grid, **FAIR), atoms.copy()
    other.cell[~atoms.pbc] = (np.diag([31.0, 17.0, 1.0]) + 0.2)[~atoms.pbc]
    other.positions += (9, -40, 25)
    other.rotate(50, (1, 2, 3), rotate_cell=True)
    other.cell, other.pbc = np.roll(other.cell, 1, axis=0), np.roll(other.pbc, 1)
    turned = solve(other, kpoints=np.roll(grid, 1), **FAIR)
    assert_same_energy(usual, turned)
    dipole = Atoms("X", [usual.state.dipole])
    dipole.rotate(50, (1, 2, 3))
    assert turned.state.dipole == pytest.approx(dipole.positions[0], abs=3e-3)


@pytest.mark.parametrize("pbc", [(0, 0, 1), (1, 0, 1), (1, 1, 1)], ids=["wire", "slab", "crystal"])
def test_molecules_far_apart_are_free(pbc):
    sparse = Atoms(HYDROGEN, cell=[8, 8, 8], pbc=pbc)
    assert_same_energy(
        solve(HYDROGEN, accuracy=1e-4), solve(sparse, kpoints="1,1,1", accuracy=1e-4)
    )

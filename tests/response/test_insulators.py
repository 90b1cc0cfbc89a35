"""Dielectric tensors, Born charges, and the polarisabilities of sheets and wires."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from solids import ALUMINIUM, ROUGH, create_polar_slab, create_polar_wire

from fem_ks import InputError, compute_response, solve_kohn_sham

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def test_aluminium_phosphide_agrees_with_ph_x(data_dir):
    entries = json.loads((data_dir / "solid_response.json").read_text())["entries"]
    (entry,) = (each for each in entries if each["id"] == "AlP_phonons")
    atoms = Atoms(entry["symbols"], entry["positions"], cell=entry["cell"], pbc=True)
    result = compute_response(atoms, pseudo=data_dir / entry["pseudopotential"], kpoints=(4, 4, 4))
    charges = entry["born_charges"] - np.mean(entry["born_charges"])
    assert result.dielectric_tensor == pytest.approx(entry["epsilon"] * np.eye(3), abs=0.02)
    assert result.born_charges == pytest.approx(charges[:, None, None] * np.eye(3), abs=0.01)
    assert "too coarse for a response" in result.warnings[0]


def test_far_apart_molecules_follow_clausius_and_mossotti():
    """And the grid is chosen; their Born charges are the molecule's own dipole's slopes."""
    molecule, options = Atoms("HF", [(0, 0, 0), (0, 0, 0.93)]), ROUGH | {"accuracy": 1e-3}
    crystal = Atoms(molecule, cell=bulk("Ar", a=11.0).cell, pbc=True)
    result, volume = compute_response(crystal, **options), crystal.get_volume() / 0.148185
    alpha = compute_response(molecule, **options).polarizability.diagonal()
    epsilon = result.dielectric_tensor.diagonal()
    assert 3 * volume / (4 * np.pi) * (epsilon - 1) / (epsilon + 2) == pytest.approx(
        alpha, rel=0.015
    )
    across = solve_kohn_sham(molecule, **options).dipole[2] / (-0.93 / 0.529177)
    assert result.born_charges[0, 0, 0] == pytest.approx(across * (epsilon[0] + 2) / 3, abs=0.01)


@pytest.mark.parametrize(
    "atoms, kpoints, axis",
    [(create_polar_slab(), (3, 3, 1), 2), (create_polar_wire(), (1, 1, 4), 0)],
    ids=["slab", "wire"],
)
def test_across_a_sheet_or_a_wire_it_is_what_a_field_does(atoms, kpoints, axis):
    options, field = ROUGH | {"kpoints": kpoints, "forces": True}, 2e-3 * np.eye(3)[axis]
    result = compute_response(atoms, **options)
    ahead, behind = (solve_kohn_sham(atoms, field=x, **options) for x in (field, -field))
    sides = atoms.cell[atoms.pbc] / 0.529177
    size = np.sqrt(np.linalg.det(sides @ sides.T))
    assert result.polarizability[axis, axis] * size == pytest.approx(
        (ahead.dipole - behind.dipole)[axis] / 4e-3, rel=5e-3
    )
    assert result.born_charges[:, axis] == pytest.approx(
        (ahead.forces - behind.forces) / 4e-3, abs=0.01
    )


def test_a_subgroup_for_each_field_gives_what_no_symmetry_does():
    atoms, options = bulk("LiH", "rocksalt", a=4.0), ROUGH | {"kpoints": (2, 2, 2)}
    atoms.positions[1] += (0.1, 0.1, 0.25)  # which leaves one mirror
    first, second = (compute_response(atoms, no_symmetry=x, **options) for x in (False, True))
    assert abs(first.dielectric_tensor[0, 2]) > 0.05
    assert first.dielectric_tensor == pytest.approx(second.dielectric_tensor, abs=0.025)
    assert first.born_charges == pytest.approx(second.born_charges, abs=5e-3)


def test_a_metal_is_refused():
    with pytest.raises(InputError, match="not built for a metal"):
        compute_response(ALUMINIUM, kpoints=(3, 3, 3), smearing="gaussian:0.02", **ROUGH)


def test_so_is_graphene_on_a_grid_that_misses_its_cones():
    with pytest.raises(InputError, match="touch between the k-points"):
        compute_response(graphene(), kpoints=(4, 4, 1), **ROUGH)

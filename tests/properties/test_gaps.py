"""Bands that touch between the k-points have no gap, and a rounded cell has its lattice's path."""

import numpy as np
import pytest
from ase.build import graphene, nanotube
from ase.units import Bohr, Hartree
from solids import SILICON

from fem_ks import compute_bands, solve_kohn_sham
from fem_ks.crystal.band_path import create_band_path
from fem_ks.crystal.lattice import create_lattice

FAIR = {"accuracy": 1e-3, "pseudo": "gth", "xc": "lda"}


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"empty_states": 1}, {"smearing": "fermi-dirac:0.01"}])
def test_graphene_has_no_gap_on_a_grid_that_misses_its_cones(options):
    result = solve_kohn_sham(graphene(), kpoints="4,4,1", **FAIR, **options)
    assert result.record["gap_on_grid"] > 0.05 and result.gap == 0


def test_graphene_has_no_gap_though_no_empty_states_were_asked_for():
    result = solve_kohn_sham(graphene(), kpoints="7,7,1", smearing="none", **FAIR)
    assert result.record["gap_on_grid"] is None and result.gap == 0


@pytest.mark.mpi
def test_silicons_gap_does_not_depend_on_its_grid():
    """The LDA's is 0.47 eV, at 85% of the way to X, which this grid is far from."""
    result = solve_kohn_sham(SILICON, kpoints="5,5,5", empty_states=1, **FAIR)
    assert result.gap * Hartree == pytest.approx(0.47, abs=0.03)


def stretch_graphene():
    atoms = graphene()
    atoms.set_cell(atoms.cell[:] * [1.04, 1, 1], scale_atoms=True)
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize(
    "atoms, grid", [(stretch_graphene(), "6,6,1"), (nanotube(3, 3), "1,1,4")], ids=["sheet", "tube"]
)
def test_bands_finds_a_crossing_that_no_symmetry_pins(tmp_path, atoms, grid):
    """A strain only moves graphene's cones, and an armchair tube is a metal."""
    solve_kohn_sham(atoms, kpoints=grid, output=tmp_path, **FAIR)
    assert compute_bands(tmp_path, points=8, kpoints=grid, empty_states=2).gap == 0


@pytest.mark.parametrize(
    "cell, pbc, name",
    [
        ([(3.840, 0, 0), (1.920, 3.326, 0), (1.920, 1.109, 3.135)], (1, 1, 1), "GXWKGLUWLK,UX"),
        ([(2.504, 0, 0), (-1.252, 2.169, 0), (0, 0, 0)], (1, 1, 0), "GMKG"),
        ([(2.504, 0, 0), (0, 2.52, 0), (0, 0, 0)], (1, 1, 0), "GXSYGS"),
    ],
)
def test_a_cell_with_three_decimals_has_its_lattices_path(cell, pbc, name):
    assert create_band_path(create_lattice(np.array(cell) / Bohr, pbc)).name == name

"""A relaxation ends at a minimum, whatever the symmetry of its start."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.constraints import FixedPlane
from molecules import create_job

from fem_ks.crystal.lattice import OPEN, create_lattice
from fem_ks.crystal.operations import find_operations
from fem_ks.jobs.geometry.relaxation import relax
from fem_ks.options.geometry import Relaxing

ROUGH = {"accuracy": 1e-2, "forces": True}
FLAT = Atoms("NH3", [(0, 0, 0), (1, 0, 0), (-0.5, 0.866025, 0), (-0.5, -0.866025, 0)])
STRAIGHT = Atoms("OH2", [(0, 0, 0), (0, 0, 0.96), (0, 0, -0.96)])


def find_minimum(atoms, **options):
    result = relax(create_job(atoms, **ROUGH | options), Relaxing(5e-4, 60))
    summary = result.record["relaxation"]
    assert result.converged and summary["free_energies"][-1] == pytest.approx(result.free_energy)
    return Atoms(atoms.symbols, result.positions, cell=atoms.cell, pbc=atoms.pbc)


@pytest.mark.parametrize(
    "name, order", [("H2O", 4), ("NH3", 6), ("C2H6", 12), ("CH4", 24), ("C6H6", 24), ("CO2", 16)]
)
def test_a_turned_molecule_has_the_order_of_its_point_group(name, order):
    """A line's is taken as D₄ₕ."""
    atoms = molecule(name)
    atoms.rotate(37, (1, 2, 3))
    atoms.rattle(0.001)
    assert len(find_operations(OPEN, atoms.positions, atoms.get_chemical_symbols(), 0.02)) == order


def test_a_supercells_translations_are_among_its_operations():
    atoms = bulk("Al", cubic=True)
    lattice = create_lattice(atoms.cell, atoms.pbc)
    assert len(find_operations(lattice, atoms.positions, ["Al"] * 4, 0.02)) == 4 * 48


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("atoms, angle", [(FLAT, 106.3), (STRAIGHT, 104.2)], ids=["NH3", "H2O"])
def test_a_flat_or_straight_start_bends(atoms, angle):
    """The angles are PBE's, as Gaussian codes have them."""
    assert find_minimum(atoms).get_angle(1, 0, 2) == pytest.approx(angle, abs=1.5)


def test_a_constraint_may_hold_a_saddle():
    atoms = FLAT.copy()
    atoms.set_constraint(FixedPlane(range(4), (0, 0, 1)))
    assert np.ptp(find_minimum(atoms).positions[:, 2]) < 1e-6


@pytest.mark.slow
def test_eclipsed_ethane_turns():
    atoms = molecule("C2H6")
    atoms.set_dihedral(2, 0, 1, 5, 0, indices=[5, 6, 7])
    twist = find_minimum(atoms, pseudo="gth", accuracy=1e-3).get_dihedral(2, 0, 1, 5)
    assert twist % 120 == pytest.approx(60, abs=8)


@pytest.mark.slow
@pytest.mark.mpi
def test_an_even_chain_of_hydrogen_pairs_up():
    """Peierls's distortion."""
    chain = Atoms("H2", [(0, 0, 0), (0, 0, 1.2)], cell=[0, 0, 2.4], pbc=(False, False, True))
    relaxed = find_minimum(chain, kpoints="1,1,6", spin=0)
    assert relaxed.get_distance(0, 1, mic=True) < 0.85


@pytest.mark.slow
def test_methylene_that_starts_as_a_singlet_ends_as_the_triplet():
    """PBE's triplet has 135°, and is the lower state only once the angle has opened."""
    start = Atoms("CH2", [(0, 0, 0), (0, 0.86, 0.71), (0, -0.86, 0.71)])
    assert find_minimum(start, accuracy=1e-3).get_angle(1, 0, 2) == pytest.approx(135, abs=2)

"""The ions' energy, against Madelung's constants and against a sum that shares nothing with it."""

import numpy as np
import pytest
from ase.build import bulk
from molecules import create_job
from mpi4py import MPI
from solids import ROUGH, create_pair, solve

from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.ewald import sum_ewald
from fem_ks.crystal.lattice import create_lattice
from fem_ks.terms.ion_pairs import IonPairs

# E = −α Z²/r_s for each ion in a uniform background (Fuchs 1935; Coldwell-Horsfall and Maradudin).
WIGNER = {"sc": 0.880059442, "bcc": 0.895929256, "fcc": 0.895873615}
# E = −M/d for each pair of ions at the nearest distance d (Madelung's constants).
MADELUNG = {"rocksalt": 1.747564595, "cesiumchloride": 1.762674773, "zincblende": 1.638055053}


def sum_charges(atoms, charges):
    return sum_ewald(
        create_lattice(atoms.cell.array, atoms.pbc), atoms.positions, np.array(charges)
    )


def find_wigner_radius(volume):
    return (3 * volume / (4 * np.pi)) ** (1 / 3)


@pytest.mark.parametrize("kind", WIGNER)
def test_wigner_crystals(kind):
    atoms = bulk("H", kind, a=7.0)
    expected = -WIGNER[kind] / find_wigner_radius(atoms.get_volume())
    assert sum_charges(atoms, [1.0]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", MADELUNG)
def test_ionic_crystals_in_a_skew_left_handed_supercell(kind):
    atoms = bulk("NaCl", kind, a=7.0)
    distance, large = atoms.get_distance(0, 1, mic=True), atoms.repeat((1, 2, 3))
    large.cell = [(0, 1, 0), (1, 5, 0), (-3, 2, 1)] @ large.cell.array
    expected = -6 * MADELUNG[kind] / distance
    assert sum_charges(large, [1.0, -1.0] * 6) == pytest.approx(expected, abs=1e-8)


def test_a_result_has_the_ions_energy():
    atoms = bulk("Al", a=4.05)
    radius = find_wigner_radius(atoms.get_volume()) / ANGSTROM_PER_BOHR
    energies = solve(atoms, kpoints="2,2,2").energies
    assert energies["ion_ion"] == pytest.approx(-9 * WIGNER["fcc"] / radius, abs=1e-8)


@pytest.mark.mpi
def test_the_neutral_atoms_pairs_add_up_to_the_ewald_sum():
    """The total energy has no Ewald sum, but E = Σ′ ZZ′/R − ½ (ρ⁰|ρ⁰), pair by pair.

    That equals Ewald's energy, less the clouds' in reciprocal space, plus their G = 0 terms.
    """
    ions = create_job(create_pair("AlP", 1.3, (0.27, 0.24, 0.22)), **ROUGH).model.ions
    lattice, highest = ions.lattice, 10.0
    reciprocal = create_lattice(2 * np.pi * lattice.inverse.T, lattice.pbc)
    waves = reciprocal.list_shifts(np.zeros(3), highest) @ reciprocal.vectors
    waves = waves[waves.any(axis=1)]
    G, (r, step) = np.linalg.norm(waves, axis=1), np.linspace(0, 12, 1201, retstep=True)
    clouds, moment = np.zeros(len(G), complex), 0.0
    for species, position in ions.items():
        shells = 4 * np.pi * r**2 * species.neutral.density.evaluate_on_axis(r)[0] * step
        clouds += np.sinc(np.outer(G, r) / np.pi) @ shells * np.exp(1j * waves @ position)
        moment += shells @ r**2
    among_clouds = 2 * np.pi * np.sum(abs(clouds / G) ** 2) / lattice.measure
    at_zero = 2 * np.pi / 3 * ions.charges.sum() * moment / lattice.measure
    ewald = sum_ewald(lattice, ions.positions, ions.charges)
    energy, _ = IonPairs(MPI.COMM_WORLD, ions).evaluate(np.zeros((1, 1, 0)))
    assert energy == pytest.approx(ewald - among_clouds + at_zero, abs=1e-6)

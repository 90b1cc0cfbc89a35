"""Displacements, modes and thermochemistry, on closed forms and published values."""

import numpy as np
import pytest
from ase.build import molecule
from ase.units import Bohr

from fem_ks.crystal.lattice import OPEN
from fem_ks.crystal.operations import find_operations
from fem_ks.nuclei.displacements import fit_slopes, plan_displacements
from fem_ks.nuclei.isotopes import list_masses, substitute
from fem_ks.nuclei.modes import find_modes, list_rigid_moves
from fem_ks.nuclei.springs import create_springs
from fem_ks.nuclei.thermochemistry import Molecule, compute_thermochemistry

JOULE_PER_MOLE = 2625499.64
NO_FIELD = np.zeros(3)


def load(name):
    atoms = molecule(name)
    atoms.rotate(37, (1, 2, 3))
    return atoms.get_chemical_symbols(), atoms.positions / Bohr


@pytest.mark.parametrize(
    "name, most", [("C6H6", 4), ("CH4", 4), ("H2O", 8), ("CO2", 4), ("CH3CH2OH", 32), ("H2O2", 12)]
)
def test_a_few_displacements_give_the_whole_hessian(name, most):
    symbols, x = load(name)
    exact, count = create_springs(symbols, x, OPEN, 0.1, 0.0).reshape(-1, 3, len(x), 3), len(x)
    operations = find_operations(OPEN, x, symbols, 1e-3)
    plan = plan_displacements(operations, np.ones(count, bool))
    charges = np.array([len(each) + ord(each[0]) for each in symbols]) / 100
    changes = {
        d: np.vstack([np.tensordot(d.vector, exact[d.atom], 1), charges[d.atom] * d.vector])
        for d in plan
    }
    slopes = fit_slopes(operations, changes)
    assert len(plan) <= most
    assert slopes[:, :, :-1] == pytest.approx(exact, abs=1e-4)
    assert slopes[:, :, -1] == pytest.approx(charges[:, None, None] * np.eye(3), abs=1e-4)


@pytest.mark.parametrize("is_free, mass", [((True, True), 19 / 20), ((False, True), 1)])
def test_a_spring_between_two_charges(is_free, mass):
    """ω = √(k/μ), and the intensity is 974.9 q²/μ."""
    x, along = np.array([(0, 0, 0), (1.0, 1, 1)]), np.ones((3, 3)) / 3
    hessian, rigid = 0.6 * np.kron([[1, -1], [-1, 1]], along), list_rigid_moves(x, OPEN, NO_FIELD)
    modes = find_modes(hessian, np.array([19.0, 1.0]), np.array(is_free), rigid)
    assert modes.frequencies == pytest.approx([5140.487 * (0.6 / mass) ** 0.5])
    slopes = np.array([-0.3, 0.3])[:, None, None] * np.eye(3)
    assert modes.compute_intensities(slopes) == pytest.approx([974.88 * 0.09 / mass], rel=1e-5)


@pytest.mark.parametrize(
    "name, isotopes, number",
    [
        *(("CH4", [], 12), ("C6H6", [], 12), ("NH3", [], 3), ("CO2", [], 2), ("CO", [], 1)),
        *(("H2O", ["H=2"], 2), ("H2O", ["2=2"], 1), ("CH4", ["2=3"], 3), ("C2H6", [], 6)),
    ],
)
def test_symmetry_numbers(name, isotopes, number):
    symbols, x = load(name)
    masses = substitute(symbols, list_masses(symbols), isotopes)
    assert Molecule(symbols, x, masses, 3).count_rotations() == number


@pytest.mark.parametrize(
    "symbols, length, frequencies, spin, entropy",
    [("Ar", 0, [], 0, 154.846), ("H", 0, [], 1, 114.717), ("O O", 2.2819, [1556], 2, 205.15)],
)
def test_standard_entropies_are_codatas(symbols, length, frequencies, spin, entropy):
    """Its key values, in J/(mol K) at 1 bar."""
    symbols = symbols.split()
    x = np.outer(range(len(symbols)), [0, 0, length])
    gas = Molecule(symbols, x, list_masses(symbols), 2 * len(frequencies))
    found = compute_thermochemistry(np.array(frequencies), gas, spin, 298.15, 1e5)
    assert found["entropy"] * JOULE_PER_MOLE == pytest.approx(entropy, abs=0.15)


def test_a_soft_modes_entropy_stays_finite_and_an_imaginary_one_has_none():
    def find(*frequencies):
        return compute_thermochemistry(np.array(frequencies), None, 0, 298.15, 1e5)

    assert find(2.0)["gibbs_correction"] > find(2.0)["harmonic_gibbs_correction"] + 1e-3
    assert find(-500.0, 900.0) == find(900.0)

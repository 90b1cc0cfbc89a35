"""Setting and holding bonds, angles and dihedrals."""

import numpy as np
import pytest
from ase.build import molecule

from fem_ks import InputError
from fem_ks.nuclei.coordinates import Coordinate, constrain, copy_constraint


@pytest.mark.parametrize("chain, value", [((0, 1), 1.8), ((2, 0, 1), 120.0), ((2, 0, 1, 5), 10.0)])
def test_a_whole_side_moves_and_a_frozen_one_stays(chain, value):
    atoms, before = molecule("C2H6"), molecule("C2H6")
    constrain(atoms, [6], [held := Coordinate(chain, value)])
    assert held.measure(atoms) == pytest.approx(value)
    assert atoms.positions[6] == pytest.approx(before.positions[6])
    assert atoms.get_distances(0, [2, 3, 4]) == pytest.approx(before.get_distances(0, [2, 3, 4]))


def test_a_move_along_the_forces_that_are_left_keeps_all_constraints():
    atoms, held = molecule("C2H6"), [Coordinate(x) for x in ((0, 1), (2, 0, 1), (2, 0, 1, 5))]
    constrain(atoms, [0, 6], held)
    atoms.set_constraint([*map(copy_constraint, atoms.constraints)])
    forces, before = np.random.default_rng(0).normal(size=(8, 3)), [x.measure(atoms) for x in held]
    atoms.constraints[0].adjust_forces(atoms, forces)
    atoms.positions += 1e-5 * forces
    assert [x.measure(atoms) for x in held] == pytest.approx(before, abs=1e-7)
    assert abs(forces[[0, 6]]).max() < 1e-12 and abs(forces[7]).max() > 0.1


def test_a_ring_moves_one_atom_and_a_new_value_replaces_the_old():
    atoms = molecule("C6H6")
    constrain(atoms, [], [Coordinate((0, 1), 1.5), Coordinate((2, 3))])
    constrain(atoms, [], [Coordinate((1, 0), 1.6)])
    assert [atoms.get_distance(0, 1), atoms.get_distance(2, 3)] == pytest.approx([1.6, 1.395], 1e-3)


@pytest.mark.parametrize(
    "name, frozen, held, message",
    [
        ("H2O", [3], [], "no atom 4"),
        ("CO2", [], [Coordinate((1, 0, 2))], "in a line"),
        ("H2O", [0, 1], [Coordinate((0, 1), 1.2)], "both ends"),
    ],
)
def test_what_cannot_be_held_is_refused(name, frozen, held, message):
    with pytest.raises(InputError, match=message):
        constrain(molecule(name), frozen, held)

"""Quadratics in a density matrix whose minima are known in closed form."""

import numpy as np
import pytest

from fem_ks.occupations.ensembles import Ensembles, join
from fem_ks.occupations.entropy import Entropy
from fem_ks.occupations.smearing import Smearing

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def turn(diagonal):
    return join([TURN * diagonal @ TURN.T])


@pytest.mark.parametrize("whole, shares", [(False, [0.7, 0.3, 0]), (True, [1, 0, 0])])
def test_repulsion_shares_an_electron_until_the_levels_meet(whole, shares):
    """With E = tr εγ + U tr γ²/2, the occupied levels ε + U f are equal."""
    levels, U, start = turn([0, 0.2, 1]), 0.5, join([np.diag([0.0, 1, 0])])
    found = Ensembles((3,), (1.0,), whole).minimise(start, levels + U * start, U * np.eye(9))
    assert found == pytest.approx(turn(shares), abs=1e-4)


def test_attraction_breaks_a_degenerate_shell():
    even = turn([0.5 + 1e-3, 0.5 - 1e-3, 0])
    found = Ensembles((3,), (1.0,)).minimise(even, turn([0, 0, 1]) - 0.1 * even, -0.1 * np.eye(9))
    assert found == pytest.approx(turn([1, 0, 0]), abs=1e-4)


def test_channels_trade_electrons_only_under_one_trace():
    x = join([np.diag([0.9, 0.8]), np.diag([0.1])])
    assert Ensembles((2, 1), (1.0, 1.0)).project(x) == pytest.approx([0.55, 0, 0, 0.45, 1])
    assert Ensembles((2, 1), (1.5,)).project(x) == pytest.approx([0.8, 0, 0, 0.7, 0])


def test_with_an_entropy_the_shares_are_fermi_and_diracs_of_the_shifted_levels():
    levels, U, start = np.array([0, 0.2, 0.25]), 0.5, join([np.diag([0.0, 1, 0])])
    ensembles = Ensembles((3,), (1.0,), entropy=Entropy(Smearing("fermi-dirac", 0.02), 1.0))
    found = ensembles.minimise(start, turn(levels) + U * start, U * np.eye(9))
    f = np.diag(TURN.T @ found.reshape(3, 3) @ TURN)
    assert f.sum() == pytest.approx(1)
    assert np.ptp(levels + U * f + 0.02 * np.log(f / (1 - f))) < 1e-4
    expected = 0.02 * np.sum(f * np.log(f) + (1 - f) * np.log(1 - f))
    assert ensembles.find_entropy_term(found) == pytest.approx(expected, abs=1e-7)

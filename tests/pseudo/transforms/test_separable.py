"""Separable forms against the semilocal potential that they stand for."""

import numpy as np
import pytest
from scipy.special import erf

from fem_ks.pseudo.data import Pseudopotential, ValenceShell
from fem_ks.pseudo.transforms.separable import Semilocal, make_separable, solve_sides
from fem_ks.xc.functional import create_functional

R = 0.01 * np.arange(1, 1001)
BUMP = np.maximum(1 - (R / 2.5) ** 2, 0) ** 4


def solve(differences):
    shells = (ValenceShell(3, 0, 2.0), ValenceShell(3, 1, 1.0))
    ion = Pseudopotential("Si", 4.0, R, -4 * erf(R) / R, shells=shells)
    return solve_sides([Semilocal(ion, differences)], create_functional("lda"))[0]


@pytest.mark.parametrize(
    "difference", [4 * BUMP, -BUMP, 4 * BUMP * (1 - R**2 / 2)], ids=["up", "down", "indefinite"]
)
def test_more_projectors_approach_the_semilocal_levels(difference):
    atom = solve({0: difference, 1: difference / 2})
    errors = []
    for count in (1, 2, 3):
        separable = make_separable(atom, count)
        assert [len(channel.coupling) for channel in separable.channels] == [count, count]
        shifts = np.array([(atom.find_levels(l, separable) - atom.find_levels(l)) for l in (0, 1)])
        assert abs(shifts[:, 0]).max() < 1e-7  # The reference states are exact in any case.
        errors.append(abs(shifts[:, 1:12]).max())
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-6

"""The kernel for PBE's form against libxc, which defines the functionals."""

from itertools import product

import numpy as np
import pytest

from fem_ks.kernels.pbe import PBE_FORMS, evaluate_pbe
from fem_ks.xc.functional import Functional

# Either side of libxc's thresholds, for one spin and for both.
THIN = [-1e-9, 0, 4e-16, 9e-16, 1.1e-15, 1.9e-15, 2.1e-15, 4e-13, 6e-13, 9e-13, 1.1e-12, 1e-9]


def add_gradients(rho):
    """Reduced gradients from 1e-4 to 1e3, and some of 0."""
    generator = np.random.default_rng(0)
    sizes = 10 ** generator.uniform(-4, 3, rho.shape) * (generator.random(rho.shape) > 0.05)
    directions = generator.normal(size=(len(rho), 3, rho.shape[1]))
    return np.hstack([rho[:, None], (sizes * abs(rho) ** (4 / 3))[:, None] * directions])


def compare(parts, density, tolerance):
    """Each error is measured against the size of local exchange's part."""
    energy, slope, flux, _ = Functional(parts).evaluate(density[:, 0], density[:, 1:])
    rows = evaluate_pbe(parts, density)
    potential, rho = rows[1:].reshape(density.shape), abs(density[:, 0]).sum(axis=0) + 1e-100
    assert np.all(abs(rows[0] - energy) <= tolerance * rho ** (4 / 3))
    assert np.all(abs(potential[:, 0] - slope) <= tolerance * (abs(slope) + rho ** (1 / 3)))
    assert np.all(abs(potential[:, 1:] - flux) <= tolerance)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("parts", PBE_FORMS)
def test_it_is_libxc_from_a_core_to_the_vacuum(parts, spins):
    generator = np.random.default_rng(1)
    rho = 10 ** (generator.uniform(-9, 7, 5001) + generator.uniform(-1.5, 1.5, (spins, 5001)))
    compare(parts, add_gradients(rho), 1e-12)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("parts", PBE_FORMS)
def test_it_has_libxc_s_thresholds(parts, spins):
    rho = np.array([*product(THIN, repeat=spins)]).T.repeat(5, axis=1)
    compare(parts, add_gradients(rho), 1e-12)


def test_it_is_libxc_where_one_spin_is_empty():
    """There libxc takes 1 − ζ as a difference, which leaves it a few digits."""
    rho = np.array([*product([1e-6, 1e-3, 0.3, 1e6], [0.0])]).T.repeat(20, axis=1)
    for each in (rho, rho[::-1]):
        compare(("GGA_X_PBE", "GGA_C_PBE"), add_gradients(each), 1e-4)

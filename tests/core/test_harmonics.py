import numpy as np
from scipy.integrate import lebedev_rule

from fem_ks.core.harmonics import evaluate_harmonics


def test_harmonics_are_orthonormal_on_the_sphere():
    x, weights = lebedev_rule(13)
    values = evaluate_harmonics(6, x)
    assert np.allclose(values * weights @ values.T, np.eye(49), atol=1e-12)


def test_harmonics_solve_laplaces_equation():
    x = np.random.default_rng(0).normal(size=(3, 20))
    seconds = [evaluate_harmonics(5, x, (k, k)) for k in range(3)]
    assert np.abs(seconds[0]).max() > 1
    assert np.allclose(sum(seconds), 0, atol=1e-9)

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh

from fem_ks.radial.basis import RadialBasis, grade_edges
from fem_ks.radial.spline import Spline

BASIS = RadialBasis(grade_edges(0.5, 60, 1.4), 10)


@pytest.mark.parametrize("l", [0, 1])
def test_dense_matrices_give_hydrogen(l):
    hamiltonian = BASIS.kinetic(l) + BASIS.potential_matrix(-1 / BASIS.r)
    levels = eigh(hamiltonian, BASIS.mass, eigvals_only=True)[:2]
    np.testing.assert_allclose(levels, -0.5 / (l + np.array([1, 2])) ** 2, atol=1e-9)


def test_a_function_and_its_slope_are_evaluated_anywhere():
    coefficients = np.linalg.solve(BASIS.mass, BASIS.load(BASIS.r * np.exp(-BASIS.r)))
    r = np.array([[0, 1e-9, BASIS.edges[3]], [2.345, 60, 1e3]])
    np.testing.assert_allclose(BASIS.evaluate(coefficients, r), r * np.exp(-r), atol=1e-9)
    np.testing.assert_allclose(BASIS.evaluate(coefficients, r, 1), (1 - r) * np.exp(-r), atol=1e-8)


def test_accumulate_integrates():
    np.testing.assert_allclose(BASIS.accumulate(np.exp(-BASIS.r)), -np.expm1(-BASIS.r), atol=1e-13)


def test_the_weak_derivative_integrates_by_parts_whatever_jumps():
    rng = np.random.default_rng(0)
    rough, smooth = rng.normal(size=len(BASIS.r)), rng.normal(size=BASIS.size)
    left, right = BASIS.load(BASIS.differentiate(rough)), -BASIS.load(rough, derivative=1)
    assert left @ smooth == pytest.approx(right @ smooth, abs=1e-10)


def test_projection_integrates_a_kink_that_sampling_misses():
    def ramp(r):
        return np.maximum(1.3 - r, 0)

    moment, exact = BASIS.weights * BASIS.r**2, 1.3**4 / 12
    assert abs(moment @ ramp(BASIS.r) - exact) > 1e-5
    assert abs(moment @ BASIS.project(ramp, np.linspace(0, 1.3, 131)) - exact) < 1e-8


@pytest.mark.parametrize("points", [4, 5, 1000])
def test_spline_equals_scipys(points):
    grid = np.geomspace(1e-3, 10, points)
    table, r = np.array([np.sin(grid), np.exp(-grid)]), np.linspace(0, 10, 77)
    for derivative in range(3):
        expected = CubicSpline(grid, table, axis=1)(r, derivative)
        np.testing.assert_allclose(Spline(grid, table)(r, derivative), expected, atol=1e-7)
    assert not Spline(grid, table)(10.01).any()

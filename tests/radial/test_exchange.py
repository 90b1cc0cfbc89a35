"""The multipoles of exact exchange's interaction, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.special import erf, eval_legendre

from fem_ks.radial.basis import RadialBasis, grade_edges
from fem_ks.radial.multipoles import tabulate_multipole
from fem_ks.xc.functional import Kernel

BASIS = RadialBasis(grade_edges(0.5, 160, 1.4), 10)


def integrate(kernel, k, density):
    weighted = BASIS.weights * density
    return weighted @ tabulate_multipole(BASIS, kernel, k) @ weighted


@pytest.mark.parametrize(("k", "expected"), [(0, 793 / 9216), (2, 2093 / 46080), (4, 91 / 3072)])
def test_slater_integrals_of_hydrogens_3d_have_their_closed_form(k, expected):
    density = BASIS.r**6 * np.exp(-2 * BASIS.r / 3)
    density /= BASIS.weights @ density
    assert integrate(Kernel(1.0), k, density) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("width", [1.0, 25.0])
def test_a_gaussian_cloud_has_its_closed_form_even_in_wide_elements(width):
    density = BASIS.r**2 * np.exp(-((BASIS.r / width) ** 2))
    density /= BASIS.weights @ density
    whole, long_range = 2 / np.sqrt(np.pi * (2 * width**2 + np.array([0, 0.6**-2])))
    energy = integrate(Kernel(0.2, 0.7, 0.6), 0, density)
    assert energy == pytest.approx(0.2 * whole + 0.7 * long_range, abs=1e-11)


@pytest.mark.parametrize("k", [0, 1, 3, 6, 12])
def test_long_range_multipoles_match_integration_over_the_angle(k):
    basis = RadialBasis(np.linspace(0, 12, 7), 10)
    x, weights = np.polynomial.legendre.leggauss(60)
    a, b = basis.r[:, None, None], basis.r[:, None]
    distance = np.sqrt(a**2 + b**2 - 2 * a * b * x)
    expected = (k + 0.5) * erf(0.4 * distance) / distance @ (weights * eval_legendre(k, x))
    assert abs(tabulate_multipole(basis, Kernel(0.0, 1.0, 0.4), k) - expected).max() < 1e-10

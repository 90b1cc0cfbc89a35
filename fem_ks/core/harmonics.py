"""Real solid harmonics S_lm(x) = r^l Y_lm, as polynomials. Index: l² + l + m."""

from functools import cache
from itertools import product
from math import comb, factorial, pi, sqrt

import numpy as np

from fem_ks.core.arrays import Array


@cache
def list_monomials(degree: int) -> list[tuple[int, int, int]]:
    """Exponents of x, y and z up to a total degree, by rising degree, then x before y before z."""
    return [
        (i, j, total - i - j)
        for total in range(degree + 1)
        for i in range(total, -1, -1)
        for j in range(total - i, -1, -1)
    ]


@cache
def expand_harmonics(l_max: int, axes: tuple[int, ...] = ()) -> Array:
    """Coefficients of S_lm, differentiated along ``axes``; shape ((l_max + 1)², monomials)."""
    monomials = list_monomials(l_max)
    coefficients = np.zeros(((l_max + 1) ** 2, len(monomials)))
    for l in range(l_max + 1):
        for m in range(-l, l + 1):
            for powers, value in _list_terms(l, m):
                for axis in axes:
                    value *= powers[axis]
                    powers[axis] -= 1
                if value:
                    column = monomials.index((powers[0], powers[1], powers[2]))
                    coefficients[l * l + l + m, column] += value
    return coefficients


def evaluate_harmonics(l_max: int, x: Array, axes: tuple[int, ...] = ()) -> Array:
    """S_lm, or a derivative, at points of shape (3, n); shape ((l_max + 1)², n)."""
    powers = np.cumprod([np.ones_like(x), *[x] * l_max], axis=0)
    monomials = [powers[i, 0] * powers[j, 1] * powers[k, 2] for i, j, k in list_monomials(l_max)]
    return expand_harmonics(l_max, axes) @ np.array(monomials)


@cache
def integrate_triples(l_max: int) -> Array:
    """Give Gaunt's ∫ Y_LM Y_lm Y_l′m′ dΩ, for L up to 2 l_max, by a rule that is exact."""
    cosines, weights = np.polynomial.legendre.leggauss(2 * l_max + 1)
    turns = 4 * l_max + 1
    z, angle = (x.ravel() for x in np.meshgrid(cosines, 2 * pi * np.arange(turns) / turns))
    ring = np.sqrt(1 - z**2)
    Y = evaluate_harmonics(2 * l_max, np.array([ring * np.cos(angle), ring * np.sin(angle), z]))
    low = Y[: (l_max + 1) ** 2]
    return np.einsum("ap,bp,cp->abc", Y * np.tile(weights, turns) * (2 * pi / turns), low, low)


def _list_terms(l: int, m: int) -> list[tuple[list[int], float]]:
    """S_lm = N · Re or Im (x + iy)^|m| · Σ_k c_k r^2k z^(l − |m| − 2k), multiplied out."""
    order = abs(m)
    norm = sqrt(
        (2 * l + 1) / (2 * pi if m else 4 * pi) * factorial(l - order) / factorial(l + order)
    )
    terms = []
    for k in range((l - order) // 2 + 1):
        z_power = l - order - 2 * k
        legendre = (-1) ** k * comb(l, k) * comb(2 * l - 2 * k, l) / 2**l
        legendre *= factorial(l - 2 * k) / factorial(z_power)
        for a, b, y_power in product(range(k + 1), range(k + 1), range(m < 0, order + 1, 2)):
            if a + b <= k:
                azimuthal = (-1) ** (y_power // 2) * comb(order, y_power)
                powers = [2 * a + order - y_power, 2 * b + y_power, 2 * (k - a - b) + z_power]
                terms.append((powers, norm * legendre * azimuthal * comb(k, a) * comb(k - a, b)))
    return terms

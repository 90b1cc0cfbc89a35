"""The smooth orbital of Troullier and Martins, Phys. Rev. B 43, 1993 (1991).

Inside the radius, P = r^(l+1) exp(p) with p = c₀ + c₂r² + ... + c₁₂r¹². The seven coefficients
keep the norm, match P and four derivatives at the radius, and give V″(0) = 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial, legendre
from scipy.optimize import brentq
from scipy.special import logsumexp, spherical_jn

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError

type RadialFunction = Callable[[Array], Array]

_QUADRATURE_POINTS = 96
# The values of c₂·radius² among which a root is sought; the defaults' lie between −25 and 5.
_CURVATURES = np.linspace(-60.0, 60.0, 481)
# Ha for each electron. The kinetic energy that a suggested plane-wave cutoff leaves out.
_KINETIC_TAIL = 1e-3


@dataclass(frozen=True, eq=False)
class SmoothOrbital:
    """A pseudised state of energy ``energy``; outside ``radius`` it is the all-electron one."""

    l: int
    energy: float
    radius: float
    exponent: Polynomial
    true_orbital: RadialFunction
    true_potential: RadialFunction

    def __call__(self, r: Array) -> Array:
        """Evaluate P = rR."""
        inside = r ** (self.l + 1) * np.exp(self.exponent(np.minimum(r, self.radius)))
        sign = np.sign(self.true_orbital(np.array(self.radius)))
        return np.where(r < self.radius, inside, sign * self.true_orbital(r))

    def potential(self, r: Array) -> Array:
        """The screened potential in which it solves Schrödinger's equation, at r > 0."""
        slope, curvature = (self.exponent.deriv(k)(np.minimum(r, self.radius)) for k in (1, 2))
        inside = self.energy + (self.l + 1) * slope / r + (curvature + slope**2) / 2
        return np.where(r < self.radius, inside, self.true_potential(r))

    def estimate_cutoff(self) -> float:
        """The plane-wave cutoff, in Ha, that holds all but 1 mHa of a bound state's energy."""
        r, q = np.arange(0.01, 25, 0.02), np.arange(0.025, 40, 0.05)
        # The window removes the slow tail, which has no high wave numbers but would be cut off.
        windowed = self(r) * r * np.exp(-((r / 15) ** 8))
        transform = spherical_jn(self.l, np.outer(q, r)) @ windowed * 0.02
        beyond = np.cumsum((transform**2 * q**4 / np.pi)[::-1])[::-1] * 0.05
        return float(q[max(int(np.count_nonzero(beyond > _KINETIC_TAIL)) - 1, 0)] ** 2 / 2)


def differentiate_at(function: RadialFunction, radius: float, count: int) -> list[float]:
    """A function and its first derivatives at one radius, from a fit that averages out noise."""
    r = radius * (1 + 0.15 * np.cos(np.linspace(0, np.pi, 60)))
    fit = Polynomial.fit(r, function(r), 8)
    return [float(fit.deriv(k)(radius)) for k in range(count)]


def match_derivatives(known: Polynomial, powers: list[int], targets: Array) -> Polynomial:
    """Add multiples of these powers of x, until the derivatives at x = 1 are ``targets``."""
    orders = range(len(targets))
    matrix = [[math.perm(n, k) for n in powers] for k in orders]
    reached = [np.dot(known.coef, [math.perm(n, k) for n in range(len(known))]) for k in orders]
    coefficients = np.zeros(max(powers) + 1)
    coefficients[powers] = np.linalg.solve(matrix, targets - reached)
    return known + Polynomial(coefficients)


def pseudise(
    orbital: RadialFunction,
    potential: RadialFunction,
    l: int,
    energy: float,
    radius: float,
    small: RadialFunction | None = None,
) -> SmoothOrbital:
    """Make the smooth orbital of an all-electron state, bound or not.

    Args:
        orbital: P = rR, with no node near the radius.
        potential: The all-electron Kohn-Sham potential, in Ha.
        l: Angular momentum.
        energy: The state's energy, in Ha.
        radius: In bohr.
        small: Dirac's small component, whose charge inside the radius is kept too.
    """
    value, slope = differentiate_at(orbital, radius, 2)
    v, dv, ddv = differentiate_at(potential, radius, 3)
    # The radial equation gives p″ and its derivatives: p″ = 2(V − ε) − p′² − 2(l + 1)p′/r.
    r, m = radius, 2 * (l + 1)
    p1 = slope / value - (l + 1) / r
    p2 = 2 * (v - energy) - p1**2 - m * p1 / r
    p3 = 2 * dv - 2 * p1 * p2 - m * (p2 - p1 / r) / r
    p4 = 2 * ddv - 2 * p2**2 - 2 * p1 * p3 - m * (p3 - 2 * p2 / r + 2 * p1 / r**2) / r
    targets = np.array([0, p1, p2, p3, p4]) * r ** np.arange(5)

    points, weights = legendre.leggauss(_QUADRATURE_POINTS)
    t = (points + 1) / 2
    x, weights = t**2, t * weights  # Crowded toward the nucleus, where the true orbital varies.
    true_norm = weights @ (orbital(r * x) / value) ** 2
    if small:
        true_norm += weights @ (small(r * x) / value) ** 2

    def build(c2: float) -> Polynomial:
        """p − p(radius) in x = r/radius."""
        start = Polynomial([0, 0, c2, 0, -(c2**2) / (2 * l + 5)])
        return match_derivatives(start, [0, 6, 8, 10, 12], targets)

    def excess(c2: float) -> float:
        return float(logsumexp(2 * build(c2)(x), b=weights * x**m) - np.log(true_norm))

    # The root nearest to zero gives the smoothest potential.
    middles = (_CURVATURES[1:] + _CURVATURES[:-1]) / 2
    for i in np.argsort(abs(middles)):
        if excess(_CURVATURES[i]) * excess(_CURVATURES[i + 1]) <= 0:
            p = build(brentq(excess, _CURVATURES[i], _CURVATURES[i + 1], xtol=1e-13))
            p += np.log(abs(value) / r ** (l + 1))
            exponent = Polynomial(p.coef, domain=[-r, r])
            return SmoothOrbital(l, energy, radius, exponent, orbital, potential)
    raise InputError(
        f"no smooth orbital keeps the norm within {radius:g} bohr; try a larger radius"
    )

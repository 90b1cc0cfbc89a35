"""The multipoles of the interaction in exact exchange: v(|r − r′|) = Σₖ vₖ(r, r′) Pₖ(cos θ).

Each is a matrix over the quadrature points, corrected so that the quadrature gives ∬ f vₖ g for
any products f and g of two basis functions, kink at r = r′ and all.
"""

from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from fem_ks.core.arrays import Array
from fem_ks.radial.basis import RadialBasis, ReferenceElement
from fem_ks.xc.functional import Kernel

_GAUSSIAN_REACH = 5.5  # exp(−x²) is below 1e-13 from here on
_KNOT_SPACING = 0.2  # in units of 1/ω; resolves the waves that the Gaussian lets through
_WAVES_PER_BATCH = 128  # bounds the memory in a Rydberg atom's box


def tabulate_multipole(basis: RadialBasis, kernel: Kernel, k: int) -> Array:
    """Give vₖ of (full + long_range · erf ωr)/r, in Ha; shape (points, points)."""
    multipole = kernel.full * _tabulate_coulomb(basis, k)
    if kernel.long_range:
        multipole += kernel.long_range * _tabulate_long_range(basis, kernel.omega, k)
    return multipole


def _tabulate_coulomb(basis: RadialBasis, k: int) -> Array:
    """r′ᵏ/rᵏ⁺¹ for r′ < r. Within an element, r′ gets a rule of its own that ends at r."""
    r, count = basis.r, len(basis.element.points)
    lower = np.outer(r ** -(k + 1.0), r**k) * np.tri(len(r))
    fractions, shares = _create_inner_rules(basis.element)
    for index, (start, width) in enumerate(zip(basis.edges, np.diff(basis.edges), strict=False)):
        own = slice(index * count, (index + 1) * count)
        outer, inner = r[own, None], start + width * fractions
        lower[own, own] = np.einsum("im,imj->ij", (inner / outer) ** k / outer, shares)
    return lower + lower.T


@cache
def _create_inner_rules(element: ReferenceElement) -> tuple[Array, Array]:
    """Give Gauss rules from an element's start to each of its points i.

    Returns:
        Their points m as fractions of the width, shape (i, m); and their weights times the
        Lagrange polynomial of each point j, over that point's own weight, shape (i, m, j).
    """
    ends = (1 + element.points) / 2
    fractions = np.outer(ends, ends)
    lagrange = legendre.legvander(2 * fractions - 1, len(ends) - 1) @ element.to_legendre.T
    return fractions, np.outer(ends, element.weights)[..., None] * lagrange / element.weights


def _tabulate_long_range(basis: RadialBasis, omega: float, k: int) -> Array:
    """(2k + 1)(2/π) ∫₀^∞ exp(−q²/4ω²) jₖ(qr) jₖ(qr′) dq, the multipole of erf(ωr)/r.

    The integrand is even in q, and holds no frequency above r + r′ plus the Gaussian's, so the
    midpoint rule is exact once its step resolves that.
    """
    step = 2 * np.pi / (2 * basis.radius + _GAUSSIAN_REACH / omega)
    wave_numbers = np.arange(step / 2, 2 * omega * _GAUSSIAN_REACH, step)
    knots = np.arange(0, basis.radius, _KNOT_SPACING / omega)
    multipole = np.zeros((len(basis.r),) * 2)
    for q in np.array_split(wave_numbers, 1 + len(wave_numbers) // _WAVES_PER_BATCH):
        waves = basis.project(partial(_evaluate_bessel, k, q), knots)
        multipole += (waves.T * np.exp(-((q / (2 * omega)) ** 2))) @ waves
    return (2 * k + 1) * 2 / np.pi * step * multipole


def _evaluate_bessel(k: int, q: Array, r: Array) -> Array:
    """jₖ(qr), by recurrence where that is stable, else by its series; shape (q, r)."""
    x = np.outer(q, r)
    is_far = x > k
    far, near = x[is_far], x[~is_far]
    before, bessel = np.cos(far) / far, np.sin(far) / far
    for n in range(k):
        before, bessel = bessel, (2 * n + 1) / far * bessel - before
    series = np.ones_like(near)
    for n in range(8 + 2 * k, 0, -1):
        series = 1 - series * near**2 / (2 * n * (2 * n + 2 * k + 1))
    x[is_far], x[~is_far] = bessel, series * near**k / np.prod(np.arange(1.0, 2 * k + 2, 2))
    return x

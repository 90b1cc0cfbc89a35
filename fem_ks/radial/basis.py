"""High-order finite elements on a radial interval, for P(r) = rR(r) with P = 0 at both ends.

A function is held in one of two ways: by its *coefficients* in the basis, or by its *values* at
the quadrature points. There are 2p + 1 points in an element of degree p, so the values hold a
product of two basis functions exactly. Both may carry leading axes.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array

CUSP_RATIO = 3.5  # between the elements that close in on a singularity at r = 0
_GAP_POINTS, _GAP_WEIGHTS = legendre.leggauss(3)  # the rule between two knots of a table


class ReferenceElement:
    """Tables on [−1, 1] for Lagrange polynomials on Gauss-Lobatto nodes.

    Attributes:
        points, weights: The Gauss rule; shape (q,).
        shapes, slopes: The polynomials and their derivatives there; shape (degree + 1, q).
        to_legendre: ``values @ to_legendre`` is the Legendre series through values at the points.
        derivative, antiderivative, ends: Likewise, that series' derivative and its integral from
            −1 at the points, and its values at −1 and 1.
    """

    def __init__(self, degree: int) -> None:
        q = 2 * degree + 1
        self.points, self.weights = legendre.leggauss(q)
        nodes = np.r_[-1, legendre.legroots(legendre.legder(np.eye(degree + 1)[-1])).real, 1]
        polynomials = legendre.legvander(self.points, q)
        series = np.linalg.inv(legendre.legvander(nodes, degree))
        self.shapes = (polynomials[:, : degree + 1] @ series).T
        self.slopes = (polynomials[:, :degree] @ legendre.legder(series)).T
        analysis = np.linalg.inv(polynomials[:, :q])
        self.to_legendre = analysis.T
        self.derivative = (polynomials[:, : q - 1] @ legendre.legder(analysis)).T
        self.antiderivative = (polynomials @ legendre.legint(analysis, lbnd=-1)).T
        self.ends = (legendre.legvander([-1.0, 1.0], q - 1) @ analysis).T


_create_element = cache(ReferenceElement)


def grade_edges(first: float, radius: float, growth: float, widest: float = np.inf) -> Array:
    """Place element edges from 0 to ``radius``, with widths that grow geometrically.

    Args:
        first: The most that the innermost element may span, in bohr.
        radius: The last edge.
        growth: The ratio of one width to the one before.
        widest: The width at which the growth stops.
    """
    edges, width = [0.0], min(first, widest)
    while edges[-1] < radius:
        edges.append(edges[-1] + width)
        width = min(width * growth, widest)
    return np.array(edges) / edges[-1] * radius


def close_in_on_cusp(edges: Array, charge: float, speed_of_light: float, accuracy: float) -> Array:
    """Add the elements that a relativistic atom needs at its nucleus, for an accuracy in Ha.

    Its s and p½ states start as r^γ. An innermost element of width h misses about
    Z²(1 − γ)²(Zh)^2γ/100 of their energy.
    """
    gamma = np.sqrt(1 - (max(charge, 0) / speed_of_light) ** 2)
    while gamma < 1 and (charge * (1 - gamma)) ** 2 * (charge * edges[1]) ** (2 * gamma) > accuracy:
        if edges[1] < 1e-60:
            break
        edges = np.insert(edges, 1, edges[1] / CUSP_RATIO)
    return edges


def find_outer_sign(values: Array) -> float:
    """Give the sign of a function's outermost lobe, from its values or its coefficients."""
    return float(np.sign(values[abs(values) > 0.1 * abs(values).max()][-1]))


class RadialBasis:
    """Continuous piecewise polynomials that vanish at r = 0 and at the last edge.

    Args:
        edges: The elements' ends in bohr, increasing from 0.
        degree: The polynomial degree.

    Attributes:
        r, weights: The quadrature for ∫ dr (with no r²); shape (points,).
        size: The number of basis functions.
        radius: The last edge.
    """

    def __init__(self, edges: ArrayLike, degree: int) -> None:
        self.edges = np.asarray(edges, dtype=float)
        self.degree = degree
        self.element = _create_element(degree)
        self.radius = float(self.edges[-1])
        self._half_widths = np.diff(self.edges)[:, None] / 2
        self.r = (self.edges[:-1, None] + self._half_widths * (1 + self.element.points)).ravel()
        self.weights = (self._half_widths * self.element.weights).ravel()
        elements = len(self._half_widths)
        self.size = elements * degree - 1
        # Each element's nodes, counted from the one at r = 0.
        self._nodes = degree * np.arange(elements)[:, None] + np.arange(degree + 1)

    @cached_property
    def mass(self) -> Array:
        """The matrix ∫ φᵢ φⱼ dr; shape (size, size)."""
        return self.potential_matrix(np.ones_like(self.r))

    @cached_property
    def whitening(self) -> Array:
        """The coefficients of an orthonormal basis, as rows; shape (size, size)."""
        return np.linalg.inv(np.linalg.cholesky(self.mass))

    def kinetic(self, l: int, inverse_mass: Array | None = None) -> Array:
        """Assemble ½ ∫ K ∇ψ·∇ψ′ for ψ = Y_lm φ/r, where K is 1 or has the values given."""
        r, integrate = self.r, self.integrate_pairs
        if inverse_mass is None:  # then the terms in φ′φ/r and φ²/r² cancel, by parts
            blocks = integrate(l * (l + 1) / (2 * r**2))
            return self.assemble(blocks + integrate(np.full_like(r, 0.5), (1, 1)))
        half = inverse_mass / 2
        mixed = integrate(half / r, (0, 1))
        blocks = integrate(half * (l * (l + 1) + 1) / r**2) + integrate(half, (1, 1))
        return self.assemble(blocks - mixed - mixed.swapaxes(-1, -2))

    def potential_matrix(self, potential: Array) -> Array:
        """Assemble ∫ φᵢ V φⱼ dr from the values of V; shape (size, size)."""
        return self.assemble(self.integrate_pairs(potential))

    def integrate_pairs(self, values: Array, derivatives: tuple[int, int] = (0, 0)) -> Array:
        """Integrate f φᵢ φⱼ, with φᵢ, φⱼ differentiated 0 or 1 times, over each element.

        Returns:
            Shape (..., elements, degree + 1, degree + 1).
        """
        weighted = self._split(values * self.weights) / self._half_widths ** sum(derivatives)
        products = _tabulate_pairs(self.degree, derivatives)
        blocks = weighted.reshape(-1, len(products)) @ products
        return blocks.reshape(*weighted.shape[:-1], self.degree + 1, self.degree + 1)

    def assemble(self, blocks: Array) -> Array:
        """Add up one set of element matrices; shape (size, size)."""
        n = self.size + 2
        entries = self._nodes[:, :, None] * n + self._nodes[:, None, :]
        matrix = np.bincount(entries.ravel(), blocks.ravel(), n * n).reshape(n, n)
        return matrix[1:-1, 1:-1].astype(float)

    def load(self, values: Array, derivative: int = 0) -> Array:
        """Integrate f φᵢ, or f φᵢ′, from the values of f; shape (..., size)."""
        local = self._split(values * self.weights) / self._half_widths**derivative
        local = local @ (self.element.slopes if derivative else self.element.shapes).T
        local[..., 1:, 0] += local[..., :-1, -1]
        return self._join(local[..., :-1])[..., 1:]

    def at_quadrature(self, coefficients: Array, derivative: int = 0) -> Array:
        """Give the values of P or P′; shape (..., size) to (..., points)."""
        nodal = np.zeros((*coefficients.shape[:-1], self.size + 2))
        nodal[..., 1:-1] = coefficients
        local = nodal.take(self._nodes, axis=-1)
        if derivative:
            return self._join(local @ self.element.slopes / self._half_widths)
        return self._join(local @ self.element.shapes)

    def evaluate(self, coefficients: Array, r: ArrayLike, derivative: int = 0) -> Array:
        """Evaluate P or a derivative at any r ≥ 0; shape (..., *r.shape), zero beyond the box."""
        return self.interpolate(self.at_quadrature(coefficients), r, derivative, self.degree)

    def interpolate(
        self, values: Array, r: ArrayLike, derivative: int = 0, degree: int | None = None
    ) -> Array:
        """Evaluate a function, or a derivative, anywhere from its values at the quadrature points.

        Args:
            values: Shape (..., points), of a function that is smooth within each element.
            r: Radii ≥ 0, of any shape.
            derivative: How many times to differentiate.
            degree: Fit polynomials of this degree by least squares, instead of interpolating.

        Returns:
            Shape (..., *r.shape); zero beyond the box.
        """
        r = np.asarray(r, dtype=float)
        terms = None if degree is None else degree + 1
        series = self.expand(values)[..., :terms]
        series = legendre.legder(series, derivative, axis=-1) / self._half_widths**derivative
        radii = r.ravel()
        inside = np.flatnonzero(~(radii > self.radius))
        owners = np.searchsorted(self.edges[1:-1], radii[inside])
        x = (radii[inside] - self.edges[owners]) / self._half_widths[owners, 0] - 1
        polynomials = legendre.legvander(x, series.shape[-1] - 1)
        result = np.zeros((*values.shape[:-1], len(radii)))
        for index in np.flatnonzero(np.bincount(owners)):
            own = owners == index
            result[..., inside[own]] = series[..., index, :] @ polynomials[own].T
        return result.reshape(values.shape[:-1] + r.shape)

    def project(self, function: Callable[[Array], Array], knots: Array) -> Array:
        """Give values that stand for a function with kinks, which sampling would miss.

        They are its least-squares fit in each element, so that the quadrature integrates it
        exactly against any product of two basis functions.

        Args:
            function: Maps radii to values of shape (..., radii).
            knots: Radii between which the function is smooth.
        """
        cuts = np.sort(np.concatenate([self.edges, self.r, knots[knots < self.radius]]))
        half_gaps = np.diff(cuts)[:, None] / 2
        r = (cuts[:-1, None] + half_gaps * (1 + _GAP_POINTS)).ravel()
        weights, exact = (half_gaps * _GAP_WEIGHTS).ravel(), function(r)
        element, local = self.element, self._split(function(self.r).copy())
        starts = np.searchsorted(r, self.edges)
        owners = np.searchsorted(self.edges[1:-1], r, "right")
        x = (r - self.edges[owners]) / self._half_widths[owners, 0] - 1
        polynomials = legendre.legvander(x, 2 * self.degree)
        for index, half_width in enumerate(self._half_widths):
            own = slice(*starts[index : index + 2])
            lagrange = element.to_legendre @ polynomials[own].T
            # Integrating only what interpolation misses keeps smooth functions exact.
            missed = (exact[..., own] - local[..., index, :] @ lagrange) * weights[own]
            local[..., index, :] += missed @ lagrange.T / (half_width * element.weights)
        return self._join(local)

    def expand(self, values: Array) -> Array:
        """Give each element's Legendre series of a function; shape (..., elements, terms)."""
        return self._split(values) @ self.element.to_legendre

    def accumulate(self, values: Array) -> Array:
        """Give the values of ∫₀ʳ f from those of f."""
        local = self._split(values) * self._half_widths
        totals = local @ self.element.weights
        before = np.cumsum(totals, axis=-1) - totals
        return self._join(local @ self.element.antiderivative + before[..., None])

    def differentiate(self, values: Array) -> Array:
        """Give the values of f′ from those of f, in the weak sense: jumps of f count.

        Half of each jump goes to either side. Then ∫ f′g = −∫ fg′ holds exactly under the
        quadrature, for any g that vanishes at both ends.
        """
        element, local = self.element, self._split(values)
        ends = local @ element.ends
        jumps = np.zeros_like(ends)
        jumps[..., 1:, 0] = jumps[..., :-1, 1] = (ends[..., 1:, 0] - ends[..., :-1, 1]) / 2
        slopes = local @ element.derivative + jumps @ element.ends.T / element.weights
        return self._join(slopes / self._half_widths)

    def _split(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], len(self._half_widths), len(self.element.points))

    def _join(self, local: Array) -> Array:
        return local.reshape(*local.shape[:-2], local.shape[-2] * local.shape[-1])


@cache
def _tabulate_pairs(degree: int, derivatives: tuple[int, int]) -> Array:
    element = _create_element(degree)
    left, right = (element.slopes if order else element.shapes for order in derivatives)
    return np.einsum("iq,jq->qij", left, right).reshape(len(element.points), -1)

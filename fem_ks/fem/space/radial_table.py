"""Atom-centred functions R(r) Y_lm, tabulated for fast evaluation anywhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.harmonics import expand_harmonics
from fem_ks.kernels import Struct, call_kernel
from fem_ks.radial.spline import Spline

L_MAX = 3  # of an orbital; a table goes up to twice that, for their products
_CENTRE = 1e-11  # bohr; above the rounding error of a position, and below any point of a rule
_SMALLEST_RADIUS = 1e-8  # stands in for 0, where R = P/r cannot be evaluated


@dataclass(frozen=True)
class Spacing:
    """A table's knots, which are even in √r.

    Attributes:
        intervals: Doubling the default moves the energy of all-electron argon by 1.3e-6 Ha.
        core: If not 0, the functions start with a fractional power of r, and the knots are even in
            ⁴√r. The centre itself, where the functions may be infinite, has their values at this
            radius. No rule has a point there, but an interpolant has a node, and with a spike in
            it, single precision would cost radon 1e-4 Ha.
    """

    intervals: int = 800
    core: float = 0.0


USUAL = Spacing()


class RadialTable:
    """Shells of functions R(r) Y_lm as cubic splines in r, finest near the centre.

    Args:
        radial: Gives every shell's R at radii of shape (n,), as shape (shells, n).
        ls: Each shell's angular momentum. Functions are ordered by shell, then by m.
        reach: The functions are zero beyond this radius, in bohr.
        singular: R may behave as 1/r at the centre.
    """

    def __init__(
        self,
        radial: Callable[[Array], Array],
        ls: Sequence[int],
        reach: float,
        singular: bool = False,
        spacing: Spacing = USUAL,
    ) -> None:
        self.ls, self.reach = np.array(ls, dtype=np.int64), float(reach)
        self.size = int(np.sum(2 * self.ls + 1))
        self.is_steep, intervals = spacing.core > 0, spacing.intervals
        edges = self._edges = reach * np.linspace(0, 1, intervals + 1) ** (
            4 if self.is_steep else 2
        )
        r = np.maximum(edges, min(_SMALLEST_RADIUS, edges[1] / 10))
        values = radial(r).reshape(len(ls), len(r)) * (r if singular else 1)
        values[self.ls > 0, 0] = 0
        # With a continuous second derivative, the energy is smooth in the atoms' positions.
        spline, cubics = Spline(edges, values), np.zeros((len(ls), intervals + 1, 4))
        for order in range(4):
            cubics[:, :-1, order] = spline(edges[:-1], order) / factorial(order)
        if self.is_steep and not singular:
            at_centre = np.count_nonzero(edges < _CENTRE)
            cubics[:, :at_centre] = 0
            cubics[:, :at_centre, 0] = spline(np.array([spacing.core])) * (self.ls == 0)[:, None]
        self.struct = Struct(
            "Table",
            functions=self.size,
            over_r=singular,
            is_steep=self.is_steep,
            reach=self.reach,
            l=self.ls,
            cubics=cubics,
            harmonics=_expand_derivatives(int(self.ls.max(initial=L_MAX))),
        )

    @classmethod
    def spherical(
        cls,
        function: Callable[[Array], Array],
        reach: float,
        singular: bool = False,
        spacing: Spacing = USUAL,
    ) -> "RadialTable":
        """Tabulate one function f(r), with no factor Y_00."""
        return cls(lambda r: np.sqrt(4 * np.pi) * function(r), [0], reach, singular, spacing)

    def evaluate(self, centre: Array, x: Array) -> Array:
        """Evaluate the functions at points of shape (3, n); shape (functions, n)."""
        return self.evaluate_fields(centre, x, 1)[0]

    def evaluate_fields(self, centre: Array, x: Array, components: int) -> Array:
        """Likewise, with the gradient if there are 4 components; (components, functions, n)."""
        values = np.zeros((components, self.size, x.shape[1]))
        self.add_to(values, centre, np.ascontiguousarray(x), np.array([[0, x.shape[1]]]))
        return values

    def integrate(self) -> float:
        """Integrate a spherical function over all space, exactly as it is tabulated."""
        r, volumes = self._place_shells()
        return float(volumes @ self.evaluate_on_axis(r)[0])

    def measure_error(
        self, exact: Callable[[Array], Array], weight: Callable[[Array], Array] = np.ones_like
    ) -> float:
        """Likewise its difference from the function that it stands for, times a weight."""
        r, volumes = self._place_shells()
        return float(volumes * weight(r) @ (self.evaluate_on_axis(r)[0] - exact(r)))

    def evaluate_on_axis(self, r: Array) -> Array:
        """Evaluate the functions at distances (n,) along z; shape (functions, n)."""
        return self.evaluate(np.zeros(3), np.outer([0.0, 0.0, 1.0], r))

    def find_radius(self, occupations: Array, charge: float) -> float:
        """Give the radius beyond which the functions, so occupied, hold only a given charge."""
        r = np.linspace(0, self.reach, 200)[1:]
        density = occupations @ self.evaluate_on_axis(r) ** 2
        outside = np.cumsum((4 * np.pi * r[0] * r**2 * density)[::-1])[::-1]
        return float(r[min(int(np.sum(outside > charge)), len(r) - 1)])

    def add_to(self, out: Array, centre: Array, x: Array, ranges: Indices) -> None:
        """Add the functions to ``out``, on some ranges [start, stop) of the points x.

        ``out`` has shape (1, functions, n) for values, or (4, functions, n) with gradients.
        """
        call_kernel("add_centred", table=self.struct, centre=centre, x=x, ranges=ranges, out=out)

    def superpose(self, centres: Array, x: Array, start: Indices, out: Array) -> None:
        """Add a spherical function about many centres to a field of shape (1 or 4, n).

        Args:
            start: The bounds of runs of the points x that are close together, such as a cell's.
        """
        call_kernel("superpose", table=self.struct, centres=centres, x=x, start=start, out=out)

    def combine(
        self, factors: Array, field: Array, centre: Array, x: Array, ranges: Indices
    ) -> None:
        """Likewise add their sum with some factors to a field of shape (1 or 4, n)."""
        place = {"table": self.struct, "centre": centre, "x": x, "ranges": ranges}
        call_kernel("combine_centred", **place, transposed=False, factors=factors, field=field)

    def project(self, field: Array, sums: Array, centre: Array, x: Array, ranges: Indices) -> None:
        """The transpose of `combine`: add the sums of a field times each function."""
        place = {"table": self.struct, "centre": centre, "x": x, "ranges": ranges}
        call_kernel("combine_centred", **place, transposed=True, factors=sums, field=field)

    def _place_shells(self) -> tuple[Array, Array]:
        """The radii and weights of a rule for ∫ d³r, with three points between knots."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        halves = np.diff(self._edges)[:, None] / 2
        r = (self._edges[:-1, None] + halves * (1 + nodes)).ravel()
        return r, 4 * np.pi * (halves * weights).ravel() * r**2


@cache
def _expand_derivatives(l_max: int) -> Array:
    axes = [each for order in range(3) for each in combinations_with_replacement(range(3), order)]
    return np.stack([expand_harmonics(l_max, each) for each in axes], axis=1)

"""Cubic splines of radial tables, in NumPy alone because importing SciPy slows every start."""

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array


class Spline:
    """The not-a-knot cubic spline through a table on any increasing grid.

    Below the grid the first cubic goes on, since logarithmic grids stop short of r = 0. Beyond the
    grid the spline is zero.

    Args:
        grid: Strictly increasing; shape (points,), at least four.
        values: Shape (..., points): one function or several.
    """

    def __init__(self, grid: ArrayLike, values: ArrayLike) -> None:
        self.grid = np.asarray(grid, dtype=float)
        table = np.asarray(values, dtype=float)
        widths = np.diff(self.grid)
        if len(self.grid) < 4 or not np.all(widths > 0) or table.shape[-1:] != self.grid.shape:
            raise ValueError("a spline needs four or more increasing points, with a value at each")
        chords = np.diff(table) / widths
        slopes = _find_slopes(widths, chords)
        left, right = slopes[..., :-1], slopes[..., 1:]
        self._powers = [
            table[..., :-1],
            left,
            (3 * chords - 2 * left - right) / widths,
            (left + right - 2 * chords) / widths**2,
        ]

    def __call__(self, r: ArrayLike, derivative: int = 0) -> Array:
        """Evaluate the spline or a derivative (up to the third); shape (..., *r.shape)."""
        r = np.asarray(r, dtype=float)
        interval = np.searchsorted(self.grid[1:-1], r, side="right")
        offset = r - self.grid[interval]
        powers = self._powers
        for _ in range(derivative):
            powers = [k * power for k, power in enumerate(powers[1:], start=1)]
        result = powers[-1].take(interval, axis=-1)
        for power in powers[-2::-1]:
            result *= offset
            result += power.take(interval, axis=-1)
        return np.where(r > self.grid[-1], 0.0, result)


def _find_slopes(h: Array, chords: Array) -> Array:
    """Solve for the slopes that make f'' continuous, and f''' too at the second knots."""
    first, last = h[0] + h[1], h[-2] + h[-1]
    start = ((h[0] + 2 * first) * h[1] * chords[..., :1] + h[0] ** 2 * chords[..., 1:2]) / first
    end = ((h[-1] + 2 * last) * h[-2] * chords[..., -1:] + h[-1] ** 2 * chords[..., -2:-1]) / last
    inside = 3 * (h[1:] * chords[..., :-1] + h[:-1] * chords[..., 1:])
    # Subtracting the two end equations leaves a diagonally dominant system for the rest.
    diagonal = 2 * (h[:-1] + h[1:])
    diagonal[[0, -1]] /= 2
    inside[..., :1] -= start
    inside[..., -1:] -= end
    slopes = _solve_tridiagonal(np.r_[0, h[2:]], diagonal, np.r_[h[:-2], 0], inside)
    start = (start - first * slopes[..., :1]) / h[1]
    end = (end - last * slopes[..., -1:]) / h[-2]
    return np.concatenate([start, slopes, end], axis=-1)


def _solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    """Solve along the last axis by parallel cyclic reduction, which needs no loop over rows."""
    lower, upper, rhs = lower / diagonal, upper / diagonal, rhs / diagonal
    reach = 1
    while max(abs(lower).max(), abs(upper).max()) > np.finfo(float).eps ** 1.5:
        below, above = lower[reach:], upper[:-reach]
        pivot, reduced = np.ones_like(lower), rhs.copy()
        pivot[reach:] -= below * above
        pivot[:-reach] -= below * above
        reduced[..., reach:] -= below * rhs[..., :-reach]
        reduced[..., :-reach] -= above * rhs[..., reach:]
        gap = np.zeros(reach)
        lower = np.concatenate([gap, -below * lower[:-reach]]) / pivot
        upper = np.concatenate([-above * upper[reach:], gap]) / pivot
        rhs = reduced / pivot
        reach *= 2
    return rhs

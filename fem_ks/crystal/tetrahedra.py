"""The density of states by the linear tetrahedron method; in a slab, triangles, in a wire, lines.

Lehmann and Taut, Phys. Status Solidi B 54, 469 (1972). It needs no smearing, so a gap stays empty.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.kpoints import Sampling
from fem_ks.crystal.lattice import Lattice, create_lattice
from fem_ks.crystal.whole_grid import unfold_grid

_BISECTIONS = 45
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """The zone, cut into simplices. In each, a band is linear. Levels have shape (k-points, bands).

    Attributes:
        corners: Indices of a sampling's k-points; shape (simplices, periodic axes + 1).
        shares: Of the zone, with those of the equivalent simplices.
    """

    corners: Indices
    shares: Array

    def count_states(self, levels: Array, energies: Array) -> Array:
        """Give the number of bands below each of some ascending energies."""
        return self.sum_weights(levels, energies, np.ones((*levels.shape, 1)))[:, 0]

    def sum_weights(self, levels: Array, energies: Array, weights: Array) -> Array:
        """Likewise of some weights (k-points, bands, n), each taken as its mean over a simplex."""
        from scipy.sparse import coo_array  # SciPy is slow to load

        passed, cut = np.zeros((2, len(energies) + 1, weights.shape[2]))
        for band, at_points in zip(levels.T, weights.swapaxes(0, 1), strict=True):
            knots = np.sort(band[self.corners], axis=1)
            means = self.shares[:, None] * at_points[self.corners].mean(axis=1)
            first, stop = (np.searchsorted(energies, knots[:, end]) for end in (0, -1))
            np.add.at(passed, stop, means)
            # The energies that cut a simplex, for as many simplices at once as memory allows.
            widths = stop - first
            parts = 1 + widths.sum() // _VALUES_AT_ONCE
            for some in np.array_split(np.flatnonzero(widths), parts):
                simplex = np.repeat(some, widths[some])
                index = first[simplex] + np.arange(len(simplex)) - np.searchsorted(simplex, simplex)
                below = _measure_below(knots[simplex].T, energies[index])
                cut += coo_array((below, (index, simplex)), (len(cut), len(means))) @ means
        return (np.cumsum(passed, axis=0) + cut)[:-1]

    def find_fermi_level(self, levels: Array, bands: float) -> float:
        """Give the energy below which there are so many bands."""
        low, high = float(levels.min()), float(levels.max())
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_full = levels.max(axis=0) <= middle
            cut = levels[:, ~is_full & (levels.min(axis=0) < middle)]
            held = is_full.sum() + self.count_states(cut, np.array([middle]))[0]
            low, high = (middle, high) if held < bands else (low, middle)
        return high


ONE_POINT = Tetrahedra(np.zeros((1, 1), dtype=int), np.ones(1))
"""The zone of a molecule."""


def divide_zone(lattice: Lattice, sampling: Sampling) -> Tetrahedra:
    """Cut each box of a grid into simplices around its shortest diagonal."""
    counts, axes = np.array(sampling.counts), np.flatnonzero(lattice.pbc)
    points, kept = unfold_grid(lattice, sampling)
    index = (points if sampling.is_given else lattice.from_given(points)) * counts
    index = index.round().astype(int)
    table = np.empty(sampling.counts, dtype=int)
    table[tuple((index % counts).T)] = kept

    steps = np.diag(1 / counts)
    steps = (lattice.from_given(steps) if sampling.is_given else steps) @ lattice.inverse.T
    edges = create_lattice(steps, lattice.pbc).reduction[axes]  # short, however skew the grid is
    boxes = [np.array(signs)[:, None] * edges for signs in product((1, -1), repeat=len(axes))]
    box = min(boxes, key=lambda each: round(float(np.linalg.norm(each.sum(axis=0) @ steps)), 9))
    walks = np.cumsum([[0 * box[0], *order] for order in permutations(box)], axis=1)
    corners = table[tuple(np.moveaxis((index[:, None, None] + walks) % counts, -1, 0))]
    corners, copies = np.unique(
        np.sort(corners.reshape(-1, len(axes) + 1)), axis=0, return_counts=True
    )
    return Tetrahedra(corners, copies / copies.sum())


def _measure_below(knots: Array, energies: Array) -> Array:
    """The part of a simplex where a linear function is below an energy.

    That is the integral of the B-spline whose knots are the values at the corners, in ascending
    order, so de Boor's recurrence gives it in any dimension.
    """
    parts = 1.0 * (energies >= knots)
    for order in range(1, len(knots)):
        low, high = knots[:-order], knots[order:]
        weights = np.clip((energies - low) / np.maximum(high - low, 1e-200), 0, 1)
        parts = weights * parts[:-1] + (1 - weights) * parts[1:]
    return parts[0]

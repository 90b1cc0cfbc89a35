"""The band gap, followed from a grid's k-points to the edges that lie between them. Collective."""

import logging
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from fem_ks.core.arrays import Array, Mask
from fem_ks.crystal.band_gap import Gap, find_band_gap, find_edges, find_noise, mark_full
from fem_ks.crystal.kpoints import Sampling, count_points, sample_zone, shorten
from fem_ks.crystal.lattice import Lattice
from fem_ks.kohn_sham.accuracy.kpoint_convergence import solve_bands
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian

logger = logging.getLogger(__name__)

_SPARE = 2  # states above the lowest empty one
_TOLERANCE = 0.04  # of the noise, for the levels
_MOST_VALLEYS, _MOST_STEPS = 3, 15  # for one edge; and for each periodic axis in one valley
_SPEED = 0.5  # Ha bohr; few bands are steeper. A valley that is too high even at this is left out.
_ASKEW = np.array([0.61, 0.37, 0.23])  # of the first step; a symmetric point may be a saddle
_CONE = 0.6  # Ha bohr; graphene's gap on a grid is at most three quarters of this times the spacing
_COARSEST = 0.45  # bohr⁻¹, between the k-points that it starts from
_WIDEST, _NARROWEST = 0.15, 0.01  # bohr⁻¹, for a search's steps


def search_band_gap(
    hamiltonian: Hamiltonian,
    grid: Sampling,
    kpoints: Array,
    levels: Array,
    is_special: Mask,
    accuracy: float,
) -> tuple[Gap | None, Array]:
    """Give the gap, as `find_band_gap` does, and the k-points with those that were added.

    Args:
        kpoints, is_special: First those of the grid.
        levels: At those, in the Hamiltonian's present potential; shape (spins, k-points, bands).
    """
    model, noise = hamiltonian.model, find_noise(accuracy)
    bands = model.count / model.electrons_per_state
    if not find_band_gap(levels, bands, is_special, noise):
        return None, kpoints
    logger.info("Searching for the band edges between the k-points")
    search = _Search(hamiltonian, grid, kpoints, levels, mark_full(levels, bands), noise)
    # Where bands touch, the gap is a cone, and only its square is smooth.
    if not search.descend(lambda top, bottom: bottom - top, has_cone=True):
        search.descend(lambda _, bottom: bottom)
        search.descend(lambda top, _: -top)
    is_special = np.pad(is_special, (0, len(search.kpoints) - len(kpoints)))
    return find_band_gap(search.levels, bands, is_special, noise), search.kpoints


def find_touching(hamiltonian: Hamiltonian, levels: Array, accuracy: float) -> bool:
    """Give whether bands that have a gap on the Hamiltonian's own grid touch between its points."""
    model, grid = hamiltonian.model, hamiltonian.model.sampling
    is_full = mark_full(levels, model.count / model.electrons_per_state)
    highest, lowest = find_edges(levels, is_full)
    if np.min(lowest - highest) > _CONE * _measure_spacing(model.lattice, grid):
        return False
    search = _Search(
        hamiltonian, grid, np.array(grid.kpoints), levels, is_full, find_noise(accuracy)
    )
    return search.descend(lambda top, bottom: bottom - top, has_cone=True)


def _measure_spacing(lattice: Lattice, grid: Sampling) -> float:
    """A grid's longest step, in bohr⁻¹."""
    steps = np.diag(1 / np.array(grid.counts))[lattice.is_periodic]
    steps = lattice.from_given(steps) if grid.is_given else steps
    return float(2 * np.pi * np.linalg.norm(steps @ lattice.inverse.T, axis=1).max())


class _Search:
    """It adds each k-point that it tries to its ``kpoints`` and ``levels``."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        grid: Sampling,
        kpoints: Array,
        levels: Array,
        is_full: Mask,
        noise: float,
    ) -> None:
        self._hamiltonian, self._lattice = hamiltonian, hamiltonian.model.lattice
        count = int(is_full.sum(axis=2).max()) + 1
        self.kpoints, self.levels = kpoints, levels[:, :, :count]
        self._is_full, self._noise, self._given = is_full[:, :, :count], noise, len(kpoints)
        self._reciprocal = 2 * np.pi * self._lattice.inverse.T
        periodic = self._lattice.is_periodic
        self._axes = np.linalg.qr(self._reciprocal[periodic].T)[0].T @ np.linalg.inv(
            self._reciprocal
        )
        self._spacing = _measure_spacing(self._lattice, grid)
        turns = grid.symmetry.rotations if grid.symmetry else np.eye(3)[None]
        self._turns = np.concatenate([turns, -turns])
        if self._spacing > _COARSEST:  # whole valleys may lie between its points
            counts = count_points(self._lattice, grid.symmetry, 2 * np.pi / _COARSEST)
            for each in sample_zone(self._lattice, counts, False, grid.symmetry).kpoints[1:]:
                self._solve(np.array(each))
            self._spacing, self._given = _COARSEST, len(self.kpoints)

    def descend(self, height: Callable[[Array, Array], Array], has_cone: bool = False) -> bool:
        """Minimise a function of the two edges; give whether it is a cone that comes down to 0."""
        from scipy.optimize import minimize

        def measure(move: Array, start: Array) -> float:
            levels = self._solve(start + move @ self._axes)
            return float(height(*find_edges(levels, self._is_full))[0]) ** (1 + has_cone)

        heights = height(*find_edges(self.levels[:, : self._given], self._is_full))
        floor, first = (
            (self._noise / 2) ** 2 if has_cone else -np.inf,
            min(self._spacing / 2, _WIDEST),
        )
        options = {
            "initial_tr_radius": first,
            "final_tr_radius": min(_NARROWEST, first / 2) / (1 + 4 * has_cone),
            "maxfev": _MOST_STEPS * (len(self._axes) + 1),
            "f_target": floor,
        }
        for start in islice(self._list_valleys(heights), _MOST_VALLEYS):
            move = first * _ASKEW[: len(self._axes)]
            if minimize(measure, move, (start,), method="COBYQA", options=options).fun <= floor:
                return True
        return False

    def _list_valleys(self, heights: Array) -> Iterator[Array]:
        """The given k-points that have no lower neighbour, from the lowest up."""
        order = np.argsort(heights)
        for place, point in enumerate(order):
            if heights[point] > heights.min() + _SPEED * self._spacing:
                return
            offsets = (self.kpoints[point] @ self._turns)[:, None] - self.kpoints[order[:place]]
            distances = np.linalg.norm((offsets - offsets.round()) @ self._reciprocal, axis=2)
            if not np.any(distances < 1.2 * self._spacing):
                yield self.kpoints[point]

    def _solve(self, kpoint: Array) -> Array:
        point, count = shorten(self._lattice, kpoint[None]), self.levels.shape[2]
        there = self._hamiltonian.resample(Sampling(kpoints=(tuple(point[0].tolist()),)))
        pairs = solve_bands(there, count + _SPARE, _TOLERANCE * self._noise, wanted=count)
        levels = there.system.pools.world.bcast(
            np.array([each.values[None, :count] for each in pairs])
        )
        self.kpoints, self.levels = (
            np.vstack([self.kpoints, point]),
            np.hstack([self.levels, levels]),
        )
        return levels

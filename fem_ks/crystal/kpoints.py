"""Γ-centred grids of k-points, reduced by time reversal and symmetry."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.lattice import Lattice
from fem_ks.crystal.symmetry import Symmetry

type KPoint = tuple[float, ...]
"""In fractions of the reciprocal vectors of `Lattice.vectors`."""

GAMMA: KPoint = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the Brillouin zone is summed over.

    Attributes:
        counts: Of the whole grid, along each axis.
        is_given: Whether the user named them. They are then along the axes of the user's cell.
        kpoints: One of each set of equivalent points, Γ first.
        shares: Of the zone; they add up to 1.
        symmetry: The operations that map the grid onto itself, if there are any.
        needs_symmetry: Whether those left out any points that time reversal alone would not.
        width: In Ha, of the smearing that stands for zero temperature if the system is a metal.
        errors: Of the free energy, from the grid and from that smearing; None until they are known.
    """

    counts: tuple[int, ...] = (1, 1, 1)
    is_given: bool = True
    kpoints: tuple[KPoint, ...] = (GAMMA,)
    shares: tuple[float, ...] = (1.0,)
    symmetry: Symmetry | None = None
    needs_symmetry: bool = False
    width: float = 0.0
    errors: tuple[float, float] | None = (0.0, 0.0)

    def regrid(
        self, lattice: Lattice, counts: tuple[int, ...], symmetry: Symmetry | None
    ) -> "Sampling":
        """Give the same with another grid, lattice or symmetry."""
        fresh = sample_zone(lattice, counts, self.is_given, symmetry)
        return replace(fresh, width=self.width, errors=self.errors)

    def __str__(self) -> str:
        count = len(self.kpoints)
        return f"{'×'.join(map(str, self.counts))} grid, {count} k-point{'s' * (count > 1)}"


def sample_zone(
    lattice: Lattice, counts: tuple[int, ...], is_given: bool, symmetry: Symmetry | None
) -> Sampling:
    """Reduce a grid."""
    steps = np.diag(1 / np.array(counts))
    steps = lattice.from_given(steps) if is_given else steps
    points = np.indices(counts).reshape(3, -1).T

    def find_firsts(turns: Indices) -> Indices:
        firsts = np.arange(len(points))
        for turn in np.unique(np.concatenate([turns, -turns]), axis=0):
            images = np.ravel_multi_index(tuple((points @ turn).T), counts, mode="wrap")
            np.minimum(firsts, images, out=firsts)
        return firsts

    firsts = reversed_only = find_firsts(np.eye(3, dtype=int)[None])
    if symmetry:
        turns = steps @ symmetry.rotations @ np.linalg.inv(steps)
        fits = abs(turns - turns.round()).max(axis=(1, 2)) < 1e-9
        symmetry, firsts = symmetry.select(fits), find_firsts(turns[fits].round().astype(int))
    kept, weights = np.unique(firsts, return_counts=True)
    kpoints = tuple(map(tuple, shorten(lattice, points[kept] @ steps).tolist()))
    shares, gains = tuple((weights / len(points)).tolist()), bool(np.any(firsts != reversed_only))
    return Sampling(counts, is_given, kpoints, shares, symmetry, gains)


def shorten(lattice: Lattice, kpoints: Array) -> Array:
    """Bring k-points into the first Brillouin zone."""
    moves = np.array([*product((0, -1, 1), repeat=3)]) * lattice.is_periodic
    trials = (kpoints - kpoints.round())[:, None] + moves
    lengths = np.linalg.norm(trials @ lattice.inverse.T, axis=2)
    # Of points on the zone's surface, a slight strain must not change the choice.
    best = np.argmax(lengths <= 1.13 * lengths.min(axis=1, keepdims=True), axis=1)
    return trials[np.arange(len(trials)), best].round(12) + 0.0


def count_points(lattice: Lattice, symmetry: Symmetry | None, length: float) -> tuple[int, ...]:
    """Give the grid that is equal to Γ in a supercell at least so thick, in bohr."""
    counts = np.ceil(length * np.linalg.norm(lattice.inverse, axis=0) - 1e-6).astype(int)
    counts = np.where(lattice.is_periodic, counts, 1)
    return tuple((symmetry.equalise(counts) if symmetry else counts).tolist())

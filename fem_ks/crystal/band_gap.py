"""Where the full bands end and the empty ones begin."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Mask

# Ha, at an accuracy of 1e-4, and its power of that: twice what the mesh splits a Dirac point by.
_NOISE, _NOISE_POWER = 2.5e-4, 2 / 3


@dataclass(frozen=True)
class Edge:
    """A level, with its spin and the index of its k-point."""

    energy: float
    spin: int
    point: int


@dataclass(frozen=True)
class Gap:
    """The highest full level and the lowest empty one.

    Attributes:
        width, direct_width: The least distance between full and empty levels; and that at one
            k-point. Each is 0 where the bands touch.
    """

    valence: Edge
    conduction: Edge
    width: float
    direct_width: float

    @property
    def is_direct(self) -> bool:
        return self.valence.point == self.conduction.point

    @property
    def middle(self) -> float:
        return (self.valence.energy + self.conduction.energy) / 2


def find_band_gap(levels: Array, bands: float, is_special: Mask, noise: float) -> Gap | None:
    """Give the gap above the lowest so many bands of all spins; None if some are partly filled.

    Args:
        levels: Shape (spins, k-points, bands).
        is_special: The k-points that are named for an edge, if they come very close to it.
        noise: By how much levels may differ that symmetry would make equal.
    """
    is_full = mark_full(levels, bands)
    full, empty = np.where(is_full, levels, -np.inf), np.where(is_full, np.inf, levels)
    highest, lowest = find_edges(levels, is_full)
    width, direct_width = float(lowest.min() - highest.max()), float(np.min(lowest - highest))
    if bands % 1 or width < -noise:
        return None

    def locate(values: Array) -> int:
        return int(np.argmin(values - noise / 4 * is_special))

    is_direct = direct_width - width < noise
    direct_width = width if is_direct else direct_width
    top, bottom = [locate(lowest - highest)] * 2 if is_direct else map(locate, (-highest, lowest))
    return Gap(
        Edge(float(highest.max()), int(full[:, top].max(axis=1).argmax()), top),
        Edge(float(lowest.min()), int(empty[:, bottom].min(axis=1).argmin()), bottom),
        *(each if each > noise else 0.0 for each in (width, direct_width)),
    )


def mark_full(levels: Array, bands: float) -> Mask:
    """Mark the lowest so many bands of all spins; shape (spins, 1, bands)."""
    tops = levels.max(axis=1)
    return (tops.argsort(axis=None).argsort() < bands).reshape(tops.shape)[:, None]


def find_edges(levels: Array, is_full: Mask) -> tuple[Array, Array]:
    """Give the highest full level, and the lowest empty one, at each k-point."""
    highest = levels.max(axis=(0, 2), where=is_full, initial=-np.inf)
    return highest, levels.min(axis=(0, 2), where=~is_full, initial=np.inf)


def find_noise(accuracy: float) -> float:
    """Give by how much, in Ha, the mesh may part levels that symmetry would make equal."""
    return _NOISE * (accuracy / 1e-4) ** _NOISE_POWER

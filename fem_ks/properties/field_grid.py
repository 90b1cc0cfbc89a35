"""Regular grids on which fields are sampled, for cube files and planar averages."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.crystal.home_cell import span_home_cell
from fem_ks.crystal.lattice import Lattice
from fem_ks.fem.enriched.patches import Patch
from fem_ks.fem.space.cells import Cells

SPACING = 0.2  # bohr


@dataclass(frozen=True, eq=False)
class Grid:
    """The points origin + index · steps, in bohr. Along a periodic axis they fill one period."""

    origin: Array
    steps: Array
    shape: Indices
    is_periodic: Mask

    def cover(self, cells: Cells) -> tuple[list[Patch], Indices]:
        """Find the points, or their images, in some cells; and give their flat indices."""
        corners = (cells.corners - self.origin) @ np.linalg.inv(self.steps)
        lows, highs = np.ceil(corners.min(axis=1) - 1e-9), np.floor(corners.max(axis=1) + 1e-9)
        lows = np.where(self.is_periodic, lows, np.maximum(lows, 0))
        highs = np.where(self.is_periodic, highs, np.minimum(highs, self.shape - 1))
        patches: list[Patch] = []
        indices: list[Any] = [np.empty(0, dtype=int)]
        for cell in np.flatnonzero(np.all(lows <= highs, axis=1)):
            box = [slice(int(a), int(b) + 1) for a, b in zip(lows[cell], highs[cell], strict=True)]
            index = np.mgrid[box].reshape(3, -1)
            offsets = (self.origin - cells.centroids[cell])[:, None] + self.steps.T @ index
            hats = 0.25 + cells.hat_gradients[cell] @ offsets
            if (inside := hats.min(axis=0) > -1e-8).any():
                patches.append((int(cell), hats[:, inside]))
                indices.append(np.ravel_multi_index(index[:, inside], tuple(self.shape), "wrap"))
        return patches, np.concatenate(indices)


def create_grid(lattice: Lattice, lows: Array, highs: Array) -> Grid:
    """Lay a grid over the home cell.

    Args:
        lows, highs: Its first point along each open axis, and how far it must reach; in bohr.
    """
    frame, is_periodic = span_home_cell(lattice), lattice.is_periodic
    lengths = np.where(is_periodic, np.linalg.norm(frame, axis=1), highs - lows)
    counts = np.ceil(lengths / SPACING).astype(int)
    steps = frame * np.where(is_periodic, 1 / counts, SPACING)[:, None]
    return Grid(lows * ~is_periodic @ frame, steps, counts + ~is_periodic, is_periodic)

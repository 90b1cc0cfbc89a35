"""A large molecule's space, halved again and again so that ranks can mesh it together.

The *parts* are numbered as in a heap: 1 is all of space, and 2n and 2n + 1 are the halves of n.
Those that are not halved are the *patches*. Work is done in each patch by itself, and then along
the seams between them, the smallest first. The parts depend on the atoms alone, so a mesh does not
depend on the number of ranks. Nothing here communicates.
"""

import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask

_MOST_ATOMS = 128  # in a patch, which then takes about half a second


class Patches:
    """Those of some atoms, with equally many in each.

    Attributes:
        levels: The parts of each size, from the patches up to all of space.
    """

    def __init__(self, centres: Array) -> None:
        self._depth = ((len(centres) - 1) // _MOST_ATOMS).bit_length()
        self.levels = [range(2**level, 2 ** (level + 1)) for level in range(self._depth, -1, -1)]
        self._axes, self._cuts = np.zeros(2**self._depth, np.int64), np.zeros(2**self._depth)
        members = [centres] * 2
        for part in range(1, 2**self._depth):
            x = members[part]
            self._axes[part] = axis = np.ptp(x, axis=0).argmax()
            self._cuts[part] = np.median(x[:, axis])
            members += np.array_split(x[np.argsort(x[:, axis], kind="stable")], 2)

    def __len__(self) -> int:
        return len(self.levels[0])

    def locate(self, points: Array, radii: Array | float = 0.0) -> Indices:
        """Give the smallest part that holds all of each ball."""
        parts = np.ones(len(points), np.int64)
        for _ in range(self._depth):
            heights = self._measure_heights(points, parts)
            parts = np.where(abs(heights) >= radii, 2 * parts + (heights > 0), parts)
        return parts

    def select(self, part: int, points: Array, widths: Array | float = 0.0) -> Mask:
        """Mark the points in a patch; or those in a larger part that are so near to its seam."""
        is_inside = self.locate(points) >> (self._depth + 1 - part.bit_length()) == part
        if part in self.levels[0]:
            return is_inside
        return is_inside & (abs(self._measure_heights(points, part)) < widths)

    def _measure_heights(self, points: Array, parts: Indices | int) -> Array:
        return points[np.arange(len(points)), self._axes[parts]] - self._cuts[parts]

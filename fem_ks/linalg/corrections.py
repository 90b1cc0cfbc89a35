"""Corrections t to some states, from (H − εM) t = −r, by conjugate gradients on each column."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, create_zeros
from fem_ks.linalg.blocks import multiply_columns, to_single
from fem_ks.linalg.columns import add_weighted, round_up
from fem_ks.linalg.davidson import is_enough
from fem_ks.linalg.pencil import Pencil

_GAIN = 0.2  # what a step leaves of a level's error, as measured in C60
_TINY = 1e-60  # in place of the curvature of a column of zeros


@dataclass(frozen=True, eq=False)
class _Direction:
    """A step's direction p, with (H − εM) p and the inner product of the two."""

    block: Array
    image: Array
    curvatures: Array

    def take(self, columns: slice) -> "_Direction":
        block, image = (to_single(each[:, columns]) for each in (self.block, self.image))
        return _Direction(block, image, self.curvatures[columns])


class Corrector:
    """Its blocks are in single precision, and its work is collective.

    Args:
        project: Takes the states' own span out of a consistent block, in place.
        levels, tolerances: Each column's ε, and the error allowed in it.
        slack: As for `Davidson`.

    Attributes:
        errors: An estimate of what is left of each level's.
    """

    def __init__(
        self,
        pencil: Pencil,
        project: Callable[[Array], None],
        levels: Array,
        tolerances: Array,
        slack: float,
    ) -> None:
        self._pencil, self._project, self._slack = pencil, project, slack
        self._levels, self._tolerances = np.resize(levels, round_up(len(levels))), tolerances
        self.errors = np.zeros(len(self._levels))
        self._last: _Direction | None = None

    def solve(self, r: Array, steps: int, first: int = 0) -> tuple[Array, Array]:
        """Give t and M t for the columns from ``first`` on, and add (H − εM) t to their r."""
        t, Mt, own = create_zeros(r), create_zeros(r), slice(first, first + r.shape[1])
        for left in reversed(range(steps)):
            self.errors[own] = _GAIN * self._take_step(t, Mt, r, self._levels[own])
            ratios = self.errors[: len(self._tolerances)] / self._tolerances
            if not left or is_enough(ratios, self._slack):
                break
            lagging = np.flatnonzero(ratios[own] > 1)
            if self._last and (width := round_up(int(np.ptp(lagging)) + 1)) < r.shape[1]:
                rest = slice(start := min(lagging[0], r.shape[1] - width), start + width)
                self._last, narrow = self._last.take(rest), to_single(r[:, rest])
                for total, more in zip(
                    (t, Mt), self.solve(narrow, left, first + start), strict=True
                ):
                    total[:, rest] += more
                r[:, rest] = narrow
                break
        self._last = None
        return t, Mt

    def _take_step(self, t: Array, Mt: Array, r: Array, levels: Array) -> Array:
        """Update the three in place, and give about the errors that the levels had."""
        pencil, comm = self._pencil, self._pencil.unknowns.comm
        p = np.ascontiguousarray(pencil.precondition(r, levels), np.float32)
        self._project(p)
        if self._last:  # in this form, the preconditioner need not be symmetric
            overlaps = multiply_columns(comm, p, self._last.image)[0]
            add_weighted(p, self._last.block, -overlaps / self._last.curvatures)
            self._last = None
        image, Mp = pencil.apply(p), pencil.mass @ p
        add_weighted(image, Mp, -levels)
        slopes, curvatures, squares = multiply_columns(comm, p, r, image, Mp)
        curvatures = np.maximum(abs(curvatures), _TINY)
        # The Rayleigh quotient's own minimum, which is near even where the curvature vanishes.
        lengths = (
            -2 * slopes / (curvatures + np.hypot(curvatures, 2 * slopes * abs(squares) ** 0.5))
        )
        for total, part in ((t, p), (Mt, Mp), (r, image)):
            add_weighted(total, part, lengths)
        self._last = _Direction(p, image, curvatures)
        return abs(slopes)

"""Corrections t to some states, from (H − εM) t = −r, by conjugate gradients on each column."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, create_aligned, create_zeros
from fem_ks.linalg.blocks.columns import add_weighted, round_up
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.blocks.products import multiply_columns, to_single
from fem_ks.linalg.eigen.davidson import is_enough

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

    def solve(self, r: Array, steps: int) -> list[Array]:
        """Give t, M t and r + (H − εM) t. Keep no other reference to r: its memory is needed."""
        blocks, first = [create_zeros(r), create_zeros(r), r], 0
        finished: dict[int, list[Array]] = {}  # by their first column
        del r
        for left in reversed(range(steps)):
            own = slice(first, first + (whole := blocks[0].shape[1]))
            self.errors[own] = _GAIN * self._take_step(blocks, self._levels[own])
            ratios = self.errors[: len(self._tolerances)] / self._tolerances
            if not left or is_enough(ratios, self._slack):
                break
            lagging = np.flatnonzero(ratios[own] > 1)
            if self._last and (width := round_up(int(np.ptp(lagging)) + 1)) < whole:
                rest = slice(start := min(int(lagging[0]), whole - width), start + width)
                finished[first] = [each[:, :start].copy() for each in blocks]
                if rest.stop < whole:
                    finished[first + rest.stop] = [each[:, rest.stop :].copy() for each in blocks]
                self._last, first = self._last.take(rest), first + start
                blocks = [to_single(each[:, rest]) for each in blocks]
        self._last, finished[first] = None, blocks
        return [*map(_join, *(finished[column] for column in sorted(finished)))]

    def _take_step(self, blocks: list[Array], levels: Array) -> Array:
        """Update the three in place, and give about the errors that the levels had."""
        (t, Mt, r), pencil, comm = blocks, self._pencil, self._pencil.unknowns.comm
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


def _join(*parts: Array) -> Array:
    if len(parts) == 1:
        return parts[0]
    shape = len(parts[0]), sum(part.shape[1] for part in parts)
    return np.concatenate(parts, axis=1, out=create_aligned(shape, np.float32))

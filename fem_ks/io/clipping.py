"""Cut a periodic mesh, and its fields, to fit the home cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.home_cell import ON_FACE, span_home_cell
from fem_ks.crystal.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Drawing:
    """Tetrahedra, with fields that are linear in each.

    Attributes:
        points, values: Shapes (n, 3) and (fields, n).
        simplices: Rows of ``points``; shape (m, 4).
    """

    points: Array
    simplices: Indices
    values: Array


def fold_into_home_cell(lattice: Lattice, drawing: Drawing) -> Drawing:
    """Cut a block that tiles space along the faces of all cells, and shift each part home."""
    frame = span_home_cell(lattice)
    for axis in np.flatnonzero(lattice.is_periodic & bool(len(drawing.simplices))):
        normal = np.linalg.inv(frame)[:, axis]
        fractions, parts = drawing.points @ normal, []
        for n in range(int(np.floor(fractions.min())), int(np.ceil(fractions.max()))):
            part = _clip(drawing, fractions - n)
            part = _clip(part, n + 1 - part.points @ normal)
            parts.append(Drawing(part.points - n * frame[axis], part.simplices, part.values))
        firsts = np.cumsum([0, *(len(each.points) for each in parts)])
        drawing = Drawing(
            np.vstack([each.points for each in parts]),
            np.vstack([each.simplices + first for each, first in zip(parts, firsts, strict=False)]),
            np.hstack([each.values for each in parts]),
        )
    return drawing


def _clip(drawing: Drawing, heights: Array) -> Drawing:
    """Keep the part where a linear function, given at the points, is positive.

    A new point is named by the ends of the edge that it lies on; an old one by itself, twice.
    """
    is_inside, count = heights > ON_FACE, len(heights)
    inside = is_inside[drawing.simplices].sum(axis=1)
    whole, named = drawing.simplices[inside == 4], []
    for kept in (1, 2, 3):
        # Neighbours list their shared corners in one order, and so divide a shared face alike.
        cut = drawing.simplices[inside == kept]
        cut = np.sort(cut + count * ~is_inside[cut], axis=1) % count
        for first, second in _list_staircases(kept):
            ends = cut[:, second]
            named.append(
                np.where(abs(heights[ends]) <= ON_FACE, ends, cut[:, first]) * count + ends
            )
    pieces = np.vstack(named)
    pieces = pieces[np.all(np.diff(np.sort(pieces, axis=1)) > 0, axis=1)]
    is_used = np.zeros(count, dtype=bool)
    is_used[whole] = True
    names = np.union1d(np.flatnonzero(is_used) * (count + 1), pieces)
    numbers = np.searchsorted(names, np.arange(count) * (count + 1))
    a, b = np.divmod(names, max(count, 1))
    new = np.flatnonzero(a != b)
    share = heights[a[new]] / (heights[a[new]] - heights[b[new]])
    points, values = drawing.points[a], drawing.values[:, a]
    points[new] += share[:, None] * (drawing.points[b[new]] - points[new])
    values[:, new] += share * (drawing.values[:, b[new]] - values[:, new])
    return Drawing(points, np.vstack([numbers[whole], np.searchsorted(names, pieces)]), values)


def _list_staircases(kept: int) -> Iterator[tuple[Indices, Indices]]:
    """Divide what is left of a tetrahedron whose first few corners are kept.

    That is a product of two simplices, which the monotone paths through its vertices divide.
    """
    for downs in combinations(range(3), kept - 1):
        row = np.r_[0, np.cumsum(np.isin(range(3), downs))]
        column = np.arange(4) - row
        yield row, np.where(column, kept - 1 + column, row)

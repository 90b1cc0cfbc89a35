"""Choose well-spaced vertices from candidates, for a domain of any shape. Serial."""

import numpy as np

from fem_ks.core.arrays import Array, Indices

# How far a vertex excludes others, in its own radii. Balls that are farther apart cannot overlap
# unless radii grow more than half as fast as the distance.
_REACH = 4.0
# Closed candidates are dropped once the searches have cost this many passes over them all.
_PASSES = 16


def choose_vertices(
    points: Array,
    radii: Array,
    fixed: int,
    order: Indices,
    images: tuple[Indices, Array] | None = None,
) -> Indices:
    """Take candidates in turn, each unless its ball overlaps that of a point already taken.

    Args:
        points: The fixed points, then the candidates; shape (n, dim).
        radii: Of each point's ball. They should grow at most half as fast as the distance.
        fixed: How many points are fixed. They are taken first, even if they overlap.
        order: The indices of the points to try, first to last; fixed ones are passed over.
        images: In a periodic domain, every place where a point may be met, its own included: the
            point's index, and the position.

    Returns:
        The indices of the candidates taken, in that order.
    """
    order = order[order >= fixed]
    is_open = np.zeros(len(points), dtype=bool)
    is_open[:fixed] = is_open[order] = True
    reaches = np.minimum(_REACH * radii, radii + radii.max(initial=0))
    # Sorted by x, the candidates within reach lie in a slice, which the last coordinate narrows.
    # SciPy's tree would be no faster, and is slow to import.
    rest, places = images or (order, points[order])
    by_x = np.argsort(places[:, 0])
    rest = rest[by_x]
    table = np.vstack([places[by_x].T, radii[rest]])
    taken, searched = [], 0
    for index in filter(is_open.item, [*range(fixed), *order.tolist()]):
        point, reach = points[index], reaches[index]
        start, stop = table[0].searchsorted([point[0] - reach, point[0] + reach])
        last = table[-2, start:stop]
        near = start + ((last > point[-1] - reach) & (last < point[-1] + reach)).nonzero()[0]
        balls = table.take(near, axis=1)
        offsets, closest = balls[:-1] - point[:, None], np.minimum(balls[-1] + radii[index], reach)
        is_open[rest[near[np.einsum("ij,ij->j", offsets, offsets) < closest**2]]] = False
        taken.append(index)
        searched += stop - start
        if searched > _PASSES * len(rest):
            table, rest, searched = table.compress(is_open[rest], axis=1), rest[is_open[rest]], 0
    return np.array(taken[fixed:], dtype=np.int64)

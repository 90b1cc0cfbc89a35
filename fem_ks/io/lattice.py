"""Cut the reference simplex into small ones, on which high-order fields can be drawn."""

from itertools import permutations, product

import numpy as np

from fem_ks.core.arrays import Array, Indices

_AT_ONCE = 2**14  # simplices; the corners of all would take 170 bytes each


def reference_lattice(dim: int, n: int) -> tuple[Array, Indices]:
    """Cut the reference simplex into n^dim positively oriented simplices of equal volume.

    This is Freudenthal's subdivision. In the coordinates uᵢ = n (xᵢ + … + x_dim) the simplex is
    n ≥ u₁ ≥ … ≥ u_dim ≥ 0, and each piece is a path along the edges of a unit cube.

    Returns:
        The points, shape (C(n + dim, dim), dim), and the simplices, shape (n^dim, dim + 1).
    """
    nodes = [u for u in product(range(n + 1), repeat=dim) if list(u) == sorted(u, reverse=True)]
    rows = {node: row for row, node in enumerate(nodes)}
    paths = []
    for start, axes in product(nodes, permutations(range(dim))):
        node, path = list(start), [rows[start]]
        for axis in axes:
            node[axis] += 1
            path.append(rows.get(tuple(node), -1))
        if -1 not in path:
            paths.append(path)
    points = -np.diff(np.array(nodes), axis=1, append=0) / n
    simplices = np.array(paths)
    return points, orient_simplices(points, simplices)


def orient_simplices(points: Array, simplices: Indices) -> Indices:
    """Swap two vertices of each simplex with a negative volume. Points have shape (n, ≥ dim)."""
    dim = simplices.shape[1] - 1
    inverted = np.zeros(len(simplices), dtype=bool)
    for first in range(0, len(simplices), _AT_ONCE):
        corners = points[simplices[first : first + _AT_ONCE], :dim]
        inverted[first : first + _AT_ONCE] = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    oriented = simplices.copy()
    oriented[inverted, :2] = simplices[inverted, 1::-1]
    return oriented

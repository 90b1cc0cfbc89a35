"""A direct solver for hundreds of right-hand sides: Cholesky's, by nested dissection of the cells.

Each front is stored as the inverse of its part of the factor, in single precision, so that a solve
is nothing but dense products. MUMPS took ten times as long for each column.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.kernels import Struct, call_kernel

type Tree = Indices | tuple[Tree, Tree]
"""Some cells, or two halves."""

_CELLS_IN_A_LEAF = 14  # smaller leaves save a few products, but cost more to set up
_LEAST_SHARE = 0.3  # of the cells, on either side of a cut
_FEWEST_SMOOTHED, _SMOOTHING_SWEEPS = 120, 30  # cells; this saves 30% of the factorisation
_SMALL_BLOCK = 48  # rows; LAPACK inverts these directly
_DIRECTIONS = np.array(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1]]
)


class Dissection:
    """The inverse of a positive definite matrix. Its construction and its calls are collective.

    Each rank eliminates the rows that are its alone. All of them factorise what is left, and share
    out its columns in a solve.
    """

    def __init__(self, quadrature: Quadrature, matrices: CellMatrices, unknowns: Unknowns) -> None:
        self._comm = comm = unknowns.comm
        is_touched = np.bincount(matrices.layout.rows, minlength=unknowns.size) > 0
        is_touched[unknowns.fixed] = False
        is_shared = unknowns.halo.accumulate(1.0 * is_touched[:, None])[:, 0] > 1
        self._idle = np.flatnonzero(~is_touched)
        self._own = _Fronts(matrices, _bisect_mesh(quadrature), is_touched, is_shared)
        if comm.size > 1:
            rest = self._own.rest
            numbers = comm.allgather(unknowns.number_globally()[rest.rows])
            names, rows = np.unique(np.concatenate(numbers), return_inverse=True)
            layout = Layout(rows, np.array([len(each) for each in numbers]), len(names))
            values = np.empty(layout.matrix_start[-1])
            comm.Allgatherv(rest.matrix.ravel(), [values, layout.widths**2])
            everywhere = np.ones(len(names), dtype=bool)
            tree = _halve(np.arange(comm.size))
            self._common = _Fronts(CellMatrices(layout, values), tree, everywhere, ~everywhere)
            self._places, self._size = np.searchsorted(names, numbers[comm.rank]), len(names)

    def __call__(self, loads: Array, is_local: bool = False) -> Array:
        """Solve for a partial block. The answer is consistent on the rows of this rank's cells.

        Args:
            is_local: Whether it is needed only on the rows that some column loads.
        """
        block = loads.astype(np.float32, order="C")
        block[self._idle] = 0
        self._own.sweep(block, transposed=False)
        if self._comm.size > 1:
            block[self._own.rest.rows] = self._solve_common(block[self._own.rest.rows])
        self._own.sweep(block, transposed=True, skips_zeros=is_local)
        return block

    def _solve_common(self, loads: Array) -> Array:
        comm, whole = self._comm, np.zeros((loads.shape[1], self._size), np.float32)
        whole[:, self._places] = loads.T
        widths = np.array([len(part) for part in np.array_split(whole, comm.size)])
        mine = np.empty((widths[comm.rank], self._size), np.float32)
        comm.Reduce_scatter(whole, mine, (widths * self._size).tolist(), MPI.SUM)
        block = np.ascontiguousarray(mine.T)
        for transposed in (False, True):
            self._common.sweep(block, transposed)
        comm.Allgatherv(np.ascontiguousarray(block.T), [whole, widths * self._size])
        return whole[:, self._places].T


@dataclass(frozen=True, eq=False)
class _Rest:
    """The Schur complement that some cells leave, and how many of them touch each of its rows."""

    rows: Indices
    counts: Indices
    matrix: Array


class _Fronts:
    """Eliminates the free rows that are not to be kept. Nothing communicates.

    Attributes:
        rest: What is left on the rows that are kept.
    """

    def __init__(self, matrices: CellMatrices, tree: Tree, is_free: Mask, is_kept: Mask) -> None:
        self._matrices, self._is_free = matrices, is_free
        self._totals = np.bincount(matrices.layout.rows, minlength=len(is_free)) + is_kept
        self._place = np.zeros(len(is_free), dtype=np.int64)
        self._rows: list[Indices] = []
        self._factors: list[Array] = []
        self.rest = self._eliminate(tree)
        widths = np.array([len(rows) for rows in self._rows], dtype=np.int64)
        self._struct = Struct(
            "Fronts",
            layout=Layout(np.concatenate([widths[:0], *self._rows]), widths, len(is_free)).struct,
            pivots=np.array([factor.shape[1] for factor in self._factors], dtype=np.int64),
            matrices=self._factors,
        )
        del self._matrices

    def sweep(self, block: Array, transposed: bool, skips_zeros: bool = False) -> None:
        """Multiply by L⁻¹ or its transpose, in place; maybe not in fronts whose pivots hold 0."""
        if block.size:
            call_kernel(
                "sweep_fronts",
                fronts=self._struct,
                transposed=transposed,
                skips_zeros=skips_zeros or not transposed,
                block=block,
            )

    def _eliminate(self, tree: Tree) -> _Rest:
        parts: list[tuple[CellMatrices, Indices]]
        if isinstance(tree, tuple):
            halves = [self._eliminate(half) for half in tree]
            rows = np.concatenate([half.rows for half in halves])
            counts = np.concatenate([half.counts for half in halves])
            parts = [(self._wrap(half), np.zeros(1, dtype=np.int64)) for half in halves]
        else:
            rows = self._matrices.layout.list_rows(tree)
            counts, parts = np.ones(len(rows)), [(self._matrices, tree)]
        rows, where = np.unique(rows, return_inverse=True)
        counts = np.bincount(where, counts, len(rows)).astype(np.int64)
        # The pivots come first, and the fixed rows last.
        kinds = np.where(self._is_free[rows], counts < self._totals[rows], 2)
        order = np.argsort(kinds, kind="stable")
        rows, counts, (k, n) = rows[order], counts[order], np.searchsorted(kinds[order], [1, 2])
        self._place[rows] = np.minimum(np.arange(len(rows)), n)
        front = np.zeros((n + 1, n + 1))
        for matrices, cells in parts:
            arguments = {"layout": matrices.layout.struct, "matrices": matrices.values}
            call_kernel("assemble_front", **arguments, cells=cells, place=self._place, front=front)
        inverse = _invert_factor(front[:k, :k])
        below = front[k:n, :k] @ inverse.T
        if k:
            self._rows.append(rows[:n])
            self._factors.append(np.vstack([inverse, -below @ inverse], dtype=np.float32))
        schur = below @ below.T
        return _Rest(rows[k:n], counts[k:n], np.subtract(front[k:n, k:n], schur, out=schur))

    def _wrap(self, rest: _Rest) -> CellMatrices:
        layout = Layout(rest.rows, np.array([len(rest.rows)]), len(self._place))
        return CellMatrices(layout, rest.matrix.ravel())


def _invert_factor(matrix: Array) -> Array:
    """L⁻¹, where the matrix is L Lᵀ."""
    if (half := len(matrix) // 2) <= _SMALL_BLOCK // 2:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    inverse = np.zeros(matrix.shape)
    first = inverse[:half, :half] = _invert_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = inverse[half:, half:] = _invert_factor(matrix[half:, half:] - below @ below.T)
    inverse[half:, :half] = -second @ (below @ first)
    return inverse


def _halve(items: Indices) -> Tree:
    half = len(items) // 2
    return items if len(items) <= 2 else (_halve(items[:half]), _halve(items[half:]))


def _smooth(is_left: Mask, neighbours: Indices) -> Mask:
    """Let cells on a cut change sides, a random half at a time, unless that lengthens it."""
    degrees, generator = (
        np.bincount(neighbours.ravel(), None, len(is_left)),
        np.random.default_rng(0),
    )
    smooth = is_left.copy()
    for sweep in reversed(range(_SMOOTHING_SWEEPS)):
        is_cut = smooth[neighbours[0]] != smooth[neighbours[1]]
        cuts = np.bincount(neighbours[:, is_cut].ravel(), None, len(smooth))
        gains = 2 * cuts - degrees + (sweep > 4)  # the last few make no idle moves
        smooth ^= (cuts > 0) & (gains > 0) & (generator.random(len(smooth)) < 0.5)
    return smooth if 0 < smooth.sum() < len(smooth) else is_left


def _bisect_mesh(quadrature: Quadrature) -> Tree:
    """Cut again and again along the plane or sphere that crosses the fewest facets. Collective."""
    facets = quadrature.list_facets().ravel()
    order = np.argsort(facets, kind="stable")
    is_inner = np.diff(facets[order]) == 0
    centroids, sizes = quadrature.cells.centroids, quadrature.cells.sizes

    def bisect(cells: Indices, neighbours: Indices) -> Tree:
        if (count := len(cells)) <= _CELLS_IN_A_LEAF:
            return cells
        x = centroids[cells]
        # The mesh is graded toward the nuclei, so a sphere about one crosses few facets.
        keys = np.vstack([_DIRECTIONS @ x.T, np.sum((x - x[np.argmin(sizes[cells])]) ** 2, axis=1)])
        ranks = np.argsort(np.argsort(keys, axis=1), axis=1)
        ends = ranks[:, neighbours] + count * np.arange(len(keys))[:, None, None]
        opened, closed = (
            np.bincount(e.ravel(), None, keys.size) for e in (ends.min(1), ends.max(1))
        )
        crossed = np.cumsum((opened - closed).reshape(keys.shape), axis=1)
        lefts = np.arange(int(_LEAST_SHARE * count), count - int(_LEAST_SHARE * count) + 1)
        costs = crossed[:, lefts - 1] / (lefts * (count - lefts))
        key, left = np.unravel_index(np.argmin(costs), costs.shape)
        is_left = ranks[key] < lefts[left]
        if count > _FEWEST_SMOOTHED:
            is_left = _smooth(is_left, neighbours)
        first, second = (
            bisect(cells[side], (np.cumsum(side) - 1)[neighbours[:, side[neighbours].all(axis=0)]])
            for side in (is_left, ~is_left)
        )
        return first, second

    return bisect(np.arange(len(sizes)), np.array([order[:-1], order[1:]])[:, is_inner] // 4)

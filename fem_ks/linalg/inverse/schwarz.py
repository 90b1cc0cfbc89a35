"""A cheap, unsymmetric inverse of ∫ stiffness ∇u·∇v + mass u v, for the orbitals of a molecule.

It solves on the vertices, and then for what is left on each cell's nodes, with a weighted mean
where cells meet: the hybrid Schwarz method of Lottes and Fischer, J. Sci. Comput. 24, 45 (2005).
That costs a quarter of `Multigrid`'s cycle, and the eigensolver takes only a tenth more steps.
"""

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices, find_distinct
from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.interpolation import Interpolation, Transfer
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.kernels import call_kernel
from fem_ks.linalg.blocks.products import to_single
from fem_ks.linalg.inverse.direct import fetch_rows
from fem_ks.linalg.inverse.preconditioners import Helmholtz, assemble_entries, create_exact


class Schwarz:
    """A `Preconditioner`, the same on any number of ranks. Its construction is collective."""

    GAIN = 0.2  # as in `Pencil`

    def __init__(self, space: LagrangeSpace, quadrature: Quadrature, operator: Helmholtz) -> None:
        vertices = LagrangeSpace(quadrature, 1)
        matrices = operator.create_matrices(space, quadrature, np.float32)
        self._halo, self._interpolation = space.halo, Interpolation(vertices, space)
        self._coarse_solve = create_exact(vertices, quadrature, operator)
        self._residual = _find_coarse_residual(space, vertices, matrices)
        self._inverses = _invert_on_cells(space, vertices, matrices)

    def __call__(self, loads: Array) -> Array:
        residual = to_single(loads)
        coarse = self._coarse_solve(self._interpolation.restrict(residual))
        self._residual.prolong(coarse, residual)
        solution = self._halo.accumulate(self._inverses @ self._halo.accumulate(residual))
        self._interpolation.prolong(coarse, solution)
        return solution


def _find_coarse_residual(
    space: LagrangeSpace, vertices: LagrangeSpace, matrices: CellMatrices
) -> Transfer:
    """Minus the matrix times the interpolation."""
    hats = vertices.tabulate(space.node_hats).T.astype(np.float32)
    values = matrices.values.reshape(-1, space.nodes) @ hats
    rows, columns = np.broadcast_arrays(space.dofs[:, :, None], vertices.dofs[:, None])
    entries, places = find_distinct(np.c_[rows.ravel(), columns.ravel()])
    sums = np.bincount(places, values.ravel(), len(entries))
    return Transfer(entries[:, 0], entries[:, 1], -sums, (space.size, vertices.size))


def _invert_on_cells(
    space: LagrangeSpace, vertices: LagrangeSpace, matrices: CellMatrices
) -> CellMatrices:
    """The inverse of the whole matrix's block on each cell, times the cell's share of each node."""
    layout, shape = space.layout.struct, (-1, space.nodes, space.nodes)
    sums = np.zeros_like(matrices.values)
    cells = {"neighbours": _find_neighbours(vertices).struct, "matrices": matrices.values}
    call_kernel("add_up_blocks", layout=layout, **cells, sums=sums)
    own, blocks = matrices.values.reshape(shape), sums.reshape(shape)
    if space.comm.size > 1:
        _add_other_ranks(space, own, blocks)
    shares = np.einsum("cii->ci", own) / np.einsum("cii->ci", blocks)
    cell, node = np.nonzero(np.isin(space.dofs, space.boundary))
    blocks[cell, node] = blocks[cell, :, node] = shares[cell, node] = 0
    blocks[cell, node, node] = 1
    call_kernel("invert_blocks", layout=layout, matrices=sums)
    blocks *= shares[:, None, :]
    return CellMatrices(space.layout, sums)


def _find_neighbours(vertices: LagrangeSpace) -> Layout:
    """The cells that share a vertex with each cell, itself among them."""
    corners, count = vertices.dofs.ravel(), len(vertices.dofs)
    around = np.bincount(corners, minlength=vertices.size)
    stars = Layout(np.argsort(corners, kind="stable") // vertices.nodes, around, count)
    cells = np.arange(count).repeat(around[vertices.dofs].sum(axis=1))
    codes = np.sort(cells * count + stars.list_rows(corners))
    cell, other = np.divmod(codes[np.diff(codes, prepend=-1) > 0], max(count, 1))
    return Layout(other, np.bincount(cell, minlength=count), count)


def _add_other_ranks(space: LagrangeSpace, own: Array, blocks: Array) -> None:
    """Complete the entries between two nodes that other ranks have too. Collective."""
    halo = space.halo
    is_shared = halo.accumulate(np.ones(space.size)) > 1
    cells = np.flatnonzero(is_shared[space.dofs].any(axis=1))
    marks = is_shared[space.dofs[cells]]
    cell, i, j = np.nonzero(marks[:, :, None] & marks[:, None, :])
    cell = cells[cell]
    rows, columns = (halo.numbers[space.dofs[cell, k]].astype(PETSc.IntType) for k in (i, j))
    matrix = assemble_entries(space.comm, (halo.owned, halo.total), rows, columns, own[cell, i, j])
    blocks[cell, i, j] = _fetch_entries(matrix, rows, columns)
    matrix.destroy()


def _fetch_entries(matrix: PETSc.Mat, rows: Indices, columns: Indices) -> Array:
    """Some stored entries, whichever ranks own them. Collective."""
    numbers, places = np.unique(rows, return_inverse=True)
    starts, indices, values = fetch_rows(matrix, numbers)
    codes = np.arange(len(numbers)).repeat(np.diff(starts)) * matrix.size[1] + indices
    return values[np.searchsorted(codes, places * matrix.size[1] + columns)]

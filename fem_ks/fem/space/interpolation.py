"""Sparse matrices from the blocks of one space to those of a finer one. Nothing communicates."""

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.space.cell_matrices import Layout
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.kernels import call_kernel


class Transfer:
    """A matrix in single precision, from its entries, which are in the order of their rows."""

    def __init__(self, rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]):
        self._pattern = Layout(columns, np.bincount(rows, minlength=shape[0]), shape[1])
        self._values, self._coarse_size = values.astype(np.float32), shape[1]

    def prolong(self, coarse: Array, fine: Array) -> None:
        """Add its product with a consistent coarse block to a fine one."""
        self._apply(False, fine, coarse)

    def restrict(self, fine: Array) -> Array:
        """Apply the transpose to a partial block."""
        coarse = np.zeros((self._coarse_size, fine.shape[1]), fine.dtype)
        self._apply(True, fine, coarse)
        return coarse

    def _apply(self, transposed: bool, fine: Array, coarse: Array) -> None:
        matrix = {"pattern": self._pattern.struct, "values": self._values}
        blocks = {"tall": fine, "wide": coarse}
        call_kernel("apply_rows", **matrix, transposed=transposed, **blocks)


class Interpolation(Transfer):
    """The embedding of one Lagrange space in another of higher degree."""

    def __init__(self, coarse: LagrangeSpace, fine: LagrangeSpace) -> None:
        cell, node = fine.hosts
        table = coarse.tabulate(fine.node_hats).T.astype(np.float32)
        rows, corners = np.nonzero((abs(table) > 1e-7)[node])
        columns, shape = coarse.dofs[cell[rows], corners], (fine.size, coarse.size)
        super().__init__(rows, columns, table[node[rows], corners], shape)

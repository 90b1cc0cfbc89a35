"""Matrices kept cell by cell. Dense products make them several times faster on blocks than AIJ."""

import numpy as np

from fem_ks.core.arrays import Array, Indices, create_zeros, join_ranges
from fem_ks.kernels import Struct, call_kernel


class Layout:
    """The rows that each cell touches.

    Args:
        rows: All cells' rows, one cell after another.
        widths: The number of rows of each cell.
        size: The number of rows of a block.
    """

    def __init__(self, rows: Indices, widths: Indices, size: int) -> None:
        self.rows, self.widths = rows.astype(np.int64), widths.astype(np.int64)
        self.start = np.r_[0, np.cumsum(self.widths)]
        self.matrix_start = np.r_[0, np.cumsum(self.widths**2)]
        self.struct = Struct(
            "Layout",
            size=size,
            stored=self.matrix_start[-1],
            widest=int(widths.max(initial=1)),
            start=self.start,
            rows=self.rows,
            matrix_start=self.matrix_start,
            order=self._order_by_rows(),
        )

    def list_rows(self, cells: Indices) -> Indices:
        """Give some cells' rows, one cell after another."""
        return self.rows[join_ranges(self.start[cells], self.start[cells + 1])]

    def find_diagonal(self) -> Indices:
        """Give the place among the matrices' values of each of ``rows``'s diagonal entries."""
        cell = np.repeat(np.arange(len(self.widths)), self.widths)
        place = np.arange(len(cell)) - self.start[cell]
        return self.matrix_start[cell] + place * (self.widths[cell] + 1)

    def _order_by_rows(self) -> Indices:
        """Rows with near numbers are near in space, and so are cells with near means of them."""
        sums = np.diff(np.r_[0, np.cumsum(self.rows)][self.start])
        return np.argsort(sums / np.maximum(self.widths, 1), kind="stable")


class CellMatrices:
    """The sum of this rank's cell matrices, stored one after another, each column by column.

    A block in single precision is multiplied by a single-precision copy, twice as fast.
    """

    def __init__(self, layout: Layout, values: Array) -> None:
        self.layout, self.values = layout, values
        self._single: Array | None = None

    def __matmul__(self, block: Array) -> Array:
        """Multiply a consistent block, to give a partial one."""
        product = create_zeros(block)
        self.add_product(block, product)
        return product

    def add_product(self, block: Array, out: Array) -> None:
        """Add the product to ``out``."""
        values = self.values
        if block.itemsize < values.itemsize:
            if self._single is None:
                self._single = values.astype(np.float32)
            values = self._single
        call_kernel(
            "apply_matrices",
            block.dtype,
            layout=self.layout.struct,
            matrices=values,
            block=np.ascontiguousarray(block),
            out=out,
        )

    def edit(self) -> Array:
        """Give the values, to be changed in place."""
        self._single = None
        return self.values

    def copy(self) -> "CellMatrices":
        return CellMatrices(self.layout, self.values.copy())

    def diagonal(self, rows: int) -> Array:
        """The diagonal, as a partial block of one column."""
        entries = self.values[self.layout.find_diagonal()]
        return np.bincount(self.layout.rows, entries, rows).astype(float)[:, None]

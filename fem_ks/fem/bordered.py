"""A molecule's matrices in the enriched basis, as A = L + C Eᵀ + E Cᵀ. Nothing here communicates.

L has the cells' Lagrange blocks, and E picks the enrichment's rows. The *border* C holds the rest,
with half of the corner. Neighbouring cells share most of their sites and many of their nodes, so
adding them up in C makes a product about three times cheaper than one with whole cell matrices.
"""

import numpy as np

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.fem.cell_matrices import CellMatrices, Layout
from fem_ks.fem.enrichment import Enrichment
from fem_ks.fem.kernels import Struct, call_kernel
from fem_ks.fem.quadrature import Quadrature

_PANEL_ROWS = 36  # more would add zeros, and fewer would fetch the columns' rows more often


class Border:
    """Where C has values: in dense *panels*, each of nearby rows and the sites that reach any.

    Attributes:
        first: The place of its first value among a matrix's, after those of L.
    """

    def __init__(self, enrichment: Enrichment, quadrature: Quadrature) -> None:
        space, layout, offsets = enrichment.space, enrichment.layout, enrichment.offsets
        self.space, size, widths = space, int(offsets[-1]), np.diff(offsets)
        groups = _bisect(space.locate_nodes(quadrature).T, np.arange(space.size))
        groups += [np.arange(*ends) for ends in zip(offsets, offsets[1:], strict=False)]
        heights, panel = np.array([*map(len, groups)]), np.empty(size, dtype=np.int64)
        self._rows = Layout(np.concatenate(groups), heights, size)
        panel[self._rows.rows] = np.arange(len(groups)).repeat(heights)
        is_reached = np.zeros((len(groups), len(widths)), dtype=bool)
        for site in range(len(widths)):
            cells = enrichment.link_cell[enrichment.link_site == site]
            is_reached[panel[layout.list_rows(cells)], site] = True
        counts, sites = is_reached * widths, np.nonzero(is_reached)[1]
        breadths = counts.sum(axis=1)
        self._columns = Layout(join_ranges(offsets[sites], offsets[sites + 1]), breadths, size)
        self.first, lengths = int(space.layout.matrix_start[-1]), breadths.repeat(heights)
        self._row_start = np.empty(size, dtype=np.int64)
        self._row_start[self._rows.rows] = self.first + np.cumsum(lengths) - lengths
        self.stored = self.first + int(lengths.sum())
        self.struct = Struct(
            "Border",
            rows=self._rows.struct,
            columns=self._columns.struct,
            stored=self.stored,
            row_start=self._row_start,
            panel=panel,
            site_start=np.cumsum(counts, axis=1) - counts,
            link_site=enrichment.link_site,
        )

    def extract_corner(self, values: Array) -> Array:
        """Give this rank's part of Eᵀ C."""
        n, rows, columns = self.space.size, self._rows, self._columns
        corner = np.zeros((rows.start[-1] - n,) * 2)
        for panel in np.flatnonzero(rows.start[:-1] >= n):
            i, j = (each.list_rows(np.array([panel])) - n for each in (rows, columns))
            first = self._row_start[i[0] + n]
            corner[i[:, None], j] = values[first : first + len(i) * len(j)].reshape(len(i), len(j))
        return corner


class BorderedMatrices:
    """A symmetric matrix that multiplies blocks as `CellMatrices` do."""

    def __init__(self, border: Border, values: Array | None = None) -> None:
        self.border, self.values = border, np.zeros(border.stored) if values is None else values
        self._single: Array | None = None

    def __matmul__(self, block: Array) -> Array:
        block, border = np.ascontiguousarray(block), self.border
        product, values, n = np.zeros_like(block), self._get_values(block), border.space.size
        CellMatrices(border.space.layout, values[: border.first]).add_product(
            block[:n], product[:n]
        )
        self._apply(block, product, expands=True, projects=True)
        return product

    def expand(self, factors: Array, out: Array) -> None:
        """Add C times some factors to a block."""
        self._apply(out, out, factors=factors, expands=True, projects=False)

    def project(self, block: Array, out: Array) -> None:
        """Add Cᵀ times a block."""
        self._apply(block, block, sums=out, expands=False, projects=True)

    def extract_corner(self) -> Array:
        """Give this rank's part of Eᵀ C."""
        return self.border.extract_corner(self.values)

    def edit(self) -> Array:
        """Give the values, to be changed in place."""
        self._single = None
        return self.values

    def copy(self) -> "BorderedMatrices":
        return BorderedMatrices(self.border, self.values.copy())

    def add(self, other: "BorderedMatrices", factor: float) -> "BorderedMatrices":
        """Give its sum with a multiple of another, in single precision."""
        values = np.multiply(other.values, factor, dtype=np.float32)
        values += self.values
        return BorderedMatrices(self.border, values)

    def _get_values(self, block: Array) -> Array:
        if block.itemsize == self.values.itemsize:
            return self.values
        if self._single is None:
            self._single = self.values.astype(np.float32)
        return self._single

    def _apply(
        self,
        block: Array,
        out: Array,
        factors: Array | None = None,
        sums: Array | None = None,
        **ways: bool,
    ) -> None:
        n, values = self.border.space.size, self._get_values(block)
        call_kernel(
            "apply_border",
            block.dtype,
            border=self.border.struct,
            values=values,
            block=block,
            out=out,
            factors=block[n:] if factors is None else factors,
            sums=out[n:] if sums is None else sums,
            **ways,
        )


def create_no_border(stored: int) -> Struct:
    """Give what tells the kernels that so many values are the cells' whole matrices."""
    none = np.empty(0, dtype=np.int64)
    panels = Layout(none, none, 0).struct
    places = {"row_start": none, "panel": none, "site_start": none.reshape(0, 0), "link_site": none}
    return Struct("Border", rows=panels, columns=panels, stored=stored, **places)


def _bisect(x: Array, rows: Indices) -> list[Indices]:
    """Halve some rows along their longest extent, until each part fits a panel."""
    if (parts := -(-len(rows) // _PANEL_ROWS)) <= 1:
        return [np.sort(rows)] * parts
    own, cut = x[rows], parts // 2 * _PANEL_ROWS
    ordered = rows[np.argpartition(own[:, np.argmax(own.var(axis=0))], cut)]
    return _bisect(x, ordered[:cut]) + _bisect(x, ordered[cut:])

"""A molecule's matrices in the enriched basis, as A = L + C Eᵀ + E Cᵀ. Nothing here communicates.

L has the cells' Lagrange blocks, and E picks the enrichment's rows. The *border* C holds the rest,
with half of the corner. Neighbouring cells share most of their sites and many of their nodes, so
adding them up in C makes a product about three times cheaper than one with whole cell matrices.
"""

import numpy as np

from fem_ks.core.arrays import Array, Indices, create_zeros, find_distinct, join_ranges
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.enriched.panels import PanelColumns, Panels
from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.cells import Cells
from fem_ks.fem.space.lagrange import LagrangeSpace, integrate_products
from fem_ks.kernels import Struct, call_kernel


class Border:
    """Where C has its values, which follow those of L. Its groups of columns are the sites.

    Attributes:
        first, stored: The number of values of L, and that of all.
    """

    def __init__(self, enrichment: Enrichment) -> None:
        self.enrichment, layout, cells = enrichment, enrichment.layout, enrichment.link_cell
        strips, widths = enrichment.strips, np.diff(enrichment.offsets)
        hosts = np.arange(len(layout.widths)).repeat(layout.widths)
        host, panel = find_distinct(np.column_stack([hosts, strips.panel[layout.rows]]))[0].T
        first, stop = np.searchsorted(host, [cells, cells + 1])
        held = np.flatnonzero(widths)  # each meets its own atom's rows, if only with zeros
        reached = np.r_[panel[join_ranges(first, stop)], strips.panel[enrichment.offsets[held]]]
        sites = np.r_[enrichment.link_site.repeat(stop - first), held]
        self.panels = panels = Panels(strips, widths, reached, sites)
        self.first = int(enrichment.space.layout.matrix_start[-1])
        self.stored = self.first + panels.stored
        self.struct = panels.struct.replace(
            stored=self.stored,
            row_start=self.first + panels.row_start,
            link_site=panels.colours[enrichment.link_site],
        )

    def list_corner(self, values: Array) -> list[tuple[Indices, Array]]:
        """Give the rows of each site's own atom, and its part of C's values there."""
        ranges = (np.arange(*ends) for ends in self.enrichment.atom_ranges)
        return [(rows, values[self.panels.locate(rows, site)]) for site, rows in enumerate(ranges)]


class BorderedMatrix:
    """A symmetric matrix that multiplies blocks as `CellMatrices` do."""

    def __init__(self, lagrange: "CellMatrices | LagrangeMass", columns: PanelColumns) -> None:
        self.lagrange, self.columns = lagrange, columns

    def __matmul__(self, block: Array) -> Array:
        product = create_zeros(block)
        self.add_product(block, product)
        return product

    def add_product(self, block: Array, out: Array) -> None:
        """Add the product with a consistent block to a partial one."""
        block, n = np.ascontiguousarray(block), len(block) - self.columns.panels.widths.sum()
        self.lagrange.add_product(block[:n], out[:n])
        self.columns.add_as_border(block, out)


class BorderedMatrices(BorderedMatrix):
    """One with all its values in one array, to which the kernels add."""

    def __init__(self, border: Border, values: Array | None = None) -> None:
        self.border, self.values = border, np.zeros(border.stored) if values is None else values
        self.edit()

    def edit(self) -> Array:
        """Give the values, to be changed in place."""
        border, values = self.border, self.values
        # New parts have no copies in single precision.
        self.lagrange = CellMatrices(border.enrichment.space.layout, values[: border.first])
        self.columns = PanelColumns(border.panels, values[border.first :])
        return values

    def copy(self) -> "BorderedMatrices":
        return BorderedMatrices(self.border, self.values.copy())


class LagrangeMass:
    """The L of ∫ u v, which stores only the reference cell's block. The others are multiples."""

    def __init__(self, space: LagrangeSpace, cells: Cells) -> None:
        self.layout, self._determinants = space.layout, cells.determinants
        self._reference = integrate_products(space.degree)[0, 0]

    def add_product(self, block: Array, out: Array) -> None:
        """Add the product with a consistent block to a partial one."""
        matrix, factors = (x.astype(block.dtype) for x in (self._reference, self._determinants))
        arrays = {"matrix": matrix, "factors": factors, "block": block, "out": out}
        call_kernel("apply_multiples", block.dtype, layout=self.layout.struct, **arrays)


def create_no_border(stored: int) -> Struct:
    """Give what tells the kernels that so many values are the cells' whole matrices."""
    none = np.empty(0, dtype=np.int64)
    panels = Layout(none, none, 0).struct
    places = {"row_start": none, "panel": none, "site_start": none.reshape(0, 0), "link_site": none}
    return Struct("Border", rows=panels, columns=panels, stored=stored, **places)

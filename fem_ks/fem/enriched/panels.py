"""Sparse columns that come in groups, such as an atom's functions. Nothing here communicates.

They are stored in dense *panels*, each of some nearby rows and all the groups that reach any of
those. So a product fetches a block's rows once, however many atoms reach them.
"""

from itertools import pairwise

import numpy as np

from fem_ks.core.arrays import Array, Indices, find_distinct, join_ranges
from fem_ks.fem.space.cell_matrices import Layout
from fem_ks.kernels import Struct, call_kernel

_PANEL_ROWS = 36  # more would add zeros, and fewer would fetch the columns' rows more often


class Strips:
    """A block's rows, dealt out into the panels.

    Args:
        x: The positions of the first rows; shape (3, rows).
        counts: The further rows of each further panel.

    Attributes:
        layout: Its cells are the panels.
        panel: That of each row.
    """

    def __init__(self, x: Array, counts: Indices) -> None:
        order, heights = _bisect(x)
        size, heights = int(len(order) + counts.sum()), np.r_[heights, counts[counts > 0]]
        self.layout = Layout(np.r_[order, len(order) : size], heights, size)
        self.panel = np.empty(size, dtype=np.int64)
        self.panel[self.layout.rows] = np.arange(len(heights)).repeat(heights)


class Panels:
    """Where some columns have their values.

    Args:
        widths: The columns in each group.
        panels, groups: Pairs of a panel and a group that reaches it. A pair may come many times.

    Attributes:
        stored: The number of values.
        colours: Of each group. No two in a panel have the same, and there are few in all.
        row_start, group_start: A row's values for a group start at the sum of these; the second is
            indexed by the row's panel and the group's colour.
    """

    def __init__(self, strips: Strips, widths: Indices, panels: Indices, groups: Indices) -> None:
        self.strips, self.widths, heights = strips, widths, strips.layout.widths
        panel, group = find_distinct(np.column_stack([panels, groups]))[0].T
        firsts = (np.cumsum(widths) - widths)[group]
        breadths = np.bincount(panel, widths[group], len(heights)).astype(np.int64)
        columns = Layout(join_ranges(firsts, firsts + widths[group]), breadths, int(widths.sum()))
        lengths = breadths.repeat(heights)
        self.stored, self.row_start = int(lengths.sum()), np.empty_like(strips.panel)
        self.row_start[strips.layout.rows] = np.cumsum(lengths) - lengths
        self.colours = _colour(panel, group, len(heights), len(widths))
        self.group_start = np.zeros((len(heights), self.colours.max(initial=0) + 1), dtype=np.int64)
        starts = np.cumsum(widths[group]) - widths[group] - columns.start[panel]
        self.group_start[panel, self.colours[group]] = starts
        self.struct = Struct(
            "Border",
            rows=strips.layout.struct,
            columns=columns.struct,
            stored=self.stored,
            row_start=self.row_start,
            panel=strips.panel,
            site_start=self.group_start,
            link_site=self.colours[:0],
        )

    def locate(self, rows: Indices, group: int) -> Indices:
        """Give the places of a group's values on some rows that it reaches; (rows, its columns)."""
        starts = self.group_start[self.strips.panel[rows], self.colours[group]]
        return (self.row_start[rows] + starts)[:, None] + np.arange(self.widths[group])


class PanelColumns:
    """A matrix C. Products are in the precision of the blocks, which must be contiguous."""

    def __init__(self, panels: Panels, values: Array) -> None:
        self.panels, self.values = panels, values
        self._single: Array | None = None

    def expand(self, factors: Array, out: Array) -> None:
        """Add C times some factors to a block."""
        self._apply(out, out, factors, factors, expands=True, projects=False)

    def project(self, block: Array, out: Array) -> None:
        """Add Cᵀ times a block."""
        self._apply(block, block, out, out, expands=False, projects=True)

    def add_as_border(self, block: Array, out: Array) -> None:
        """Add (C Eᵀ + E Cᵀ) times a block, where E picks the last rows."""
        last = slice(len(block) - self.panels.widths.sum(), None)
        self._apply(block, out, block[last], out[last], expands=True, projects=True)

    def _apply(self, block: Array, out: Array, factors: Array, sums: Array, **ways: bool) -> None:
        values = self.values
        if block.itemsize < values.itemsize:
            if self._single is None:
                self._single = values.astype(np.float32)
            values = self._single
        blocks = {"block": block, "out": out, "factors": factors, "sums": sums}
        struct = self.panels.struct
        call_kernel("apply_panels", block.dtype, panels=struct, values=values, **blocks, **ways)


def _bisect(x: Array) -> tuple[Indices, Indices]:
    """Halve some points along their longest extent, until each part fits a panel.

    Returns:
        The points, part after part, and the number in each part.
    """
    order, count = np.arange(x.shape[1]), x.shape[1]
    ends = np.arange(-(-count // _PANEL_ROWS) + 1)  # of the parts, in units of a panel
    cuts, span = ends[[0, -1]], 2 * abs(x).max(initial=0) + 1
    while np.diff(cuts).max() > 1:
        starts = cuts[:-1] * _PANEL_ROWS
        lengths = np.diff(starts, append=count)
        sums, squares = (np.add.reduceat(y, starts, axis=1) for y in (x, x**2))
        axes = np.argmax(squares - sums**2 / lengths, axis=0).repeat(lengths)
        moves = np.argsort(x[axes, np.arange(count)] + (span * starts).repeat(lengths))
        order, x = order[moves], x.take(moves, axis=1)
        cuts = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)
    part = np.arange(count) // _PANEL_ROWS
    return np.sort(order + part * count) - part * count, np.bincount(part)


def _colour(panel: Indices, group: Indices, panels: int, groups: int) -> Indices:
    """Give each group the first colour that none before it has in any of its panels."""
    order, colours = np.argsort(group, kind="stable"), np.zeros(groups, dtype=np.int64)
    is_taken = np.zeros((panels, 1), dtype=bool)
    for number, ends in enumerate(pairwise(np.searchsorted(group[order], np.arange(groups + 1)))):
        own = panel[order[slice(*ends)]]
        colours[number] = np.argmin(is_taken[own].any(axis=0))
        if colours[number] == is_taken.shape[1] - 1:  # the last one always stays free
            is_taken = np.hstack([is_taken, np.zeros_like(is_taken)])
        is_taken[own, colours[number]] = True
    return colours

"""The enriched basis at any points in the cells. Nothing here communicates."""

from collections.abc import Callable, Iterator, Sequence
from itertools import batched, groupby

import numpy as np

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.space.cells import Cells

type Patch = tuple[int, Array]
"""A cell, in the quadrature's order, and points in it as barycentric coordinates (dim + 1, n)."""

_POINTS_AT_ONCE = 2**13  # enough to hide Python's overhead, and few enough for the cache


def find_starts(patches: Sequence[Patch]) -> Indices:
    """Give each patch's first point, and the number of points at the end."""
    return np.cumsum([0, *(hats.shape[1] for _, hats in patches)])


def interpolate_patches(
    patches: Sequence[Patch], tabulate: Callable[[Array], Array], nodal: Array
) -> Array:
    """Give values at the points, from those at the cells' nodes; shape (..., cells, nodes).

    Args:
        tabulate: Gives the shape functions at barycentric coordinates; shape (nodes, n).
    """
    lead = nodal.shape[:-2]
    parts = [nodal[..., hosts, :] @ tabulate(hats) for hosts, hats in _group(patches)]
    return np.concatenate([np.empty((*lead, 0)), *(x.reshape(*lead, -1) for x in parts)], axis=-1)


def tabulate_patches(
    enrichment: Enrichment, cells: Cells, centres: Array, patches: Sequence[Patch]
) -> Iterator[tuple[Indices, Array]]:
    """Yield each patch's rows, and their functions at its points; shape (rows, n).

    Args:
        centres: From `Enrichment.locate_links`.
    """
    layout = enrichment.layout
    for hosts, hats in _group(patches):
        shapes = enrichment.space.tabulate(hats)
        for batch in batched(hosts, 1 + _POINTS_AT_ONCE // max(hats.shape[1], 1)):
            chosen = np.array(batch)
            added = _tabulate_links(enrichment, cells, centres, chosen, hats, shapes)
            stops = np.cumsum(layout.widths[chosen] - len(shapes))
            for cell, own in zip(batch, np.split(added, stops[:-1]), strict=True):
                yield (
                    layout.rows[layout.start[cell] : layout.start[cell + 1]],
                    np.vstack([shapes, own]),
                )


def _group(patches: Sequence[Patch]) -> Iterator[tuple[list[int], Array]]:
    """Join the patches in a row that have the same array of coordinates."""
    for _, group in groupby(patches, lambda patch: id(patch[1])):
        members = list(group)
        yield [cell for cell, _ in members], members[0][1]


def _tabulate_links(
    enrichment: Enrichment, cells: Cells, centres: Array, hosts: Indices, hats: Array, shapes: Array
) -> Array:
    """The enrichment's functions in some cells, one cell after another; shape (functions, n)."""
    links = join_ranges(*np.searchsorted(enrichment.link_cell, [hosts, hosts + 1]))
    tables = [enrichment.sites[site].table for site in enrichment.link_site[links]]
    starts = np.cumsum([0, *(table.size for table in tables)])
    added, nodes = np.empty((starts[-1], hats.shape[1])), len(shapes)
    everywhere = np.hstack([enrichment.space.node_hats, hats])
    for table in dict.fromkeys(tables):
        places = np.flatnonzero([each is table for each in tables])
        own = links[places]
        x = cells.map_points(everywhere, enrichment.link_cell[own]).reshape(3, len(own), -1)
        values = table.evaluate(np.zeros(3), (x - centres[own].T[..., None]).reshape(3, -1))
        values = values.reshape(table.size, len(own), -1)
        remainders = values[..., nodes:] - values[..., :nodes] @ shapes
        rows = starts[places] + np.arange(table.size)[:, None]
        added[rows] = enrichment.link_ramp[own] @ hats * remainders
    return added

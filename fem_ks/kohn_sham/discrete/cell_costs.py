"""How a mesh is shared out among ranks, and how much each of them holds or would hold."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.terms.base import Ions


def estimate_costs(ions: Ions, centroids: Array) -> Array:
    """Give the work in each cell, in no unit. It grows near atoms."""
    costs = np.full(len(centroids), 3.0)
    for species, position in ions.items():
        squares = ions.lattice.measure_distances(centroids - position) ** 2
        costs += species.enrichment[0].table.size / (1 + (squares / 4) ** 2)
    return costs


@dataclass(frozen=True)
class Shares:
    """Counts for an enriched space, each with one entry for each rank.

    Attributes:
        rows: Of a block, ghosts and the enrichment's included.
        links: The enrichment's functions, once for each cell that they reach.
        values: Theirs, at the quadrature points.
        plain_entries, enriched_entries: Of the cell matrices: those between Lagrange functions,
            and the rest.
    """

    points: Array
    rows: Array
    links: Array
    values: Array
    plain_entries: Array
    enriched_entries: Array


def count_shares(
    quadrature: Quadrature, enrichment: Enrichment, owners: Indices, ranks: int
) -> Shares:
    """Count as if this rank's cells were given to some owners. Not collective."""

    def add_up(by_cell: np.ndarray) -> Array:
        return np.bincount(owners, by_cell, ranks).astype(float)

    layout, nodes = enrichment.layout, enrichment.space.nodes
    points, links = np.diff(quadrature.start), layout.widths - nodes
    holders = np.unique(layout.rows * ranks + owners.repeat(layout.widths)) % ranks
    return Shares(
        points=add_up(points),
        rows=np.bincount(holders, minlength=ranks).astype(float),
        links=add_up(links),
        values=add_up(links * points),
        plain_entries=add_up(np.full(len(links), nodes**2)),
        enriched_entries=add_up(layout.widths**2 - nodes**2),
    )

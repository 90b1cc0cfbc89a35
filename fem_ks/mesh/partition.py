"""Share cells out among ranks, so that they have equal work."""

import numpy as np

from fem_ks.core.arrays import Array, Indices


def share_cells(centroids: Array, costs: Array, ranks: int) -> Indices:
    """Give each cell a rank, by cutting the longest side where the cost is in balance."""
    owners = np.zeros(len(costs), dtype=np.int32)
    if ranks > 1 and len(costs):
        offsets = centroids - np.average(centroids, axis=0, weights=costs)
        # Directions, not distances: the few huge cells of the vacuum must not choose the cut.
        weighted = offsets * (costs / (1 + np.linalg.norm(offsets, axis=1)))[:, None]
        order = np.argsort(offsets @ np.linalg.eigh(weighted.T @ offsets)[1][:, -1], kind="stable")
        lower = ranks // 2
        cut = np.searchsorted(np.cumsum(costs[order]), costs.sum() * lower / ranks)
        for part, first, count in ((order[:cut], 0, lower), (order[cut:], lower, ranks - lower)):
            owners[part] = first + share_cells(centroids[part], costs[part], count)
    return owners

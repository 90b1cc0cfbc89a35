"""Levels at any k-points, in the fixed potential of a self-consistent density."""

import logging
import time

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import Sampling, shorten
from fem_ks.kohn_sham.accuracy.kpoint_convergence import solve_bands
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.properties.projections import Projector

logger = logging.getLogger(__name__)

_SPARE = 3  # states above those wanted, which may be slow to converge or out of order
_PROGRESS_INTERVAL = 5.0  # seconds


def solve_levels(
    hamiltonian: Hamiltonian,
    kpoints: Array,
    count: int,
    tolerance: float,
    ceiling: float,
    projector: Projector | None = None,
) -> tuple[Array, Array, Array]:
    """Give the lowest levels and their errors, each of shape (spins, k-points, count). Collective.

    The third array has a further axis, for the weights in a projector's shells.

    Args:
        kpoints: In fractions of the reciprocal vectors of `Lattice.vectors`.
        tolerance, ceiling: As for `solve_bands`.
    """
    model, pools = hamiltonian.model, hamiltonian.system.pools
    distinct, index = np.unique(shorten(model.lattice, kpoints), axis=0, return_inverse=True)
    found = np.empty((2, model.spins, len(distinct), count))
    weights = np.zeros((*found.shape[1:], len(projector.shells) if projector else 0))
    reported = time.monotonic()
    # A pool takes one k-point at a time, and keeps none of its vectors.
    for first in range(0, len(distinct), pools.across.size):
        some = tuple(map(tuple, distinct[first : first + pools.across.size].tolist()))
        hamiltonian = hamiltonian.resample(Sampling(kpoints=some, shares=(1.0,) * len(some)))
        solved = solve_bands(hamiltonian, count + _SPARE, tolerance, ceiling)
        for channel, pairs in zip(hamiltonian.model.channels, solved, strict=True):
            place = channel.spin, first + channel.point
            found[:, *place] = pairs.values[:count], pairs.errors[:count]
            if projector and pools.owns(channel.point):
                weights[place] = projector.weigh(channel, pairs.vectors)[:count]
        if time.monotonic() > reported + _PROGRESS_INTERVAL:
            logger.info("%6d of %d k-points", first + len(some), len(distinct))
            reported = time.monotonic()
    levels, errors = found[:, :, index.ravel()]
    return levels, errors, pools.add_up(weights)[:, index.ravel()]

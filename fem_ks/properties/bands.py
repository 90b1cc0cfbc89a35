"""Levels at any k-points, in the fixed potential of a self-consistent density."""

import logging
import time

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import Sampling, shorten
from fem_ks.kohn_sham.accuracy.kpoint_convergence import solve_bands
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian

logger = logging.getLogger(__name__)

_SPARE = 3  # states above those wanted, which may be slow to converge or out of order
_PROGRESS_INTERVAL = 5.0  # seconds


def solve_levels(
    hamiltonian: Hamiltonian, kpoints: Array, count: int, tolerance: float, ceiling: float
) -> tuple[Array, Array]:
    """Give the lowest levels and their errors, each of shape (spins, k-points, count). Collective.

    Args:
        kpoints: In fractions of the reciprocal vectors of `Lattice.vectors`.
        tolerance, ceiling: As for `solve_bands`.
    """
    model, pools = hamiltonian.model, hamiltonian.system.pools.across.size
    distinct, index = np.unique(shorten(model.lattice, kpoints), axis=0, return_inverse=True)
    found = np.empty((2, model.spins, len(distinct), count))
    reported = time.monotonic()
    # A pool takes one k-point at a time, and keeps none of its vectors.
    for first in range(0, len(distinct), pools):
        some = tuple(map(tuple, distinct[first : first + pools].tolist()))
        hamiltonian = hamiltonian.resample(Sampling(kpoints=some, shares=(1.0,) * len(some)))
        solved = solve_bands(hamiltonian, count + _SPARE, tolerance, ceiling)
        for number, pairs in enumerate(solved):
            spin, point = divmod(number, len(some))
            found[:, spin, first + point] = pairs.values[:count], pairs.errors[:count]
        if time.monotonic() > reported + _PROGRESS_INTERVAL:
            logger.info("%6d of %d k-points", first + len(some), len(distinct))
            reported = time.monotonic()
    levels, errors = found[:, :, index.ravel()]
    return levels, errors

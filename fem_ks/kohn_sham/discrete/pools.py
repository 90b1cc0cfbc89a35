"""Pools of ranks. Each has its own copy of the mesh, and solves for its share of the k-points.

Where Γ is the only one, they share out its spins and states, and each ends with all of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import shared_errors, split_once, sum_over_ranks
from fem_ks.core.team import Team


@dataclass(frozen=True, eq=False)
class Pools:
    """All that is not an orbital is the same in every pool.

    Attributes:
        world: All ranks.
        inside: Those of this rank's pool, which share a mesh out.
        across: Those that hold the same part of the mesh as this one, in the order of their pools.
    """

    world: MPI.Comm
    inside: MPI.Comm
    across: MPI.Comm

    @property
    def team(self) -> Team:
        """For work that would otherwise be repeated in every pool."""
        return Team(self.across)

    def owns(self, point: int) -> bool:
        """Whether this pool solves for the k-point of an index; the first pool has Γ."""
        return point % self.across.size == self.across.rank

    def add_up(self, local: ArrayLike) -> Array:
        """Sum over the pools. Collective."""
        return sum_over_ranks(self.across, local) if self.across.size > 1 else np.asarray(local)

    def agree[T](self, value: T, pool: int = 0) -> T:
        """Give one pool's value, so that rounding cannot part their ways. Collective."""
        if self.across.size == 1:
            return value
        return pkl5.Intracomm(self.across).bcast(value, pool)  # which sends arrays as they are

    def divide(self, parts: int) -> "Pools":
        """Give the one that has this rank, of some equal parts with whole pools. Collective."""
        if parts == 1:
            return self
        part = self.across.rank * parts // self.across.size
        world, across = (split_once(x, part, ("part", parts)) for x in (self.world, self.across))
        return Pools(world, self.inside, across)


class SpinPools:
    """Pools at Γ, of which half take each spin if that is possible. Collective.

    Attributes:
        sharers: Those that take the same spins as this one.
    """

    def __init__(self, pools: Pools, spins: int) -> None:
        self._pools, count = pools, pools.across.size
        self.sharers = pools.divide(math.gcd(count, spins))
        self._leaders = [spin * self.sharers.across.size % count for spin in range(spins)]

    def takes(self, spin: int) -> bool:
        """Whether this pool does."""
        return 0 <= self._pools.across.rank - self._leaders[spin] < self.sharers.across.size

    def run[T](self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Run each spin's task in the pools that take it, and give all the very same results."""
        with shared_errors(self._pools.across):  # a pool's ranks fail together
            own: list[Any] = [run() if self.takes(i) else None for i, run in enumerate(tasks)]
        return [self._pools.agree(*each) for each in zip(own, self._leaders, strict=True)]


def create_pools(world: MPI.Comm, count: int = 1) -> Pools:
    """Make some pools of equal size. Collective."""
    if count == 1:
        return Pools(world, world, MPI.COMM_SELF)
    if count == world.size:
        return Pools(world, MPI.COMM_SELF, world)
    pool, place = divmod(world.rank, world.size // count)
    inside = split_once(world, pool, ("inside", count))
    return Pools(world, inside, split_once(world, place, ("across", count)))

"""Pools of ranks. Each has its own copy of the mesh, and solves for its share of the k-points."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import split_once, sum_over_ranks
from fem_ks.core.team import Team

# A pool holds all the points and matrices, so a cell this large is rather split.
_MOST_ATOMS_PER_RANK = 24
_FEWEST_KPOINTS_PER_POOL = 2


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

    def agree[T](self, value: T) -> T:
        """Give the first pool's value, so that rounding cannot part their ways. Collective."""
        return self.across.bcast(value) if self.across.size > 1 else value


def create_pools(world: MPI.Comm, kpoints: float, atoms: int) -> Pools:
    """Make as many pools as pays. Collective."""
    most = min(
        kpoints / _FEWEST_KPOINTS_PER_POOL, world.size * _MOST_ATOMS_PER_RANK / max(atoms, 1)
    )
    count = max(n for n in range(1, world.size + 1) if world.size % n == 0 and n <= max(most, 1))
    if count == 1:
        return Pools(world, world, MPI.COMM_SELF)
    if count == world.size:
        return Pools(world, MPI.COMM_SELF, world)
    pool, place = divmod(world.rank, world.size // count)
    inside = split_once(world, pool, ("inside", count))
    return Pools(world, inside, split_once(world, place, ("across", count)))

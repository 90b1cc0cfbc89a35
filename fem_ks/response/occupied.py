"""The full states of a ground state, and the vectors that hold a change of each of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.core.team import ALONE
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Channel, Orbitals
from fem_ks.linalg.blocks.products import multiply_blocks, to_single

_WHOLE = 1e-3  # the most by which a state's share may differ from 0 or 1


@dataclass(frozen=True, eq=False)
class Occupied:
    """One channel's full states. Its methods are collective, and answer in their block's precision.

    Attributes:
        loads: M times the states.
        place: Of its part in a vector.
    """

    comm: MPI.Comm
    channel: Channel
    levels: Array
    block: Array
    loads: Array
    place: slice

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def single(self) -> "Occupied":
        """The same in single precision, which does for all that is multiplied by a change."""
        arrays = {name: to_single(getattr(self, name)) for name in ("levels", "block", "loads")}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def overlap(self, left: Array, right: Array) -> Array:
        """Give the products of a consistent block's columns with a partial one's."""
        return sum_over_ranks(self.comm, multiply_blocks(left, right))

    def project(self, block: Array) -> Array:
        """Give a consistent block without its part in the full states."""
        own = self._match(block)
        return block - own.block @ self.overlap(own.loads, block).astype(block.dtype)

    def project_loads(self, loads: Array) -> Array:
        """Likewise a partial one."""
        own = self._match(loads)
        return loads - own.loads @ self.overlap(own.block, loads).astype(loads.dtype)

    def unpack(self, vectors: Array) -> Array:
        """Give its parts of some vectors side by side, as one block in single precision."""
        kind = np.complex64 if any(self.channel.kpoint) else np.float32
        parts: Array = vectors[:, self.place].view(kind)  # type: ignore[assignment]
        parts = parts.reshape(len(vectors), *self.block.shape).swapaxes(0, 1)
        return to_single(parts).reshape(len(self.block), -1)

    def pack(self, block: Array, vectors: Array) -> None:
        """Put such a block into them."""
        parts = to_single(block.reshape(len(block), len(vectors), len(self)).swapaxes(0, 1))
        vectors[:, self.place] = parts.reshape(len(vectors), -1).view(np.float32)

    def _match(self, block: Array) -> "Occupied":
        return self.single if block.real.itemsize == 4 else self


class Changes:
    """A *vector* holds a block for each of this pool's channels, with a column for each full state.

    Vectors are the rows of a real array in single precision. Those of partial blocks carry each
    channel's weight, so that a plain product with a consistent one sums over the electrons. All
    methods are collective.

    Attributes:
        team: The pools, if each has all the states and can work on a vector by itself.
    """

    def __init__(self, hamiltonian: Hamiltonian, orbitals: Sequence[Orbitals]) -> None:
        self.system = system = hamiltonian.system
        self._is_split = not system.shares_states
        self.team = ALONE if self._is_split or system.model.lattice else system.pools.team
        own = system.select(orbitals) if self._is_split else orbitals
        full = [each.take(some).in_double() for each in own if (some := find_full(each)).any()]
        starts = [*accumulate((each.vectors.nbytes // 8 for each in full), initial=0)]
        self.size, self.parts = starts[-1], list[Occupied]()
        for each, start, stop in zip(full, starts, starts[1:], strict=False):
            loads, place = (
                hamiltonian.create_pencil(each.channel).mass @ each.vectors,
                slice(start, stop),
            )
            self.parts.append(
                Occupied(system.comm, each.channel, each.values, each.vectors, loads, place)
            )

    def __iter__(self) -> Iterator[Occupied]:
        return iter(self.parts)

    @property
    def highest(self) -> float:
        """The highest full level of a molecule."""
        return max(float(each.levels.max()) for each in self)

    def create(self, count: int) -> Array:
        """Give some vectors of zeros."""
        return np.zeros((count, self.size), np.float32)

    def multiply_out(self, vector: Array) -> tuple[Array, Array]:
        """Give a molecule's Σ f ψ P as two blocks, whose columns' products add up to it."""
        states = [to_single(each.channel.weight * each.block) for each in self]
        return np.hstack(states), np.hstack([each.unpack(vector) for each in self])

    def add_up(self, local: Array) -> Array:
        """Sum over all rows and channels, with the very same answer on every rank."""
        total, pools = sum_over_ranks(self.system.comm, local), self.system.pools
        return pools.add_up(total) if self._is_split else pools.agree(total)

    def multiply(self, left: Array, right: Array) -> Array:
        """Give the products of some consistent vectors with some partial ones."""
        return self.add_up(left @ right.T)

    def multiply_rows(self, left: Array, right: Array) -> Array:
        """Likewise only of each with its like."""
        return self.add_up(np.vecdot(left, right))


def find_full(orbitals: Orbitals) -> Mask:
    """Give which states are full, if all are full or empty."""
    return orbitals.occupations > orbitals.channel.weight / 2


def is_whole(orbitals: Sequence[Orbitals]) -> bool:
    """Whether each state is full or empty, and each spin fills as many at each k-point."""
    counts = {(each.channel.spin, find_full(each).sum()) for each in orbitals}
    shares = ((each.occupations / each.channel.weight, find_full(each)) for each in orbitals)
    return len(counts) == len(dict(counts)) and all(np.allclose(*x, 0, _WHOLE) for x in shares)

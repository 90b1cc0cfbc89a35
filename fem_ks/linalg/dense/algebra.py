"""How blocks meet each other and small matrices: as they are, or as Kramers pairs.

Where k = −k, H and M commute with time reversal K. So one spinor ψ of each pair stands for Kψ too,
which halves all work on the mesh. Small matrices still have a row and a column for both. A pair
is a vector of quaternions, and its products are those of its four real components.
"""

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import on_root
from fem_ks.linalg.blocks.products import multiply_blocks
from fem_ks.linalg.blocks.spinors import add_partners, join_pairs, join_spinors, split_spinors
from fem_ks.linalg.dense.ritz import solve_projected


class Algebra:
    """Each column is one state.

    Attributes:
        states: Those that a column stands for.
    """

    states = 1

    def fold(self, block: Array) -> Array:
        """Keep the columns, or the values, of the states that stand for all."""
        return np.ascontiguousarray(block[..., :: self.states]) if self.states > 1 else block

    def share_least(self, values: Array) -> Array:
        """Give the states of each column the least of their values."""
        return values.reshape(-1, self.states).min(axis=1).repeat(self.states)

    def unfold(self, block: Array) -> Array:
        """Give all the states that a block stands for."""
        return block

    def multiply(self, left: Array, right: Array) -> Array:
        """Give this rank's part of the inner products between two blocks' states."""
        return multiply_blocks(left, right)

    def combine(self, block: Array, coefficients: Array) -> Array:
        """Give a block's states times a matrix."""
        return block @ coefficients

    def solve(
        self, comm: MPI.Comm, H: Array, M: Array, kept: int, count: int, is_single: bool = False
    ) -> tuple[Array, Array]:
        """`solve_projected`. Collective."""
        return solve_projected(comm, H, M, kept, count, is_single)


class KramersAlgebra(Algebra):
    """Each column is a Kramers pair, and small matrices are paired blocks themselves."""

    states = 2

    def unfold(self, block: Array) -> Array:
        return add_partners(block)

    def multiply(self, left: Array, right: Array) -> Array:
        return contract_components(split_spinors(left).T @ split_spinors(right))

    def combine(self, block: Array, coefficients: Array) -> Array:
        return join_spinors(split_spinors(block) @ expand_to_components(coefficients))

    def solve(
        self, comm: MPI.Comm, H: Array, M: Array, kept: int, count: int, is_single: bool = False
    ) -> tuple[Array, Array]:
        H, M = ((x + x.conj().T).astype(complex) / 2 for x in (H, M))
        values, vectors = solve_projected(comm, H, M, kept, count, is_single)
        chosen, paired = on_root(comm, lambda: choose_pairs(vectors, M))
        return values[chosen].repeat(2), paired


def contract_components(products: Array) -> Array:
    """Give the inner products of Kramers pairs from those of their real components."""
    parts = products.reshape(2, len(products) // 4, 2, products.shape[1])
    with_real, with_imaginary = (
        np.ascontiguousarray(parts[:, :, part]).view(np.result_type(parts, np.complex64))
        for part in (0, 1)
    )
    shape = (2, len(products) // 4, 2, products.shape[1] // 4)
    same, reversed_ = ((with_real + i * with_imaginary).reshape(shape) for i in (-1j, 1j))
    halves = [same[0, :, 0] + same[1, :, 1], reversed_[0, :, 1] - reversed_[1, :, 0]]
    return add_partners(np.stack(halves, axis=1).reshape(2 * shape[1], shape[3]))


def expand_to_components(coefficients: Array) -> Array:
    """Give the real matrix that does to components what a paired one does to Kramers pairs."""
    units = join_pairs(np.eye(2 * len(coefficients), dtype=coefficients.real.dtype))
    return split_spinors(units @ coefficients[:, ::2])


def choose_pairs(vectors: Array, M: Array) -> tuple[list[int], Array]:
    """Give a paired block in place of some ascending eigenvectors, and those that it came from.

    Where more than two share a level, every other one would not do. So each is taken, in Gram and
    Schmidt's way, if the pairs before it leave enough of it. With this threshold, enough do.
    """
    chosen: list[int] = []
    paired, loads = np.zeros((2, *vectors.shape), complex)
    for index, vector in enumerate(vectors.T):
        if (done := 2 * len(chosen)) == vectors.shape[1]:
            break
        overlaps = vector @ loads[:, :done].conj()
        if 1 - np.vdot(overlaps, overlaps).real > 1 / vectors.shape[1]:
            pair = add_partners((vector - paired[:, :done] @ overlaps)[:, None])
            load = M @ pair
            norm = np.sqrt(np.vdot(pair[:, 0], load[:, 0]).real)
            paired[:, done : done + 2], loads[:, done : done + 2] = pair / norm, load / norm
            chosen.append(index)
    return chosen, paired

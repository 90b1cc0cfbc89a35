"""Algebra on the blocks of `fem_ks.fem.halo`. All of it is collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.folding import SparseColumns, as_real
from fem_ks.fem.unknowns import Unknowns
from fem_ks.linalg.spinors import SpinCoupling

type Coupling = Array | SpinCoupling


def multiply_columns(comm: MPI.Comm, coefficients: Array, loads: Array) -> Array:
    """The inner product of each consistent column with the partial one beside it."""
    return sum_over_ranks(comm, np.einsum("ij,ij->j", coefficients, loads))


def multiply_blocks(left: Array, right: Array) -> Array:
    """Give this rank's part of leftᴴ right."""
    if left.dtype.kind != "c" or left.dtype != right.dtype or not right.flags.c_contiguous:
        return left.conj().T @ right
    parts = (as_real(np.ascontiguousarray(left)).T @ as_real(right)).view(left.dtype)
    return parts[::2] - 1j * parts[1::2]  # which spares a conjugate copy of the block


def to_single(block: Array) -> Array:
    """Give a contiguous copy in single precision."""
    return block.astype(np.complex64 if block.dtype.kind == "c" else np.float32, order="C")


def to_double(block: Array) -> Array:
    """Give a block in double precision."""
    return block.astype(np.result_type(block, float), copy=False)


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of P, as a partial block on the rows that they touch, and their part of D."""

    rows: Indices | slice
    loads: Array
    coupling: Coupling

    def match(self, block: Array) -> Array:
        """Give the loads in a block's precision, which spares converting the block."""
        return to_single(self.loads) if block.real.itemsize == 4 else self.loads


class LowRank:
    """The update P D Pᴴ, with P sparse and D block diagonal."""

    def __init__(self, comm: MPI.Comm, parts: Sequence[Columns]) -> None:
        self._comm, self.parts = comm, parts
        self._set_couplings([part.coupling for part in parts])

    def add_product(self, block: Array, out: Array) -> None:
        """Add the product with a consistent block to a partial one."""
        for part, overlaps in zip(self.parts, self.project(block), strict=True):
            factors = (part.coupling @ overlaps).astype(out.dtype)
            out[part.rows] += part.match(out) @ factors

    def project(self, block: Array) -> list[Array]:
        """Give Pᴴ times a consistent block, part by part."""
        overlaps: Array = np.zeros((self.rank, block.shape[1]), np.result_type(block, float))
        for part, place in zip(self.parts, self._places, strict=True):
            overlaps[place] = multiply_blocks(part.match(block), block[part.rows])
        overlaps = sum_over_ranks(self._comm, overlaps)
        return [overlaps[place] for place in self._places]

    def compute_expectations(self, block: Array) -> Array:
        """Give ⟨ψ|P D Pᴴ|ψ⟩ for each column of a consistent block."""
        parts = zip(self.couplings, self.project(block), strict=True)
        terms = (np.sum(x.conj() * (D @ x), axis=0).real for D, x in parts)
        return sum(terms, np.zeros(block.shape[1]))

    def factorise(self, unknowns: Unknowns) -> tuple[Array, Array]:
        """Give this rank's rows of U, and signs d, such that the update is U diag(d) Uᵀ."""
        block, signs = np.zeros((unknowns.size, self.rank)), np.zeros(self.rank)
        for part, place in zip(self.parts, self._places, strict=True):
            assert not isinstance(part.coupling, SpinCoupling)
            weights, axes = np.linalg.eigh(part.coupling)
            block[part.rows, place] = part.loads @ (axes * np.sqrt(abs(weights)))
            signs[place] = np.sign(weights) * (abs(weights) > 1e-14 * abs(weights).max())
        return unknowns.halo.accumulate(block)[unknowns.rows][:, signs != 0], signs[signs != 0]

    def _set_couplings(self, couplings: Sequence[Coupling]) -> None:
        stops = list(accumulate(map(len, couplings), initial=0))
        self.couplings, self.rank = couplings, stops[-1]
        self._places = [slice(*ends) for ends in pairwise(stops)]


class FoldedUpdate(LowRank):
    """The same for the columns at a k-point, with its products in the kernels."""

    def __init__(
        self, comm: MPI.Comm, columns: SparseColumns, couplings: Sequence[Coupling]
    ) -> None:
        self._comm, self._columns = comm, columns
        self._set_couplings(couplings)

    @cached_property
    def parts(self) -> Sequence[Columns]:  # type: ignore[override]
        groups = zip(self._columns.list_groups(), self.couplings, strict=True)
        return [Columns(*group, coupling) for group, coupling in groups]

    def add_product(self, block: Array, out: Array) -> None:
        if self.rank:
            factors = [D @ x for D, x in zip(self.couplings, self.project(block), strict=True)]
            self._columns.expand(np.concatenate(factors, dtype=out.dtype), out)

    def project(self, block: Array) -> list[Array]:
        overlaps = np.zeros((self.rank, block.shape[1]), block.dtype)
        self._columns.project(np.ascontiguousarray(block), overlaps)
        overlaps = sum_over_ranks(self._comm, overlaps)
        return [overlaps[place] for place in self._places]


def join_updates(comm: MPI.Comm, updates: Sequence[LowRank]) -> LowRank:
    """Give the sum of some updates."""
    if len(updates) == 1:
        return updates[0]
    return LowRank(comm, [part for update in updates for part in update.parts])

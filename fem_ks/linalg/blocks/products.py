"""Algebra on the blocks of `fem_ks.fem.space.halo`. All of it is collective."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, compress, pairwise
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, create_aligned
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.enriched.folding import as_real
from fem_ks.fem.space.halo import AtomRows
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.kernels import call_kernel
from fem_ks.linalg.blocks.spinors import SpinCoupling, join_spinors, split_spinors

type Coupling = Array | SpinCoupling


def multiply_columns(comm: MPI.Comm, coefficients: Array, *loads: Array) -> Array:
    """Give the real inner product of each consistent column with its like in some partial blocks.

    The shape is (blocks, columns).
    """
    kind = np.result_type(coefficients, *loads)
    left, *rights = (as_real(np.ascontiguousarray(x, kind)) for x in (coefficients, *loads))
    sums = np.zeros((len(loads), left.shape[1]))
    for right, row in zip(rights, sums, strict=True):
        call_kernel("add_column_products", left.dtype, left=left, right=right, sums=row)
    return sum_over_ranks(comm, sums[:, ::2] + sums[:, 1::2] if kind.kind == "c" else sums)


def multiply_blocks(left: Array, right: Array) -> Array:
    """Give this rank's part of leftᴴ right."""
    if left.dtype.kind != "c" or left.dtype != right.dtype or not right.flags.c_contiguous:
        return left.conj().T @ right
    parts = (as_real(np.ascontiguousarray(left)).T @ as_real(right)).view(left.dtype)
    return parts[::2] - 1j * parts[1::2]  # which spares a conjugate copy of the block


def to_single(block: Array) -> Array:
    """Give a contiguous copy in single precision."""
    copy = create_aligned(block.shape, np.complex64 if block.dtype.kind == "c" else np.float32)
    copy[...] = block
    return copy


def to_double(block: Array) -> Array:
    """Give a block in double precision."""
    return block.astype(np.result_type(block, float), copy=False)


class BlockDiagonal:
    """A matrix of many small blocks. Those of one size are multiplied in one call."""

    def __init__(self, blocks: Sequence[Coupling]) -> None:
        rows: dict[int, list[int]] = defaultdict(list)
        stacks: dict[int, list[Array]] = defaultdict(list)
        for block, place in zip(blocks, _list_places(map(len, blocks)), strict=True):
            rows[len(block)] += range(place.start, place.stop)
            stacks[len(block)].append(block.matrix if isinstance(block, SpinCoupling) else block)
        self._stacks = [(np.array(rows[n]), np.array(stacks[n])) for n in rows if n]
        self._couples_spins = any(isinstance(block, SpinCoupling) for block in blocks)

    def __matmul__(self, block: Array) -> Array:
        """Answer in the block's precision."""
        product = np.empty(block.shape, block.dtype)
        for rows, stack in self._stacks:
            x = join_spinors(block[rows]) if self._couples_spins else block[rows]
            y = (stack @ x.reshape(*stack.shape[:2], x.shape[1])).reshape(x.shape)
            product[rows] = split_spinors(y, np.isrealobj(block)) if self._couples_spins else y
        return product


class Factor(Protocol):
    """Some columns C, as a partial block. Its products take contiguous blocks, on this rank."""

    def expand(self, factors: Array, out: Array) -> None:
        """Add C times some factors to a block."""

    def project(self, block: Array, out: Array) -> None:
        """Add Cᴴ times a block."""


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of P that all ranks have, on the rows that they touch; and their part of D."""

    rows: Indices | slice
    loads: Array
    coupling: Array

    @property
    def couplings(self) -> Sequence[Coupling]:
        return [self.coupling]

    @property
    def numbers(self) -> Indices:
        return np.arange(len(self.coupling))

    def expand(self, factors: Array, out: Array) -> None:
        out[self.rows] += self._match(out) @ factors

    def project(self, block: Array) -> Array:
        return multiply_blocks(self._match(block), block[self.rows])

    def add_up(self, comm: MPI.Comm, overlaps: Array) -> list[Array]:
        return [sum_over_ranks(comm, overlaps)]

    def couple(self, comm: MPI.Comm, overlaps: Array) -> Array:
        return (self.coupling @ sum_over_ranks(comm, overlaps)).astype(overlaps.dtype)

    def _match(self, block: Array) -> Array:
        """The loads in a block's precision, which spares converting the block."""
        return self._single if block.real.itemsize == 4 else self.loads

    @cached_property
    def _single(self) -> Array:
        return to_single(self.loads)


class AtomColumns:
    """The same for atoms' columns, which only the ranks that an atom reaches have, and add up.

    Args:
        couplings: The D of every atom.

    Attributes:
        numbers: The place of each of this rank's columns among all.
    """

    def __init__(self, factor: Factor, shared: AtomRows, couplings: Sequence[Coupling]) -> None:
        self._factor, self._shared = factor, shared
        self.couplings, self.numbers = couplings, shared.numbers

    def expand(self, factors: Array, out: Array) -> None:
        """Add P times some factors to a block."""
        if len(factors):
            self._factor.expand(factors, out)

    def project(self, block: Array) -> Array:
        """Give Pᴴ times a consistent block, as a partial one."""
        overlaps = np.zeros((len(self.numbers), block.shape[1]), block.dtype)
        if len(overlaps):
            self._factor.project(np.ascontiguousarray(block), overlaps)
        return overlaps

    def add_up(self, comm: MPI.Comm, overlaps: Array) -> list[Array]:
        """Give each atom's sum of that, with no rows if the atom is far away."""
        overlaps = self._shared.accumulate(to_double(overlaps))
        return [overlaps[place] for place in _list_places(self._shared.widths.tolist())]

    def couple(self, comm: MPI.Comm, overlaps: Array) -> Array:
        """Give D times that sum."""
        return self._diagonal @ self._shared.accumulate(overlaps.copy())

    @cached_property
    def _diagonal(self) -> BlockDiagonal:
        return BlockDiagonal([*compress(self.couplings, self._shared.is_held)])


class LowRank:
    """The update P D Pᴴ, with P sparse and D block diagonal.

    Attributes:
        couplings: The blocks of D.
    """

    def __init__(self, comm: MPI.Comm, parts: Sequence[Columns | AtomColumns]) -> None:
        self._comm, self.parts = comm, parts
        self.couplings = [D for part in parts for D in part.couplings]
        self.rank = sum(map(len, self.couplings))

    def add_product(self, block: Array, out: Array) -> None:
        """Add the product with a consistent block to a partial one."""
        for part in self.parts:
            factors = part.couple(self._comm, part.project(block))
            part.expand(factors.astype(out.dtype, copy=False), out)

    def project(self, block: Array) -> list[Array]:
        """Give every rank Pᴴ times a consistent block, for each block of D."""
        overlaps: Array = np.zeros((self.rank, block.shape[1]), np.result_type(block, float))
        for part, place in zip(self.parts, self._place_parts(), strict=True):
            overlaps[place][part.numbers] = part.project(block)
        overlaps = sum_over_ranks(self._comm, overlaps)
        return [overlaps[place] for place in _list_places(map(len, self.couplings))]

    def project_nearby(self, block: Array) -> list[Array]:
        """Likewise, but with no rows for the atoms that do not reach this rank."""
        return [x for part in self.parts for x in part.add_up(self._comm, part.project(block))]

    def compute_expectations(self, block: Array) -> Array:
        """Give ⟨ψ|P D Pᴴ|ψ⟩ for each column of a consistent block."""
        total = np.zeros(block.shape[1])
        for part in self.parts:
            overlaps = to_double(part.project(block))
            total += np.sum(overlaps.conj() * part.couple(self._comm, overlaps), axis=0).real
        return sum_over_ranks(self._comm, total)

    def factorise(self, unknowns: Unknowns) -> tuple[Array, Array]:
        """Give this rank's rows of U, and signs d, such that the update is U diag(d) Uᵀ."""
        roots, signs = np.zeros((self.rank, self.rank)), np.zeros(self.rank)
        for D, place in zip(self.couplings, _list_places(map(len, self.couplings)), strict=True):
            assert not isinstance(D, SpinCoupling)
            weights, axes = np.linalg.eigh(D)
            roots[place, place] = axes * np.sqrt(abs(weights))
            signs[place] = np.sign(weights) * (abs(weights) > 1e-14 * abs(weights).max())
        roots = roots.compress(signs != 0, axis=1)
        block = np.zeros((unknowns.size, roots.shape[1]))
        for part, place in zip(self.parts, self._place_parts(), strict=True):
            part.expand(roots[place][part.numbers], block)
        return unknowns.halo.accumulate(block)[unknowns.rows], signs[signs != 0]

    def _place_parts(self) -> list[slice]:
        return _list_places(sum(map(len, part.couplings)) for part in self.parts)


def join_updates(comm: MPI.Comm, updates: Sequence[LowRank]) -> LowRank:
    """Give the sum of some updates."""
    return LowRank(comm, [part for update in updates for part in update.parts])


def _list_places(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]

"""The loop's eigensolver for many real states, whose dense algebra and memory would take over.

Each batch of states gets its corrections from a few steps of conjugate gradients, outside the span
of all the states. One Rayleigh-Ritz step on the states and their corrections ends the *round*
(Sleijpen and van der Vorst, SIAM J. Matrix Anal. Appl. 17, 401 (1996)).

Three blocks in single precision are all that it keeps. Rounding a vector changes its Rayleigh
quotient only in second order, so the values are still good to double precision.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.batches import Batches, Groups
from fem_ks.linalg.blocks import multiply_columns, to_single
from fem_ks.linalg.columns import (
    add_combination,
    add_weighted,
    can_split,
    multiply_tall,
    take_columns,
)
from fem_ks.linalg.corrections import Corrector
from fem_ks.linalg.davidson import Davidson, is_enough
from fem_ks.linalg.pencil import Eigenpairs, Pencil
from fem_ks.linalg.ritz import solve_projected

_STEPS_PER_ROUND = 6


@dataclass(frozen=True)
class JacobiDavidson(Davidson):
    """A start with no more columns than are wanted must be the states of a similar problem.

    The vectors that it gives are in single precision.

    Attributes:
        groups: If several share the work. All must have the same start.
    """

    groups: Groups | None = None

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        X: Array = np.ascontiguousarray(start, np.float32)
        left, batches = self.max_steps, self._deal(pencil, len(tolerances))
        if X.shape[1] > len(tolerances):
            X = self.contract(pencil, X, len(tolerances))[0]
        while True:
            steps = min(left, _STEPS_PER_ROUND)
            pairs = _Round(pencil, batches, X, self.is_rough).improve(tolerances, steps, self.slack)
            X, left = pairs.vectors, left - steps
            if not left or is_enough(pairs.errors / tolerances, self.slack):
                return pairs

    def contract(
        self, pencil: Pencil, block: Array, count: int, window: float = 0.0
    ) -> tuple[Array, ...]:
        """Give the lowest Ritz vectors in the span of a block, in single precision. Collective.

        Returns:
            So many, and then some of those whose values lie within a window above the last.
        """
        block = np.ascontiguousarray(block, np.float32)
        rows, size = block.shape
        batches = self._deal(pencil, size)
        products: Array = np.zeros((2, size, size))
        for batch in batches:
            x = take_columns(block, batch)
            _fill_upper(products[0], block, pencil.apply(x), batch)
            _fill_upper(products[1], block, pencil.mass @ x, batch)
        H, M = map(_mirror, batches.add_up(products))
        most = count + min(count, size - count) // 4 * (window > 0)
        values, rotation = solve_projected(batches.comm, H, M, 0, most, is_single=True)
        stop = np.searchsorted(values, values[count - 1] + window)
        return tuple(
            batches.combine(np.empty((rows, part.shape[1]), np.float32), (block, part))
            for part in (rotation[:, :count], rotation[:, count:stop])
        )

    def _deal(self, pencil: Pencil, count: int) -> Batches:
        if self.groups and can_split(count, self.groups.across.size):
            return Batches(self.groups, count)
        return Batches(Groups(pencil.unknowns.comm, MPI.COMM_SELF), count)


class _Round:
    """The states X, M X, and a block whose residuals give way to the corrections T in turn.

    A group has the residuals of its own batches only.
    """

    def __init__(self, pencil: Pencil, batches: Batches, X: Array, is_rough: bool) -> None:
        self._pencil, self._comm, self._batches, self._X = pencil, pencil.unknowns.comm, batches, X
        self._MX, self._work, count = np.empty_like(X), np.empty_like(X), X.shape[1]
        diagonals, products = np.zeros((2, count)), np.zeros((2, count, count))
        for batch in batches:
            diagonals[:, batch] = self._load(batch, is_rough, products[0])
        own = batches.columns
        residuals = self._work[:, own]
        products[1][:, own] = multiply_tall(X, residuals)
        self._levels, squares = batches.join(diagonals)
        M, couplings = batches.add_up(products)
        self._M = _mirror(M)
        # Only the diagonals need all their digits.
        np.fill_diagonal(self._M, squares)
        np.fill_diagonal(couplings, 0)
        self._inverse = np.linalg.inv(self._M)
        add_combination(residuals, self._MX, -self._inverse @ couplings[:, own])
        self._work[:, own] = residuals
        self._H = np.add(couplings, self._M * self._levels, out=couplings)

    def improve(self, tolerances: Array, steps: int, slack: float) -> Eigenpairs:
        batches, count = self._batches, len(tolerances)
        products, errors = np.zeros((3, count, count)), np.zeros(count)
        for batch in batches:
            levels, own = self._levels[batch], tolerances[batch]
            corrector = Corrector(self._pencil, self._project, levels, own, slack)
            self._correct(batch, corrector, steps, products)
            errors[batch] = corrector.errors[: len(own)]
        H, M = self._extend(*batches.add_up(products))
        del products
        values, rotation = solve_projected(batches.comm, H, M, 0, count, is_single=True)
        X = batches.combine(self._MX, (self._X, rotation[:count]), (self._work, rotation[count:]))
        return Eigenpairs(values, X, batches.join(errors))

    def _extend(self, XHT: Array, THT: Array, TMT: Array) -> Array:
        """Give H and M on the states and their corrections, in place of those on the states."""
        del self._inverse
        X, T = slice(count := len(XHT)), slice(count, None)
        H, M = both = np.zeros((2, 2 * count, 2 * count))
        H[X, X], H[X, T], H[T, X], H[T, T] = self._H / 2, XHT, XHT.T, _mirror(THT)
        H[X, X] += self._H.T / 2
        M[X, X], M[T, T] = self._M, _mirror(TMT)
        del self._H, self._M
        return both

    def _load(self, batch: slice, is_rough: bool, overlaps: Array) -> Array:
        """Store a batch's M x, (H − εM) x and overlaps; give its quotients ε and squared norms."""
        x = take_columns(self._X, batch, np.float32 if is_rough else np.float64)
        r, Mx, width = self._pencil.apply(x), self._pencil.mass @ x, batch.stop - batch.start
        energies, squares = multiply_columns(self._comm, x, r, Mx)[:, :width]
        add_weighted(r, Mx, np.resize(-energies / squares, x.shape[1]))
        # The ranks' parts of a shared row are large, and their sum would be lost in rounding.
        halo = self._pencil.unknowns.halo
        halo.add_to_owners(r)[~halo.is_own] = 0
        self._batches.store(self._MX, batch, Mx[:, :width])
        self._work[:, batch] = r[:, :width]
        del x, r
        _fill_upper(overlaps, self._X, Mx if is_rough else to_single(Mx), batch)
        return np.array([energies / squares, squares])

    def _project(self, block: Array) -> None:
        overlaps = sum_over_ranks(self._comm, multiply_tall(self._MX, block))
        add_combination(block, self._X, -self._inverse @ overlaps)

    def _correct(self, batch: slice, corrector: Corrector, steps: int, products: Array) -> None:
        """Put a batch's corrections in place, and fill in its columns of Xᵀ H T, Tᵀ H T, Tᵀ M T."""
        r, T, (XHT, THT, TMT) = take_columns(self._work, batch), self._work, products
        (t, Mt), image, own = corrector.solve(r, steps), r, slice(batch.stop - batch.start)
        image[:, own] -= T[:, batch]  # now (H − εM) t
        self._batches.store(T, batch, t[:, own])
        XHT[:, batch] = multiply_tall(self._X, image)[:, own]
        _fill_upper(THT, T, image, batch)
        _fill_upper(TMT, T, Mt, batch)
        THT[:, batch] += TMT[:, batch] * self._levels[batch]


def _fill_upper(matrix: Array, block: Array, loads: Array, batch: slice) -> None:
    """Fill in a batch's columns of a symmetric product, as far down as the diagonal."""
    part = matrix[: batch.stop, batch]
    part[:] = multiply_tall(block, loads, batch.stop)[:, : part.shape[1]]


def _mirror(upper: Array) -> Array:
    """Make a matrix symmetric, in place."""
    np.copyto(upper, upper.T, where=np.tri(len(upper), k=-1, dtype=bool))
    return upper

"""The loop's eigensolver for many real states, whose dense algebra and memory would take over.

Each batch of states gets its corrections from a few steps of conjugate gradients, outside the span
of all the states. One Rayleigh-Ritz step on the states and their corrections ends the *round*
(Sleijpen and van der Vorst, SIAM J. Matrix Anal. Appl. 17, 401 (1996)).

Three blocks in single precision are all that it keeps. Rounding a vector changes its Rayleigh
quotient only in second order, so the values are still good to double precision.
"""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.blocks.columns import add_combination, add_weighted, multiply_tall, take_columns
from fem_ks.linalg.blocks.pencil import Eigenpairs, Pencil
from fem_ks.linalg.blocks.products import multiply_columns, to_single
from fem_ks.linalg.dense.batches import Batches
from fem_ks.linalg.dense.hermitian import Grid, GridMatrix, open_grid
from fem_ks.linalg.eigen.corrections import Corrector
from fem_ks.linalg.eigen.davidson import Davidson, is_enough

_STEPS_PER_ROUND = 6


@dataclass(frozen=True)
class JacobiDavidson(Davidson):
    """A start with no more columns than are wanted must be the states of a similar problem.

    The vectors that it gives are in single precision.

    Attributes:
        across: As for `Batches`, if several groups share the work. All must have the same start.
    """

    across: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        X: Array = np.ascontiguousarray(start, np.float32)
        left, batches = self.max_steps, Batches(self.across, count := len(tolerances))
        if X.shape[1] > count:
            X = self.contract(pencil, X, count)[0]
        with open_grid(pencil.unknowns.comm, 2 * count) as grid:
            while True:
                steps = min(left, _STEPS_PER_ROUND)
                pairs = _Round(pencil, batches, grid, X, self.is_rough).improve(
                    tolerances, steps, self.slack
                )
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
        batches, comm = Batches(self.across, size), pencil.unknowns.comm
        with open_grid(comm, size) as grid:
            H, M = GridMatrix(grid, size), GridMatrix(grid, size)
            for batch in batches:
                x = take_columns(block, batch)
                H.put(_find_rows(comm, batch, block, pencil.apply(x)), batch.start)
                M.put(_find_rows(comm, batch, block, pencil.mass @ x), batch.start)
            most = count + min(count, size - count) // 4 * (window > 0)
            values, rotation = batches.solve(batches.add_up(H), batches.add_up(M), most)
            stop = int(np.searchsorted(values, values[count - 1] + window))
            return tuple(
                batches.combine(np.empty((rows, width), np.float32), [block], rotation, first)
                for first, width in ((0, count), (count, max(stop - count, 0)))
            )


class _Round:
    """The states X, M X, and a block whose residuals give way to the corrections T in turn.

    A group has the residuals of its own batches only, and fills in their rows of M and of H − εM on
    X and T, with each row's own ε.
    """

    def __init__(
        self, pencil: Pencil, batches: Batches, grid: Grid, X: Array, is_rough: bool
    ) -> None:
        self._pencil, self._comm, self._batches, self._X = pencil, pencil.unknowns.comm, batches, X
        self._MX, self._work, count = np.empty_like(X), np.empty_like(X), X.shape[1]
        self._shifted, self._M = GridMatrix(grid, 2 * count), GridMatrix(grid, 2 * count)
        levels = np.zeros(count)
        for batch in batches.fill(self._MX):
            levels[batch] = self._load(batch, is_rough)
        self._levels = batches.join(levels)
        self._inverse = batches.add_up(self._M.copy(count)).invert()

    def improve(self, tolerances: Array, steps: int, slack: float) -> Eigenpairs:
        batches, errors = self._batches, np.zeros(count := len(tolerances))
        for batch in batches.fill(self._work):
            levels, own = self._levels[batch], tolerances[batch]
            corrector = Corrector(self._pencil, self._project, levels, own, slack)
            self._correct(batch, corrector, steps)
            errors[batch] = corrector.errors[: len(own)]
        H, M = batches.add_up(self._shifted), batches.add_up(self._M)
        H.part += self._levels[H.rows % count, None] * M.part
        values, rotation = batches.solve(H, M, count)
        X = batches.combine(self._MX, [self._X, self._work], rotation)
        return Eigenpairs(values, X, batches.join(errors))

    def _load(self, batch: slice, is_rough: bool) -> Array:
        """Store a batch's M x, (H − εM) x and overlaps; give its quotients ε."""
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
        overlaps = _find_rows(self._comm, batch, self._X, Mx if is_rough else to_single(Mx))
        np.fill_diagonal(overlaps[:, batch], squares)  # only those need all their digits
        self._M.put(overlaps, batch.start)
        return energies / squares

    def _take_residuals(self, batch: slice) -> Array:
        """Move the part along M X of a batch's residuals into H − εM, and give what is left."""
        r, own = take_columns(self._work, batch), slice(batch.stop - batch.start)
        couplings = sum_over_ranks(self._comm, multiply_tall(self._X, r))
        np.fill_diagonal(couplings[batch], 0)
        self._shifted.put(couplings[: batch.stop, own].T, batch.start)
        add_combination(r, self._MX, -(self._inverse @ couplings))
        self._work[:, batch] = r[:, own]
        return r

    def _project(self, block: Array) -> None:
        overlaps = sum_over_ranks(self._comm, multiply_tall(self._MX, block))
        add_combination(block, self._X, -(self._inverse @ overlaps))

    def _correct(self, batch: slice, corrector: Corrector, steps: int) -> None:
        """Put a batch's corrections in place, and fill in their rows."""
        T, count, own = self._work, self._work.shape[1], slice(batch.stop - batch.start)
        t, Mt, image = corrector.solve(self._take_residuals(batch), steps)
        image[:, own] -= T[:, batch]  # now (H − εM) t
        self._batches.store(T, batch, t[:, own])
        with_states = sum_over_ranks(self._comm, multiply_tall(self._X, image)[:, own].T)
        self._shifted.put(with_states, row := count + batch.start)
        self._shifted.put(_find_rows(self._comm, batch, T, image), row, count)
        self._M.put(_find_rows(self._comm, batch, T, Mt), row, count)


def _find_rows(comm: MPI.Comm, batch: slice, block: Array, loads: Array) -> Array:
    """A batch's rows of a symmetric product, as far as the diagonal."""
    columns = multiply_tall(block, loads, batch.stop)[:, : batch.stop - batch.start]
    return sum_over_ranks(comm, columns.T)

"""The inverse of ½K + shift·M at a k-point, roughly, from the real one at Γ."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.folding import SINGLE, SparseColumns, as_real
from fem_ks.fem.lagrange import LagrangeSpace
from fem_ks.linalg.blocks import to_single
from fem_ks.linalg.orbital_preconditioner import regularise
from fem_ks.linalg.preconditioners import Preconditioner


class Twisted:
    """A symmetric Gauss-Seidel sweep over the enrichment's rows and the Lagrange rows. Collective.

    On the latter it is e^(ik·x) P e^(−ik·x), with the P of Γ: for a plane wave, that takes G² for
    (k + G)², which the shift drowns wherever they differ much.

    Args:
        border: That of the matrix; see `fem_ks.fem.bloch`.
        waves: e^(ik·x) at the nodes; shape (rows, 1).
    """

    def __init__(
        self, space: LagrangeSpace, border: SparseColumns, lagrange: Preconditioner, waves: Array
    ) -> None:
        self._space, self._border, self._lagrange = space, border, lagrange
        self._waves, self._conjugates = to_single(waves), to_single(waves.conj())
        half, column = np.zeros((border.pattern.widths.sum(),) * 2, waves.dtype), 0
        for rows, values in border.list_groups(SINGLE, space.size):
            half[rows - space.size, column : column + values.shape[1]] = values
            column += values.shape[1]
        half = sum_over_ranks(space.comm, half)
        self._inverse = np.linalg.inv(regularise(half + half.conj().T))

    def __call__(self, loads: Array) -> Array:
        n, rest = self._space.size, to_single(loads)
        self._border.expand(to_single(-self._solve_corner(loads[n:])), rest)
        result, coupled = np.zeros_like(rest), np.zeros_like(rest[n:])
        rest[:n] *= self._conjugates
        periodic = self._lagrange(as_real(rest[:n])).astype(np.float32, copy=False)
        np.multiply(periodic.view(rest.dtype), self._waves, out=result[:n])
        self._border.project(result, coupled)
        result[n:] = self._solve_corner(loads[n:] - coupled)
        return result

    def _solve_corner(self, loads: Array) -> Array:
        return self._inverse @ sum_over_ranks(self._space.comm, loads)

"""A few steps of block Davidson from a good start: the eigensolver of the self-consistent loop.

Unless a solve is rough, the vectors and their first residuals are in double precision. Corrections
are small, so they are found and multiplied in single precision, whose rounding then falls with the
residual.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.blocks.pencil import Eigenpairs, Pencil
from fem_ks.linalg.blocks.products import to_double, to_single
from fem_ks.linalg.dense.algebra import Algebra, KramersAlgebra

_STEPS_PER_RESTART = 3


@dataclass(frozen=True)
class Davidson:
    """An `Eigensolver` that takes from one to ``max_steps`` steps, and says how far it got.

    A pair rests while its error is below its tolerance.

    Attributes:
        is_rough: Whether all is in single precision, which blurs the values by about 1e-7.
        slack: How many times its tolerance an error may be, if on average they are within theirs.
    """

    max_steps: int
    is_rough: bool = False
    slack: float = 1.0

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        algebra = KramersAlgebra() if pencil.is_paired else Algebra()
        start, tolerances = algebra.fold(start), algebra.share_least(tolerances)
        left, start = self.max_steps, to_single(start) if self.is_rough else to_double(start)
        while True:
            steps = min(left, _STEPS_PER_RESTART)
            pairs = _expand_subspace(pencil, algebra, start, tolerances, steps, self.slack)
            start, left = pairs.vectors, left - steps
            if not left or is_enough(pairs.errors / tolerances, self.slack):
                return replace(pairs, vectors=algebra.unfold(to_double(pairs.vectors)))


def is_enough(ratios: Array, slack: float) -> bool:
    """Whether errors that are these multiples of their tolerances will do."""
    return bool(ratios.max() <= slack and ratios.mean() <= 1)


def _expand_subspace(
    pencil: Pencil, algebra: Algebra, X: Array, tolerances: Array, steps: int, slack: float
) -> Eigenpairs:
    comm, count = pencil.unknowns.comm, len(tolerances)
    HX, MX = pencil.apply(X), pencil.mass @ X
    H, M = sum_over_ranks(comm, [algebra.multiply(X, HX), algebra.multiply(X, MX)])
    is_single = np.finfo(X.dtype).bits < 64
    first_values, first_rotation = algebra.solve(comm, H, M, 0, count, is_single)
    first_rotation = first_rotation.astype(X.dtype)
    HX, MX = algebra.combine(HX, first_rotation), algebra.combine(MX, first_rotation)
    HX -= MX * algebra.fold(first_values).astype(X.dtype)
    # In the subspace, each block V has its M V and its H V, or for X the residual H X − M X ε.
    masses, images = [to_single(MX)], [to_single(HX)]
    corrections: list[Array] = []
    H, M = np.diag(first_values), np.eye(count)
    rotation: Array = np.eye(count)
    values, residuals = first_values, images[0]
    errors, active = np.zeros(count), np.arange(count)
    for step in range(steps):
        if step:
            shifted = -rotation[:, active] * values[active]
            shifted[:count] += first_values[:, None] * rotation[:count, active]
            coefficients = np.concatenate([rotation[:, active], shifted])
            residuals = _combine(algebra, images + masses, coefficients)
        W = pencil.precondition(residuals, algebra.fold(values[active]))
        corrections.append(W)
        images.append(pencil.apply(W))
        masses.append(pencil.mass @ W)
        products = np.concatenate([algebra.multiply(block, W) for block in images + masses])
        new_H, new_M = sum_over_ranks(comm, products.reshape(2, -1, len(active)))
        before = np.einsum("ij,ij->j", new_H[: len(H)].conj(), rotation[:, active]).real
        new_H[:count] += first_values[:, None] * new_M[:count]
        if step:
            before += np.einsum("ij,ij->j", new_M[: len(H)].conj(), shifted).real
        H, M = _border(H, new_H), _border(M, new_M)
        values, rotation = algebra.solve(comm, H, M, count, count)
        errors[active] = pencil.gain * algebra.share_least(before)
        if is_enough(errors / tolerances, slack):
            break
        active = np.flatnonzero(errors > tolerances)
    X = algebra.combine(X, (first_rotation @ rotation[:count]).astype(X.dtype))
    X += _combine(algebra, corrections, rotation[count:])
    return Eigenpairs(values, X, errors)


def _combine(algebra: Algebra, blocks: list[Array], coefficients: Array) -> Array:
    """The blocks side by side, times a matrix."""
    coefficients, row = to_single(coefficients), algebra.states * blocks[0].shape[1]
    total = algebra.combine(blocks[0], coefficients[:row])
    for block in blocks[1:]:
        stop = row + algebra.states * block.shape[1]
        total += algebra.combine(block, coefficients[row:stop])
        row = stop
    return total


def _border(matrix: Array, columns: Array) -> Array:
    n, whole = len(matrix), np.empty((len(columns),) * 2, columns.dtype)
    whole[:n, :n], whole[:, n:] = matrix, columns
    whole[n:] = columns.conj().T
    whole[n:, n:] = (whole[n:, n:] + columns[n:]) / 2
    return whole

"""A few steps of block Davidson from a good start: the eigensolver of the self-consistent loop.

The vectors and their first residuals are in double precision. Corrections are small, so they are
found and multiplied in single precision, whose rounding then falls with the residual.
"""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.blocks import multiply_blocks, to_single
from fem_ks.linalg.pencil import Eigenpairs, Pencil
from fem_ks.linalg.ritz import solve_projected

_STEPS_PER_RESTART = 3
_GAIN = 0.1  # what a step leaves of an eigenvalue's error; 0.05 to 0.15 as measured


@dataclass(frozen=True)
class Davidson:
    """An `Eigensolver` that takes from one to ``max_steps`` steps, and says how far it got.

    A pair rests while its error is below its tolerance.
    """

    max_steps: int

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        left = self.max_steps
        while True:
            steps = min(left, _STEPS_PER_RESTART)
            pairs = _expand_subspace(pencil, start, tolerances, steps)
            start, left = pairs.vectors, left - steps
            if not left or np.all(pairs.errors <= tolerances):
                return pairs


def _expand_subspace(pencil: Pencil, X: Array, tolerances: Array, steps: int) -> Eigenpairs:
    comm, count = pencil.unknowns.comm, len(tolerances)
    HX, MX = pencil.apply(X), pencil.mass @ X
    H, M = sum_over_ranks(comm, [multiply_blocks(X, HX), multiply_blocks(X, MX)])
    first_values, first_rotation = solve_projected(comm, H, M, 0, count)
    MX = MX @ first_rotation
    # In the subspace, each block V has its M V and its H V, or for X the residual H X − M X ε.
    masses, images = [to_single(MX)], [to_single(HX @ first_rotation - MX * first_values)]
    corrections: list[Array] = []
    H, M = np.diag(first_values), np.eye(count)
    rotation: Array = np.eye(count)
    values, residuals = first_values, images[0]
    errors, active = np.zeros(count), np.arange(count)
    for step in range(steps):
        if step:
            shifted = -rotation[:, active] * values[active]
            shifted[:count] += first_values[:, None] * rotation[:count, active]
            residuals = _combine(images, rotation[:, active]) + _combine(masses, shifted)
        W = pencil.precondition(residuals, values[active])
        corrections.append(W)
        images.append(pencil.apply(W))
        masses.append(pencil.mass @ W)
        adjoint = W.conj().T
        new_H, new_M = (
            sum_over_ranks(
                comm,
                [np.hstack([adjoint @ block for block in blocks]) for blocks in (images, masses)],
            )
            .conj()
            .swapaxes(1, 2)
        )
        before = np.einsum("ij,ij->j", new_H[: len(H)].conj(), rotation[:, active]).real
        new_H[:count] += first_values[:, None] * new_M[:count]
        if step:
            before += np.einsum("ij,ij->j", new_M[: len(H)].conj(), shifted).real
        H, M = _border(H, new_H), _border(M, new_M)
        values, rotation = solve_projected(comm, H, M, count, count)
        errors[active] = _GAIN * before
        if not len(active := np.flatnonzero(errors > tolerances)):
            break
    X = X @ (first_rotation @ rotation[:count]) + _combine(corrections, rotation[count:])
    return Eigenpairs(values, X, errors)


def _combine(blocks: list[Array], coefficients: Array) -> Array:
    """The blocks side by side, times a matrix."""
    parts = np.split(
        to_single(coefficients), np.cumsum([block.shape[1] for block in blocks[:-1]]).astype(int)
    )
    total = blocks[0] @ parts[0]
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        total += block @ part
    return total


def _border(matrix: Array, columns: Array) -> Array:
    old, new = columns[: len(matrix)], columns[len(matrix) :]
    return np.block([[matrix, old], [old.conj().T, (new + new.conj().T) / 2]])

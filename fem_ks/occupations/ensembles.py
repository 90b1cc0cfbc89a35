"""Density matrices of a few levels, and the minimum of a quadratic in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.occupations.entropy import Entropy

_MOST_STEPS = 1500
_SETTLED = 1e-3  # of the first step's length


@dataclass(frozen=True)
class Ensembles:
    """The convex set of symmetric γ, one for each channel, with eigenvalues from 0 to 1.

    A member is a vector: the matrices, flattened, one after another.

    Attributes:
        sizes: Of each channel's matrix.
        traces: Of each; or one number for the sum of all.
        whole: Whether only the set's corners count, whose eigenvalues are 0 or 1 as far as can be.
        entropy: With a smearing, what `minimise` adds to its quadratic.
    """

    sizes: tuple[int, ...]
    traces: tuple[float, ...]
    whole: bool = False
    entropy: Entropy | None = None

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """Give views of a vector's matrices."""
        stops = np.cumsum(np.square(self.sizes))
        return [
            x[stop - n * n : stop].reshape(n, n) for n, stop in zip(self.sizes, stops, strict=True)
        ]

    def join(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """Give the vector of some matrices."""
        return join(matrices)

    def represent(self, turn: Array) -> Array:
        """Give the matrix of γ → turn γ turnᴴ on one channel's part of a vector."""
        return np.kron(turn, turn)

    def find_entropy_term(self, x: Array) -> float:
        """Give a member's −TS."""
        entropy = self.entropy
        return sum(entropy(np.linalg.eigvalsh(m)) for m in self.split(x)) if entropy else 0.0

    def project(self, x: Array, stride: float = 0.0) -> Array:
        """Give the nearest member, after a step of that stride down any −TS."""
        values, vectors = zip(*map(np.linalg.eigh, self.split(x)), strict=True)
        pools = values if len(self.traces) == len(values) else [np.concatenate(values)]
        shares = np.concatenate([*map(partial(self._share, stride), pools, self.traces)])
        parts = np.split(shares, np.cumsum(self.sizes)[:-1])
        return self.join([U * f @ U.conj().T for U, f in zip(vectors, parts, strict=True)])

    def minimise(self, centre: Array, slope: Array, curvature: Array) -> Array:
        """Descend from the centre to a minimum of slope·d + d·curvature d / 2, for d = x − centre.

        It takes projected gradient steps, with a momentum that is dropped when it turns uphill
        (O'Donoghue and Candès, Found. Comput. Math. 15, 715 (2015)).
        """
        stiffest = 1.1 * np.max([*abs(np.linalg.eigvalsh(curvature)), *abs(slope), 1e-12])
        x, ahead, run, least = centre, centre, 0, 0.0
        for _ in range(_MOST_STEPS):
            new = self.project(
                ahead - (slope + curvature @ (ahead - centre)) / stiffest, 1 / stiffest
            )
            length = np.linalg.norm(new - ahead)
            least = least or _SETTLED * min(length, 1e-3) + 1e-12
            if length < least:
                break
            run = 0 if (ahead - new) @ (new - x) > 0 else run + 1
            x, ahead = new, new + run / (run + 3) * (new - x)
        return new

    def _share(self, stride: float, values: Array, trace: float) -> Array:
        if self.whole:
            return np.clip(trace - np.argsort(np.argsort(-values)), 0, 1)
        if not len(values):
            return values
        if self.entropy and stride:
            return self.entropy.share(values, trace, stride)
        kinks = np.sort(np.concatenate([-values, 1 - values]))
        totals = np.clip(values + kinks[:, None], 0, 1).sum(axis=1)
        return np.clip(values + np.interp(trace, totals, kinks), 0, 1)


def join(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Give the vector of some matrices."""
    return np.concatenate([matrix.ravel() for matrix in matrices])

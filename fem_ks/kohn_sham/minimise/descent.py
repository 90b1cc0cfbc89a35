"""Mixing within a trust region, which keeps only the steps that lower the energy.

The last resort is a short step along the residual, which always descends (Herbst and Levitt,
J. Comput. Phys. 459, 111127 (2022)).
"""

from dataclasses import dataclass

from fem_ks.core.arrays import Array
from fem_ks.core.downhill import DownhillMixer
from fem_ks.core.mixers import InnerProduct

_STEP = 0.45  # a d shell screens about threefold, so a longer one overshoots
_HISTORY, _SOFTEST = 7, 0.04
_RADII = (1e-4, 0.2)  # the trust region's limits, in the residual's norm
_NOISE, _NOISE_PER_SQUARE = 1e-7, 0.1  # of an energy, in Ha, and for each squared residual
_MOST_FAILURES = 3  # in a row; then the best energy itself must have been inexact


@dataclass(frozen=True, eq=False)
class _Trial:
    input: Array
    residual: Array
    energy: float


class Descent:
    """Its methods are collective."""

    def __init__(self, inner: InnerProduct) -> None:
        self._inner = inner
        self._best: _Trial | None = None
        self._mixer, self._failures = DownhillMixer(inner, _STEP, _HISTORY, _SOFTEST, _RADII[1]), 0

    def judge(self, x: Array, residual: Array, energy: float) -> bool:
        """Learn from an input, its residual and its output's energy; say whether it is kept."""
        mixer = self._mixer
        if best := self._best:
            mixer.learn(x - best.input, residual - best.residual)
            noise = _NOISE + _NOISE_PER_SQUARE * self._inner(best.residual, best.residual)
            if energy > best.energy + noise and self._failures < _MOST_FAILURES:
                self._failures += 1
                mixer.radius = max((mixer.length or mixer.radius) / 2, _RADII[0])
                return False
        mixer.radius = min(max(mixer.radius, 2 * mixer.length), _RADII[1])
        self._best, self._failures = _Trial(x, residual, energy), 0
        return True

    def retarget(self) -> None:
        """Turn to a slightly different energy, keeping what is known of the Jacobian."""
        self._best = None

    def propose(self) -> Array:
        """Give the next input."""
        assert self._best
        x, residual = self._best.input, self._best.residual
        if self._failures > 1:
            return x + _STEP * 0.5 ** (self._failures - 1) * residual
        return self._mixer.propose(x, residual)

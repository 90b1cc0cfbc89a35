"""A mixer that seeks a minimum of the energy, and not any fixed point.

Anderson's method seeks a small residual, so it is drawn to saddles, and stalls in a valley along
which the residual stays the same. Here the earlier steps give the Jacobian in their span, and each
of its modes gets a Newton step that goes downhill.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import InnerProduct

_DEPENDENCE = 3e-3  # the orbitals are not solved well enough to tell closer steps apart


class DownhillMixer:
    """A `Mixer`, whose residual must point downhill.

    Args:
        softest: A mode's step is at most its residual over this.

    Attributes:
        step: The fraction of the residual that is added, outside the earlier steps' span.
        radius, length: The limit of a Newton step, and the last one's length.
    """

    _last: tuple[Array, Array] | None
    _moves: list[Array]
    _changes: list[Array]
    _gram: Array  # ⟨Δxᵢ, Δxⱼ⟩
    _cross: Array  # ⟨Δxᵢ, Δfⱼ⟩

    def __init__(
        self, inner: InnerProduct, step: float, history: int, softest: float, radius: float
    ) -> None:
        self._inner, self._history, self._softest = inner, history, softest
        self.step, self.radius, self.length = step, radius, 0.0
        self.reset()

    def mix(self, x_in: Array, residual: Array) -> Array:
        if self._last:
            self.learn(x_in - self._last[0], residual - self._last[1])
        self._last = x_in, residual
        return self.propose(x_in, residual)

    def reset(self) -> None:
        self._last, self._moves, self._changes = None, [], []
        self._gram = self._cross = np.zeros((0, 0))

    def retarget(self) -> None:
        self._last = None

    def learn(self, move: Array, change: Array) -> None:
        """Take note of a move of the input, and of what it did to the residual."""
        kept = slice(int(len(self._moves) == self._history), None)
        self._moves, self._changes = [*self._moves[kept], move], [*self._changes[kept], change]
        self._gram, self._cross = (np.pad(m[kept, kept], (0, 1)) for m in (self._gram, self._cross))
        self._gram[-1] = self._gram[:, -1] = self._multiply(move)
        self._cross[:, -1] = self._multiply(change)
        self._cross[-1, :-1] = [self._inner(move, each) for each in self._changes[:-1]]

    def propose(self, x: Array, residual: Array) -> Array:
        """Give the next input."""
        x = x + self.step * residual
        if not self._moves:
            return x
        scale = (self._gram.diagonal() + 1e-30) ** -0.5
        norms, axes = np.linalg.eigh(scale[:, None] * self._gram * scale)
        kept = norms > _DEPENDENCE
        basis = scale[:, None] * axes[:, kept] / np.sqrt(norms[kept])
        jacobian, within = -basis.T @ self._cross @ basis, basis.T @ self._multiply(residual)
        rates, modes = np.linalg.eig(jacobian)
        rates = np.where(rates.real < self._softest, np.maximum(abs(rates), self._softest), rates)
        newton = (modes @ (np.linalg.solve(modes, within) / rates)).real
        newton *= self.radius / max(float(np.linalg.norm(newton)), self.radius)
        self.length = float(np.linalg.norm(newton))
        # Then a plain step along the residual expected there, less its part in the span.
        weights, left = basis @ newton, basis @ (within - jacobian @ newton)
        for w, l, move, change in zip(weights, left, self._moves, self._changes, strict=True):
            x += (w - self.step * l) * move + self.step * w * change
        return x

    def _multiply(self, other: Array) -> Array:
        return np.array([self._inner(move, other) for move in self._moves])

"""Mixers: ways to reach the fixed point x = g(x) from the residuals f = g(x) − x.

They serve the radial and the three-dimensional loop alike. Arrays may have any shape and be spread
over ranks, because every reduction goes through the caller's ``inner``; `Mixer.mix` is collective
if ``inner`` is. A mixer copies what it keeps, and never changes its arguments.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError

type InnerProduct = Callable[[Array, Array], float]

MIXERS = ("linear", "adaptive", "broyden", "anderson")

# The two mixers without a model of the Jacobian diverge on d and f shells with longer steps.
_DEFAULT_STEPS = {"linear": 0.3, "adaptive": 0.2, "broyden": 0.7, "anderson": 0.7}
_ADAPTIVE_CAP = 1.0  # a component never moves past its output value
_GRAM_CUTOFF = 1e-13  # eigenvalues of the scaled Gram matrix below this are rounding error


class Mixer(Protocol):
    """What a self-consistent loop needs of a mixer."""

    def mix(self, x_in: Array, residual: Array) -> Array:
        """Give the next input, from this one and its residual x_out − x_in."""

    def reset(self) -> None:
        """Forget all earlier steps."""

    def retarget(self) -> None:
        """Turn to a slightly different problem, keeping what is known of the Jacobian."""


class LinearMixer:
    """x ← x + αf."""

    def __init__(self, step: float) -> None:
        self._step = step

    def mix(self, x_in: Array, residual: Array) -> Array:
        return x_in + self._step * residual

    def reset(self) -> None:
        """There is nothing to forget."""

    retarget = reset


class AdaptiveMixer:
    """xᵢ ← xᵢ + βᵢfᵢ: βᵢ grows by α, up to a cap, while fᵢ keeps its sign, and else is α."""

    _factors: Array
    _signs: Array

    def __init__(self, step: float) -> None:
        self._step = step
        self.reset()

    def mix(self, x_in: Array, residual: Array) -> Array:
        signs = np.sign(residual)
        grown = np.minimum(self._factors + self._step, max(_ADAPTIVE_CAP, self._step))
        self._factors = np.where(signs * self._signs > 0, grown, self._step)
        self._signs = signs
        return x_in + self._factors * residual

    def reset(self) -> None:
        self._factors = self._signs = np.zeros(())

    retarget = reset


class _SecantMixer:
    """x ← x + αf − Σₖ γₖ (Δxₖ + αΔfₖ) over the latest steps; a subclass chooses the γₖ."""

    _previous: tuple[Array, Array] | None  # x + αf and f
    _moves: list[Array]  # Δx + αΔf, oldest first
    _changes: list[Array]  # Δf
    _gram: Array  # ⟨Δfᵢ, Δfⱼ⟩

    def __init__(self, inner: InnerProduct, step: float, history: int) -> None:
        self._inner, self._step, self._history = inner, step, history
        self.reset()

    def mix(self, x_in: Array, residual: Array) -> Array:
        x_next = x_in + self._step * residual
        if self._previous is not None:
            self._remember(x_next - self._previous[0], residual - self._previous[1])
        self._previous = (x_next.copy(), residual.copy())
        if self._moves:
            overlaps = np.array([self._inner(change, residual) for change in self._changes])
            # Scaled to a unit diagonal, since the changes shrink by many orders on the way.
            scale = np.diag(self._gram) ** -0.5
            weights = scale * self._solve(scale[:, None] * self._gram * scale, scale * overlaps)
            for weight, move in zip(weights, self._moves, strict=True):
                x_next -= weight * move
        return x_next

    def reset(self) -> None:
        self._previous, self._moves, self._changes = None, [], []
        self._gram = np.zeros((0, 0))

    def retarget(self) -> None:
        self._previous = None

    def _remember(self, move: Array, change: Array) -> None:
        square = self._inner(change, change)
        if not square > 0:
            return
        if len(self._moves) == self._history:
            del self._moves[0], self._changes[0]
            self._gram = self._gram[1:, 1:]
        row = [self._inner(older, change) for older in self._changes] + [square]
        gram = np.empty((len(row), len(row)))
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = row
        self._gram = gram
        self._moves.append(move)
        self._changes.append(change)

    def _solve(self, gram: Array, overlaps: Array) -> Array:
        raise NotImplementedError


class BroydenMixer(_SecantMixer):
    """Broyden's second method: G ← G + (Δx − GΔf)Δfᵀ/⟨Δf, Δf⟩ from G = −α, and x ← x − Gf.

    The inverse Jacobian G is never formed. Unrolling the rank-one updates leaves a triangular
    system for γ, whose matrix is the upper half of the Gram matrix.
    """

    def _solve(self, gram: Array, overlaps: Array) -> Array:
        return np.linalg.solve(np.triu(gram), overlaps)


class AndersonMixer(_SecantMixer):
    """Anderson's method (Pulay's DIIS): γ minimises ‖f − Σₖ γₖΔfₖ‖."""

    def _solve(self, gram: Array, overlaps: Array) -> Array:
        values, vectors = np.linalg.eigh(gram)
        kept = values > _GRAM_CUTOFF * values[-1]
        return vectors[:, kept] @ (overlaps @ vectors[:, kept] / values[kept])


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def create_mixer(
    name: str, inner: InnerProduct = _dot, step: float | None = None, history: int = 8
) -> Mixer:
    """Make one of the `MIXERS`.

    Args:
        name: ``linear``, ``adaptive``, ``broyden`` or ``anderson``.
        inner: The inner product of two residuals, the same on every rank. It may ignore some
            components; they are mixed with the coefficients that the others give.
        step: The fraction α of the residual that is added; by default one that suits the mixer.
        history: How many earlier steps Broyden and Anderson use. Each costs two arrays.
    """
    if name not in MIXERS:
        raise InputError(f"unknown mixer {name!r}; choose one of {', '.join(MIXERS)}")
    step = _DEFAULT_STEPS[name] if step is None else step
    if not 0 < step < np.inf or history < 1:
        raise InputError(f"a mixer's step and history must be positive, not {step} and {history}")
    if name == "linear":
        return LinearMixer(step)
    if name == "adaptive":
        return AdaptiveMixer(step)
    return (BroydenMixer if name == "broyden" else AndersonMixer)(inner, step, history)

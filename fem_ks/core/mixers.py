"""Mixers: ways to reach the fixed point x = g(x) from the residuals f = g(x) − x.

They serve the radial and the three-dimensional loop alike. Arrays may have any shape and be spread
over ranks, because every reduction goes through the caller's ``inner``; `Mixer.mix` is collective
if ``inner`` is. A mixer copies what it keeps, and never changes its arguments.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError

type InnerProduct = Callable[[Array, Array], float]

SECANT_MIXERS = ("broyden", "anderson")
MIXERS = ("linear", "adaptive", *SECANT_MIXERS)

# The two mixers without a model of the Jacobian diverge on d and f shells with longer steps.
_DEFAULT_STEPS = {"linear": 0.3, "adaptive": 0.2, "broyden": 0.7, "anderson": 0.7}
_ADAPTIVE_CAP = 1.0  # a component never moves past its output value
_GRAM_CUTOFF = 1e-13  # eigenvalues of the scaled Gram matrix below this are rounding error


@dataclass(frozen=True)
class Metric:
    """An `InnerProduct` of large vectors, of which it heeds only a part.

    A mixer keeps only that part of the residuals, and its earlier moves in single precision.

    Attributes:
        extract: A linear map to that part, as a new array.
        multiply: The inner product of two such parts.
    """

    extract: Callable[[Array], Array]
    multiply: InnerProduct

    def __call__(self, a: Array, b: Array) -> float:
        part = self.extract(a)
        return self.multiply(part, part if b is a else self.extract(b))


class Mixer(Protocol):
    """What a self-consistent loop needs of a mixer."""

    def mix(self, x_in: Array, residual: Array) -> Array:
        """Give the next input, from this one and its residual x_out − x_in."""

    def reset(self) -> None:
        """Forget all earlier steps."""

    def retarget(self) -> "Mixer":
        """Give a mixer for a slightly different problem, with what this knows of the Jacobian."""


class LinearMixer:
    """x ← x + αf."""

    def __init__(self, step: float) -> None:
        self._step = step

    def mix(self, x_in: Array, residual: Array) -> Array:
        return x_in + self._step * residual

    def reset(self) -> None:
        """There is nothing to forget."""

    def retarget(self) -> Mixer:
        return self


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

    def retarget(self) -> Mixer:
        return AdaptiveMixer(self._step)


class _SecantMixer:
    """x ← x + αf − Σₖ γₖ (Δxₖ + αΔfₖ) over the latest steps; a subclass chooses the γₖ."""

    _previous: tuple[Array, Array] | None  # x + αf and f
    _moves: Array | None  # Δx + αΔf, in rows that take turns
    _changes: list[Array]  # Δf, oldest first
    _oldest: int  # its row
    _gram: Array  # ⟨Δfᵢ, Δfⱼ⟩

    def __init__(self, inner: InnerProduct, step: float, history: int) -> None:
        self._step, self._history = step, history
        metric = inner if isinstance(inner, Metric) else Metric(np.array, inner)
        self._extract, self._inner, self._is_lean = metric.extract, metric.multiply, metric is inner
        self.reset()

    def mix(self, x_in: Array, residual: Array) -> Array:
        x_next, part = x_in + self._step * residual, self._extract(residual)
        if self._previous is not None:
            self._remember(x_next, part, *self._previous)
        self._previous = (x_next, part)
        if self._moves is None:
            return x_next.copy()
        overlaps = np.array([self._inner(change, part) for change in self._changes])
        # Scaled to a unit diagonal, since the changes shrink by many orders on the way.
        scale = np.diag(self._gram) ** -0.5
        weights = scale * self._solve(scale[:, None] * self._gram * scale, scale * overlaps)
        by_row = np.roll(weights, self._oldest).astype(self._moves.dtype)
        return x_next - np.tensordot(by_row, self._moves[: len(by_row)], 1)

    def reset(self) -> None:
        self._previous, self._moves, self._changes, self._oldest = None, None, [], 0
        self._gram = np.zeros((0, 0))

    def retarget(self) -> Mixer:
        other, used = copy(self), len(self._changes)
        other._previous, other._changes = None, list(self._changes)
        if self._moves is not None:
            other._moves = np.empty_like(self._moves)
            other._moves[:used] = self._moves[:used]
        return other

    def _remember(self, x: Array, part: Array, x_before: Array, part_before: Array) -> None:
        change = part - part_before
        square = self._inner(change, change)
        if not square > 0:
            return
        if self._moves is None:  # a row takes no memory until it is written
            self._moves = np.empty((self._history, *x.shape), "f" if self._is_lean else x.dtype)
        place = (self._oldest + len(self._changes)) % self._history
        np.subtract(x, x_before, out=self._moves[place])
        if len(self._changes) == self._history:
            del self._changes[0]
            self._gram, self._oldest = self._gram[1:, 1:], (place + 1) % self._history
        row = [self._inner(older, change) for older in self._changes] + [square]
        gram = np.empty((len(row), len(row)))
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = row
        self._gram = gram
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

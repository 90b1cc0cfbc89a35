"""The outer loop of exact exchange, whose operator costs as much as several steps.

The operator is held while the density settles, and is then rebuilt. Exchange is concave in the
density matrix, so that always lowers the energy. A `DownhillMixer` on the orbitals speeds it up.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.downhill import DownhillMixer
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.system import Occupied, System
from fem_ks.kohn_sham.problem.filling import count_occupied
from fem_ks.options.settings import Settings
from fem_ks.terms.base import FULL, HeldTerm

logger = logging.getLogger(__name__)

_FIRST_RESIDUAL = 0.04  # for one atom; the stand-in's orbitals get no nearer the end than this
# These three gave the fewest steps on small molecules, with levels good to the accuracy.
_LEAD = 0.4  # the density's residual over the lag, below which the operator is what holds it back
_LEAST_LEAD = 0.025
_LAG_PER_CHANGE = 1.5  # of the orbitals, with all of exact exchange
_OVERSHOOT = 0.6  # with all of it; the compressed operator makes each change too small
_LONGEST_HOLD = 10  # steps
_HISTORY, _SOFTEST, _LONGEST_STEP = 5, 0.04, 0.2
_NOISE = 3e-4  # Ha
_LARGEST_TURN = 0.3  # of any orbital; beyond it, the state is another one
_LEVELS_PER_ACCURACY = 2


@dataclass(frozen=True, eq=False)
class _Sources:
    """One spin's orthonormal states, with the full ones first."""

    block: Array
    shares: Array

    @property
    def full(self) -> Array:
        return self.block[:, : np.count_nonzero(self.shares == 1)]


class ExchangeCycle:
    """It serves a `HeldTerm` of some strength. Its methods are collective."""

    def __init__(self, system: System, settings: Settings, strength: float) -> None:
        self._system, self._settings, self._fraction = system, settings, strength
        self._weight = system.model.electrons_per_state
        step = 1 + _OVERSHOOT * self._fraction
        self._mixer = DownhillMixer(system.multiply, step, _HISTORY, _SOFTEST, _LONGEST_STEP)
        self._sources: list[_Sources] = []
        self._lead = _LEAD
        self._level_shift = self._energy = np.inf

    @property
    def has_begun(self) -> bool:
        """Whether the operator has taken over from its stand-in."""
        return bool(self._sources)

    @property
    def has_settled_levels(self) -> bool:
        """Whether the last rebuilding hardly moved the empty states that were asked for."""
        return self._level_shift < _LEVELS_PER_ACCURACY * self._settings.accuracy

    def measure_lag(self, held: Occupied) -> float:
        """Give about the density's residual if the operator were now made of these orbitals."""
        if not self.has_begun:
            return _FIRST_RESIDUAL / _LEAD * float(np.sqrt(len(self._system.model.ions)))
        overlap, square = self._system.overlap, 0.0
        for sources, (block, occupations) in zip(self._sources, held, strict=True):
            count = count_occupied(occupations)
            block, shares = block[:, :count], occupations[:count] / self._weight
            inside = overlap(sources.block, block)
            outside = block - sources.block @ inside
            square += float(shares**2 @ overlap(outside, outside).diagonal())
            square += float(np.sum((inside * shares @ inside.T - np.diag(sources.shares)) ** 2)) / 2
        change = np.sqrt(self._weight * square)
        return float(_LAG_PER_CHANGE * self._fraction * change)

    def is_due(self, residual: float, lag: float, steps: int) -> bool:
        """Whether to rebuild, given the steps for which the operator has been held."""
        return residual < self._lead * lag or steps >= _LONGEST_HOLD

    def rebuild(
        self, hamiltonian: Hamiltonian, held: Occupied, with_spare_states: bool, energy: float
    ) -> Hamiltonian:
        """Make the operator anew, exact on the lowest empty state, or on all that there are.

        Args:
            energy: What the last operator has led to.
        """
        self._heed(energy)
        old = hamiltonian.find_term(HeldTerm)
        new = [self._choose(*each, with_spare_states) for each in held]
        aligned = [self._align(*each) for each in zip(new, self._sources, strict=False)]
        is_like_last = self.has_begun and all(each is not None for each in aligned)
        if is_like_last:
            fulls = self._extrapolate([each for each in aligned if each is not None])
        else:
            self._mixer.reset()
            fulls = [old.localise(each.full) for each in new]
        blocks = [np.hstack([x, s.block[:, x.shape[1] :]]) for x, s in zip(fulls, new, strict=True)]
        self._sources = [
            _Sources(self._system.orthonormalise(block), each.shares)
            for block, each in zip(blocks, new, strict=True)
        ]
        term = old
        for spin, sources in enumerate(self._sources):
            term = term.rebuild(spin, sources.block, sources.shares, is_like_last)
        shifts = self._find_empty_levels(term, held) - self._find_empty_levels(old, held)
        self._level_shift = float(abs(shifts).max(initial=0))
        logger.info("%s", term.describe())
        return hamiltonian.replace_terms({old: term, old.stand_in: None})

    def _heed(self, energy: float) -> None:
        """The outputs are rough, and may show a soft mode where there is none. The energy tells."""
        mixer, has_risen = self._mixer, energy > self._energy + _NOISE
        if has_risen:  # which it cannot, if the density settles each time
            mixer.reset()
            self._lead = max(self._lead / 4, _LEAST_LEAD)
        mixer.radius = min(mixer.radius * (0.5 if has_risen else 1.5), _LONGEST_STEP)
        self._energy = energy if self.has_begun else np.inf

    def _choose(self, block: Array, occupations: Array, with_spare_states: bool) -> _Sources:
        is_cut = not (with_spare_states or self._settings.empty_states)
        shares = occupations[: count_occupied(occupations) + 1 if is_cut else None]
        shares = shares / self._weight
        shares = np.where(abs(shares - shares.round()) < 1 - FULL, abs(shares.round()), shares)
        order = np.argsort(shares != 1, kind="stable")
        return _Sources(block[:, order], shares[order])

    def _align(self, new: _Sources, old: _Sources) -> Array | None:
        """The sums of the new full states that are nearest to the old ones, if they are near."""
        if new.full.shape != old.full.shape:
            return None
        left, cosines, right = np.linalg.svd(self._system.overlap(new.full, old.full))
        is_near = cosines.min(initial=1) > np.cos(_LARGEST_TURN)
        return new.full @ (left @ right) if is_near else None

    def _extrapolate(self, outputs: Sequence[Array]) -> list[Array]:
        if any(np.any(each.shares % 1) for each in self._sources):
            self._mixer.reset()  # it would not see the fractions change
            return list(outputs)
        x = np.hstack([each.full for each in self._sources])
        stops = np.cumsum([each.shape[1] for each in outputs])
        return np.hsplit(self._mixer.mix(x, np.hstack(outputs) - x), stops[:-1])

    def _find_empty_levels(self, term: HeldTerm, held: Occupied) -> Array:
        wanted = self._settings.empty_states
        empty = [block[:, count_occupied(f) :][:, :wanted] for block, f in held]
        operators = map(term.get_operator, range(len(held)))
        return np.hstack([K.compute_expectations(x) for K, x in zip(operators, empty, strict=True)])

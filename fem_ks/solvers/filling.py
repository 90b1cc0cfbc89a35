"""How the self-consistent loop occupies its states, and how many states it needs for that."""

import math
from collections.abc import Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.occupations import Filling, Smearing, fill_levels, parse_smearing
from fem_ks.solvers.model import Model
from fem_ks.solvers.settings import Settings
from fem_ks.tune import T

AUTOMATIC = Smearing("fermi-dirac", T.get("sigma", 0.002))
EMPTY = 1e-7  # an occupation below this changes no result
# In Ha. A gap that closes turns smearing on; it must open further to turn it off again.
_CLOSED_GAP, _OPEN_GAP = 0.02, 0.03
_MAX_SWITCHES = 3
# In Ha. Without smearing, an occupied state keeps its electron unless another is lower by this.
# LDA and GGA can put an open shell's hole just below its electrons, and aufbau would then cycle.
_RELUCTANCE = 0.02


class Filler:
    """The ``smearing`` option at work. With ``auto``, it smears only while there is no gap.

    Args:
        smeared: Whether an automatic choice starts with smearing.
    """

    def __init__(self, model: Model, settings: Settings, smeared: bool = False) -> None:
        self._model, self._empty = model, settings.empty_states
        self._electrons = (round(sum(model.electrons)),) if model.free_moment else model.electrons
        self._automatic, self.keeps_states = (settings.smearing == each for each in ("auto", "none"))
        self._smearing = AUTOMATIC if self._automatic and smeared else None
        if not (self._automatic or self.keeps_states):
            self._smearing = parse_smearing(settings.smearing)
        self._switches = 0

    def count_states(self, occupations: Sequence[Array] | None = None) -> list[int]:
        """Give the number of states that each channel needs, at first or given its occupations."""
        if occupations is None:
            held = [math.ceil(n * self._model.spins / 2) for n in self._model.electrons]
            return [n + self._empty + 1 + (n + self._empty) // 20 for n in held]
        counts = []
        for f in occupations:
            short = abs(f[-1]) > EMPTY or len(f) <= count_occupied(f) + self._empty
            counts.append(len(f) + (max(2, len(f) // 8) if short else 0))
        return counts

    def fill(self, levels: Sequence[Array], continuity: Sequence[Array] | None = None) -> Filling:
        """Occupy the levels.

        Args:
            continuity: How much of each state lies among those that were occupied before.
        """
        if continuity is not None:
            levels = [e - _RELUCTANCE * c for e, c in zip(levels, continuity, strict=True)]
        if self._automatic and self._switches < _MAX_SWITCHES + (self._smearing is None):
            gap = self._find_gap(levels)
            wanted = AUTOMATIC if gap < (_OPEN_GAP if self._smearing else _CLOSED_GAP) else None
            self._switches += wanted != self._smearing
            self._smearing = wanted
        return fill_levels(levels, self._electrons, self._smearing)

    def _find_gap(self, levels: Sequence[Array]) -> float:
        """The least energy that moves an electron to an empty state which is open to it."""
        whole = fill_levels(levels, self._electrons, None).occupations
        if self._model.free_moment:
            return find_gap(levels, whole)
        return min(find_gap([e], [f]) for e, f in zip(levels, whole, strict=True))


def count_occupied(occupations: Array) -> int:
    """Count the states up to the last that holds any electron."""
    return int(np.flatnonzero(abs(occupations) > EMPTY).max(initial=-1)) + 1


def find_gap(levels: Sequence[Array], whole_occupations: Sequence[Array]) -> float:
    """Give the lowest empty level less the highest occupied one; infinite if either is missing."""
    e, f = np.concatenate(levels), np.concatenate(whole_occupations)
    return float(e[f == 0].min(initial=np.inf) - e[f > 0].max(initial=-np.inf))

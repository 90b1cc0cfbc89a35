"""How the self-consistent loop occupies its states, and how many states it needs for that."""

import math
from collections.abc import Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.occupations.smearing import Filling, Smearing, fill_levels, parse_smearing
from fem_ks.options.settings import Settings

EMPTY = 1e-7  # an occupation below this changes no result

_WINDOW = 0.16  # Ha; whole f electrons lie up to about this far below the rest of their shell
_MOST_ON_A_SIDE = 10  # of the Fermi level; the curvature costs the square of a window's states

_LEAST_GAP = 2e-3  # Ha; with less, bands are taken to touch
_MOST_CHANGES = 3  # times that bands may come to overlap, before they count as a metal's for good


def create_cold_smearing(width: float) -> Smearing:
    """Give the smearing whose free energy stands for a metal's energy at zero temperature."""
    return Smearing("methfessel-paxton", width)


class Filler:
    """The ``smearing`` option at work.

    Attributes:
        smearing: The user's own, or the one that stands for zero temperature in a metal, for as
            long as the levels are a metal's.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._empty = model, settings.empty_states
        self._electrons = (model.count,) if model.free_moment else model.electrons
        is_cold = settings.smearing in ("auto", "none")
        self.smearing = None if is_cold else parse_smearing(settings.smearing)
        self._weights = [channel.weight for channel in model.channels]
        self._changes_left = (
            _MOST_CHANGES if model.domain.has_bands and settings.smearing == "auto" else 0
        )

    def count_states(self, filling: Filling | None = None) -> list[int]:
        """Give the number of states that each channel needs, at first or given its filling."""
        channels, has_bands = self._model.channels, self._model.domain.has_bands
        if filling is None:
            may_be_metal = bool(has_bands and (self.smearing or self._changes_left))
            counts = [self._add_spare_states(each.bands, may_be_metal) for each in channels]
        else:
            counts = []
            for channel, f in zip(channels, filling.occupations, strict=True):
                held, count = count_occupied(f / channel.share), len(f)
                if count <= held + self._empty:
                    count = self._model.round_up_states(count + max(2, count // 8))
                elif has_bands and not filling.smearing:
                    count = min(count, self._add_spare_states(held))
                counts.append(count)
        return [max(counts)] * len(counts) if has_bands else counts

    def fill(self, levels: Sequence[Array]) -> Filling:
        """Occupy the levels, with the user's smearing or else from the lowest up."""
        if self._changes_left:
            metallic = (
                None
                if self.is_insulating(levels)
                else create_cold_smearing(self._model.sampling.width)
            )
            self._changes_left -= metallic is not None and self.smearing is None
            self.smearing = metallic
        return self.fill_with(levels, self.smearing)

    def fill_with(self, levels: Sequence[Array], smearing: Smearing | None) -> Filling:
        """Likewise with any smearing, or none."""
        filling = fill_levels(levels, self._electrons, smearing, self._weights)
        for channel, f in zip(self._model.channels, filling.occupations, strict=True):
            if channel.is_paired:  # a last electron is shared, so that there is no moment
                f[::2] = f[1::2] = (f[::2] + f[1::2]) / 2
        return filling

    def is_insulating(self, levels: Sequence[Array], least_gap: float = _LEAST_GAP) -> bool:
        """Whether each spin fills whole bands, with a gap above them."""
        pairs = zip(self.fill_with(levels, None).occupations, self._weights, strict=True)
        shares = np.reshape(
            [f / weight for f, weight in pairs], (self._model.spins, -1, len(levels[0]))
        )
        if np.any(shares != shares[:, :1].round()):
            return False
        bands = (len(self._electrons), -1)  # with a fixed moment, each spin has a gap of its own
        parts = zip(np.reshape(levels, bands), shares.reshape(bands), strict=True)
        return all(find_gap([e], [f]) > least_gap for e, f in parts)

    def find_direct_gap(self, levels: Sequence[Array]) -> float:
        """Give the least gap between full and empty bands at one k-point; 0 for a metal."""
        if not self.is_insulating(levels):
            return 0.0
        pairs = zip(levels, self.fill_with(levels, None).occupations, strict=True)
        return min(find_gap([e], [f]) for e, f in pairs)

    def find_gap(self, states: Sequence[Orbitals]) -> float:
        """Give the least energy that moves an electron between states that `fill` has filled."""
        return min(lowest - highest for highest, lowest in self._find_edges(states))

    def find_windows(self, states: Sequence[Orbitals], residual: float) -> list[slice]:
        """Give those of the same states that an electron could cheaply leave or enter."""
        windows, width = [], _WINDOW + residual  # the levels are off by about the residual
        states = self._fill_wholly(states)
        for each, (highest, lowest) in zip(states, self._find_edges(states), strict=True):
            full = count_occupied(each.occupations)
            start = int(np.searchsorted(each.values, lowest - width))
            top = highest + width
            if len(self._model.ions):  # above the vacuum level, states are many and mean nothing
                top = min(top, max(0.0, highest + _WINDOW / 4))
            stop = int(np.searchsorted(each.values, top))
            start, stop = max(start, full - _MOST_ON_A_SIDE), min(stop, full + _MOST_ON_A_SIDE)
            windows.append(slice(min(start, full), max(stop, full)))
        return windows

    def _add_spare_states(self, held: int, may_be_metal: bool = False) -> int:
        each = self._model.states_per_orbital
        held = math.ceil(held / each)
        wanted = held + self._empty // each
        return each * (wanted + 1 + max(wanted // 20, math.ceil(math.sqrt(held)) * may_be_metal))

    def _fill_wholly(self, states: Sequence[Orbitals]) -> list[Orbitals]:
        whole = self.fill_with([each.values for each in states], None).occupations
        return [*map(Orbitals.occupy, states, whole)]

    def _find_edges(self, states: Sequence[Orbitals]) -> list[tuple[float, float]]:
        """For each channel, the highest full and lowest empty level of all that it trades with."""
        pools = [states if self._model.free_moment else [each] for each in states]
        return [
            _find_edges([o.values for o in pool], [o.occupations for o in pool]) for pool in pools
        ]


def count_occupied(occupations: Array) -> int:
    """Count the states up to the last that holds any electron."""
    return int(np.flatnonzero(abs(occupations) > EMPTY).max(initial=-1)) + 1


def find_gap(levels: Sequence[Array], whole_occupations: Sequence[Array]) -> float:
    """Give the lowest empty level less the highest occupied one; infinite if either is missing."""
    highest, lowest = _find_edges(levels, whole_occupations)
    return lowest - highest


def _find_edges(levels: Sequence[Array], whole_occupations: Sequence[Array]) -> tuple[float, float]:
    e, f = np.concatenate(levels), np.concatenate(whole_occupations)
    return float(e[f > 0].max(initial=-np.inf)), float(e[f == 0].min(initial=np.inf))

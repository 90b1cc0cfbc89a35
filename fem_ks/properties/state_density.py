"""The density of states, whole and by shell. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.tetrahedra import Tetrahedra
from fem_ks.properties.projections import Shell

_STEP = 1e-3  # Ha, between the energies of the density of states
_MOST_ENERGIES = 20_000  # beyond that, as with core levels, the empty stretches are left out
_DECIMALS = 6  # of a projection, of which a file may have millions


@dataclass(frozen=True, eq=False)
class StateDensity:
    """Each value is the mean over a step, so that even a flat band has its whole weight.

    Attributes:
        levels: Shape (spins, k-points, bands).
        full: The electrons in a full state.
        top: The energy at which to end.
    """

    zone: Tetrahedra
    levels: Array
    full: float
    fermi: float
    top: float

    def tabulate(self) -> dict[str, Array]:
        """Give a result's ``dos``."""
        by_spin = self._spread(np.ones((*self.levels.shape, 1)))[:, 0]
        return {
            "energies": self._energies,
            "states": by_spin.sum(axis=0),
            "states_by_spin": by_spin,
        }

    def project(
        self, shells: Sequence[Shell], weights: Array, shown: Array, held: Array | None = None
    ) -> dict[str, Any]:
        """Give a result's ``projections``.

        Args:
            weights: Of the levels; shape (spins, k-points, bands, shells).
            shown: Those that are to be listed.
            held: A molecule's occupations, in place of all that is below the Fermi level.
        """
        by_shell = self._spread(weights)
        with_whole = np.concatenate([weights, np.ones((*self.levels.shape, 1))], axis=3)
        if held is None:
            electrons = self._sum_below(np.array([self.fermi]), with_whole)[:, :, 0]
        else:
            electrons = np.einsum("skb,skbn->sn", held, with_whole)
        by_element: dict[str, dict[str, Array]] = {}
        for shell, states in zip(shells, by_shell.swapaxes(0, 1), strict=True):
            own = by_element.setdefault(shell.symbol, {})
            own[shell.label] = (own.get(shell.label, 0) + states).round(_DECIMALS)
        return {
            "shells": [each.describe() for each in shells],
            "weights": shown.round(_DECIMALS),
            "dos": by_shell.round(_DECIMALS),
            "dos_by_element": by_element,
            "electrons": electrons[:, :-1],
            "spilling": 1 - electrons[:, :-1].sum() / electrons[:, -1].sum(),
        }

    @property
    def _energies(self) -> Array:
        def count_steps(energy: SupportsFloat) -> int:
            return round((float(energy) - self.fermi) / _STEP)

        levels = self.levels
        steps = np.arange(count_steps(levels.min()) - 2, max(count_steps(self.top), 1) + 1)
        if len(steps) > _MOST_ENERGIES:
            ranges = zip(levels.min(axis=1).flat, levels.max(axis=1).flat, strict=True)
            near = [np.arange(count_steps(low) - 2, count_steps(high) + 3) for low, high in ranges]
            steps = np.intersect1d(steps, np.concatenate([*near, [0]]))
        return self.fermi + _STEP * steps

    def _spread(self, weights: Array) -> Array:
        """Shape (spins, weights, energies)."""
        edges = np.ravel(self._energies[:, None] + [-_STEP / 2, _STEP / 2])
        counts = self._sum_below(np.maximum.accumulate(edges), weights)
        return np.maximum(counts[..., 1::2] - counts[..., ::2], 0).round(12) / _STEP

    def _sum_below(self, energies: Array, weights: Array) -> Array:
        by_spin = zip(self.levels, weights, strict=True)
        return self.full * np.array([self.zone.sum_weights(x, energies, w).T for x, w in by_spin])

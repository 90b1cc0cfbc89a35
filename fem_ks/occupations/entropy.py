"""A smearing's −TS as a convex function of a density matrix's eigenvalues, for the minimiser."""

from functools import cache

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.occupations.smearing import SMEARINGS, Smearing

_X = 2 * np.sinh(np.linspace(-3.5, 3.5, 30001))  # (μ − ε)/width; linear between these, to 1e-8
_NEARLY = 1e-10  # electrons


class Entropy:
    """That of states which hold ``weight`` electrons when full. The smearing must not be cold."""

    def __init__(self, smearing: Smearing, weight: float) -> None:
        self._scale = weight * smearing.width
        self._shares, self._entropies = _tabulate(smearing.kind)

    def __call__(self, shares: Array) -> float:
        return -self._scale * float(np.interp(shares, self._shares, self._entropies).sum())

    def share(self, values: Array, trace: float, stride: float) -> Array:
        """Give the f of a given sum that minimises |f − values|² / 2 + stride × (−TS)."""
        from scipy.optimize import brentq  # slow to import

        # At the minimum, this function of x is each value plus one shift.
        sums = self._shares + stride * self._scale * _X
        trace = float(np.clip(trace, _NEARLY, len(values) - _NEARLY))

        def fill(shift: float) -> Array:
            return np.interp(values + shift, sums, self._shares)

        ends = sums[0] - values.max(), sums[-1] - values.min()
        return fill(brentq(lambda shift: fill(shift).sum() - trace, *ends))


@cache
def _tabulate(kind: str) -> tuple[Array, Array]:
    return SMEARINGS[kind](_X)

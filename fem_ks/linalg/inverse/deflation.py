"""A preconditioner's repair for the empty states just above the wanted ones.

It takes H − εM to be about the kinetic energy, which for them is many times too much. So they are
the slowest part of every correction, and the part that moves the density most.
"""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.blocks.columns import add_combination, multiply_tall
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.blocks.products import multiply_columns

_LEAST_GAP = 0.1  # Ha; the states are too rough for a smaller one to be believed


class Deflation:
    """Its construction and its method are collective.

    Args:
        states: Rough versions of them, as an M-orthonormal block in single precision.
    """

    def __init__(self, pencil: Pencil, states: Array) -> None:
        self._states, self._comm, loads = states, pencil.unknowns.comm, pencil.mass @ states
        answers = pencil.precondition(loads, np.zeros(states.shape[1]))
        self._assumed = multiply_columns(self._comm, answers, loads).T

    def improve(self, pencil: Pencil) -> Pencil:
        """Give a similar problem the preconditioner that divides by their true gaps."""
        Z = self._states
        energies = multiply_columns(self._comm, Z, pencil.apply(Z)).T

        def precondition(loads: Array, levels: Array) -> Array:
            missing = np.maximum(1 / np.maximum(energies - levels, _LEAST_GAP) - self._assumed, 0)
            result = pencil.precondition(loads, levels)
            if missing.any():
                overlaps = sum_over_ranks(self._comm, multiply_tall(Z, loads))
                add_combination(result, Z, missing * overlaps)
            return result

        return replace(pencil, precondition=precondition)

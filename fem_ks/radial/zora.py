"""The fixed potential V in ZORA's kinetic energy ½ ∫ K |∇ψ|², with K = 1/(1 − V/2c²).

V belongs to the element: it is the potential of the neutral, unpolarised, scalar-relativistic LDA
atom, whatever the functional, the charge and the configuration of the calculation. So the energy is
variational, and has no term from a change of K.

V is faded out before it reaches a neighbour, so that the V of several atoms may be added. A shift
δV over a core moves the energy by about δV·T/2c², for a kinetic energy T: δV/7 in silver. A sum
of whole potentials would make that a false attraction between atoms.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.radial.configuration import find_atomic_number, find_ground_state
from fem_ks.radial.equation import Level
from fem_ks.radial.refinement import Problem, solve_on_growing_meshes
from fem_ks.radial.screening import Interaction
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

ZORA_REACH = 2.4  # bohr; V is zero beyond, where the fade is below rounding error

_FADE_RADIUS, _FADE_POWER = 1.5, 8  # keeps 96% of V at 1 bohr, and 4% at the length of an H-F bond
_ACCURACY = 1e-8  # Ha; the same for every calculation, since a heavy atom's energy follows V
_INNERMOST, _TABLE_POINTS = 1e-8, 4000


class ZoraPotential:
    """One element's V, as a function of the distance from its nucleus.

    Args:
        scaled: rV in Ha bohr, which unlike V is finite at the nucleus.
    """

    def __init__(self, scaled: Spline) -> None:
        self._scaled = scaled

    def __call__(self, r: ArrayLike) -> Array:
        """Evaluate V in Ha, at r > 0 in bohr."""
        return self._scaled(r) / np.asarray(r)

    def slope(self, r: ArrayLike) -> Array:
        """Evaluate dV/dr at r > 0."""
        return (self._scaled(r, 1) - self(r)) / np.asarray(r)


@cache
def create_zora_potential(symbol: str) -> ZoraPotential:
    """Give V = (−Z/r + V_H + V_xc) exp(−(r/1.5)⁸) of the neutral LDA atom. Not collective."""
    z = find_atomic_number(symbol)
    filling = {Level(shell.n, shell.l): shell.occupation for shell in find_ground_state(symbol)}
    lda = Interaction(create_functional("lda"))
    problem = Problem(z, filling, lda, SPEED_OF_LIGHT, _ACCURACY, "anderson", 200, None)
    solution = solve_on_growing_meshes(problem)[0]
    if not solution.scf.converged:
        raise ConvergenceError(f"the neutral {symbol} atom, which ZORA needs, did not converge")
    basis, screening = solution.equation.basis, solution.scf.screening
    r = np.geomspace(_INNERMOST, ZORA_REACH, _TABLE_POINTS)
    electrons = basis.interpolate(screening.hartree + screening.xc[0], r)
    fade = np.exp(-((r / _FADE_RADIUS) ** _FADE_POWER))
    return ZoraPotential(Spline(r, (r * electrons - z) * fade))

"""What a molecule could gain by turning electrons from spin down to spin up. Collective.

With the orbitals frozen, that costs the difference of their levels, and gains exchange. The gain is
overrated on purpose: a false alarm costs only time.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.stability.orbital_rotations import (
    WIDEST,
    find_exact_share,
    find_slater_factor,
)

_MOST_FLIPS = 3  # a higher spin may be the lowest though the next one is not, as in iron(II)
_FOR_RELAXATION = 1.5  # on Slater's exchange
_SELF_REPULSION = (
    1.092  # bounds one electron's Hartree energy, times ∫ ρ^(4/3) (Gadre et al., 1980)
)
_OPENING = 0.6  # Ha; the most that all of exact exchange adds to the difference of two levels


def estimate_flip_energy(state: State) -> float:
    """Give the least energy, in Ha above a state's, that one of higher spin is likely to have."""
    model, up, down = state.model, state.orbitals[0], state.orbitals[-1]
    room, held = 1 - up.occupations / up.channel.weight, down.occupations / down.channel.weight
    exact, cheapest, before = find_exact_share(model), np.inf, 0.0
    for count in range(1, min(_MOST_FLIPS, round(room.sum()), round(held.sum())) + 1):
        changes = _take_first(room, count), -_take_first(held[::-1], count)[::-1]
        cost = float(changes[0] @ up.values + changes[1] @ down.values)
        if cost - before > WIDEST + _OPENING * exact:
            break
        gain = sum(_estimate_gain(state, *each) for each in enumerate(changes))
        cheapest, before = min(cheapest, cost - gain), cost
    return state.system.pools.agree(cheapest)


def _take_first(shares: Array, count: int) -> Array:
    """As much of the first shares as adds up to a count."""
    return np.diff(np.minimum(np.cumsum(np.clip(shares, 0, 1)), count), prepend=0)


def _estimate_gain(state: State, spin: int, change: Array) -> float:
    """The exchange that a change of one spin's occupations gains, beyond what its levels hold."""
    model, integrate = state.model, state.system.quadrature.integrate
    orbitals, moved = state.orbitals[spin % model.spins], abs(change) > 1e-3
    squares = state.system.evaluate_states(orbitals.vectors[:, moved], components=1)[:, 0] ** 2
    rho = np.maximum(state.density[orbitals.channel.spin, 0] / orbitals.channel.weight, 0)
    step, power = np.maximum(change[moved] @ squares, -rho), 1 + 1 / model.dim
    curved = integrate((rho + step) ** power - rho**power - power * rho ** (power - 1) * step)
    gain = _FOR_RELAXATION * find_slater_factor(model.dim) * curved
    if kernel := model.functional.exchange:
        own = [2 * _SELF_REPULSION * integrate(each**power) for each in squares]
        exact = abs(change[moved]) @ kernel.screen(np.array(own)) / 2
        gain = (1 - kernel.fraction) * gain + exact
    return gain

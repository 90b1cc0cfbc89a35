"""Filling levels with electrons, by the aufbau principle or with smearing.

With x = (μ − ε)/width, a smearing is an occupation f(x) and an entropy s(x) with s′ = −x f′. Then
the free energy E − width · Σ s is stationary in the occupations.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE

_WIDTHS = 1e-9, 1.0  # Ha
_WIDTH_UNITS = {"mev": 1e3 * EV_PER_HARTREE, "ev": EV_PER_HARTREE, "ry": 2.0, "ha": 1.0}
_SATURATED = 6.0  # beyond this, erfc is 0 or 2 to rounding


def _erfc(x: Array) -> Array:
    values, is_near = 1 - np.sign(x), abs(x) < _SATURATED
    values[is_near] = [*map(math.erfc, x[is_near].tolist())]
    return values


def _bell(x: Array) -> Array:
    return np.exp(-(x**2)) / math.sqrt(math.pi)


def _fermi_dirac(x: Array) -> tuple[Array, Array]:
    tail = np.exp(-abs(x))
    return np.where(x > 0, 1, tail) / (1 + tail), np.log1p(tail) + abs(x) * tail / (1 + tail)


def _gaussian(x: Array) -> tuple[Array, Array]:
    return _erfc(-x) / 2, _bell(x) / 2


def _methfessel_paxton(x: Array) -> tuple[Array, Array]:
    """First order; Phys. Rev. B 40, 3616 (1989)."""
    return (_erfc(-x) + x * _bell(x)) / 2, (1 - 2 * x**2) * _bell(x) / 4


def _marzari_vanderbilt(x: Array) -> tuple[Array, Array]:
    """Cold smearing; Phys. Rev. Lett. 82, 3296 (1999)."""
    y = x - math.sqrt(0.5)
    return _erfc(-y) / 2 + math.sqrt(0.5) * _bell(y), -math.sqrt(0.5) * y * _bell(y)


SMEARINGS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "fermi-dirac": _fermi_dirac,
    "gaussian": _gaussian,
    "methfessel-paxton": _methfessel_paxton,
    "marzari-vanderbilt": _marzari_vanderbilt,
}


@dataclass(frozen=True)
class Smearing:
    """One of `SMEARINGS`, and its width in Ha."""

    kind: str
    width: float

    def __str__(self) -> str:
        return f"{self.kind}:{self.width:g}"

    @property
    def is_cold(self) -> bool:
        """Whether its occupations overshoot, so that its free energy is no minimum in them."""
        return self.kind not in ("fermi-dirac", "gaussian")


@dataclass(frozen=True, eq=False)
class Filling:
    """Occupations, one array for each channel, and the −TS that goes with them, in Ha."""

    occupations: list[Array]
    smearing: Smearing | None = None
    entropy_term: float = 0.0


def parse_smearing(text: str) -> Smearing:
    """Read ``KIND:WIDTH``."""
    kind, _, width = text.strip().lower().partition(":")
    unit = next((each for each in _WIDTH_UNITS if width.endswith(each)), "ha")
    with suppress(ValueError):
        smearing = Smearing(kind, float(width.removesuffix(unit)) / _WIDTH_UNITS[unit])
        if kind in SMEARINGS and _WIDTHS[0] <= smearing.width <= _WIDTHS[1]:
            return smearing
    raise InputError(
        f"the smearing {text!r} is not auto, none or KIND:WIDTH, with a kind from "
        f"{', '.join(SMEARINGS)} and a width from 1e-9 to 1 Ha (gaussian:0.01 or gaussian:0.1eV)"
    )


def fill_levels(
    levels: Sequence[Array],
    electrons: Sequence[float],
    smearing: Smearing | None,
    weights: Sequence[float] | None = None,
) -> Filling:
    """Occupy some channels' levels.

    Args:
        levels: Each channel's, in Ha, in any order. Those of spin up come first.
        electrons: A number for each spin; or one number for both, which frees the moment.
        weights: The electrons in a full state of each channel. They add up to 2, and are by
            default equal.
    """
    pool, capacities = _pool(levels, weights)
    stops = np.cumsum([len(each) for each in levels])
    middle = [stops[len(levels) // 2 - 1]] * (len(electrons) - 1)
    parts, entropy_term = [], 0.0
    for e, w, count in zip(
        np.split(pool, middle), np.split(capacities, middle), electrons, strict=True
    ):
        if smearing is None or count == 0:
            order = np.argsort(e)
            below = (np.cumsum(w[order]) - w[order])[np.argsort(order)]
            parts.append(w * np.clip(((count - below) / w).round(7), 0, 1))
        else:
            scaled = e / smearing.width
            fermi = _find_fermi_level(smearing.kind, scaled, w, count)
            occupations, entropies = SMEARINGS[smearing.kind](fermi - scaled)
            parts.append(w * occupations)
            entropy_term -= smearing.width * float(w @ entropies)
    return Filling(np.split(np.concatenate(parts), stops[:-1]), smearing, entropy_term)


def find_chemical_potential(
    levels: Sequence[Array], filling: Filling, weights: Sequence[float] | None = None
) -> float:
    """Give the Fermi level in Ha: mid-gap with whole electrons, else the smearing's μ.

    Two spins get one level even if the moment is fixed: that at which they hold all electrons.
    """
    (pool, capacities), held = _pool(levels, weights), np.concatenate(filling.occupations)
    if smearing := filling.smearing:
        count = round(float(held.sum()), 9)  # so that rounding cannot move it out of a gap
        return smearing.width * _find_fermi_level(
            smearing.kind, pool / smearing.width, capacities, count
        )
    highest, with_room = pool[held > 0].max(), pool[held < capacities]
    return float((highest + with_room.min()) / 2 if len(with_room) else highest)


def _pool(levels: Sequence[Array], weights: Sequence[float] | None) -> tuple[Array, Array]:
    """All levels, and the electrons that each can hold."""
    weights = weights or [2 / len(levels)] * len(levels)
    return np.concatenate(levels), np.repeat(weights, [len(each) for each in levels])


def _find_fermi_level(kind: str, levels: Array, weights: Array, count: float) -> float:
    """In units of the width. Of several roots, take the one nearest to Gaussian smearing's."""

    def excess(fermi: float) -> float:
        return float(weights @ SMEARINGS[kind](fermi - levels)[0] - count)

    if kind in ("fermi-dirac", "gaussian"):
        order = np.argsort(levels)
        first, last = np.searchsorted(np.cumsum(weights[order]), [count - 1e-10, count + 1e-10])
        fermi = float(levels[order[first : last + 1]].mean())
    else:
        fermi = _find_fermi_level("gaussian", levels, weights, count)
    if abs(start := excess(fermi)) < 1e-13:
        return fermi
    reach = 0.05
    while not (ends := [x for x in (fermi - reach, fermi + reach) if excess(x) * start <= 0]):
        reach *= 1.3
    other = ends[0]
    for _ in range(55):
        middle = (fermi + other) / 2
        fermi, other = (middle, other) if excess(middle) * start > 0 else (fermi, middle)
    return fermi

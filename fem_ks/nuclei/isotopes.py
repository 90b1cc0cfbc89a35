"""The atoms' masses, in daltons. The default is that of the commonest isotope."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from ase.data import atomic_masses_common, atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError

_MOST_NUCLEONS = 300


class Isotope(str):
    """An element's symbol that remembers a mass. A reader may give one for any symbol."""

    mass: float

    def __new__(cls, symbol: str, mass: float = 0.0) -> Self:
        self = super().__new__(cls, symbol)
        self.mass = float(mass)
        return self


HYDROGEN_ISOTOPES = {"D": Isotope("H", 2.014101778), "T": Isotope("H", 3.016049278)}


def list_masses(symbols: Sequence[str]) -> Array:
    """Give each symbol's."""
    common = atomic_masses_common[[atomic_numbers[each] for each in symbols]]
    return np.array([getattr(s, "mass", m) for s, m in zip(symbols, common, strict=True)])


def mark_isotope(symbol: str, number: float) -> str:
    """Give a symbol the mass of a file's number: a known isotope's mass number, or else daltons."""
    return Isotope(symbol, _look_up(symbol, number) or number) if number > 0 else symbol


def _look_up(symbol: str, nucleons: float) -> float:
    """0 if there is no such isotope."""
    from rdkit.Chem import GetPeriodicTable

    is_whole = nucleons in range(_MOST_NUCLEONS)
    return GetPeriodicTable().GetMassForIsotope(str(symbol), int(nucleons)) if is_whole else 0.0


def substitute(symbols: Sequence[str], masses: Array, choices: Sequence[str]) -> Array:
    """Give the masses after choices such as ``H=2``, for an element, or ``3=13``, for an atom."""
    masses = masses.copy()
    for choice in sorted(choices, key=lambda each: each[0].isdigit()):
        which, nucleons = choice.split("=")
        if not (atoms := [n for n, s in enumerate(symbols) if which in (s, str(n + 1))]):
            raise InputError(f"--isotope {choice}: the structure has no atom {which}")
        if not (mass := _look_up(symbol := symbols[atoms[0]], int(nucleons))):
            raise InputError(f"{symbol} has no known isotope of mass number {nucleons}")
        masses[atoms] = mass
    return masses

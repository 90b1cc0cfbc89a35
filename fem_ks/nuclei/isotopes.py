"""The atoms' masses, in daltons. The default is that of the commonest isotope."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from ase.data import atomic_masses_common, atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError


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


def find_isotope(symbol: str, nucleons: int) -> Isotope:
    """Look one up by its mass number."""
    from rdkit.Chem import GetPeriodicTable

    if not (mass := GetPeriodicTable().GetMassForIsotope(symbol, nucleons)):
        raise InputError(f"{symbol} has no known isotope of mass number {nucleons}")
    return Isotope(symbol, mass)


def substitute(symbols: Sequence[str], masses: Array, choices: Sequence[str]) -> Array:
    """Give the masses after choices such as ``H=2``, for an element, or ``3=13``, for an atom."""
    masses = masses.copy()
    for choice in sorted(choices, key=lambda each: each[0].isdigit()):
        which, nucleons = choice.split("=")
        if not (atoms := [n for n, s in enumerate(symbols) if which in (s, str(n + 1))]):
            raise InputError(f"--isotope {choice}: the structure has no atom {which}")
        masses[atoms] = find_isotope(symbols[atoms[0]], int(nucleons)).mass
    return masses

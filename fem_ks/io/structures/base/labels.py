"""Elements from atoms' labels, and from the names that force fields give them."""

import re
from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import parse_element, quote
from fem_ks.nuclei.isotopes import HYDROGEN_ISOTOPES

LABEL = re.compile(r"([A-Za-z]{1,2})[_:-]?\d*", re.ASCII)
_NATURAL = chemical_symbols[1:93]  # SG, OG, NH and HS are never seaborgium and its neighbours.
_ACTINIDES = (*chemical_symbols[93:104], "PU")  # but NP and CM are a nitrogen and a carbon
_ION_NAMES = {"SOD": "Na", "POT": "K", "CAL": "Ca", "CES": "Cs", "RUB": "Rb", "IOD": "I"}
# Names that start like a metal or a noble gas, and are as often those of a molecule's light atoms.
_TWO_FACED = re.compile(r"(?!CL)[HCNO]|P[ABO]|S[CMO]|(S[BNR]|BA)[A-Z]")
# Å beyond the covalent radii. An alkane's C−C exceeds them by 0.02, and the short Cr=O by 0.17.
_BOND_SLACK, _HYDROGEN_SLACK = 0.13, 0.4


def parse_label(word: str) -> str:
    """Read an element with or without a serial number: ``Cl``, ``CL_12``, ``17``, ``D``."""
    match = LABEL.fullmatch(word)
    name = match[1] if match else word
    return HYDROGEN_ISOTOPES.get(name.upper()) or parse_element(name)


def list_readings(name: str) -> tuple[str, ...]:
    """The one or two elements that a name such as ``2HA``, ``CD`` or ``Na+`` may stand for."""
    match = re.match(r"\d*([A-Za-z]+)", name)
    letters = match[1] if match else ""
    light = "H" if letters.upper() == "D" else letters[:1].upper()
    heavy = _ION_NAMES.get(letters.upper(), letters[:2].capitalize())
    if letters[:2] in _ACTINIDES:
        return (heavy,)
    if heavy in _NATURAL and heavy != light:
        is_clear = letters[:2] == heavy or not _TWO_FACED.match(letters.upper())
        return (heavy,) if is_clear else (light, heavy)
    if light not in _NATURAL:
        raise InputError(f"no element fits the name {quote(name)}; if it is a dummy, remove it")
    return (light,)


def choose_elements(
    readings: Sequence[tuple[str, ...]], positions: Array
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Take each atom's first reading if it then has a covalent bond, and else its second.

    Returns:
        The symbols, and a warning if any name was taken as the heavier element.
    """
    symbols = [each[0] for each in readings]
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in symbols]]
    heavy = []
    for i in (i for i, each in enumerate(readings) if len(each) > 1):
        gaps = measure_gaps(positions, radii, i)
        if gaps.min() > (_HYDROGEN_SLACK if symbols[i] == "H" else _BOND_SLACK):
            heavy.append(f"atom {i + 1} as {readings[i][1]} (not {symbols[i]})")
            symbols[i] = readings[i][1]
    if not heavy:
        return tuple(symbols), ()
    listed = ", ".join(heavy if len(heavy) <= 3 else [*heavy[:3], "…"])
    return tuple(symbols), (f"names that fit two elements are read by their bonds: {listed}",)


def measure_gaps(positions: Array, radii: Array, i: int) -> Array:
    """By how much each atom's distance from atom i exceeds their radii; infinite for i itself."""
    with np.errstate(over="ignore"):  # Coordinates are checked later.
        gaps = np.linalg.norm(positions - positions[i], axis=1) - radii - radii[i]
    gaps[i] = np.inf
    return gaps

"""Checks of the options that say what surrounds the atoms."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, parse_number
from fem_ks.core.units import EV_PER_HARTREE

SIDES = ("below", "above")
_VOLTAGE = re.compile(r"(.*?)\s*(mv|v|ha(?:/e)?)?", re.IGNORECASE | re.DOTALL)
_VOLTS = {"v": 1.0, "mv": 1e-3}
_HIGHEST_VOLTAGE = 10.0  # Ha/e
_NEAREST_GATE = 8.0  # bohr; the orbitals' mesh ends at a gate, and must hold the atoms' clouds


def parse_text(text: str) -> str:
    """Read a word that an input file may give as a number too."""
    return text


def check_solvent(name: str, value: Any) -> str | None:
    """Give a name, or permittivities with a comma between; only a run knows which there are."""
    words = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(x, str | int | float) and not isinstance(x, bool) for x in words):
        raise InputError(f"{name} must be a name or a permittivity, not {value!r}")
    text = ",".join(map(str, words)).strip().lower()
    return None if text in ("none", "vacuum") else text


def check_path(name: str, value: Any) -> str:
    """Give a file's path, in a form that holds in any folder."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a file, not a {type(value).__name__}")
    return os.path.abspath(value)


def check_point_charges(name: str, value: Any) -> str | list[list[float]]:
    """Give a path, or rows."""
    if isinstance(value, str | os.PathLike):
        return check_path(name, value)
    try:
        rows = np.array(value, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.shape[1:] != (4,):
        raise InputError(f"{name} must be a file, or rows of q, x, y, z")
    return rows.tolist()


def check_voltage(name: str, value: Any) -> float:
    """Give an electric potential in Ha/e. A text may end in V or mV."""
    match = _VOLTAGE.fullmatch(str(value).strip())
    assert match
    if not is_number(match[1]):
        raise InputError(f"{name} must be in Ha/e, or in volts as in 0.5V, not {value!r}")
    volts = _VOLTS.get((match[2] or "").lower())
    voltage = parse_number(match[1]) * (volts / EV_PER_HARTREE if volts else 1)
    if abs(voltage) > _HIGHEST_VOLTAGE:
        raise InputError(f"{name} is beyond {_HIGHEST_VOLTAGE:g} Ha/e; volts are written as 0.5V")
    return voltage


def _check_range(name: str, value: str, least: float, most: float, unit: str = "") -> float:
    if not (is_number(value) and least <= parse_number(value) <= most):
        raise InputError(f"{name} must be a number from {least:g} to {most:g}{unit}, not {value!r}")
    return parse_number(value)


def _check_pairs(check: Callable[[str, str], float], name: str, given: Any) -> tuple[str, ...]:
    """Give ``NAME=VALUE`` for each, in order, from such texts or from a dict."""
    if isinstance(given, Mapping):
        given = [f"{key}={value}" for key, value in given.items()]
    values: dict[str, float] = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        key, _, value = map(str.strip, str(text).rpartition("="))
        if not key:
            raise InputError(f"{name} must be a name, = and a value, not {text!r}")
        if key in values:
            raise InputError(f"{name} gives {key} twice; keep one")
        values[key] = check(f"{name} {key}", value)
    return tuple(f"{key}={value!r}" for key, value in sorted(values.items()))


check_conductors = partial(_check_pairs, check_voltage)
check_dielectrics = partial(_check_pairs, partial(_check_range, least=1e-2, most=1e4))


def check_gates(name: str, given: Any) -> tuple[str, ...]:
    """Give each side's distance."""
    pairs = _check_pairs(
        partial(_check_range, least=_NEAREST_GATE, most=1e7, unit=", in bohr"), name, given
    )
    for side in read_pairs(pairs).keys() - {*SIDES}:
        raise InputError(f"a {name} is {' or '.join(SIDES)}, not {side!r}")
    return pairs


def read_pairs(pairs: Sequence[str]) -> dict[str, float]:
    """Give the values of such checked texts, by name."""
    return {key: float(value) for key, _, value in (each.rpartition("=") for each in pairs)}

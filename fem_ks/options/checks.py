"""Checks of the options' values. Each gives the value in plain form, or says what is wrong."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE

MOST_KPOINTS = 100**3
_SPIN_WORDS = ("auto", "free")
_HUBBARD = re.compile(r"([a-z]{1,2})\s*=\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(ev|ha)?", re.I)
_LARGEST_WHOLE, _STRONGEST_FIELD = 1e15, 100
_LARGEST_U = 1.0  # Ha


def check_whole(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    """Give a value as an integer, or say what is wrong with it."""
    if isinstance(value, Real) and abs(value) > _LARGEST_WHOLE:  # type: ignore[operator]
        raise InputError(f"{name} is beyond the limit of {_LARGEST_WHOLE:.0e}")
    if not isinstance(value, Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not least <= float(value) <= most:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be {limits}, not {value}")
    return int(float(value))


def check_charge(name: str, value: Any) -> float:
    """Give a number; as an integer, if it is whole."""
    is_fraction = isinstance(value, Real) and abs(value) < _LARGEST_WHOLE and value % 1  # type: ignore[operator]
    return float(value) if is_fraction else check_whole(name, value)


def check_flag(name: str, value: Any) -> bool:
    """Give a truth value. A text is none: "false" would count as true."""
    if isinstance(value, str) or getattr(value, "shape", None) or value not in (0, 1, None):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Give one of some words."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose one of {', '.join(choices)}")
    return value


def check_number(name: str, value: Any, least: str, most: str, unit: str) -> float:
    """Give a number within limits, which are spelt as the user is to see them."""
    if not isinstance(value, Real) or not float(least) <= float(value) <= float(most):
        raise InputError(f"{name} must be from {least} to {most} {unit}, not {value!r:.40}")
    return float(value)


def check_spin(name: str, value: Any) -> int | str:
    """Give a whole number, or a word."""
    if isinstance(value, str) and value not in _SPIN_WORDS:
        raise InputError(f"spin must be a whole number, {' or '.join(_SPIN_WORDS)}, not {value!r}")
    return value if isinstance(value, str) else check_whole(name, value)


def check_relativity(name: str, value: Any) -> str:
    """Give ``none`` or ``zora``."""
    if value in ("scalar", "dirac"):
        raise InputError(
            f"relativity {value} is built for the radial atom alone; take zora for all-electron "
            "atoms, or a relativistic pseudopotential"
        )
    return check_choice(name, value, ("none", "zora"))


def check_smearing(_: str, value: Any) -> str:
    """Give ``auto``, ``none``, or a kind with its width in Ha."""
    from fem_ks.occupations.smearing import parse_smearing

    text = str(value).strip().lower()
    return text if text in ("auto", "none") else str(parse_smearing(text))


def check_pseudo(_: str, value: Any) -> Sequence[str]:
    """Give the sources as texts."""
    from fem_ks.pseudo.choice.given import list_sources

    return list_sources(value)


def check_hubbard(_: str, value: Any) -> tuple[str, ...]:
    """Give ``El=U`` for each element, in Ha."""
    return tuple(f"{symbol}={U!r}" for symbol, U in sorted(read_hubbard(value).items()))


def read_hubbard(given: Any) -> dict[str, float]:
    """Give each element's U in Ha, from ``El=U``, a list of those, or a dict. U may end in eV."""
    if isinstance(given, Mapping):
        given = [f"{symbol}={U}" for symbol, U in given.items()]
    strengths: dict[str, float] = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        match = _HUBBARD.fullmatch(str(text).strip())
        if not match:
            raise InputError(f"hubbard must be El=U, in Ha or in eV as in Fe=4eV, not {text!r}")
        symbol, U = match[1].capitalize(), float(match[2])
        U /= EV_PER_HARTREE if (match[3] or "").lower() == "ev" else 1
        if symbol in strengths:
            raise InputError(f"hubbard gives {symbol} twice; keep one")
        if not U < _LARGEST_U:
            hint = "" if match[3] else f"; if that is in eV, write {symbol}={match[2]}eV"
            raise InputError(f"hubbard: {U:g} Ha for {symbol} is beyond any atom's U{hint}")
        strengths[symbol] = U
    return strengths


def check_grid(name: str, value: Any) -> tuple[int, ...]:
    """Give the counts of a grid of k-points."""
    counts = read_three(value)
    if not (counts and all(n >= 1 and n.is_integer() for n in counts)):
        raise InputError(
            f"{name} must be three whole numbers from 1 up, such as 4,4,1, not {value!r}"
        )
    if (total := math.prod(counts)) > MOST_KPOINTS:
        raise InputError(f"{name}: {total:.0f} points are more than the limit of {MOST_KPOINTS}")
    return tuple(map(int, counts))


def check_field(name: str, value: Any) -> tuple[float, ...]:
    """Give an electric field's components."""
    vector = read_three(value)
    if not (vector and all(abs(each) < _STRONGEST_FIELD for each in vector)):
        raise InputError(
            f"{name} must be three numbers below 100, such as 0,0,0.001, not {value!r}"
        )
    return vector


def read_three(value: Any) -> tuple[float, ...] | None:
    """Give three numbers, from a list or a text with commas; None if it is anything else."""
    try:
        numbers = tuple(map(float, value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError, OverflowError):
        return None
    return numbers if len(numbers) == 3 else None


def split_commas(text: str) -> list[str]:
    """Read a list on the command line."""
    return text.split(",")


def parse_number_or_word(text: str) -> float | str:
    """Read one on the command line."""
    try:
        return float(text)
    except ValueError:
        return text

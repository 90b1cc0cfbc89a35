"""The options of linear response and of phonons. Each is declared here, once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.core.units import EV_PER_HARTREE, WAVENUMBER_PER_HARTREE
from fem_ks.options.checks import check_flag, check_grid, check_whole, read_three, split_commas
from fem_ks.options.declaration import option

_ENERGY = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?) ?(ha|ev|nm)?")
_HIGHEST_FREQUENCY, _MOST_STATES, _FARTHEST_QPOINT = 100.0, 200, 100


def _check_frequency(name: str, value: Any) -> float:
    match = _ENERGY.fullmatch(str(value).strip().lower())
    if match and (number := float(match[1])) and match[2] == "nm":
        return 1e7 / (number * WAVENUMBER_PER_HARTREE)
    if match and float(match[1]) > _HIGHEST_FREQUENCY:
        hint = "" if match[2] else f"; if that is a wavelength, write {match[1]}nm"
        raise InputError(f"{name} {value} is beyond any valence excitation{hint}")
    if not match or match[2] == "nm":
        raise InputError(f"{name} is a photon's energy in Ha, or as 2.1eV or 589nm, not {value!r}")
    return float(match[1]) / (EV_PER_HARTREE if match[2] == "ev" else 1)


def _check_qpoints(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    is_one = isinstance(value, str | Real) or any(isinstance(each, Real) for each in value)
    points = []
    for each in [value] if is_one else value:
        words = each.split(",") if isinstance(each, str) else each
        parts = [str(x).partition("/") for x in words] if not isinstance(words, Real) else []
        tops, bottoms = read_three([x[0] for x in parts]), read_three([x[2] or 1 for x in parts])
        if not (tops and bottoms and all(bottoms) and all(abs(x) < _FARTHEST_QPOINT for x in tops)):
            raise InputError(f"{name} takes three fractions, such as 0.5,0,1/3, not {each!r}")
        points.append(tuple(a / b for a, b in zip(tops, bottoms, strict=True)))
    return tuple(points)


@dataclass(frozen=True)
class Responding:
    """The options of ``fem-ks response``; see docs/response.md."""

    frequency: float = option(
        0.0, "of the light, in Ha or as 2.1eV or 589nm (default 0)", _check_frequency, "ENERGY"
    )

    @property
    def task(self) -> str:
        return "response --frequency" if self.frequency else "response"


@dataclass(frozen=True)
class Exciting:
    """The options of ``fem-ks excite``; see docs/excitations.md."""

    states: int = option(
        5, "how many (default 5)", partial(check_whole, least=1, most=_MOST_STATES), "N", int
    )
    triplets: bool = option(False, "of a closed shell, not its singlets", check_flag, parse=bool)
    tamm_dancoff: bool = option(False, "leave de-excitations out", check_flag, parse=bool)

    task = "excite"


@dataclass(frozen=True)
class Dispersing:
    """The options of ``fem-ks phonons``; see docs/phonons.md."""

    supercell: Sequence[int] | None = option(
        None,
        "default: the least that holds each --qpoint, or else chosen for the accuracy",
        check_grid,
        "A,B,C",
        split_commas,
    )
    qpoint: Sequence[Sequence[float]] = option(
        (), "in fractions of the reciprocal vectors; repeatable", _check_qpoints, "X,Y,Z", list
    )

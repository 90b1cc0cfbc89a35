"""The choices that a user makes for a Kohn-Sham calculation."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.mixers import MIXERS
from fem_ks.core.spelling import suggest
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.occupations.smearing import parse_smearing
from fem_ks.pseudo.choice.given import list_sources
from fem_ks.xc.dispersion_names import split_dispersion

ENGINES = ("native", "fenics")
EIGENSOLVERS = ("block", "eps")
RELATIVITIES = ("none", "zora")
ACCURACY_RANGE = (1e-5, 1e-2)
DEGREE_RANGE = (1, 7)
MOST_KPOINTS = 100**3
SPIN_WORDS = ("auto", "free")
_HUBBARD = re.compile(r"([a-z]{1,2})\s*=\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(ev|ha)?", re.I)
_LARGEST_WHOLE, _STRONGEST_FIELD = 1e15, 100
_LARGEST_U = 1.0  # Ha


@dataclass(frozen=True)
class Settings:
    """The options of ``fem-ks scf``, under the same names; see docs/scf.md."""

    xc: str | None = None
    pseudo: Sequence[str] = ()
    accuracy: float = 1e-4
    charge: int | None = None
    spin: int | str | None = None
    smearing: str = "auto"
    empty_states: int = 0
    hubbard: Sequence[str] = ()
    dispersion: str | None = None
    field: Sequence[float] | None = None
    forces: bool = False
    degree: int | None = None
    mixer: str = "anderson"
    engine: str | None = None
    eigensolver: str | None = None
    max_iterations: int = 100
    kpoints: Sequence[int] | None = None
    no_symmetry: bool = False
    stress: bool = False
    relativity: str = "none"
    spin_orbit: bool = False


def create_settings(**options: Any) -> Settings:
    """Check options, and put them in plain form. One that is None takes its default."""
    if (multiplicity := options.pop("multiplicity", None)) is not None:
        if options.get("spin") is not None:
            raise InputError("spin and multiplicity are one option; give one of them")
        options["spin"] = check_whole("multiplicity", multiplicity, 1) - 1
    names = [*(each.name for each in fields(Settings)), "multiplicity"]
    for name in options.keys() - set(names):
        raise InputError(f"unknown option {name}; {suggest(name, names)}")
    given = Settings(**{name: value for name, value in options.items() if value is not None})
    if not isinstance(given.accuracy, Real) or not (
        ACCURACY_RANGE[0] <= given.accuracy <= ACCURACY_RANGE[1]
    ):
        raise InputError(
            f"accuracy must be from 1e-5 to 1e-2 Ha per atom, not {given.accuracy!r:.40}"
        )
    smearing = str(given.smearing).strip().lower()
    xc, dispersion = split_dispersion(given.xc, given.dispersion)
    empty_states = check_whole("empty_states", given.empty_states, 0)
    for name in (each.name for each in fields(Settings) if each.type is bool):
        check_flag(name, getattr(given, name))
    if given.spin_orbit:
        empty_states += empty_states % 2  # whole Kramers pairs
    return Settings(
        xc=xc,
        pseudo=list_sources(given.pseudo),
        accuracy=float(given.accuracy),
        charge=None if given.charge is None else check_whole("charge", given.charge),
        spin=_check_spin(given.spin),
        smearing=smearing if smearing in ("auto", "none") else str(parse_smearing(smearing)),
        empty_states=empty_states,
        hubbard=tuple(f"{s}={U!r}" for s, U in sorted(read_hubbard(given.hubbard).items())),
        dispersion=dispersion,
        field=None if given.field is None else _check_vector("field", given.field),
        forces=bool(given.forces or given.stress),
        degree=None if given.degree is None else check_whole("degree", given.degree, *DEGREE_RANGE),
        mixer=_check_choice("mixer", given.mixer, MIXERS),
        engine=_check_choice("engine", given.engine, ENGINES),
        eigensolver=_check_choice("eigensolver", given.eigensolver, EIGENSOLVERS),
        max_iterations=check_whole("max_iterations", given.max_iterations, 1),
        kpoints=None if given.kpoints is None else check_grid(given.kpoints),
        no_symmetry=bool(given.no_symmetry),
        stress=bool(given.stress),
        relativity=_check_relativity(given.relativity),
        spin_orbit=bool(given.spin_orbit),
    )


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


def check_whole(name: str, value: Any, least: float = -np.inf, most: float = np.inf) -> int:
    """Give a value as an integer, or say what is wrong with it."""
    if isinstance(value, Real) and abs(value) > _LARGEST_WHOLE:  # type: ignore[operator]
        raise InputError(f"{name} is beyond the limit of {_LARGEST_WHOLE:.0e}")
    if not isinstance(value, Real) or not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not least <= float(value) <= most:
        limits = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be {limits}, not {value}")
    return int(float(value))


def check_flag(name: str, value: Any) -> bool:
    """Give a truth value. A text is none: "false" would count as true."""
    if not isinstance(value, Real | np.bool_ | None) or value not in (0, 1, None):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _check_spin(spin: Any) -> int | str | None:
    if isinstance(spin, str) and spin not in SPIN_WORDS:
        raise InputError(f"spin must be a whole number, {' or '.join(SPIN_WORDS)}, not {spin!r}")
    return spin if spin in (None, *SPIN_WORDS) else check_whole("spin", spin)


def _check_relativity(value: Any) -> str:
    if value in ("scalar", "dirac"):
        raise InputError(
            f"relativity {value} is built for the radial atom alone; take zora for all-electron "
            "atoms, or a relativistic pseudopotential"
        )
    return _check_choice("relativity", value, RELATIVITIES)


def _check_choice[T](name: str, value: T, choices: Sequence[str]) -> T:
    if value is not None and value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose one of {', '.join(choices)}")
    return value


def check_grid(value: Any) -> tuple[int, ...]:
    """Give the counts of a grid of k-points, or say what is wrong with them."""
    try:
        counts = np.array(value.split(",") if isinstance(value, str) else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        counts = np.empty(0)
    if counts.shape != (3,) or not all(n >= 1 and n.is_integer() for n in counts.tolist()):
        raise InputError(
            f"kpoints must be three whole numbers from 1 up, such as 4,4,1, not {value!r}"
        )
    if counts.prod() > MOST_KPOINTS:
        raise InputError(f"{counts.prod():.0f} k-points are more than the limit of {MOST_KPOINTS}")
    return tuple(counts.astype(int).tolist())


def _check_vector(name: str, value: Any) -> tuple[float, ...]:
    try:
        vector = np.array(value.split(",") if isinstance(value, str) else value, dtype=float)
        if vector.shape == (3,) and (abs(vector) < _STRONGEST_FIELD).all():
            return tuple(vector.tolist())
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be three numbers below 100, such as 0,0,0.001, not {value!r}")

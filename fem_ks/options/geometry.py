"""The options of the jobs in which atoms move. Each is declared here, once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.options.checks import check_choice, check_flag, check_number, check_whole, split_commas
from fem_ks.options.declaration import option
from fem_ks.options.settings import ACCURACY_FOR_MODES

_NUMBER = r"[-+]?(?:\d{1,9}\.?\d*|\.\d+)"
_ATOMS = r"[1-9]\d{0,5}(?:,[1-9]\d{0,5}){1,3}"
_RANGES = {2: (0.3, 50, "Å"), 3: (5, 175, "degrees"), 4: (-720, 720, "degrees")}
_OPTIMIZERS = ("sella", "model-bfgs", "bfgs", "lbfgs", "fire")
_MOST_POINTS = 1000
REACTION_OPTIONS = ("fmax", "max_steps", "optimizer", "relax_cell", "frequencies")  # of `Relaxing`
_ISOTOPES = {"d": "2", "t": "3"}


def _spell(value: Any) -> str:
    """A list of numbers as on the command line."""
    parts = value if isinstance(value, list | tuple | range) else [value]
    return ",".join(map(str, parts)).replace(" ", "")


def _list_items(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [f"{_spell(key)}={item}" for key, item in value.items()]
    is_several = isinstance(value, list | tuple) and not any(isinstance(x, int) for x in value)
    return [*value] if is_several else [value]


def _check_freeze(name: str, value: Any) -> tuple[int, ...]:
    atoms: list[int] = []
    for word in filter(None, _spell(value).split(",")):
        match = re.fullmatch(r"([1-9]\d{0,5})(?:-(\d{1,6}))?", word)
        if not (match and (some := range(int(match[1]), int(match[2] or match[1]) + 1))):
            raise InputError(f"{name} takes atoms that count from 1, such as 1,4-6, not {word!r}")
        atoms += some
    return tuple(sorted(set(atoms)))


def _check_coordinate(name: str, value: Any, ending: str, examples: str) -> str:
    if not re.fullmatch(_ATOMS + ending, text := _spell(value)):
        raise InputError(
            f"{name} takes two, three or four atoms that count from 1{examples}, not {value!r}"
        )
    atoms, values = read_coordinate(text)
    if len(set(atoms)) < len(atoms):
        raise InputError(f"{name} {text} names an atom twice")
    least, most, unit = _RANGES[len(atoms)]
    for each in values[:2]:
        check_number(f"{name} {text}: the value", each, str(least), str(most), unit)
    for count in values[2:]:
        check_whole(f"{name} {text}: the number of points", count, 2, _MOST_POINTS)
    return text


def read_coordinate(text: str) -> tuple[tuple[int, ...], list[float]]:
    """Give the atoms of a checked ``1,2=0.9``, counted from 0, and any numbers after them."""
    atoms, _, values = text.partition("=")
    return tuple(int(n) - 1 for n in atoms.split(",")), [
        *map(float, filter(None, values.split(":")))
    ]


def _check_hold(name: str, value: Any) -> tuple[str, ...]:
    ending, examples = f"(={_NUMBER})?", ", as in 1,2 or 1,2,3=109.5"
    return tuple(_check_coordinate(name, each, ending, examples) for each in _list_items(value))


def _check_isotopes(name: str, value: Any) -> tuple[str, ...]:
    choices = []
    for each in _list_items(value):
        match = re.fullmatch(r"([a-z]{1,2}|[1-9]\d{0,5})=(\d{1,3}|d|t)", _spell(each).lower())
        if not match:
            raise InputError(
                f"{name} takes an element or an atom, and a mass number, as in H=2 or 3=13, "
                f"not {each!r}"
            )
        choices.append(f"{match[1].capitalize()}={_ISOTOPES.get(match[2], match[2])}")
    return tuple(choices)


@dataclass(frozen=True)
class Relaxing:
    """The options of ``fem-ks relax``; see docs/geometry.md."""

    fmax: float | None = option(
        None,
        "largest force left, in Ha/bohr (default 5e-4, or 1e-4 before frequencies)",
        partial(check_number, least="1e-9", most="1", unit="Ha/bohr"),
        "FORCE",
        float,
    )
    max_steps: int = option(
        200, "limit on moves (default 200)", partial(check_whole, least=0), "N", int
    )
    optimizer: str | None = option(
        None,
        "sella (default for molecules), model-bfgs (default for cells), bfgs, lbfgs or fire",
        partial(check_choice, choices=_OPTIMIZERS),
        "NAME",
        choices=_OPTIMIZERS,
    )
    relax_cell: bool = option(False, "also relax the cell's periodic axes", check_flag, parse=bool)
    frequencies: bool = option(False, "also compute the vibrations", check_flag, parse=bool)
    transition_state: bool = option(False, "go to a first-order saddle", check_flag, parse=bool)
    downhill: bool = option(
        False, "and from that saddle down to both minima", check_flag, parse=bool
    )
    freeze: Sequence[int] = option(
        (), "atoms that stay, such as 1,4-6", _check_freeze, "ATOMS", split_commas
    )
    hold: Sequence[str] = option(
        (),
        "a bond (Å), angle or dihedral (degrees), as 1,2 or 1,2,3=109.5; repeatable",
        _check_hold,
        "ATOMS[=X]",
        list,
    )
    scan: str | None = option(
        None,
        "relax at N values of one, as 1,2,3,4=0:180:7",
        partial(
            _check_coordinate,
            ending=f"={_NUMBER}:{_NUMBER}:{_NUMBER}",
            examples=", then from, to and the number of points, as in 1,2=0.9:1.5:7",
        ),
        "ATOMS=A:B:N",
    )

    def __post_init__(self) -> None:
        if self.downhill and not self.transition_state:
            raise InputError("--downhill starts from a saddle, so it needs --transition-state")
        clashes = {
            "--relax-cell": self.relax_cell,
            "--scan": self.scan,
            "--hold": self.hold,
            f"--optimizer {self.optimizer}": self.optimizer not in (None, "sella"),
        }
        for other in (name for name, is_given in clashes.items() if is_given):
            if self.transition_state:
                raise InputError(f"--transition-state is not built for {other}; leave that out")
        if self.relax_cell and (self.hold or self.scan or self.optimizer == "sella"):
            raise InputError("--relax-cell is not built for --hold, --scan or --optimizer sella")
        if self.scan and self.frequencies:
            raise InputError("--scan is not built for --frequencies, as its points are no minima")


@dataclass(frozen=True)
class Vibrating:
    """The options of ``fem-ks freq``; see docs/vibrations.md."""

    temperature: float = option(
        298.15,
        "in K (default 298.15)",
        partial(check_number, least="0.01", most="1e5", unit="K"),
        "K",
        float,
    )
    pressure: float = option(
        101325.0,
        "in Pa (default 101325)",
        partial(check_number, least="1e-20", most="1e12", unit="Pa"),
        "PA",
        float,
    )
    isotope: Sequence[str] = option(
        (),
        "a mass number, as H=2, or 3=13 for one atom; repeatable",
        _check_isotopes,
        "ATOM=A",
        list,
    )
    raman: bool = option(False, "also compute Raman activities", check_flag, parse=bool)


def take_motion(given: dict[str, Any]) -> tuple[Relaxing, Vibrating]:
    """Take both kinds of option, and refuse those of vibrations if there will be none."""
    relaxing, vibrating = take_options(Relaxing, given), take_options(Vibrating, given)
    for each in fields(vibrating):
        is_given = getattr(vibrating, each.name) != each.default
        if is_given and not (relaxing.frequencies or relaxing.transition_state):
            hint = "; it is that of a gas, and does not load a cell" * (each.name == "pressure")
            raise InputError(f"--{each.name} needs --frequencies{hint}")
    return relaxing, vibrating


def tighten_for_modes(given: dict[str, Any], has_modes: bool) -> dict[str, Any]:
    """Give some options with the default accuracy of vibrations, if there will be any."""
    is_open = has_modes and given.get("accuracy") is None
    return given | {"accuracy": ACCURACY_FOR_MODES} if is_open else given


def take_options[T](kind: type[T], given: dict[str, Any]) -> T:
    """Check those of a class's options that are given, and take them out of the dict."""
    taken = {x: given.pop(x.name, None) for x in fields(kind)}  # type: ignore[arg-type]
    return kind(
        **{x.name: x.metadata["option"].check(x.name, v) for x, v in taken.items() if v is not None}
    )

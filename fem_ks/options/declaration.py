"""How an option is declared. The command line, TOML, Python and ASE all follow from that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

type Check = Callable[[str, Any], Any]
"""From an option's name and value to that value in plain form. It raises InputError."""


@dataclass(frozen=True)
class Option:
    """An option's declaration, less its name and its default.

    Attributes:
        parse: Turns a word of the command line into a value for the check. With `bool`, the option
            is a flag, and with `list`, it takes a word each time that it is given.
        is_physics: Whether it changes the problem, so that a restart must have the same value.
        not_with: The features that it is not built for; see `fem_ks.kohn_sham.problem.refusals`.
        is_for_relax: Whether ``fem-ks relax`` offers it too.
        choices: For the command line to list.
    """

    help: str
    check: Check
    metavar: str | None = None
    parse: Callable[[str], Any] = str
    is_physics: bool = False
    not_with: tuple[str, ...] = ()
    is_for_relax: bool = True
    choices: tuple[str, ...] | None = None


def option(default: Any, *args: Any, **kwargs: Any) -> Any:
    """Declare a field of `Settings`; the other arguments are those of `Option`."""
    return field(default=default, metadata={"option": Option(*args, **kwargs)})


def spell(name: str) -> str:
    """Give an option's name on the command line."""
    return "--" + name.replace("_", "-")

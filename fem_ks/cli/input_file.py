"""The TOML input file: each key is an option's name, and becomes that option's words."""

import argparse
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.core.text import quote, read_text

_LONGEST_FILE, _LONGEST_LINE = 2**16, 2**12
_NOT_KEYS = ("help", "input")
_BUILT_IN_PSEUDO = re.compile(r"gth(-\w+|-hf-rev)?([-:]q\d+)?|all-electron|auto", re.IGNORECASE)

# By an option's argparse type: the TOML types that it takes, and their description.
_TEXT = ((str,), "a quoted string")
_EXPECTED: dict[Any, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    str: _TEXT,
    Path: _TEXT,
    None: _TEXT,
}
_ANY_SCALAR = ((str, int, float), "a number or a quoted string")  # its own type will check it


def read_settings(
    path: Path, actions: Sequence[argparse.Action]
) -> dict[argparse.Action, tuple[str, list[str]]]:
    """Give, for each action that the file sets, its key and its words on a command line.

    Paths are made relative to the file's folder. The order is that of ``actions``.
    """
    actions = [action for action in actions if action.dest not in _NOT_KEYS]
    by_name = {name: action for action in actions for name in _list_names(action)}
    settings: dict[argparse.Action, tuple[str, list[str]]] = {}
    for key, value in _load(path).items():
        action = by_name.get(key.replace("_", "-"))
        if action is None:
            names = [_list_names(action)[0] for action in actions]
            if isinstance(value, dict):
                raise InputError(f"{path}: [{key}]: the file has no sections; remove that line")
            raise InputError(f"{path}: unknown key {key}; {suggest(key, names)}")
        if action in settings:
            raise InputError(f"{path}: {settings[action][0]} and {key} are one option; keep one")
        is_negated = isinstance(action, argparse.BooleanOptionalAction) and re.match("no[-_]", key)
        if is_negated and isinstance(value, bool):
            value = not value
        try:
            settings[action] = key, _spell_option(action, value, path.parent)
        except InputError as error:
            raise InputError(f"{path}: {key} {error}") from None
    return {action: settings[action] for action in actions if action in settings}


def _load(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(f"cannot read the input file {error}") from None
    # Python's parser takes the square of a dotted key's length, in time and in memory.
    if len(text) > _LONGEST_FILE or max(map(len, text.split("\n"))) > _LONGEST_LINE:
        raise InputError(
            f"{path} is beyond the limit of {_LONGEST_FILE} letters, and {_LONGEST_LINE} in a line"
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # Quoting shows what an editor does not, such as a space that does not break.
        place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = f" in {quote(text.split('\n')[int(place[1]) - 1])}" if place else ""
        raise InputError(
            f'{path} is not valid TOML: {error}{line}; write lines like xc = "pbe" and charge = -1'
        ) from None


def _list_names(action: argparse.Action) -> list[str]:
    """Give the keys that name an action, the usual one first."""
    options = sorted(action.option_strings, key=len, reverse=True)
    long = [option[2:] for option in options if option.startswith("--")]
    return [*long, action.dest.replace("_", "-"), *(option.lstrip("-") for option in options)]


def _spell_option(action: argparse.Action, value: Any, folder: Path) -> list[str]:
    option = max(action.option_strings, key=len, default=None)
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise InputError(f"must be true or false, not {value!r}")
        if isinstance(action, argparse.BooleanOptionalAction):
            return [action.option_strings[0 if value else 1]]
        return [option] if value and option else []

    takes_several = action.nargs not in (None, "?")
    is_repeatable = isinstance(action, argparse._AppendAction)
    if is_repeatable and isinstance(value, dict):  # pseudo = { O = "O.upf" }
        value = [f"{name}={_check_type(_ANY_SCALAR, item)}" for name, item in value.items()]
    if is_repeatable and isinstance(value, list) and value and not isinstance(value[0], str | list):
        value = [value]  # nucleus = [1, 0.5] is one nucleus
    items = value if isinstance(value, list) and (takes_several or is_repeatable) else [value]
    texts = [_spell_value(action, item, folder) for item in items]
    if (option is None or takes_several) and any(re.match(r"-[^\d.]", text) for text in texts):
        raise InputError(f"is {value!r}, which looks like an option; give each option its own key")
    if option is None:
        return texts
    return [option, *texts] if takes_several else [f"{option}={text}" for text in texts]


def _spell_value(action: argparse.Action, value: Any, folder: Path) -> str:
    expected = _find_expected(action)
    if action.dest == "pbc":
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if isinstance(value, list) and (action.type not in _EXPECTED or action.dest == "qpoint"):
        return ",".join(_check_type(expected, item) for item in value)
    text = _check_type(expected, value)
    # The structure and the pseudopotentials may each be a name or a path.
    if action.dest == "structure":
        is_smiles = text.lower().startswith("smiles:")  # whose dots and slashes make no path
        is_path = not is_smiles and (Path(text).suffix or os.path.isfile(folder / text))
        return _locate(text, folder) if is_path else text
    if action.dest in ("pseudo", "file"):
        element = match[0] if (match := re.match(r"[A-Za-z]{1,2}=", text)) else ""
        source = text.removeprefix(element)
        return text if _BUILT_IN_PSEUDO.fullmatch(source) else element + _locate(source, folder)
    return _locate(text, folder) if action.type is Path else text


def _find_expected(action: argparse.Action) -> tuple[tuple[type, ...], str]:
    may_be_number = action.dest in ("radius", "potential", "qpoint", "frequency")
    return _ANY_SCALAR if may_be_number else _EXPECTED.get(action.type, _ANY_SCALAR)


def _check_type(expected: tuple[tuple[type, ...], str], value: Any) -> str:
    types, description = expected
    if type(value) not in types or "\0" in str(value):
        raise InputError(f"must be {description}, not {value!r}")
    return str(value)


def _locate(text: str, folder: Path) -> str:
    return str(folder / os.path.expanduser(text))

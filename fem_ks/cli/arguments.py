"""Read a command's options from the command line and from its input file.

argparse has no public way to list a parser's options, so this module reads its private lists.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest

_MOST_DIGITS = 15


class Parser(argparse.ArgumentParser):
    """A parser that raises InputError, and takes ``-1e-3`` and ``-1,2`` for values."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation in somebody's script would break as soon as an option is added.
        options["allow_abbrev"] = False
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.register("type", int, parse_whole)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse_whole(text: str) -> int:
    """Read an integer that a float can hold."""
    if len(text) > _MOST_DIGITS:
        raise argparse.ArgumentTypeError(f"must be a whole number of up to {_MOST_DIGITS} digits")
    return int(text)


def parse_arguments(
    create_parser: Callable[[], Parser], words: Sequence[str]
) -> argparse.Namespace:
    """Parse a command line, filling in from its input file whatever it leaves out.

    Args:
        create_parser: Gives a new parser of the command's own options on each call.
        words: The command line after the command's name.
    """
    top = create_parser()
    for leaf in _list_leaves(top):
        _add_common_options(leaf)
    parser, route = _find_leaf(top, words)
    words = _attach_values(parser, words[len(route) :])
    path, words = _take_input_file(words)
    if path is not None and not {"-h", "--help"} & set(words):
        lenient, _ = _find_leaf(create_parser(), route)
        _add_common_options(lenient)
        words = _complete_from_file(lenient, words, path)
    _refuse_unknown_options(parser, words)
    args = top.parse_args([*route, *words])
    args.input = path
    return args


def _add_common_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print the result as JSON, and progress to stderr"
    )
    parser.add_argument(
        "--input",
        type=Path,
        metavar="FILE.toml",
        help="read options from a TOML file; the command line overrides it",
    )


def _find_subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            return action.choices
    return {}


def _list_leaves(parser: argparse.ArgumentParser) -> list[argparse.ArgumentParser]:
    return list(dict.fromkeys(_find_subcommands(parser).values())) or [parser]


def _find_leaf(
    parser: argparse.ArgumentParser, words: Sequence[str]
) -> tuple[argparse.ArgumentParser, list[str]]:
    """Give the parser that takes the options, and the subcommand that leads to it, if any."""
    subcommands = _find_subcommands(parser)
    if not subcommands or (words and words[0] in ("-h", "--help")):
        return parser, []
    if not words or words[0] not in subcommands:
        parser.error(f"`{parser.prog}` must be followed by {' or '.join(subcommands)}")
    return subcommands[words[0]], [words[0]]


def _attach_values(parser: argparse.ArgumentParser, words: Sequence[str]) -> list[str]:
    """Write ``--potential -1/r`` as ``--potential=-1/r``, or it would be read as two options."""
    options = parser._option_string_actions
    attached: list[str] = []
    for word in words:
        previous = options.get(attached[-1]) if attached else None
        if previous and previous.nargs is None and word not in options and word[:2] != "--":
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def _take_input_file(words: Sequence[str]) -> tuple[Path | None, list[str]]:
    files = [word for word in words if re.fullmatch(r"--input=.*|(?!-).*\.(?i:toml)", word)]
    if len(files) > 1:
        raise InputError(f"give one input file, not {' and '.join(files)}")
    path = Path(files[0].removeprefix("--input=")) if files else None
    return path, [word for word in words if word not in files]


def _refuse_unknown_options(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    known = [name for name in parser._option_string_actions if name.startswith("--")]
    for word in words:
        if word == "--":
            return
        if (name := word.partition("=")[0]).startswith("--") and name not in known:
            raise InputError(f"`{parser.prog}` has no option {name}; {suggest(name, known)}")


def _complete_from_file(parser: argparse.ArgumentParser, words: list[str], path: Path) -> list[str]:
    """Add the file's settings to the command line. This uses up the parser."""
    from fem_ks.cli.input_file import read_settings

    # With nothing required and no defaults, a parse shows just what the command line gives.
    parser._defaults.clear()
    for group in parser._mutually_exclusive_groups:
        group.required = False
    for action in parser._actions:
        action.required, action.default = False, None
    parsed, _ = parser.parse_known_args(words)
    given = {dest for dest, value in vars(parsed).items() if value is not None}
    for group in parser._mutually_exclusive_groups:
        if given & (rivals := {action.dest for action in group._group_actions}):
            given |= rivals

    words = list(words)
    for action, (key, extra) in read_settings(path, parser._actions).items():
        try:
            if action.option_strings:
                parser.parse_args(extra)
        except InputError as error:
            raise InputError(f"{path}: {key}: {error}") from None
        if action.dest not in given:
            words = [*extra, *words] if action.option_strings else [*words, *extra]
    return words

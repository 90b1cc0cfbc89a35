"""The one place where users' files become text, and their text becomes numbers."""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError

MAX_FILE_BYTES = 256 * 2**20  # After unpacking; the largest pseudopotentials have about 10 MB.
MAX_LINES = 6_000_000  # so many fill those bytes with coordinates

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[mK]")  # As `grep --color=always ATOM` leaves them.
# Fortran writes D for E, and leaves the letter out when the exponent has three digits.
# Mathematica writes *^, and so does the QM9 data set.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[eEdD]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.ASCII
)
_QUOTED_LENGTH = 40


@contextmanager
def located(place: str | Path) -> Iterator[None]:
    """Put ``place`` (a file, a line, a section) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def quote(text: str) -> str:
    """Quote a piece of a user's file, short and printable enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "...")


def read_text(path: str | Path, head: int | None = None) -> str:
    """Read a text file, packed or not, in any common encoding, with ``\\n`` for line ends.

    Args:
        path: The file.
        head: Read only this many bytes of the unpacked content.

    Raises:
        InputError: The file is missing, unreadable, too large or not text.
    """
    import chardet  # not at the top, as many runs read no file
    from xopen import xopen

    with located(path):
        try:
            with open(path, "rb") as file:
                # Without its name, as a browser may unpack a file and leave it its suffix.
                packed = io.BytesIO(file.read(MAX_FILE_BYTES + 1))
            content = xopen(packed, "rb", threads=0).read(head or MAX_FILE_BYTES + 1)
        except Exception as error:  # Each packing has errors of its own.
            cause = getattr(error, "strerror", None) or f"it is damaged or cut off: {error}"
            raise InputError(f"cannot be read ({cause})") from None
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"larger than the limit of {MAX_FILE_BYTES // 2**20} MB")
    found = chardet.detect(content, max_bytes=MAX_FILE_BYTES, include_encodings=_ENCODINGS)
    text = content.decode(found["encoding"] or "utf-8", "replace")
    # Files that were joined have a mark at the start of each piece.
    text = _COLOUR_CODE.sub("", text.replace("\ufeff", "")).rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file (it holds null bytes)")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{MINUS SIGN}", "-")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: longer than the limit of {MAX_LINES:,} lines")
    return text


def is_number(word: str) -> bool:
    """Whether ``word`` is written as a number in C's, Fortran's or Mathematica's way."""
    return _NUMBER.fullmatch(word) is not None


def parse_number(word: str) -> float:
    """Read a finite number: ``1e-5``, ``1.0D-05``, ``1.0-100`` or ``1.*^-5``."""
    match = _NUMBER.fullmatch(word.strip())
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    if not math.isfinite(value):
        raise InputError(f"{quote(word)} is not a finite number")
    return value


def parse_integer(word: str, lowest: int = 0, highest: int = 10**7) -> int:
    """Read a whole number within bounds; ``8.0`` counts as one."""
    value = parse_number(word)
    if not (value.is_integer() and lowest <= value <= highest):
        raise InputError(f"{quote(word)} is not a whole number from {lowest} to {highest}")
    return int(value)


def parse_numbers(text: str) -> Array:
    """Read a table of finite numbers separated by white space, as a flat array."""
    words = text.replace("D", "E").split()
    try:
        values = np.array(words, dtype=float)
        if np.isfinite(values).all() and "_" not in text:
            return values
    except ValueError:
        pass
    # Ten times slower, but knows every spelling and names the culprit.
    values = np.empty(len(words))
    for i, word in enumerate(text.split()):
        try:
            values[i] = parse_number(word)
        except InputError as error:
            raise InputError(f"value {i + 1}: {error}") from None
    return values


def parse_element(word: str) -> str:
    """Read a chemical symbol in any case (``cl``, ``CL``), or an atomic number."""
    word = word.strip()
    if word.capitalize() in chemical_symbols[1:]:
        return word.capitalize()
    if is_number(word):
        return chemical_symbols[parse_integer(word, 1, len(chemical_symbols) - 1)]
    raise InputError(f"{quote(word)} is not a chemical element")


class Lines:
    """The non-blank lines of a text, taken one by one, with line numbers in every error."""

    def __init__(self, text: str, first_line: int = 1) -> None:
        numbered = enumerate(text.split("\n"), first_line)
        self._lines = [(number, line) for number, line in numbered if line.strip()][::-1]

    def __bool__(self) -> bool:
        return bool(self._lines)

    def peek(self) -> list[str]:
        """The words of the next line, which stays; none at the end of the text."""
        return self._lines[-1][1].replace(",", " ").split() if self._lines else []

    @contextmanager
    def take(self, what: str, count: int = 1) -> Iterator[list[str]]:
        """Give the words of the next line, which holds ``what`` in at least ``count`` words."""
        if not self._lines:
            raise InputError(f"the text ends before {what}; is the file cut off?")
        words = self.peek()
        number, _ = self._lines.pop()
        with located(f"line {number} ({what})"):
            if len(words) < count:
                raise InputError(f"expected {count} values, found {len(words)}")
            yield words

    def take_while(self, is_value: Callable[[str], bool]) -> list[str]:
        """The words of all the next lines that start with a value."""
        words = []
        while self and is_value("".join(self.peek()[:1])):
            words += self.peek()
            self._lines.pop()
        return words

    def skip(self, what: str) -> None:
        """Pass over the next line, which holds ``what``."""
        with self.take(what):
            pass

    def take_numbers(self, what: str, count: int) -> list[float]:
        """The first ``count`` numbers of the next line; the rest of it is a comment."""
        with self.take(what, count) as words:
            return [parse_number(word) for word in words[:count]]

    def take_table(self, what: str, rows: int, columns: int) -> Array:
        """The first ``columns`` numbers of each of the next ``rows`` lines."""
        block = [line.split()[:columns] for _, line in self._lines[: -rows - 1 : -1]]
        try:
            table = parse_numbers(" ".join(" ".join(row) for row in block)).reshape(rows, columns)
        except ValueError:  # Line by line, to say which one is at fault.
            return np.array([self.take_numbers(what, columns) for _ in range(rows)])
        del self._lines[len(self._lines) - rows :]
        return table

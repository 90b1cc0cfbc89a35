"""The tags of a UPF file. Few real files are well-formed XML, so no XML parser will do."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, located, parse_number, parse_numbers, quote
from fem_ks.pseudo.tables import check_magnitude

_INSIDE = r"""((?:"[^"]*"|'[^']*'|[^<>"'])*+)"""
_OPENING = re.compile(rf"<(PP_[\w.]++){_INSIDE}>", re.IGNORECASE)
_ANY_TAG = re.compile(rf"<(/?)(UPF\b|PP_[\w.]++){_INSIDE}>", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_FREE_TEXT = re.compile(
    r"<!--.*?(?:-->|\Z)|<PP_INFO\s*>.*?(?:</PP_INFO\s*/?>|<PP_INFO\s*/>|\Z)", re.I | re.S
)
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False, "": False}


@dataclass(frozen=True)
class Tag:
    """An element of the file: its name in upper case, attributes in lower case, and content."""

    name: str
    line: int
    attributes: dict[str, str]
    body: str

    @property
    def place(self) -> str:
        """Where it is, for messages."""
        return f"<{self.name}> at line {self.line}"

    def get[T](self, key: str, parse: Callable[[str], T], default: T | None = None) -> T:
        """Parse an attribute, which must be there unless it has a default."""
        with located(f"{self.place}, attribute {key}"):
            if key in self.attributes:
                return parse(self.attributes[key])
            if default is None:
                raise InputError("missing")
            return default

    def read_numbers(self, count: int | None = None) -> Array:
        """The table in the body: all of it, or ``count`` values, of which one more may be there."""
        with located(self.place):
            values = check_magnitude(parse_numbers(self.body))
            if count is not None and not count <= len(values) <= count + 1:
                raise InputError(f"expected {count} values, found {len(values)}")
        return values[:count]


class Document:
    """The tags of a UPF file, found by name."""

    def __init__(self, text: str) -> None:
        self._text = _mend_closings(_FREE_TEXT.sub(_keep_line_ends, text))
        self._openings = list(_OPENING.finditer(self._text))

    def find_all(self, name: str) -> list[Tag]:
        """The tags ``name`` and ``name.anything``, in the order of the file."""
        return [self._read(m) for m in self._openings if m[1].upper().partition(".")[0] == name]

    def find(self, name: str) -> Tag:
        """The tag ``name``, which must be there once."""
        tags = self.find_all(name)
        if not tags:
            raise InputError(f"there is no <{name}>; is the file cut off?")
        if len(tags) > 1:
            raise InputError(f"{tags[1].place} is the second of its kind; are two files joined?")
        return tags[0]

    def check_complete(self) -> None:
        """Refuse a file that stops inside a tag."""
        for opening in reversed(self._openings):
            if (
                opening[1].upper() in ("PP_NONLOCAL", "PP_SPIN_ORB")
                or opening is self._openings[-1]
            ):
                self._read(opening)
        if re.search(r"<UPF\b", self._text, re.I) and not re.search("</UPF", self._text, re.I):
            raise InputError("the closing </UPF> is missing: the file is cut off")

    def _read(self, opening: re.Match[str]) -> Tag:
        name, line = opening[1].upper(), self._text.count("\n", 0, opening.start()) + 1
        pairs = _ATTRIBUTE.findall(opening[2])
        attributes = {key.lower(): (double or single).strip() for key, double, single in pairs}
        if opening[2].endswith("/"):
            return Tag(name, line, attributes, "")
        closing = re.compile(rf"</{re.escape(name)}\s*>", re.I).search(self._text, opening.end())
        if closing is None:
            raise InputError(f"<{name}> at line {line} is never closed: the file is cut off")
        return Tag(name, line, attributes, self._text[opening.end() : closing.start()])


def _keep_line_ends(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def _mend_closings(text: str) -> str:
    """Turn ``<TAG/>`` into ``</TAG>`` where TAG is open, which is how QMCPACK's converter ends it.

    No tag of UPF holds another of its own name, so this cannot be an empty element.
    """
    opened: set[str] = set()

    def mend(match: re.Match[str]) -> str:
        name, inside = match[2].upper(), match[3].strip()
        if match[1] or (inside == "/" and name in opened):
            opened.discard(name)
            return f"</{name}>{_keep_line_ends(match)}"
        if not inside.endswith("/"):
            opened.add(name)
        return match[0]

    return _ANY_TAG.sub(mend, text)


def take_values(lines: Lines, count: int) -> Array:
    """The numbers of as many whole lines as it takes to have ``count`` of them."""
    values: list[float] = []
    while len(values) < count:
        with lines.take(f"value {len(values) + 1}") as words:
            values += map(parse_number, words)
    return np.array(values)


def parse_flag(word: str) -> bool:
    """Read ``T``, ``.true.``, ``false`` and their like."""
    flag = _FLAGS.get(word.strip(". ").lower())
    if flag is None:
        raise InputError(f"{quote(word)} is neither true nor false")
    return flag

"""A CIF's data blocks, through gemmi.

It refuses a whole file for one flaw, and files often have some in their tables of other things.
So it is given only the items that say what the structure is.
"""

import re

from gemmi import cif

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, parse_number

UNKNOWN = ("?", ".", "")
_FLAGS = re.IGNORECASE | re.MULTILINE
_TEXT_FIELD = re.compile(r"^;((?:.*\n)*?)(?:;|.*\Z)", _FLAGS)
# A loop, or a tag and its value; each runs up to the next.
_ITEM = re.compile(r"^(loop_(?:\s++_\S++)*+|_\S++)((?:.|\n(?!_|loop_|data_))*+)", _FLAGS)
_NEEDED = re.compile(
    r"_(cell_(length|angle|formula|wave)|atom_sites?_(?!aniso)|space_group|symmetry"
    r"|chemical_formula_sum)"
)


class Block:
    """Its tags are in lower case, with an underscore for any dot."""

    def __init__(self, name: str, text: str) -> None:
        self.name, self.tags, self._items = name, set[str](), {}
        for head, body in _ITEM.findall(text):
            head = head.lower().replace(".", "_")
            value = re.sub(r"\s#.*", "", body).strip()
            if head[0] == "_" and value[:1] not in ("'", '"'):  # P 21/c, often without quotes
                body = cif.quote(" ".join(value.split()))
            for tag in filter(_NEEDED.match, head.split()):
                self._items[tag] = f"data_block {head} {body}\n"
                self.tags.add(tag)

    def find_column(self, *tags: str) -> list[str]:
        """The values of the first of these tags that has any; a loop of one row needs no loop_."""
        for tag in (tag for tag in tags if tag in self.tags):
            try:
                values = cif.read_string(self._items[tag])[0].find_values(tag)
            except (ValueError, RuntimeError) as error:
                is_ragged = "number of values" in str(error)
                cause = "a row has too many values, or too few" if is_ragged else "it is not CIF"
                raise InputError(f"{tag}: {cause}; check its quotes") from None
            words = [cif.as_string(each).strip() or each.strip("'\" ") for each in values]
            if not set(words) <= {"?", ""}:
                return words
        return []

    def find_text(self, *tags: str) -> str:
        texts = (" ".join(self.find_column(tag)) for tag in tags)
        return next((text for text in texts if text not in UNKNOWN), "")

    def find_numbers(self, tag: str, count: int = 1) -> list[float]:
        """Without their uncertainties in parentheses. Old files write a dot for zero."""
        words = self.find_column(tag)
        with located(tag):
            if len(words) != count:
                raise InputError(f"expected {count} value(s), found {len(words)}")
            return [0.0 if word == "." else parse_number(word.partition("(")[0]) for word in words]


def list_blocks(text: str) -> list[Block]:
    """Split a file. Indentation and comments mean nothing."""
    text = _TEXT_FIELD.sub(lambda field: " " + cif.quote(re.sub(r"[\s'\"]+", " ", field[1])), text)
    text = "\n".join(line for line in map(str.strip, text.split("\n")) if line[:1] not in "#")
    _, *parts = re.split(r"^data_(\S*)", text, flags=_FLAGS)
    return [*map(Block, parts[::2], parts[1::2])]

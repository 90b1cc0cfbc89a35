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
_TAGS = re.compile(r"^(?:_|loop_).*", _FLAGS)
_WORD = re.compile(r"""('|").{0,400}?\1(?!\S)|#.*|\S+""")
_NEEDED = re.compile(
    r"_(cell_(length|angle|formula|wave)|atom_sites?_(?!aniso)|space_group|symmetry"
    r"|chemical_formula_sum)"
)


class Block:
    """Its tags are in lower case, with an underscore for any dot. ``shared`` fills in others."""

    def __init__(self, name: str, text: str, shared: "Block | None" = None) -> None:
        self.name = name
        # A block that has no sites of its own must not seem to have some.
        self.tags: dict[str, str] = (
            {k: x for k, x in shared.tags.items() if "_atom" not in k} if shared else {}
        )
        for head, body in _ITEM.findall(text):
            head = head.lower().replace(".", "_")
            value = body.strip()
            if head[0] == "_" and value[:1] not in ("'", '"'):  # P 21/c, often without quotes
                body = cif.quote(" ".join(value.split()))
            for tag in filter(_NEEDED.match, head.split()):
                self.tags[tag] = f"data_block {head} {body}\n"

    def find_column(self, *tags: str) -> list[str]:
        """The values of the first of these tags that has any; a loop of one row needs no loop_."""
        for tag in (tag for tag in tags if tag in self.tags):
            try:
                values = cif.read_string(self.tags[tag])[0].find_values(tag)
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
    text = _TAGS.sub(lambda line: _WORD.sub(_start_item, line[0]), text)
    _, *parts = re.split(r"^data_(\S*)", text, flags=_FLAGS)
    blocks = [*zip(parts[::2], parts[1::2], strict=True)]
    shared = Block("", "".join(body for name, body in blocks if name.lower() == "global"))
    return [Block(name, body, shared) for name, body in blocks]


def _start_item(word: re.Match[str]) -> str:
    """Put each tag on a line of its own, and drop a comment."""
    return {"#": "", "_": "\n" + word[0]}.get(word[0][0], word[0])

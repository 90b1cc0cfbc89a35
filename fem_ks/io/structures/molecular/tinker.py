"""Tinker's xyz: a count and a title, perhaps a box, then number, name, position, type, bonds."""

import re

from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, is_number, parse_integer, parse_number, quote
from fem_ks.io.structures.base.cell import parse_box, try_cell
from fem_ks.io.structures.base.frame import Frame, note_frames, stack_positions
from fem_ks.io.structures.base.labels import choose_elements, list_readings

_START = re.compile(
    r"\s*\d+([ \t].*)?\n([-\d. \t]*\n)?\s*1[ \t]+[A-Za-z]\S*([ \t]+[-+.\deEdD]+){3}[ \t]+\d+(\s|$)"
)


def looks_like_tinker(text: str) -> bool:
    """Whether a count is followed by atom number 1."""
    return _START.match(text) is not None


def parse_tinker(text: str) -> Frame:
    """Read the last frame of a Tinker xyz or archive file."""
    lines = Lines(text)
    frame, count = _take_frame(lines), 1
    while lines:
        frame, count = _take_frame(lines), count + 1
        note_frames(count)
    return frame.warn(*note_frames(count))


def _take_frame(lines: Lines) -> Frame:
    with lines.take("the number of atoms") as words:
        size = parse_integer(words[0], 1)
    cell, box = None, lines.peek()
    if len(box) == 6 and all(map(is_number, box)):
        cell = try_cell("the box", lambda: parse_box(box))
        lines.skip("the box")
    readings, rows = [], []
    for i in range(size):
        with lines.take(f"atom {i + 1} of {size}", 6) as words:
            if not words[5].isdigit():
                raise InputError(f"{quote(words[5])} is not the number of an atom type")
            readings.append(list_readings(words[1]))
            rows.append([parse_number(word) for word in words[2:5]])
    positions = stack_positions(rows)
    symbols, notes = choose_elements(readings, positions)
    return Frame(symbols, positions, cell=cell, warnings=notes)

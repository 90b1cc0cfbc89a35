"""Tripos' MOL2, with Sybyl's atom types or a force field's."""

import re
from dataclasses import replace

from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, located, parse_integer, parse_number
from fem_ks.io.structures.base.cell import parse_box, try_cell
from fem_ks.io.structures.base.checks import note_bare_carbons
from fem_ks.io.structures.base.frame import (
    Frame,
    has_line,
    note_left_out,
    note_records,
    parse_charge,
    stack_positions,
    sum_charges,
)
from fem_ks.io.structures.base.labels import choose_elements, list_readings, parse_label

_SECTION = re.compile(r"^[ \t]*@<TRIPOS>(\w+).*\n?", re.MULTILINE | re.IGNORECASE)
_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_CHARGED_TYPES = {"N.4", "C.cat", "O.co2"}


def looks_like_mol2(text: str) -> bool:
    """Whether it has the header of a molecule."""
    return has_line("@<TRIPOS>MOLECULE", text)


def parse_mol2(text: str) -> Frame:
    """Read the first molecule. Its charge is the sum of the formal, or else the partial, ones."""
    sections, count = _split_sections(_COMMENT.sub("", text))
    atoms, bonds = _parse_counts(sections["MOLECULE"][0])
    lines = Lines(*sections["ATOM"])
    readings, rows, charges, types = [], [], [], set()
    for i in range(atoms):
        with lines.take(f"atom {i + 1} of {atoms}", 6) as words:
            charges += [parse_number(word) for word in words[8:9]]
            if words[5].upper() != "LP":
                types.add(words[5])
                readings.append(_list_elements(words[1], words[5]))
                rows.append([parse_number(word) for word in words[2:5]])
    if lines:
        raise InputError(f"{atoms} atoms are announced, but more are listed; mend the count")
    if bonds and "BOND" not in sections:
        raise InputError("bonds are announced, but there is no @<TRIPOS>BOND; is the file cut off?")
    positions = stack_positions(rows)
    symbols, notes = choose_elements(readings, positions)
    notes += (*note_records(count), *note_left_out(atoms - len(rows), "lone pair(s)"))
    frame = Frame(symbols, positions, warnings=notes)
    if "CRYSIN" in sections:
        box = sections["CRYSIN"][0].split()
        frame = replace(frame, cell=try_cell("CRYSIN", lambda: parse_box(box[:6], *box[6:7])))
    attributes = sections.get("UNITY_ATOM_ATTR", ("",))[0]
    if formal := re.findall(r"^[ \t]*charge[ \t]+(\S+)", attributes, re.MULTILINE | re.IGNORECASE):
        frame = replace(frame, charge=sum(map(parse_charge, formal)))
    elif (charge := sum_charges(charges)) is not None:
        frame = replace(frame, charge=charge)
    elif charged := " and ".join(sorted(types & _CHARGED_TYPES)):
        frame = frame.warn(f"has ionic groups ({charged}), but no net charge; see --charge")
    return note_bare_carbons(frame)


def _split_sections(text: str) -> tuple[dict[str, tuple[str, int]], int]:
    """The first molecule's sections, each with its first line's number; and how many molecules."""
    before, *parts = _SECTION.split(text)
    sections, count, line = {}, 0, before.count("\n") + 1
    for name, body in zip(map(str.upper, parts[::2]), parts[1::2], strict=True):
        count += name == "MOLECULE"
        if count == 1:
            sections[name] = body, line + 1
            line += 1 + body.count("\n")
    if "ATOM" not in sections:
        raise InputError("there is no @<TRIPOS>MOLECULE followed by @<TRIPOS>ATOM")
    return sections, count


def _parse_counts(header: str) -> tuple[int, int]:
    """The numbers of atoms and bonds. The name before them may be blank, or a number."""
    lines = [words for line in header.split("\n") if (words := line.split())]
    counts = [words for words in lines[:2] if all(word.isdigit() for word in words)]
    with located("@<TRIPOS>MOLECULE"):
        if not counts:
            raise InputError("expected a name, and a line with the number of atoms")
        atoms, bonds, *_ = *counts[-1], "0"
        return parse_integer(atoms), parse_integer(bonds)


def _list_elements(name: str, kind: str) -> tuple[str, ...]:
    element, dot, _ = kind.partition(".")
    if dot or element in (*chemical_symbols, "Du"):
        return (parse_label(element),)
    try:  # A force field's type, such as ca or M1, says less than the name.
        return list_readings(name)
    except InputError:
        return list_readings(kind)

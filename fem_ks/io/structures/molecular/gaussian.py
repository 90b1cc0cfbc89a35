"""Gaussian's input: a route, a title, the charge and multiplicity, the atoms, their variables."""

import math
import re
from dataclasses import replace
from itertools import groupby

import numpy as np
from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.structures.base.cell import Cell, try_cell
from fem_ks.io.structures.base.frame import Frame, note_records, parse_charge, parse_spin
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.io.structures.base.physics import note_physics
from fem_ks.io.structures.molecular.zmatrix import DUMMY, GHOST, ZMatrix
from fem_ks.nuclei.isotopes import mark_isotope

Line = tuple[int, str]  # with its number

# Fragments and ONIOM's layers add pairs; the first is the whole molecule's.
_STATE = re.compile(r"[-+]?\d+(?:[\s,]+[-+]?\d+)(?:[\s,]+[-+]?\d+[\s,]+[-+]?\d+)*")
_ATOM = re.compile(r"[A-Za-z]|\d+(\(|$|[\s,]+\S+[\s,]+\S)")
_CARTESIAN = re.compile(r"([A-Za-z][^\s,]*|\d+)([\s,]+(0|-1))?([\s,]+[-+]?\d*\.\d*){3}")
_HEADING = re.compile(r"(variables|constants):?$", re.IGNORECASE)
_UNITS = re.compile(r"\bunits?\s*=?\s*(\([^)]*|\w+)")
_TRANSLATION = re.compile(r"tv\b", re.IGNORECASE)
_ISOTOPE = re.compile(r"\biso\s*=\s*(\d+\.?\d*)", re.IGNORECASE)
_LAYERS = ("H", "M", "L")


def looks_like_gaussian(text: str) -> bool:
    """Whether it starts with a route, and has a charge and a multiplicity after a blank line."""
    lines = _list_lines(text)
    first = next((line for _, line in lines if line and not line.startswith("%")), "")
    return first.startswith("#") and any(not lines[i - 1][1] for i in _find_molecules(lines))


def parse_gaussian(text: str) -> Frame:
    """Read the first molecule, from Cartesian coordinates, a Z-matrix or a mixture."""
    lines = _list_lines(text)
    if not (starts := _find_molecules(lines)):
        raise InputError(
            "there is no line with the charge and multiplicity that atoms follow; a geometry "
            "cannot be taken from Gaussian's checkpoint"
        )
    start = starts[0]
    ends = (i for i in range(start, len(lines)) if not lines[i][1] or _HEADING.match(lines[i][1]))
    end = next(ends, len(lines))
    route, rest = _find_route(lines[:start]), lines[end : (*starts, None)[1]]
    for number, line in [each for each in rest if each[1]][:1]:
        if _CARTESIAN.fullmatch(line):
            raise InputError(f"line {number} looks like an atom, but a blank line ends the list")
    units = " ".join(_UNITS.findall(route))
    matrix = ZMatrix(
        ANGSTROM_PER_BOHR if re.search(r"\b(au|bohrs?)\b", units) else 1.0,
        1.0 if re.search(r"\brad", units) else math.pi / 180,
        _parse_variables(rest),
    )
    atoms = [each for each in lines[start + 1 : end] if not _TRANSLATION.match(each[1])]
    translations = [line for _, line in lines[start + 1 : end] if _TRANSLATION.match(line)]
    # Before Gaussian 09, a counterpoise job ended each atom's line with its fragment's number.
    is_numbered = "counter" in route and not any("(" in line for _, line in atoms)
    for number, line in atoms:
        with located(f"line {number}"):
            _add_atom(matrix, line, is_numbered)
    with located(f"line {lines[start][0]} (the charge and multiplicity)"):
        words = lines[start][1].replace(",", " ").split()
        charge, spin = parse_charge(words[0]), parse_spin(words[1])
    cell = try_cell("Tv", lambda: _parse_cell(translations, matrix)) if translations else None
    frame = replace(matrix.create_frame(), charge=charge, spin=spin, cell=cell)
    if "readiso" in route:
        frame = _read_isotopes(frame, rest)
    method = "".join(re.findall(r"(?<![\w(,=-])([a-z][\w-]*+)/", route)[:1])
    frame = note_physics(
        frame, route.replace("charge", "pointcharges").replace("/", " "), route, method
    )
    if "oniom" in route:
        frame = frame.warn("ONIOM's layers are ignored; all atoms are treated alike")
    if "modred" in route or any(line.lower().startswith("constants") for _, line in rest):
        frame = frame.warn("frozen internal coordinates are not kept in a relaxation")
    return frame.warn(*note_records(len(starts)))


def _read_isotopes(frame: Frame, lines: list[Line]) -> Frame:
    """Their section has a temperature and a pressure, and then a line for each atom."""
    for _, section in groupby((line for _, line in lines), bool):
        _, *rows = section
        if len(rows) == len(frame.symbols) and all(map(is_number, rows)):
            symbols = tuple(map(mark_isotope, frame.symbols, map(parse_number, rows)))
            return replace(frame, symbols=symbols).warn(
                "ReadIsotopes gives the masses alone; see --temperature and --pressure"
            )
    return frame.warn("ReadIsotopes has no section with a number for each atom; see --isotope")


def _parse_cell(translations: list[str], matrix: ZMatrix) -> Cell:
    """One vector makes a wire, two a slab and three a crystal."""
    if len(translations) > 3:
        raise InputError(f"{len(translations)} periodic axes are more than three")
    vectors = np.zeros((3, 3))
    for vector, line in zip(vectors, translations, strict=False):
        words = line.replace(",", " ").split()[1:]
        if len(words) != 3 + (len(words) == 4 and words[0] in ("0", "-1")):
            raise InputError(f"a periodic axis must be given as x, y and z, not as {quote(line)}")
        vector[:] = [matrix.evaluate(word) * matrix.length for word in words[-3:]]
    if matrix.has_internal:  # Gaussian turns a Z-matrix in another way than we do.
        raise InputError("the atoms of a periodic structure must be given as x, y and z")
    return Cell(vectors, tuple(axis < len(translations) for axis in range(3)), states_pbc=True)


def _list_lines(text: str) -> list[Line]:
    """Without comments. A line of nothing else does not end a section, as a blank one does."""
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    return [(n, line.partition("!")[0].strip()) for n, line in numbered if line[:1] != "!"]


def _find_molecules(lines: list[Line]) -> list[int]:
    """Where a charge and a multiplicity stand, with an atom after them."""
    found: list[int] = []
    for i in range(len(lines) - 1):
        # Atomic numbers and whole coordinates can pass for such a line, within a section.
        is_possible = not (found and lines[i - 1][1])
        follower = lines[i + 1][1]
        if is_possible and _STATE.fullmatch(lines[i][1]) and _ATOM.match(follower):
            found.append(i)
    return found


def _find_route(lines: list[Line]) -> str:
    match = re.search(r"^#(.+\n?)*", "\n".join(line for _, line in lines), re.MULTILINE)
    return match[0].lower() if match else ""


def _parse_variables(lines: list[Line]) -> dict[str, float]:
    variables: dict[str, float] = {}
    for number, line in lines:
        words = re.split(r"[\s,=]+", line)
        if len(words) > 1 and words[0][:1].isalpha() and is_number(words[1]):
            with located(f"line {number}"):
                variables.setdefault(words[0].lower(), parse_number(words[1]))
    return variables


def _add_atom(matrix: ZMatrix, line: str, is_numbered: bool) -> None:
    # The parentheses hold a fragment, an isotope or a residue.
    label, *words = re.sub(r"\([^()]*\)|[,/]", " ", line).split() or [""]
    symbol = _parse_element(label)
    if symbol not in (DUMMY, GHOST) and (isotope := _ISOTOPE.search(line)):
        symbol = mark_isotope(symbol, parse_number(isotope[1]))
    if is_numbered and symbol != DUMMY and re.fullmatch(r"[1-9]\d*", "".join(words[-1:])):
        words.pop()
    code = words.pop(0) if len(words) > 3 and words[0] in ("0", "-1") else None
    is_cartesian = code or "." in "".join(words[:1]) or len(words) == 3
    if is_cartesian and len(words) > 3 and words[3].upper() in _LAYERS:
        del words[3:]  # with the link atom after it
    if is_cartesian:
        if len(words) != 3:
            raise InputError(f"expected an element and x, y and z, found {quote(line)}")
        matrix.add_cartesian(label, symbol, words, [code == "-1"] * 3)
    elif len(words) == 7 and words[6] in ("1", "-1"):
        raise InputError("a second bond angle in place of the dihedral is not supported")
    else:
        matrix.add_internal(label, symbol, words[:6] if words[6:] == ["0"] else words)


def _parse_element(label: str) -> str:
    """From a label such as ``C``, ``6``, ``C12``, ``Ha``, ``C-CT-0.18`` or ``O-Bq``."""
    name, *kind = label.upper().split("-")
    if name.startswith("BQ") or kind == ["BQ"]:
        return GHOST
    if label == "-1" or re.fullmatch(r"X(?!E)\w*", name):
        return DUMMY
    known = (each for each in (name[:2], name[:1]) if each.capitalize() in chemical_symbols)
    return parse_label(next(known, name or label))

"""The Protein Data Bank's format, as the bank and as modelling programs write it."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote
from fem_ks.io.structures.base.cell import Cell, parse_box, try_cell
from fem_ks.io.structures.base.checks import note_bare_carbons, note_missing_hydrogens
from fem_ks.io.structures.base.frame import (
    Frame,
    find_atoms_disorder,
    has_line,
    note_frames,
    stack_positions,
    sum_charges,
)
from fem_ks.io.structures.base.labels import choose_elements, list_readings, parse_label

# In these residues CA, CD and HG are no metals, and there are hydrogens.
_STANDARD = re.compile(
    "ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR"
    "|VAL|D?[ACGTU]|HOH|DOD|WAT|SOL|TIP3?"
)
# The end of a line: an element, and a charge such as 2+.
_TAIL = re.compile(r"([A-Za-z]{1,2})? ?(?:(\d?)([+-])(\d?)|0)?")


@dataclass(frozen=True)
class _Atom:
    name: str
    location: str  # the label of an alternate location
    residue_name: str
    residue: str  # its chain, number and insertion code
    position: list[float]
    occupancy: float
    readings: tuple[str, ...]
    charge: int


def looks_like_pdb(text: str) -> bool:
    """Whether it has an atom whose x is in PDB's columns."""
    return has_line(r"(ATOM  |HETATM).{24}[ \d-]{4}\.\d{3}", text)


def parse_pdb(text: str) -> Frame:
    """Read the last model, with one location for each atom."""
    records, count, box = _find_last_model(text)
    listed = []
    for number, line in records:
        with located(f"line {number}"):
            listed.append(_parse_atom(line))
    atoms = _choose_locations(listed)
    positions = stack_positions([atom.position for atom in atoms])
    symbols, notes = choose_elements([atom.readings for atom in atoms], positions)
    charge = sum_charges(atom.charge for atom in atoms)
    frame = Frame(symbols, positions, charge=charge)
    if box:
        frame = replace(frame, cell=try_cell("CRYST1", lambda: _parse_cell(box, text)))
        if not (frame.cell and frame.cell.fault):
            shares = (atom.occupancy for atom in atoms)
            frame = replace(frame, disorder=find_atoms_disorder(symbols, shares))
    frame = frame.warn(*note_frames(count), *notes)
    if len(atoms) < len(listed):
        frame = frame.warn(
            "has alternate locations; each residue's most occupied one is used, and "
            f"{len(listed) - len(atoms)} of the {len(listed)} positions are left out"
        )
    complete = {a.residue for a, symbol in zip(atoms, symbols, strict=True) if symbol == "H"}
    bare = [
        i
        for i, atom in enumerate(atoms)
        if _STANDARD.fullmatch(atom.residue_name) and atom.residue not in complete
    ]
    return note_missing_hydrogens(frame, bare) if bare else note_bare_carbons(frame)


def _parse_cell(line: str, text: str) -> Cell:
    columns = (6, 15, 24, 33, 40, 47, 54)
    words = [line[start:end].strip() for start, end in pairwise(columns)]
    group = line[55:66].strip()
    if words != (loose := line[6:].split())[:6] and all(map(is_number, loose[:6])):
        words, group = loose[:6], "".join(loose[6:8])  # not in their columns
    cell = parse_box(words, "P 1" if re.fullmatch(r"P ?1\s+\d+", group) else group)
    # SCALE turns positions into fractions, and so tells how the cell is turned.
    rows = re.findall(r"^[ \t]*+SCALE[123] +(\S+) +(\S+) +(\S+)", text, re.MULTILINE)[-3:]
    scale = np.array([[parse_number(word) for word in row] for row in rows])
    if len(rows) == 3 and not np.allclose(cell.vectors @ scale.T, np.eye(3), atol=0.01):
        raise InputError("the SCALE lines do not fit this periodic cell with its a along x")
    return cell


def _find_last_model(text: str) -> tuple[list[tuple[int, str]], int, str]:
    """Its atoms' numbered lines, the number of models, and the line of its cell, if any."""
    last: list[tuple[int, str]] = []
    current: list[tuple[int, str]] = []
    count, box = 0, ""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        record = line[:6].upper()
        if record.startswith(("ATOM", "HETATM")):
            current.append((number, line))
        elif record == "CRYST1":  # A cube of 1 Å marks a molecule.
            with located(f"line {number}"):
                is_cell = any(parse_number(word) > 1 for word in line[6:33].split()[:3])
            box = line if is_cell else ""
        elif current and record.split()[:1] in (["END"], ["ENDMDL"], ["MODEL"]):
            last, current, count = current, [], count + 1
    if 0 < len(current) < len(last):
        raise InputError("the last model is short of atoms, and has no end; is the file cut off?")
    if not (current or last):
        raise InputError("there are no ATOM or HETATM lines")
    return current or last, count + bool(current), box


def _parse_atom(line: str) -> _Atom:
    fields = [line[start : start + 8].strip() for start in (30, 38, 46)]
    # Unequal decimals mean that the columns have slipped, or that the line was cut.
    is_even = len({len(field.partition(".")[2]) for field in fields}) == 1
    is_aligned = is_even or (len(line) >= 54 and not line[54:55].strip())
    if not (all(map(is_number, fields)) and is_aligned):
        raise InputError(f"expected x, y and z in columns 31 to 54, found {quote(line[30:54])}")
    name, residue_name = line[12:16].strip(), line[17:21].strip().upper()
    element, charge = _parse_tail(line, name)
    if element.capitalize() in (*chemical_symbols[1:], "D"):  # VMD writes X if it does not know.
        readings: tuple[str, ...] = (parse_label(element),)
    elif _STANDARD.fullmatch(residue_name):
        readings = list_readings(name.upper())[:1]
    else:
        readings = list_readings(name)
    position = [parse_number(field) for field in fields]
    occupancy = parse_number(line[54:60]) if is_number(line[54:60].strip()) else 1.0
    location = line[16].strip()
    return _Atom(name, location, residue_name, line[21:27], position, occupancy, readings, charge)


def _parse_tail(line: str, name: str) -> tuple[str, int]:
    """The element, if given, and the charge; they belong in columns 77 to 80."""
    match = _TAIL.fullmatch(line[76:].strip())
    # Some programs are a column out. Then the name tells an element from a segment's label.
    shifted = _TAIL.fullmatch(line[75:]) if line[74:75] == " " else None
    symbol = (shifted[1] or "").capitalize() if shifted else ""
    if symbol in chemical_symbols and name.capitalize().startswith(symbol):
        match = shifted
    if not match:  # Files from before 1996 have their line numbers here.
        return "", 0
    return match[1] or "", int(match[3] + (match[2] or match[4] or "1")) if match[3] else 0


def _choose_locations(atoms: list[_Atom]) -> list[_Atom]:
    """Keep, in each residue, the alternate location that has the highest occupancy."""
    alternates = defaultdict(list)
    for atom in atoms:
        if atom.location:
            alternates[atom.residue].append(atom)
    dropped = set()
    for group in alternates.values():
        occupancies: dict[str, float] = {}
        for atom in group:
            occupancies.setdefault(atom.location, atom.occupancy)
        ranked = sorted(group, key=lambda atom: (-occupancies[atom.location], atom.location))
        best, locations = ranked[0], {atom.name: atom.location for atom in reversed(ranked)}
        for atom in group:
            # An atom that the best location lacks is kept, unless it is of another amino acid.
            is_rival = atom.location != best.location and atom.residue_name != best.residue_name
            if is_rival or atom.location != locations[atom.name]:
                dropped.add(id(atom))
    return [atom for atom in atoms if id(atom) not in dropped]

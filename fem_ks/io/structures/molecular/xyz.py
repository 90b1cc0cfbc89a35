"""The xyz format as people save it, and the extended form that ASE writes."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.structures.base.axes import FLAGS, parse_pbc
from fem_ks.io.structures.base.cell import Cell, create_cell, try_cell
from fem_ks.io.structures.base.constraints import create_constraints, restore_constraints
from fem_ks.io.structures.base.frame import (
    STATING_KEYS,
    Frame,
    find_atoms_disorder,
    find_sites_disorder,
    note_frames,
    stack_positions,
    sum_charges,
)
from fem_ks.io.structures.base.labels import LABEL, parse_label
from fem_ks.io.structures.periodic.ase_atoms import blaming_ase
from fem_ks.nuclei.isotopes import Isotope

# What stands between an atom's serial number and its y: an element, and x.
_AFTER_SERIAL = rf"\s+{LABEL.pattern}\s+[-+]?\.?\d\S*\s+[-+]?\.?\d"
_SERIAL = re.compile(rf"\s*+\d++(?={_AFTER_SERIAL})", re.ASCII)
_COUNT = re.compile(rf"\s*(\d{{1,9}})(?!{_AFTER_SERIAL})(\s+[A-Za-z#!].*)?\s*", re.ASCII)
_WHOLE = re.compile(r"[-+]?\d+(\.0?)?")
_PROPERTIES = re.compile(r'\bProperties\s*=\s*"?((?:\w+:[SRIL]:\d{1,4}:?)+)', re.IGNORECASE)
_LATTICE = re.compile(
    r"""\bLattice\s*=\s*["'{\[][\s\[]*+((?=[-+]?(?:\.?\d|nan\b|inf\b))(?:\]\s*,\s*\[|[^"'}\]])*)""",
    re.IGNORECASE,
)
_PBC = re.compile(
    r"""\bpbc\s*=\s*((?:[\s,]*(?:true|false|T|F)\b){1,3}|["'{\[][^"'}\]]*|\S+)""", re.IGNORECASE
)
_QUOTED = re.compile(r"""(?:\b(\w++)\s*+=\s*+)?("(?:\\.|[^"\\])*+"|(?(1)'[^']*+'|(?!)))""")
_KEYS = (*STATING_KEYS, "lattice", "pbc", "properties", "unit", "units", "occupancy")
_OCCUPANCY = re.compile(r'\boccupancy="_JSON (\{.*?\}\})"')
_PAIR = re.compile(
    rf"""\b({"|".join(STATING_KEYS)})\s*=\s*["']?((?<=")[^"]+|[^\s,;|"')]+)""", re.IGNORECASE
)
# "charge: -1", tmQM's "q = 1", or the "-1 2" of some benchmark sets: too loose to be trusted.
_HINT = re.compile(
    r"\b((charge[:\s]+|q\s*=\s*)[-+]?[1-9]|mult(iplicity)?[:\s]+[2-9])"
    r"|^\s*(?!0\s+1\s)[-+]?\d\s+[1-9]\s+($|[a-z])",
    re.IGNORECASE,
)
_BOHR = re.compile(r"""\bunits?\s*[=:]\s*["']?bohr""", re.IGNORECASE)
# With the widths that can be used.
_OPTIONAL_COLUMNS = {
    "initial_magmoms": (1, 3),
    "initial_charges": (1,),
    "move_mask": (1, 3),
    "masses": (1,),
}
_SYNONYMS = {
    **dict.fromkeys(("positions", "position", "coords", "coordinates", "xyz"), "pos"),
    **dict.fromkeys(("symbols", "element", "elements", "numbers"), "species"),
    **dict.fromkeys(("initial_magmom", "initial_magnetic_moments"), "initial_magmoms"),
}


def looks_like_xyz(text: str) -> bool:
    """Whether it starts with a bare count (DFTB's has a letter too), a line and an atom."""
    lines = text.lstrip().split("\n", 3)
    return len(lines) > 2 and lines[0].strip().isdigit() and _looks_like_atom(lines[2])


def parse_xyz(text: str) -> Frame:
    """Read the last frame of an xyz file."""
    lines = text.split("\n")
    filled = [i for i, line in enumerate(lines) if line.strip()]
    if not filled:
        raise InputError("the file is empty")
    frames: list[tuple[int, list[int]]] = []
    position = 0
    while position < len(filled) and (match := _COUNT.fullmatch(lines[filled[position]])):
        start, count = filled[position], int(match[1])
        position += 2 if filled[position + 1 : position + 2] == [start + 1] else 1
        rows = filled[position : position + count]
        position += count
        _check_count(lines, start, count, rows, filled[position : position + 1])
        frames.append((start, rows))
        note_frames(len(frames))
    if not frames:
        raise InputError(
            f"line {filled[0] + 1}: an xyz file starts with the number of atoms and a comment "
            f"line, not with {quote(lines[filled[0]])}"
        )

    warnings, rest = list(note_frames(len(frames))), filled[position:]
    is_qm9 = len(rest) == 3 and lines[rest[2]].startswith("InChI=")  # after frequencies and SMILES
    if rest and not is_qm9:
        for i in rest:
            if _looks_like_atom(lines[i]):
                raise InputError(
                    f"line {i + 1} looks like an atom, but belongs to no frame: line "
                    f"{rest[0] + 1} ({quote(lines[rest[0]])}) is not a number of atoms"
                )
        warnings.append(f"the text from line {rest[0] + 1} on is ignored")
    start, rows = frames[-1]
    return _parse_frame(lines, lines[start + 1] if rows else "", rows).warn(*warnings)


def _check_count(
    lines: list[str], start: int, count: int, rows: list[int], following: list[int]
) -> None:
    announced = f"line {start + 1} announces {count} atoms"
    found = next((k for k, i in enumerate(rows) if _COUNT.fullmatch(lines[i])), len(rows))
    if found < count:
        lacks_comment = found == count - 1 and found and _looks_like_atom(lines[start + 1])
        cure = "add the comment line after it" if lacks_comment else "is the file cut off?"
        raise InputError(f"{announced}, but {found} follow; {cure}")
    if following and _looks_like_atom(lines[following[0]]):
        raise InputError(f"{announced}, but line {following[0] + 1} holds one more; mend the count")


def _split(line: str) -> list[str]:
    # A comma separates only if one follows the element; elsewhere it may be a decimal comma.
    return (line.replace(",", " ") if re.match(r"\s*\w+\s*,", line) else line).split()


def _looks_like_atom(line: str) -> bool:
    """Whether the line is an atom, or what is left of one."""
    words = _split(line)[bool(_SERIAL.match(line)) :]
    if len(words) < 3 or not (LABEL.fullmatch(words[0]) or words[0].isdigit()):
        return False
    return all(is_number(word.replace(",", ".")) for word in words[1:3])


def _parse_frame(lines: list[str], comment: str, rows: list[int]) -> Frame:
    quoted = {key.lower(): value for key, value in _QUOTED.findall(comment)}
    # What another key's string holds is no statement.
    comment = _QUOTED.sub(
        lambda m: m[0] if (m[1] or "").lower() in _KEYS else " ", whole := comment
    )
    atoms, declared = [lines[i] for i in rows], _find_columns(comment)
    columns, warnings = (declared, []) if declared else _guess_columns(atoms)
    species, x = columns.get("species", columns.get("z", [0]))[0], columns.get("pos", [1])[0]
    moment, charge, mask, mass = (columns.get(name, []) for name in _OPTIONAL_COLUMNS)
    needed = max(species, x + 2, *moment, *charge, *mask, *mass) + 1
    symbols, positions, moments, charges, fixed = [], [], [], [], []
    for i in rows:
        with located(f"line {i + 1}"):
            words = _split(lines[i])
            if len(words) < needed:
                raise InputError(
                    f"expected an element and three coordinates ({needed} columns), "
                    f"found {quote(lines[i])}"
                )
            symbol = parse_label(words[species])
            symbols.append(Isotope(symbol, parse_number(words[mass[0]])) if mass else symbol)
            positions.append([parse_number(word) for word in words[x : x + 3]])
            moments.append([parse_number(words[k]) for k in moment])
            charges += [parse_number(words[k]) for k in charge]
            fixed.append([not _parse_flag(words[k]) for k in mask])
    if _HINT.search(comment + " ") or _PAIR.search(quoted.get("", "")):
        warnings.append(
            f"the comment {quote(whole)} may state a charge or multiplicity, which is not used; "
            "give --charge and --spin, or write charge= and multiplicity= there"
        )
    unit = ANGSTROM_PER_BOHR if _BOHR.search(comment) else 1.0
    cell = try_cell("Lattice", lambda: _parse_cell(comment, unit))
    frame = Frame(
        tuple(symbols),
        stack_positions(positions) * unit,
        moments=np.array(moments) if moment else None,
        cell=cell,
        warnings=tuple(warnings),
        charge=sum_charges(charges),
        constraints=create_constraints(fixed),
        disorder=_find_disorder(symbols, atoms, comment, columns) if cell and any(cell.pbc) else "",
    )
    if text := quoted.get("ase_constraints"):
        with located("ase_constraints"), blaming_ase():
            given = Atoms(
                symbols, frame.positions, cell=cell and cell.vectors, pbc=cell and cell.pbc
            )
            more = restore_constraints(text[1:-1].replace('\\"', '"'), given)
        frame = replace(frame, constraints=(*frame.constraints, *more))
    frame = frame.state(dict(_PAIR.findall(comment)))
    if frame.charge is None and (column := columns.get("charge") or columns.get("charges")):
        frame = frame.warn(*_note_computed_charges(atoms, column[0]))
    return frame


def _note_computed_charges(atoms: list[str], column: int) -> list[str]:
    """Unlike initial charges these are some analysis's, which need not sum to the net charge."""
    words = [word for atom in atoms for word in _split(atom)[column : column + 1]]
    total = sum(parse_number(word) for word in words if is_number(word))
    note = f"its atoms' charges sum to {total:+.3g}, which is not used; give --charge"
    return [note] if abs(total) > 0.5 else []


def _guess_columns(atoms: list[str]) -> tuple[dict[str, Sequence[int]], list[str]]:
    """The columns, if a serial number or a nuclear charge shifts them; and any doubt of that."""
    if all(map(_SERIAL.match, atoms)):
        return {"species": [1], "pos": range(2, 5)}, []
    table = [_split(atom) for atom in atoms]
    if not all(len(words) > 4 and is_number(words[4]) for words in table):
        return {}, []
    second = {words[1] for words in table}
    if all(_is_nuclear_charge(words[1], words[0]) for words in table):  # as GAMESS writes
        doubt = "the second column is taken as the atomic number, not as x"
        return {"pos": range(2, 5)}, [doubt] if len(second) == 1 else []
    if second != {"0.0"} and all(map(_WHOLE.fullmatch, second)):  # flags or serial numbers?
        return {}, ["the second column has only whole numbers; if it is not x, remove it"]
    return {}, []


def _is_nuclear_charge(word: str, label: str) -> bool:
    try:
        return parse_number(word) == chemical_symbols.index(parse_label(label))
    except InputError:
        return False


def _parse_flag(word: str) -> bool:
    if word.upper() not in FLAGS:
        raise InputError(f"move_mask must be T or F, not {quote(word)}")
    return FLAGS[word.upper()]


def _find_columns(comment: str) -> dict[str, Sequence[int]]:
    """The columns of each property that an extended xyz comment declares."""
    match = _PROPERTIES.search(comment)
    columns: dict[str, Sequence[int]] = {}
    column = 0
    for name, digits in re.findall(r"(\w+):\w:(\d{1,4})", match[1].lower() if match else ""):
        name, width = _SYNONYMS.get(name, name), int(digits)
        if width and width in _OPTIONAL_COLUMNS.get(name, (width,)):
            columns.setdefault(name, range(column, column + width))
        column += width
    if columns and len(columns.get("pos", ())) != 3:
        raise InputError("its Properties have no pos:R:3, to tell where the coordinates are")
    return columns


def _parse_cell(comment: str, unit: float) -> Cell | None:
    """As in ASE, a lattice is periodic unless ``pbc`` says that it is not."""
    lattice, pbc = _LATTICE.search(comment), _PBC.search(comment)
    words = re.findall(r"[^\s,\[\]]+", lattice[1]) if lattice else []
    flags = parse_pbc(pbc[1]) if pbc and words else (True,) * 3
    if not any(flags) and not (len(words) == 9 and all(map(is_number, words))):
        return None
    if any(vectors := [parse_number(word) for word in words]) and len(words) != 9:
        raise InputError(f"expected three vectors (9 numbers), found {len(words)} numbers")
    return create_cell(np.reshape(vectors, (3, 3)) * unit, flags) if any(vectors) else None


def _find_disorder(
    symbols: list[str], atoms: list[str], comment: str, columns: dict[str, Sequence[int]]
) -> str:
    """ASE writes a CIF's occupancies into the comment, and a PDB file's into a column."""

    def take(name: str) -> list[str]:
        return ["".join(_split(atom)[columns[name][0] :][:1]) for atom in atoms]

    if "occupancy" in columns:
        shares = (parse_number(word) if is_number(word) else 1 for word in take("occupancy"))
        return find_atoms_disorder(symbols, shares)
    if not (record := _OCCUPANCY.search(comment)):
        return ""
    try:
        sites = json.loads(record[1].replace("\\", ""))
    except ValueError:
        return "the comment has occupancies that cannot be read"
    kinds = take("spacegroup_kinds") if "spacegroup_kinds" in columns else None
    return find_sites_disorder(sites, kinds)

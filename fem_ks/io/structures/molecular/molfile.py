"""MDL's molfile and SDF, V2000 and V3000.

RDKit reads V3000. In V2000 it drops the atoms' radical codes, and needs columns that editors shift.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, is_number, parse_integer, parse_number
from fem_ks.io.structures.base.checks import (
    check_atoms,
    is_flat,
    list_radii,
    note_missing_hydrogens,
)
from fem_ks.io.structures.base.frame import (
    Frame,
    align_radicals,
    has_line,
    note_records,
    parse_charge,
    stack_positions,
    sum_charges,
)
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.nuclei.isotopes import mark_isotope

_COUNTS = r"\d[\d \t]*V[23]000[ \t]*$"
_UNPAIRED = (0, 0, 1, 2)  # by the value of RAD: none, singlet, doublet, triplet
_DOUBLET = 4  # in V2000's atom lines; the other codes are 4 − charge
_ORDERS = {2: 2, 3: 3, 4: 1.5}  # by bond type
_BY_NAME = {"DOUBLE": 2, "TRIPLE": 3, "AROMATIC": 1.5}
_V3000_HEAD = "\n\n\n  0  0  0     0  0            999 V3000\n"
_VALENCES = {"C": 4, "Si": 4, "N": 3, "P": 3, "O": 2, "S": 2}
# By bond order, a bond's usual length over the covalent radii; and how far real ones stray from it.
_SHRINKAGE, _NATURAL = {1: 1.0, 1.5: 0.92, 2: 0.88, 3: 0.79}, (0.8, 1.2)


@dataclass
class _Table:
    """A connection table. Atoms count from 0."""

    symbols: list[str] = field(default_factory=list)
    positions: list[list[float]] = field(default_factory=list)
    bonds: list[tuple[int, int, float]] = field(default_factory=list)
    charges: dict[int, int] = field(default_factory=dict)
    unpaired: dict[int, int] = field(default_factory=dict)
    is_whole: bool = False

    def add_atom(self, label: str, position: list[str]) -> int:
        self.positions.append([parse_number(word) for word in position])
        self.symbols.append(parse_label(label))
        return len(self.symbols) - 1

    def find_atom(self, number: str) -> int:
        return parse_integer(number, 1, len(self.symbols)) - 1


def looks_like_molfile(text: str) -> bool:
    """Whether one of the first lines has the counts and the version."""
    return has_line(_COUNTS, "\n".join(text.split("\n", 8)[:8]))


def parse_molfile(text: str) -> Frame:
    """Read the first molecule, with its charge and radicals. A drawing is refused."""
    records = re.split(r"^[ \t]*\$\$\$\$.*", text, flags=re.MULTILINE)
    rows = records[0].split("\n")
    # The header has three lines, unless blank ones were trimmed or added.
    start = next((i for i, row in enumerate(rows) if has_line(_COUNTS, row)), 3)
    body = "\n".join(rows[start:])
    parse = _parse_v3000 if "V3000" in body.partition("\n")[0].upper() else _parse_v2000
    table = parse(body, start + 1)
    count = sum(bool(record.strip()) for record in records)
    charge = sum_charges(table.charges.values())
    frame = Frame(tuple(table.symbols), stack_positions(table.positions), charge=charge)
    check_atoms(frame)
    frame = align_radicals(frame.warn(*note_records(count)), table.unpaired.values())
    if not table.is_whole:
        frame = frame.warn("there is no line 'M  END'; if the file is cut off, charges may be lost")
    marked = re.search(r"(?:\d{10}|\s)([23]D)(?![A-Za-z])", "\n".join(rows[:start][-2:]))
    frame = _check_dimension(frame, table, marked[1] if marked else "")
    return note_missing_hydrogens(frame, _find_open_valences(table))


def _parse_v2000(body: str, first_line: int) -> _Table:
    lines, table = Lines(_part_numbers(body), first_line), _Table()
    isotopes: dict[int, float] = {}
    with lines.take("the numbers of atoms and bonds", 2) as words:
        atoms, bonds = parse_integer(words[0]), parse_integer(words[1])
    for i in range(atoms):
        with lines.take(f"atom {i + 1} of {atoms}", 4) as words:
            table.add_atom(words[3], words[:3])
            if len(words) > 4 and is_number(words[4]) and (more := parse_number(words[4])):
                isotopes[i] = round(atomic_masses[atomic_numbers[table.symbols[i]]]) + more
            code = parse_integer(words[5], 0, 7) if len(words) > 5 else 0
            table.charges[i], table.unpaired[i] = 4 - code if code else 0, int(code == _DOUBLET)
    for i in range(bonds):
        with lines.take(f"bond {i + 1} of {bonds}", 3) as words:
            order = _ORDERS.get(parse_integer(words[2]), 1)
            table.bonds.append((table.find_atom(words[0]), table.find_atom(words[1]), order))
    properties: dict[str, dict[int, int]] = {}
    parsers: dict[str, Callable[[str], int]]
    parsers = {"M CHG": parse_charge, "M RAD": _parse_radical, "M ISO": parse_integer}
    while lines and not table.is_whole:
        with lines.take("a property", 0) as words:
            key = " ".join(words[:2]).upper()
            table.is_whole = key == "M END"
            if parse := parsers.get(key):
                if len(words) < 5 or len(words) != 3 + 2 * parse_integer(words[2]):
                    raise InputError("expected a count, and as many pairs of an atom and a value")
                pairs = zip(map(table.find_atom, words[3::2]), map(parse, words[4::2]), strict=True)
                properties.setdefault(key, {}).update(pairs)
            elif len(words) > 3 and all(map(is_number, words[:3])) and words[3].isalpha():
                raise InputError(f"looks like an atom, but only {atoms} are announced")
    for i, nucleons in (properties.pop("M ISO", None) or isotopes).items():
        table.symbols[i] = mark_isotope(table.symbols[i], nucleons)
    if properties:  # Either kind of line supersedes all codes in the atoms' lines.
        table.charges, table.unpaired = properties.get("M CHG", {}), properties.get("M RAD", {})
    return table


def _part_numbers(body: str) -> str:
    """Part a line's first two numbers: they have three columns each, and from 100 on they touch."""
    return re.sub(r"^(  \d| \d\d|\d{3})(\d{3})(?=\s)", r"\1 \2", body, flags=re.MULTILINE)


def _parse_v3000(body: str, _: int) -> _Table:
    from rdkit import Chem, rdBase

    lines = re.findall(r"(?im)^[ \t]*+M[ \t]++V30[ \t](.*)", body)
    text = "".join(f"M  V30 {line.rstrip()}\n" for line in lines).replace("-\nM  V30 ", "")
    table = r"(?s)(?>.*?COUNTS +(\S+))(?>.*?BEGIN ATOM\n)(?>(.*?)M  V30 END ATOM).*?END CTAB"
    if not (block := re.match(table, text)):
        raise InputError("there is no table of atoms up to 'M  V30 END CTAB'; is the file cut off?")
    if (count := parse_integer(block[1])) != block[2].count("\n"):
        raise InputError(f"{count} atoms are announced, but {block[2].count('\n')} are listed")
    text = re.sub(r"\bRAD=1\b", "", text[: block.end()])  # a singlet, which RDKit counts as two
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(
            f"{_V3000_HEAD}{text}\nM  END\n", sanitize=False, removeHs=False
        )
    if molecule is None or not count:
        raise InputError("RDKit cannot read its atoms and bonds; check their elements and numbers")
    atoms = [*molecule.GetAtoms()]
    return _Table(
        [mark_isotope(parse_label(atom.GetSymbol()), atom.GetIsotope()) for atom in atoms],
        molecule.GetConformer().GetPositions().tolist(),
        [
            (b.GetBeginAtomIdx(), b.GetEndAtomIdx(), _BY_NAME.get(str(b.GetBondType()), 1))
            for b in molecule.GetBonds()
        ],
        {i: atom.GetFormalCharge() for i, atom in enumerate(atoms)},
        {i: atom.GetNumRadicalElectrons() for i, atom in enumerate(atoms)},
        is_whole=True,
    )


def _parse_radical(word: str) -> int:
    return _UNPAIRED[parse_integer(word, 0, len(_UNPAIRED) - 1)]


def _check_dimension(frame: Frame, table: _Table, marked: str) -> Frame:
    """Refuse a drawing. The mark is not enough: Open Babel calls anything with z = 0 2D."""
    if len(frame.symbols) == 1 or not is_flat(frame.positions):
        return frame
    is_drawn = _is_unnatural(frame, table) or (marked == "2D" and not table.bonds)
    if (is_drawn and marked != "3D") or not frame.positions.any():
        raise InputError(
            "holds a 2D drawing, not a geometry; get the molecule's 3D conformer, or give its "
            "SMILES string, as in smiles:CCO"
        )
    if is_drawn or marked == "2D":
        sign = "has unnatural bonds" if is_drawn else "is marked as 2D"
        return frame.warn(f"it is flat and {sign}; check that it is a geometry, not a 2D drawing")
    return frame


def _is_unnatural(frame: Frame, table: _Table) -> bool:
    """Whether a flat molecule has a carbon with four bonds, or a bond of a strange length."""
    if not table.bonds:
        return False
    first, second, orders = map(np.array, zip(*table.bonds, strict=True))
    radii = list_radii(frame)
    usual = (radii[first] + radii[second]) * [_SHRINKAGE[order] for order in orders]
    ratios = np.linalg.norm(frame.positions[first] - frame.positions[second], axis=1) / usual
    neighbours = np.bincount([*first, *second], minlength=len(radii))
    is_crowded = (neighbours[np.array(frame.symbols) == "C"] > 3).any()
    is_skeleton = "H" not in frame.symbols and bool(_find_open_valences(table))
    return bool(
        is_crowded or is_skeleton or ratios.min() < _NATURAL[0] or ratios.max() > _NATURAL[1]
    )


def _find_open_valences(table: _Table) -> list[int]:
    """The atoms whose bonds imply hydrogens that are not listed."""
    used = np.zeros(len(table.symbols))
    for i, j, order in table.bonds:
        used[[i, j]] += order
    hydrogens = np.array(table.symbols) == "H"
    if not used[hydrogens].all() or (len(used) > 1 and not table.bonds):
        return []  # The list of bonds is incomplete, and says nothing.
    short = []
    for i, symbol in enumerate(table.symbols):
        charge, valence = table.charges.get(i, 0), _VALENCES.get(symbol)
        if valence:
            valence += -abs(charge) if valence == 4 else charge
            if used[i] + table.unpaired.get(i, 0) <= valence - 1:
                short.append(i)
    return short

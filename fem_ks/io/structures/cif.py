"""The crystallographic information file. ASE reads its tags, and the cell is filled here.

ASE's own filling ignores the space group's setting and origin, reads FE1 as fluorine, and keeps
only one of the atoms that share a site.
"""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote
from fem_ks.io.structures.ase_atoms import blaming_ase, read_with_ase
from fem_ks.io.structures.cell import Cell, check_cell, create_vectors
from fem_ks.io.structures.frame import Frame, find_disorder, has_line, note_left_out
from fem_ks.io.structures.labels import list_readings, parse_label
from fem_ks.io.structures.space_groups import (
    Operations,
    fill_cell,
    look_up_group,
    parse_operations,
)

Block = Mapping[str, Any]

_CELL_TAGS = (
    *(f"_cell_length_{axis}" for axis in "abc"),
    *(f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")),
)
_UNKNOWN = ("?", ".", "")
# A row that ASE drops matters if it may be a site or an operation.
_DROPPED = re.compile(r"Wrong number .*?(\[.*(?:\d\.\d|[xyz],).*)", re.IGNORECASE)
_FORMULA_SPREAD = 0.02  # of an element's amount; formulas are rounded


def looks_like_cif(text: str) -> bool:
    """Whether it has a data block with a cell."""
    return has_line("data_", text) and has_line("_cell_length_a", text)


def parse_cif(text: str, path: Path) -> Frame:
    """Read the last block that has atoms, and apply its symmetry."""
    blocks, dropped = _list_blocks(text)
    if not blocks:
        raise InputError("no data block has _atom_site_fract_x or _atom_site_Cartn_x")
    name, block = blocks[-1]
    lengths = [_find_text(block, tag) for tag in _CELL_TAGS[:3]]
    is_bare = "_atom_site_fract_x" not in block and not all(tag in block for tag in _CELL_TAGS)
    if is_bare or all(is_number(each) and parse_number(each) in (0, 1) for each in lengths):
        return read_with_ase(path)  # a molecule
    for row in dropped:
        raise InputError(f"a row of a loop has too many values, or follows one with too few: {row}")
    if any(re.match("_space_group_(symop_)?(magn|ssg)|_cell_wave_vector", tag) for tag in block):
        raise InputError("magnetic and modulated space groups are not supported; use extended xyz")
    frame = _create_frame(block)
    if len(blocks) > 1:
        frame = frame.warn(f"holds {len(blocks)} structures; the last one, {quote(name)}, is used")
    if any(tag.startswith("_atom_site_moment") for tag in block):
        frame = frame.warn("its magnetic moments are not used")
    return frame


def _list_blocks(text: str) -> tuple[list[tuple[str, Block]], list[str]]:
    """The named blocks that have atoms, and the rows that ASE dropped."""
    from ase.io.cif import parse_block

    # ASE ends a loop at a line of spaces, and takes a comment as part of the value before it.
    lines = [line for line in map(str.strip, text.split("\n")) if line and line[0] != "#"]
    lines = [re.sub(r"^(_\S++\s++[^\s'\"]++)\s++#.*", r"\1", line) for line in reversed(lines)]
    blocks: list[tuple[str, Block]] = []
    with blaming_ase(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        while lines:
            if (line := lines.pop()).lower().startswith("data_"):
                block = parse_block(lines, line)
                if "_atom_site_fract_x" in block or "_atom_site_cartn_x" in block:
                    blocks.append((block.name, {k.replace(".", "_"): block[k] for k in block}))
    return blocks, [match[1] for w in caught if (match := _DROPPED.match(str(w.message)))]


def _find_column(block: Block, *tags: str) -> list[str]:
    """The values of the first of these tags that has any; a loop of one row needs no loop_."""
    for values in (block[tag] for tag in tags if tag in block):
        words = [str(each).strip() for each in (values if isinstance(values, list) else [values])]
        if any(word not in _UNKNOWN for word in words):
            return words
    return []


def _find_text(block: Block, *tags: str) -> str:
    """Without the marks that ASE makes of the underscores in a name such as P2_1/c."""
    return re.sub("</?su[bp]>", "", " ".join(_find_column(block, *tags)))


def _parse_values(block: Block, tag: str, count: int) -> list[float]:
    """Numbers, without their uncertainties in parentheses."""
    with located(tag):
        if len(words := _find_column(block, tag)) != count:
            raise InputError(f"expected {count} value(s), found {len(words)}")
        return [parse_number(word.partition("(")[0]) for word in words]


def _create_frame(block: Block) -> Frame:
    cell = Cell(create_vectors([_parse_values(block, tag, 1)[0] for tag in _CELL_TAGS]))
    check_cell(cell, np.zeros((1, 3)))  # Filling it needs a sound one.
    formula = _parse_formula(_find_text(block, "_chemical_formula_sum"))
    labels = _find_column(block, "_atom_site_label", "_atom_site_type_symbol")
    if not labels:
        raise InputError("the sites have neither _atom_site_label nor _atom_site_type_symbol")
    kind = "fract" if "_atom_site_fract_x" in block else "cartn"
    points = np.transpose(
        [_parse_values(block, f"_atom_site_{kind}_{x}", len(labels)) for x in "xyz"]
    )
    if kind == "cartn":
        points = points @ np.linalg.inv(cell.vectors)
    columns = [
        _find_column(block, f"_atom_site_{tag}") or ["?"] * len(labels)
        for tag in ("type_symbol", "occupancy", "calc_flag")
    ]
    if any(len(column) != len(labels) for column in columns):
        raise InputError("the _atom_site_ tags are not all in one loop")
    elements, shares, real = [], [], []
    for i, (label, symbol, share, flag) in enumerate(zip(labels, *columns, strict=True)):
        if flag.lower() != "dum":
            with located(f"site {quote(label)}"):
                elements.append(_parse_element(label, symbol, formula))
                if share not in _UNKNOWN:
                    shares.append((f"site {quote(label)}", parse_number(share.partition("(")[0])))
            real.append(i)
    settings, notes = _find_settings(block, cell.vectors)
    fillings = [fill_cell(elements, points[real], each, cell.vectors) for each in settings]
    symbols, fractions, repeated = _choose_origin(block, formula, fillings)
    notes += note_left_out(len(labels) - len(real), "dummy site(s)")
    notes += note_left_out(repeated, "site(s) that repeat others by symmetry")
    if not _fits(symbols, formula):
        found = " ".join(f"{symbol}{count}" for symbol, count in sorted(Counter(symbols).items()))
        stated = quote(_find_text(block, "_chemical_formula_sum"))
        notes += (f"the cell holds {found}, but the formula is {stated}; are atoms missing?",)
    positions = fractions @ cell.vectors
    return Frame(symbols, positions, cell=cell, warnings=notes, disorder=find_disorder(shares))


def _parse_formula(text: str) -> dict[str, float]:
    formula: dict[str, float] = {}
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", text):
        symbol = "H" if symbol == "D" else symbol
        formula[symbol] = formula.get(symbol, 0) + float(count or 1)
    return {symbol: count for symbol, count in formula.items() if count}


def _parse_element(label: str, symbol: str, formula: dict[str, float]) -> str:
    """From a type such as Fe3+, or else from a label such as FE1 or Ow."""
    if symbol not in _UNKNOWN:
        return parse_label(re.sub(r"[\d.+-]*$", "", symbol[:20]) or symbol)
    if label.lower().startswith("wat"):  # as mineralogists mark water's oxygen
        return "O"
    readings = list_readings(label)
    fitting = [each for each in readings if each in formula] or readings
    if len(fitting) > 1:
        raise InputError(f"it may be {' or '.join(fitting)}; add a column _atom_site_type_symbol")
    return fitting[0]


def _find_settings(block: Block, vectors: Array) -> tuple[list[Operations], tuple[str, ...]]:
    """The operations, for each origin that the file may mean; and any doubt of them."""
    if listed := _find_column(
        block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
    ):
        return [parse_operations(listed, vectors)], ()
    return look_up_group(
        vectors,
        hall=_find_text(block, "_space_group_name_hall", "_symmetry_space_group_name_hall"),
        name=_find_text(block, "_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m"),
        number=_find_text(block, "_space_group_it_number", "_symmetry_int_tables_number"),
        origin=_find_text(
            block, "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting"
        ),
    )


def _choose_origin(
    block: Block, formula: dict[str, float], fillings: list[tuple[tuple[str, ...], Array, int]]
) -> tuple[tuple[str, ...], Array, int]:
    """Where the group has two origins, only the number of atoms in the cell can tell."""
    if len(fillings) > 1:
        units = _find_text(block, "_cell_formula_units_z")
        count = sum(formula.values()) * parse_number(units) if is_number(units) else None
        fillings = [
            each
            for each in fillings
            if formula and _fits(each[0], formula) and count in (None, len(each[0]))
        ]
    if len(fillings) != 1:
        raise InputError(
            "the space group has two choices of origin, and no operations are listed; add :1 or :2 "
            "to its name"
        )
    return fillings[0]


def _fits(symbols: tuple[str, ...], formula: dict[str, float]) -> bool:
    """Whether the elements are in the formula's proportions, if there is one."""
    counts = Counter(symbols)
    if set(counts) != set(formula) or not formula:
        return not formula
    units = [counts[symbol] / amount for symbol, amount in formula.items()]
    return max(units) <= min(units) * (1 + _FORMULA_SPREAD)

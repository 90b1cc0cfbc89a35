"""The crystallographic information file, magnetic ones too."""

import re
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
from ase.data import chemical_symbols

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote
from fem_ks.io.structures.base.cell import Cell, check_cell, create_vectors
from fem_ks.io.structures.base.checks import check_atoms
from fem_ks.io.structures.base.frame import Frame, find_disorder, has_line, note_left_out
from fem_ks.io.structures.base.labels import list_readings, parse_label
from fem_ks.io.structures.periodic.cif_blocks import UNKNOWN, Block, list_blocks
from fem_ks.io.structures.periodic.space_groups import Group, fill_cell, list_groups

_CELL_TAGS = (
    *(f"_cell_length_{axis}" for axis in "abc"),
    *(f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")),
)
_FORMULA_SPREAD = 0.02  # of an element's amount; formulas are rounded
_GROUP = re.compile(r"NH|OH|CN|NO|(CO3|PO4)(?!\+)")  # which would read as nihonium, and so on


def looks_like_cif(text: str) -> bool:
    """Whether it has a data block with a cell."""
    return has_line("data_", text) and has_line("_cell[._]length_a", text)


def parse_cif(text: str) -> Frame:
    """Read the last block that has atoms, and apply its symmetry."""
    coordinates = "_atom_site_fract_x", "_atom_site_cartn_x"
    blocks = [each for each in list_blocks(text) if each.find_column(*coordinates)]
    if not blocks:
        raise InputError("no data block has _atom_site_fract_x or _atom_site_Cartn_x")
    block = blocks[-1]
    if "_atom_site_label_atom_id" in block.tags:
        raise InputError("mmCIF is not supported; save the molecule as PDB")
    if any(re.match("_space_group_(symop_)?ssg|_cell_wave_vector", tag) for tag in block.tags):
        raise InputError("modulated structures are not supported; give a supercell")
    frame = _create_frame(block)
    if len(blocks) > 1:
        note = f"holds {len(blocks)} structures; the last one, {quote(block.name)}, is used"
        frame = frame.warn(note)
    return frame


def _create_frame(block: Block) -> Frame:
    stated = block.find_text("_chemical_formula_sum")
    formula = _parse_formula(stated)
    labels = block.find_column("_atom_site_label", "_atom_site_type_symbol")
    if not labels:
        raise InputError("the sites have neither _atom_site_label nor _atom_site_type_symbol")
    columns = [
        block.find_column(f"_atom_site_{tag}") or ["?"] * len(labels)
        for tag in ("type_symbol", "occupancy", "calc_flag")
    ]
    if any(len(column) != len(labels) for column in columns):
        raise InputError("the _atom_site_ tags are not all in one loop")
    elements, shares, real, notes = [], [], [], tuple[str, ...]()
    for i, (label, symbol, share, flag) in enumerate(zip(labels, *columns, strict=True)):
        if flag.lower() != "dum":
            with located(f"site {quote(label)}"):
                elements.append(_parse_element(label, symbol, formula))
                if share not in UNKNOWN:
                    shares.append((f"site {quote(label)}", parse_number(share.partition("(")[0])))
            real.append(i)
            if symbol in UNKNOWN and label[:2] in chemical_symbols and label[:2] != elements[-1]:
                notes = (f"by its formula, a label such as {quote(label)} is {elements[-1]}",)
    notes += note_left_out(len(labels) - len(real), "dummy site(s)")
    if {*block.find_column("_atom_site_attached_hydrogens")} - {"0", *UNKNOWN}:
        notes += ("its attached hydrogens have no positions, and none are added",)
    kind = "fract" if block.find_column("_atom_site_fract_x") else "cartn"
    points = _find_vectors(block, f"_atom_site_{kind}", len(labels))[real]
    frame = Frame(tuple(elements), points, warnings=notes, disorder=find_disorder(shares))
    check_atoms(frame)
    if kind == "cartn" and not block.find_column(*_CELL_TAGS):
        return frame
    is_given = [bool(block.find_text(tag)) or "length" in tag for tag in _CELL_TAGS]
    parameters = [
        block.find_numbers(tag)[0] if x else 90 for tag, x in zip(_CELL_TAGS, is_given, strict=True)
    ]
    if {*parameters[:3]} <= {0, 1}:  # which marks a molecule
        return frame
    vectors = create_vectors(parameters)
    check_cell(Cell(vectors))  # Filling it needs a sound one.
    fractions = points if kind == "fract" else _to_fractions(block, points, vectors)
    moments = _find_moments(block, labels, vectors)[real]
    sites = replace(frame, positions=fractions @ vectors, moments=moments, cell=Cell(vectors))
    frame = _fill(sites, block, formula, list_groups(block, vectors))
    if not _fits(frame.symbols, formula):
        found = " ".join(f"{s}{count}" for s, count in sorted(Counter(frame.symbols).items()))
        note = f"the cell holds {found}, but the formula is {quote(stated)}; are atoms missing?"
        frame = frame.warn(note)
    return frame


def _find_vectors(block: Block, stem: str, count: int) -> Array:
    return np.transpose([block.find_numbers(f"{stem}_{axis}", count) for axis in "xyz"])


def _to_fractions(block: Block, points: Array, vectors: Array) -> Array:
    """From Cartesian coordinates, along the axes that the file states."""
    for kind in ("cartn", "fract"):
        if block.find_text((stem := f"_atom_sites_{kind}_tran") + "_matrix_11"):
            tags = (f"{stem}_matrix_{i}{j}" for i, j in product("123", repeat=2))
            matrix = np.reshape([*map(block.find_numbers, tags)], (3, 3))
            shift = np.zeros(3)
            if block.find_text(f"{stem}_vector_1"):
                shift = np.ravel([block.find_numbers(f"{stem}_vector_{i}") for i in "123"])
            to_fractions = matrix if kind == "fract" else np.linalg.pinv(matrix)
            turn = to_fractions.T @ vectors
            if not np.allclose(turn @ turn.T, np.eye(3), atol=0.01):
                raise InputError(f"{stem}_matrix does not fit the cell's lengths and angles")
            if kind == "fract":
                return points @ matrix.T + shift
            return (points - shift) @ to_fractions.T
    axes = block.find_text("_atom_sites_cartn_transform_axes")
    if axes and not re.match(r"a\b[^*;,]*x", axes.lower()):
        raise InputError(f"its Cartesian axes, {quote(axes)}, need _atom_sites_Cartn_tran_matrix")
    return points @ np.linalg.inv(vectors)


def _find_moments(block: Block, labels: list[str], vectors: Array) -> Array:
    """Each site's, as a Cartesian vector."""
    named, moments = block.find_column("_atom_site_moment_label"), np.zeros((len(labels), 3))
    for label in set(named) - set(labels):
        raise InputError(f"the site {quote(label)} has a magnetic moment, but is not listed")
    for i, symbol in enumerate(block.find_column("_atom_site_type_symbol")):
        if ",spin=" in symbol:  # as pymatgen writes
            moments[i, 2] = parse_number(symbol.partition(",spin=")[2])
    if "_atom_site_moment_cartn_x" in block.tags:
        given = _find_vectors(block, "_atom_site_moment_cartn", len(named))
    elif named:
        if "_atom_site_moment_crystalaxis_x" not in block.tags:
            raise InputError("its magnetic moments must be along the crystal's or Cartesian axes")
        given = _find_vectors(block, "_atom_site_moment_crystalaxis", len(named))
        given = given / np.linalg.norm(vectors, axis=1) @ vectors
    for i, label in enumerate(named):
        moments[np.array(labels) == label] = given[i]
    return moments


def _parse_formula(text: str) -> dict[str, float]:
    formula: dict[str, float] = {}
    if "(" in text:  # which the dictionary does not allow here
        return formula
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", text[:1000]):
        symbol = "H" if symbol == "D" else symbol
        formula[symbol] = formula.get(symbol, 0) + float(count or 1)
    return {symbol: count for symbol, count in formula.items() if count}


def _parse_element(label: str, symbol: str, formula: dict[str, float]) -> str:
    """From a type such as Fe3+, or else from a label such as FE1 or Ow."""
    if _GROUP.match(symbol) or (symbol in UNKNOWN and label.startswith("NH4")):
        name = label if symbol in UNKNOWN else symbol
        raise InputError(f"{quote(name)} is a group, and not an atom; list each of its atoms")
    if symbol not in UNKNOWN:
        return parse_label(re.sub(r"[\d.+-]*$", "", symbol[:20].partition(",")[0]) or symbol)
    if label.lower().startswith("wat"):  # as mineralogists mark water's oxygen
        return "O"
    readings = list_readings(label)
    # Os may be a sulfate's oxygen, and Ho a hydroxyl's hydrogen.
    light = [each for each in "HCNO" if each == label[0] and each in formula]
    fitting = [each for each in readings if each in formula] or light or readings
    if len(fitting) > 1:
        raise InputError(f"it may be {' or '.join(fitting)}; add a column _atom_site_type_symbol")
    return fitting[0]


def _fill(sites: Frame, block: Block, formula: dict[str, float], groups: list[Group]) -> Frame:
    """Where the file leaves the operations in doubt, only the atoms in the cell can tell."""
    fillings = [fill_cell(sites, each) for each in groups]
    units = block.find_text("_cell_formula_units_z")
    count = sum(formula.values()) * parse_number(units) if is_number(units) else None
    fitting = [
        each
        for each in fillings
        if formula and _fits(each.symbols, formula) and count in (None, len(each.symbols))
    ]
    if len(fitting) == 1 or len(fillings) == 1:
        return (fitting or fillings)[0]
    named = fillings[groups[0].is_listed :]
    if groups[0].is_listed and len(fillings[0].symbols) in [len(each.symbols) for each in named]:
        return fillings[0]
    if len(named) > 1:
        raise InputError(
            "the space group has two choices of origin, and its operations are not all listed; add "
            ":1 or :2 to its name"
        )
    return named[0]


def _fits(symbols: tuple[str, ...], formula: dict[str, float]) -> bool:
    """Whether the elements are in the formula's proportions, if there is one."""
    counts = Counter(symbols)
    if set(counts) != set(formula) or not formula:
        return not formula
    units = [counts[symbol] / amount for symbol, amount in formula.items()]
    return max(units) <= min(units) * (1 + _FORMULA_SPREAD)

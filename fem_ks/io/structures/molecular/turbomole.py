"""Turbomole's coord file, with the groups that xtb adds to it."""

import re
from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, parse_integer, parse_number, quote
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.structures.base.cell import Cell, create_vectors, try_cell
from fem_ks.io.structures.base.constraints import create_constraints
from fem_ks.io.structures.base.frame import Frame, has_line, stack_positions
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.io.structures.base.physics import note_physics_in

_GROUP = re.compile(r"^[ \t]*\$(\w+)(.*)", re.MULTILINE)


def looks_like_turbomole(text: str) -> bool:
    """Whether it has a group of coordinates."""
    return has_line(r"\$coord\b", text)


def parse_turbomole(text: str) -> Frame:
    """Read the atoms, with the charge and the unpaired electrons of ``$eht``."""
    text = re.sub("#.*", "", text.lower())
    before, *parts = _GROUP.split(text)
    groups, line, frame = {}, before.count("\n") + 1, None
    for name, options, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if name == "coord" and frame is None:
            frame = _parse_atoms(Lines(body, line), _find_unit(options))
        groups[name], line = options + body, line + body.count("\n")
    if frame is None:
        raise InputError("there is no line $coord")
    if len(groups) == 1:
        frame = frame.warn("there is no line $end; is the file cut off?")
    stated = dict(re.findall(r"\b(charge|unpaired)\s*=\s*(\S+)", groups.get("eht", "")))
    for name, key in (("chrg", "charge"), ("spin", "unpaired")):
        if words := groups.get(name, "").split():
            stated[key] = words[0]
    frame = note_physics_in(frame, text)
    return replace(frame.state(stated), cell=try_cell("$periodic", lambda: _parse_cell(groups)))


def _parse_cell(groups: dict[str, str]) -> Cell | None:
    """A wire lies along x, and a slab in the xy plane."""
    if not (rank := parse_integer(groups.get("periodic", "0"), 0, 3)):
        return None
    if ("lattice" in groups) == ("cell" in groups):
        raise InputError(
            "expected either $lattice or $cell; if they are in control, copy them here"
        )
    options, _, body = groups.get("lattice", groups.get("cell", "")).partition("\n")
    if not re.fullmatch(r"|bohrs?|ang\w*", options.strip()):
        raise InputError(f"the cell must be in bohr, or marked angs, not {quote(options)}")
    numbers = [parse_number(word) for word in body.split()]
    vectors: Array = np.zeros((3, 3))
    if "lattice" in groups and len(numbers) in (rank**2, 3 * rank):
        vectors[:rank, : len(numbers) // rank] = np.reshape(numbers, (rank, -1))
    elif "cell" in groups and len(numbers) == rank * (rank + 1) // 2:
        lengths, angles = numbers[:rank], numbers[rank:]
        vectors = create_vectors([*lengths, *[0] * (3 - rank), *[90] * (3 - len(angles)), *angles])
    else:
        raise InputError(f"{len(numbers)} numbers make no cell with {rank} periodic axes")
    return Cell(
        vectors * _find_unit(options), tuple(axis < rank for axis in range(3)), states_pbc=True
    )


def _find_unit(options: str) -> float:
    """In Å."""
    unit = re.sub(r"natoms\s*=\s*\d+", "", options).strip()
    if unit.startswith("file"):
        raise InputError(f"$coord points to another file ({quote(unit)}); give that one")
    if not re.fullmatch(r"|bohrs?|ang\w*", unit):
        raise InputError(f"$coord {quote(unit)}: coordinates must be in bohr, or marked angs")
    return 1.0 if unit.startswith("ang") else ANGSTROM_PER_BOHR


def _parse_atoms(lines: Lines, unit: float) -> Frame:
    symbols, rows, fixed = [], [], []
    while lines:
        with lines.take("x, y, z and an element", 4) as words:
            rows.append([parse_number(word) for word in words[:3]])
            symbols.append(parse_label(words[3]))
            axes = (words[5:6] or ["xyz"])[0] if words[4:5] == ["f"] else ""
            fixed.append([axis in axes for axis in "xyz"])
    positions = stack_positions(rows) * unit
    return Frame(tuple(symbols), positions, constraints=create_constraints(fixed))

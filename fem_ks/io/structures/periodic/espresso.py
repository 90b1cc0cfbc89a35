"""The input of Quantum ESPRESSO's pw.x.

ASE's reader of inputs takes only ibrav = 0, drops the charge, gives Fe1 and Fe2 the same moment and
mistakes a polarisation for a moment, so this one stands in for it.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols, ground_state_magnetic_moments

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, is_number, located, parse_integer, parse_number, quote
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.structures.base.cell import Cell
from fem_ks.io.structures.base.constraints import create_constraints
from fem_ks.io.structures.base.frame import MAX_ATOMS, Frame, has_line, stack_positions
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.io.structures.base.physics import note_physics_in
from fem_ks.io.structures.periodic.bravais import create_bravais_vectors

_STRING = r"""'[^'\n]*+'|"[^"\n]*+\""""
_COMMENT = re.compile(rf"({_STRING})|[!#].*")
_SYSTEM = re.compile(rf"^[ \t]*+&system\b((?:{_STRING}|[^/&])*+)(?:/|&end)", re.I | re.M)
_KEY = re.compile(r"\b([a-z]\w*+)\s*+(?:\(([\d\s,:]*+)\)\s*+)?=")
_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_UNITS = {"angstrom": 1.0, "bohr": ANGSTROM_PER_BOHR}
_CORES = (0, 2, 10, 18, 28, 36, 46, 54, 68, 78, 86, 100)  # closed shells, with full d and f ones
_LEAST_BEYOND = {28: 3, 46: 3, 68: 3, 78: 3, 100: 3}  # Below this, the full shell is still valence.


class _Namelist(dict[str, str]):
    """Values by their keys, such as ``celldm(1)``, all in lower case."""

    def number(self, key: str, default: float = 0.0) -> float:
        with located(key):
            return parse_number(self[key]) if key in self else default

    def integer(self, key: str, lowest: int, highest: int) -> int:
        if key not in self:
            raise InputError(f"&SYSTEM lacks {key}")
        with located(key):
            return parse_integer(self[key], lowest, highest)

    def is_true(self, key: str) -> bool:
        return self.get(key, "").lstrip(".").startswith("t")


def looks_like_espresso(text: str) -> bool:
    """Whether it has pw.x's namelist; CPMD's of the same name has neither of these."""
    return has_line(r"&system\b", text) and bool(re.search("(?i)ibrav|space_group", text))


def parse_espresso(text: str) -> Frame:
    """Read the cell, the atoms, the charge and the spin; the calculation's settings are left."""
    text = _COMMENT.sub(lambda match: match[1] or "", text)
    system = _parse_system(text)
    unit, lines = _find_card(text, "ATOMIC_POSITIONS")
    if system.number("space_group") or unit == "crystal_sg":
        raise InputError(
            "space_group and crystal_sg are not supported; list all atoms, or give pw.x's output"
        )
    vectors, alat = _parse_cell(text, system)
    units = {name: size * np.eye(3) for name, size in (_UNITS | {"alat": alat, "": alat}).items()}
    if (axes := (units | {"crystal": vectors}).get(unit)) is None:
        raise InputError(f"ATOMIC_POSITIONS has the unknown unit {quote(unit)}")
    species, count = _parse_species(text, system), system.integer("nat", 1, MAX_ATOMS)
    kinds, rows, fixed = [], [], []
    for i in range(count):
        with lines.take(f"atom {i + 1} of {count}", 4) as (label, *words):
            if label.lower() not in species:
                raise InputError(f"{quote(label)} is not among the ATOMIC_SPECIES")
            if len(words) not in (3, 6):
                raise InputError("expected x, y and z, and then no flags (if_pos) or three")
            kinds.append(list(species).index(label.lower()))
            rows.append([_evaluate(word) for word in words[:3]])
            fixed.append([not parse_integer(word, 0, 1) for word in words[3:] or "111"])
    if "".join(lines.peek()[:1]).lower() in species:
        raise InputError(f"nat is {count}, but more atoms are listed; mend the count")
    symbols = list(species.values())
    frame = Frame(
        tuple(symbols[kind] for kind in kinds),
        stack_positions(rows) @ axes,
        cell=Cell(vectors),
        charge=system.number("tot_charge") if "tot_charge" in system else None,
        constraints=create_constraints(fixed),
    )
    frame = _add_spin(frame, text, system, symbols, kinds)
    # The dipole correction stands in for an open axis; a field on top of it is named below.
    isolation = system.get("assume_isolated", "none")
    is_open = np.full(3, isolation not in ("none", "2d", "esm"))
    is_open[2] |= isolation == "2d" or system.get("esm_bc", "pbc") != "pbc"
    if re.search(r"(?i)\bdipfield\s*+=\s*+\.?t", text) and "edir" in system:
        is_open[system.integer("edir", 1, 3) - 1] = True
    if is_open.any():
        frame = replace(frame, cell=Cell(vectors, opens=tuple(is_open.tolist())))
    if re.search(r"(?i)\btefield\s*+=\s*+\.?t", text) and system.number("eamp", 0.001):
        text += "\nefield"
    return note_physics_in(
        frame, re.sub(rf"(?i)(?:prefix|title|dir)\s*+=\s*+(?:{_STRING})", "", text)
    )


def _parse_system(text: str) -> _Namelist:
    if not (match := _SYSTEM.search(text)):
        raise InputError("there is no namelist &SYSTEM that ends with /")
    _, *parts = _KEY.split(match[1].lower())
    system = _Namelist()
    for key, index, values in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        words = [word.strip("'\"") for word in re.findall(r"[^\s,;]+", values)]
        if key in ("celldm", "starting_magnetization", "angle1", "angle2"):
            with located(key):  # An array's values may follow each other.
                first = parse_integer((index or "1").partition(":")[0], 1)
            system.update({f"{key}({i})": word for i, word in enumerate(words, first)})
        elif words:
            system[key] = " ".join(words)
    return system


def _find_card(text: str, name: str) -> tuple[str, Lines]:
    """Its option, and the lines from its start to the end of the text."""
    found = list(re.finditer(rf"^[ \t]*+{name}(.*)", text, re.I | re.M))
    if len(found) != 1:
        raise InputError(f"expected one card {name}, found {len(found)}")
    end = found[0].end()
    return found[0][1].lower().strip(" \t(){}=,"), Lines(text[end:], text.count("\n", 0, end) + 1)


def _parse_cell(text: str, system: _Namelist) -> tuple[Array, float]:
    """The vectors, and the unit alat; in Å."""
    ibrav = system.integer("ibrav", -13, 91)
    a, alat = system.number("a"), system.number("celldm(1)") * ANGSTROM_PER_BOHR
    if (a and alat) or min(a, alat) < 0:
        raise InputError("give either celldm(1) or A, as a positive length")
    alat = alat or a
    if ibrav:
        if not alat or has_line("CELL_PARAMETERS", text):
            raise InputError(f"ibrav={ibrav} needs celldm(1) or A, and no CELL_PARAMETERS")
        shape = [system.number(f"celldm({i})") for i in range(2, 7)]
        if a:
            cosines = ("cosbc", "cosac", "cosab") if ibrav == 14 else ("cosab", "cosac", "cosbc")
            shape = [system.number("b") / a, system.number("c") / a, *map(system.number, cosines)]
        return alat * create_bravais_vectors(ibrav, *shape), alat
    unit, lines = _find_card(text, "CELL_PARAMETERS")
    vectors = np.array([lines.take_numbers(f"cell vector {i}", 3) for i in (1, 2, 3)])
    if alat and unit in ("alat", ""):
        return vectors * alat, alat
    if alat or (unit or "bohr") not in _UNITS:
        raise InputError(
            f"CELL_PARAMETERS {quote(unit)}: the unit must be alat if celldm(1) or A is given, and "
            "else bohr or angstrom"
        )
    vectors *= _UNITS[unit or "bohr"]
    return vectors, math.hypot(*vectors[0])


def _parse_species(text: str, system: _Namelist) -> dict[str, str]:
    """The element of each label, in the order that ``starting_magnetization`` counts them."""
    species, (_, lines) = {}, _find_card(text, "ATOMIC_SPECIES")
    for i in range(system.integer("ntyp", 1, MAX_ATOMS)):
        with lines.take(f"species {i + 1}", 3) as (label, mass, file, *_):
            if label.lower() in species:
                raise InputError(f"{quote(label)} is listed twice")
            species[label.lower()] = _choose_element(label, mass, file)
    return species


def _choose_element(label: str, mass: str, file: str) -> str:
    """For pw.x it is the file's, so Os may be an oxygen. Two of the three must agree to show it."""
    readings = [x for x in (label[:2].capitalize(), label[0].upper()) if x in chemical_symbols[1:]]
    stem = re.split(r"[^A-Za-z]", file)[0].capitalize()
    weight = parse_number(mass) if is_number(mass) else 0
    named = [stem] if stem in chemical_symbols[1:] else []
    weighed = [
        x for x in (*named, *readings) if abs(atomic_masses[atomic_numbers[x]] - weight) < 0.6
    ]
    return parse_label([*(x for x in named if x in readings), *weighed, *readings, label][0])


def _evaluate(word: str) -> float:
    """A number, or arithmetic such as 1/3 or 3^(-1/2)."""

    def compute(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.UnaryOp(op=ast.USub()):
                return -compute(node.operand)
            case ast.BinOp():
                return _OPERATORS[type(node.op)](compute(node.left), compute(node.right))
        raise ValueError

    if is_number(word):
        return parse_number(word)
    try:
        return compute(
            ast.parse(word.lower().replace("^", "**").replace("d", "e"), "", "eval").body
        )
    except (SyntaxError, ValueError, KeyError, ArithmeticError, RecursionError, MemoryError):
        raise InputError(f"{quote(word)} is neither a number nor plain arithmetic") from None


def _add_spin(
    frame: Frame, text: str, system: _Namelist, symbols: list[str], kinds: list[int]
) -> Frame:
    is_vector = system.is_true("noncolin") or system.number("nspin") == 4
    if not (is_vector or system.number("nspin") == 2):
        return frame
    frame = _add_moments(frame, system, symbols, kinds, is_vector)
    if system.get("occupations") == "from_input" and not is_vector:
        words = _find_card(text, "OCCUPATIONS")[1].take_while(is_number)
        if not words or len(words) % 2:
            raise InputError("OCCUPATIONS must have as many values for each of the two spins")
        up, down = np.reshape([*map(parse_number, words)], (2, -1))
        if np.any(np.r_[up, down] % 1) or np.any(np.diff([up, down]) > 0):
            frame = frame.warn(
                "of its OCCUPATIONS only the spin is used; the lowest state is found"
            )
        return fix_spin(frame, round(up.sum() - down.sum(), 2))
    # Old versions mark an unset total with −1, and new ones with −10000.
    total = system.number("tot_magnetization", -10000)
    is_odd = (sum(atomic_numbers[each] for each in frame.symbols) - (frame.charge or 0)) % 2 == 1
    return frame if total == -10000 or (total == -1 and not is_odd) else fix_spin(frame, total)


def fix_spin(frame: Frame, total: float) -> Frame:
    """Give a frame a total magnetisation, which it then has along the positive axis."""
    if not total.is_integer():
        return frame.warn(f"its total magnetization of {total:g} is not whole, and not used")
    moments = -frame.moments if total < 0 and frame.moments is not None else frame.moments
    return replace(frame, spin=abs(int(total)), moments=moments)


def _add_moments(
    frame: Frame, system: _Namelist, symbols: list[str], kinds: list[int], is_vector: bool
) -> Frame:
    starts, polar, azimuth = (
        np.array([system.number(f"{key}({i + 1})") for i in range(len(symbols))])
        for key in ("starting_magnetization", "angle1", "angle2")
    )
    if not starts.any():
        return frame
    if abs(starts).max() < 1:  # From version 7.3, larger values are moments.
        starts = np.array([*map(estimate_moment, symbols, starts)])
        pairs = dict.fromkeys(f"{s} {m:+.2g}" for s, m in zip(symbols, starts, strict=True) if m)
        frame = frame.warn(
            "starting_magnetization is a share of the valence electrons; the initial moments are "
            f"taken as {', '.join(pairs)}"
        )
    if is_vector:
        across = np.sin(np.radians(polar)) * np.exp(1j * np.radians(azimuth))
        starts = (starts * [across.real, across.imag, np.cos(np.radians(polar))]).T
    return replace(frame, moments=starts[kinds])


def estimate_moment(symbol: str, share: float) -> float:
    """Of the outer shells' electrons, since semicore ones pair; at most the free atom's moment."""
    z = atomic_numbers[symbol]
    valence = min(z - core for core in _CORES if z - core >= _LEAST_BEYOND.get(core, 1))
    most = np.fmax(ground_state_magnetic_moments[z], 1)
    return float(np.clip(share * valence, -most, most))

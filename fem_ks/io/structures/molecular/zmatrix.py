"""Atoms placed one by one, by Cartesian or by internal coordinates, as in a Z-matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, parse_integer, parse_number, quote
from fem_ks.io.structures.base.constraints import create_constraints
from fem_ks.io.structures.base.frame import Frame, note_left_out, stack_positions

DUMMY, GHOST = "dummy", "ghost"  # A dummy only helps to place others; a ghost has a basis.
_STRAIGHT = 1e-6  # the sine of an angle that defines no plane
_MAX_VALUE = 1e9


@dataclass
class ZMatrix:
    """The second atom lies along x from the first, and the third in the xy plane, as in ASE.

    Attributes:
        length, angle: The units, in Å and in radians.
        variables: By their names in lower case.
        has_internal: Whether any atom was placed by internal coordinates.
    """

    length: float = 1.0
    angle: float = math.pi / 180
    variables: Mapping[str, float] = field(default_factory=dict)
    has_internal: bool = False
    _symbols: list[str] = field(default_factory=list)
    _positions: list[Array] = field(default_factory=list)
    _fixed: list[Sequence[bool]] = field(default_factory=list)
    _indices: dict[str, int | None] = field(default_factory=dict)  # None if a label is not unique

    def add_cartesian(
        self, label: str, symbol: str, words: Sequence[str], fixed: Sequence[bool] = (False,) * 3
    ) -> None:
        """Add an atom at x, y and z."""
        position = np.array([self.evaluate(word) for word in words]) * self.length
        self._add(label, symbol, position, fixed)

    def add_internal(self, label: str, symbol: str, words: Sequence[str]) -> None:
        """Add an atom by up to three pairs: an atom and the distance, angle or dihedral to it."""
        if len(words) != (needed := 2 * min(len(self._positions), 3)):
            raise InputError(
                f"expected x, y and z, or a Z-matrix row of {needed} values; found {len(words)}"
            )
        indices = [self._find(word) for word in words[::2]]
        if len(set(indices)) < len(indices):
            raise InputError("a Z-matrix row names one atom twice")
        values = [self.evaluate(word) for word in words[1::2]]
        position: Array = np.zeros(3)
        if indices:
            self.has_internal = True
            angles = [value * self.angle for value in values[1:]]
            position = _place(
                [self._positions[i] for i in indices], values[0] * self.length, *angles
            )
        self._add(label, symbol, position, (False,) * 3)

    def create_frame(self) -> Frame:
        """The atoms that have a nucleus."""
        real = [i for i, symbol in enumerate(self._symbols) if symbol not in (DUMMY, GHOST)]
        return Frame(
            tuple(self._symbols[i] for i in real),
            stack_positions([self._positions[i].tolist() for i in real]),
            warnings=note_left_out(self._symbols.count(GHOST), "ghost atom(s)"),
            constraints=create_constraints([self._fixed[i] for i in real]),
        )

    def _add(self, label: str, symbol: str, position: Array, fixed: Sequence[bool]) -> None:
        key = label.lower()
        self._indices[key] = None if key in self._indices else len(self._symbols)
        self._symbols.append(symbol)
        self._positions.append(position)
        self._fixed.append(fixed)

    def _find(self, word: str) -> int:
        if is_number(word):
            return parse_integer(word, 1, len(self._symbols)) - 1
        if (index := self._indices.get(word.lower())) is None:
            raise InputError(f"{quote(word)} is not the label of exactly one earlier atom")
        return index

    def evaluate(self, word: str) -> float:
        """Read a number or a variable."""
        name = word.lstrip("+-").lower()
        if name in self.variables:
            value = self.variables[name] * (-1 if word.startswith("-") else 1)
        elif name[:1].isalpha():
            raise InputError(f"{quote(word)} is neither a number nor a variable with a value")
        else:
            value = parse_number(word)
        if abs(value) > _MAX_VALUE:
            raise InputError(f"{quote(word)} is too large for a coordinate")
        return value


def _place(others: list[Array], distance: float, angle: float = 0, dihedral: float = 0) -> Array:
    """The point at a distance from a, an angle from b about a, and a dihedral from c about ab."""
    a = others[0]
    axis = others[1] - a if len(others) > 1 else np.array([1.0, 0, 0])
    if not (distance > 0 and np.linalg.norm(axis) > _STRAIGHT):
        raise InputError("a distance in the Z-matrix is not positive")
    axis = axis / np.linalg.norm(axis)
    if abs(math.sin(angle)) < _STRAIGHT:
        return a + distance * math.cos(angle) * axis
    side = others[2] - a if len(others) > 2 else np.eye(3)[1 if abs(axis[1]) < 0.9 else 0]
    side = side - (side @ axis) * axis
    if np.linalg.norm(side) < _STRAIGHT:
        raise InputError("the three atoms that define the dihedral are in line; add a dummy atom")
    side = side / np.linalg.norm(side)
    across = math.cos(dihedral) * side + math.sin(dihedral) * np.cross(side, axis)
    return a + distance * (math.cos(angle) * axis + math.sin(angle) * across)

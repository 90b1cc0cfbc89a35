"""The cell as a source gives it, and the checks that make it a lattice."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import parse_number, quote
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import Lattice, create_lattice

# Å. No bond is as short; and a mesh this long would lose the digits that resolve a nucleus.
_MIN_LENGTH, _MAX_LENGTH = 0.5, 1e4
_DEPENDENT = 1e-9  # the unit vectors' least singular value, below which a reduction is not safe


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell that is not yet checked.

    Attributes:
        vectors: In Å, a row for each axis.
        pbc: Which axes are periodic.
        fault: Why the source gives no usable cell, if so. It is kept, not raised, since the atoms
            may still be taken as a molecule.
        states_pbc: Whether the format can say that an axis is open.
        opens: Axes that the source's own code treats as open, though its atoms wrap around them.
        is_box: Whether the format also gives molecules a cell, with nothing to tell them apart.
    """

    vectors: Array
    pbc: tuple[bool, ...] = (True, True, True)
    fault: str = ""
    states_pbc: bool = False
    opens: tuple[bool, ...] = ()
    is_box: bool = False


def create_cell(vectors: Array, pbc: Iterable[bool]) -> Cell | None:
    """Give None if there are no vectors at all."""
    axes = tuple(map(bool, pbc))
    return Cell(np.array(vectors, dtype=float), axes, states_pbc=True) if np.any(vectors) else None


def create_vectors(parameters: Sequence[float]) -> Array:
    """From a, b, c, α, β and γ in degrees, with a along x and b in the xy plane."""
    lengths, angles = parameters[:3], parameters[3:]
    if len(parameters) != 6:
        raise InputError("expected a cell's three lengths and three angles")
    alpha, beta, gamma = (0 if each == 90 else math.cos(math.radians(each)) for each in angles)
    square = 1 - alpha**2 - beta**2 - gamma**2 + 2 * alpha * beta * gamma
    if min(lengths) < 0 or not all(0 < each < 180 for each in angles) or square < _DEPENDENT:
        listed = ", ".join(f"{each:g}" for each in parameters)
        raise InputError(f"no cell has the lengths and angles {listed}")
    sine = math.sqrt(1 - gamma**2)
    third = [beta, (alpha - beta * gamma) / sine, math.sqrt(square) / sine]
    return np.array([[1, 0, 0], [gamma, sine, 0], third]) * np.array(lengths)[:, None]


def parse_box(words: Sequence[str], group: str = "1") -> Cell:
    """Read a modelling format's lengths and angles, and its space group's number or name."""
    if group.replace(" ", "").upper() not in ("", "1", "P1"):
        raise InputError(
            f"the space group is {quote(group)}, so the atoms may be only a part of the periodic "
            "cell; give the crystal as a CIF"
        )
    return Cell(create_vectors([parse_number(word) for word in words]), is_box=True)


def try_cell(place: str, parse: Callable[[], Cell | None]) -> Cell | None:
    """Run a cell's parser, and keep its error as the cell's fault."""
    try:
        return parse()
    except InputError as error:
        return Cell(np.zeros((3, 3)), fault=f"{place}: {error}")


def check_cell(cell: Cell) -> Lattice:
    """Refuse what no cell can be, and give the lattice in bohr."""
    if cell.fault:
        raise InputError(cell.fault)
    for axis, vector in enumerate(cell.vectors):
        if not (abs(vector) <= _MAX_LENGTH).all():
            raise InputError(
                f"cell vector {axis + 1} is {vector.tolist()}; it must be finite, and within "
                f"{_MAX_LENGTH:g} Å"
            )
    axes, lengths = np.flatnonzero(cell.pbc), np.linalg.norm(cell.vectors, axis=1)
    for axis in axes[lengths[axes] == 0]:
        raise InputError(
            f"axis {axis + 1} is periodic, but its cell vector has zero length; give the vector, "
            "or set pbc to false for that axis"
        )
    for axis in axes[lengths[axes] < _MIN_LENGTH]:
        raise InputError(
            f"cell vector {axis + 1} is only {lengths[axis]:.3g} Å long; is the cell not in Å?"
        )
    if np.linalg.svd(cell.vectors[axes] / lengths[axes, None])[1].min() < _DEPENDENT:
        raise InputError(
            "the periodic cell vectors are linearly dependent (parallel, or in one plane); is one "
            "of them mistyped?"
        )
    lattice = create_lattice(cell.vectors / ANGSTROM_PER_BOHR, cell.pbc)
    if (shortest := lattice.lengths.min() * ANGSTROM_PER_BOHR) < _MIN_LENGTH:
        raise InputError(
            "the periodic cell vectors are nearly linearly dependent, so that each atom is "
            f"{shortest:.3g} Å from its own image; is one of them mistyped?"
        )
    return lattice

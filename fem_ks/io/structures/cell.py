"""The cell as a source gives it, and the checks that make it a lattice."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.lattice import Lattice, create_lattice
from fem_ks.core.units import ANGSTROM_PER_BOHR

# Å. No bond is as short; and a mesh this long would lose the digits that resolve a nucleus.
_MIN_LENGTH, _MAX_LENGTH = 0.5, 1e4
# The unit vectors' least singular value; dependent ones with six decimals give up to 5e-7.
_DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell with at least one periodic axis, not yet checked.

    Attributes:
        vectors: In Å, a row for each axis.
        pbc: Which axes are periodic.
        fault: Why the source gives no usable cell, if so. It is kept, not raised, since the atoms
            may still be taken as a molecule.
    """

    vectors: Array
    pbc: tuple[bool, ...] = (True, True, True)
    fault: str = ""


def create_cell(vectors: Array, pbc: Iterable[bool]) -> Cell | None:
    """Give None for a molecule: no axis is periodic, or there are no vectors at all."""
    axes = tuple(map(bool, pbc))
    return Cell(np.array(vectors, dtype=float), axes) if any(axes) and np.any(vectors) else None


def try_cell(parse: Callable[[], Cell | None]) -> Cell | None:
    """Run a cell's parser, and keep its error as the cell's fault."""
    try:
        return parse()
    except InputError as error:
        return Cell(np.zeros((3, 3)), fault=str(error))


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

"""Fixed point charges: their file, and their potential. Nothing here communicates.

A rule's points cannot follow 1/r, so within a *core* it turns into a polynomial. Near the atoms
that has the same integral, which makes the error one of fourth order in the core's radius. Where
no electrons are, a core is wide and flat.

A bare charge of +1 is a proton, and would take electrons from any molecule. So it gets the empty
core that the ion which it stands for would have, with a level like sodium's.
"""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote, read_text
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.kernels import call_kernel

_SAME_INTEGRAL = 385 / 256  # the kernel's share that gives a core the integral of 1/r
_LARGEST_BARE, _ION = 0.75, (2.6, -2.0)  # e; and the radius and the share of an empty core
_LARGEST_CHARGE, _FARTHEST = 200, 1e7  # e, and Å
_WORD = re.compile(r'[^\s,;"]+')
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #DIV/0!


@dataclass(frozen=True, eq=False)
class PointCharges:
    """In e, and in bohr; shapes (n,) and (n, 3)."""

    values: Array
    positions: Array

    @property
    def digest(self) -> str:
        return hashlib.sha256(
            (np.c_[self.values, self.positions].round(6) + 0.0).tobytes()
        ).hexdigest()[:12]

    def measure_distances(self, atoms: Array) -> Array:
        """Give each one's from the nearest atom."""
        distances = np.full(len(self.values), np.inf)
        for atom in atoms:
            distances = np.minimum(distances, np.linalg.norm(self.positions - atom, axis=1))
        return distances

    def soften(self, atoms: Array, least: float, clearance: float) -> Array:
        """Give the kernel's rows, for cores of a least radius that else keep clear of the atoms."""
        room = np.maximum(self.measure_distances(atoms) - clearance, 0)
        ionic = np.clip((self.values - _LARGEST_BARE) / (1 - _LARGEST_BARE), 0, 1)
        near, share = np.outer((least, _SAME_INTEGRAL), 1 - ionic) + np.outer(_ION, ionic)
        radii = np.hypot(near, room)
        return np.c_[self.positions, self.values, radii, share * (near / radii) ** 2]


def sum_charges(softened: Array, x: Array, loads: Array | None = None) -> tuple[Array, Array]:
    """Give the electric potential at points (3, n), as a field.

    With loads, the field has the gradient too, and the second array is the derivative of
    Σ loads · potential by each charge's position.
    """
    field, pulls = np.zeros((1 if loads is None else 4, x.shape[1])), np.zeros((len(softened), 3))
    loads = np.zeros(x.shape[1]) if loads is None else loads
    call_kernel("sum_charges", x=x, loads=loads, charges=softened, field=field, pulls=pulls)
    return field, pulls


def create_point_charges(rows: ArrayLike) -> PointCharges:
    """Check rows of q, x, y and z, in e and Å."""
    table = np.array(rows, float).reshape(-1, 4)
    for row in np.flatnonzero(~np.all(abs(table) < [_LARGEST_CHARGE, *[_FARTHEST] * 3], axis=1)):
        raise InputError(f"point charge {row + 1} is {table[row].tolist()}; give q, x, y, z")
    return PointCharges(table[:, 0], table[:, 1:] / ANGSTROM_PER_BOHR)


def read_point_charges(path: Path) -> PointCharges:
    """Read such rows. They may follow a heading or, as in ORCA's files, their number."""
    lines = (_WORD.findall(_COMMENT.sub("", line)) for line in read_text(path).split("\n"))
    rows = [(number, words) for number, words in enumerate(lines, 1) if words]
    announced, columns, width = None, [0, 1, 2, 3], 4
    with located(path):
        if rows and len(first := rows[0][1]) == 1 and is_number(first[0]):
            announced, rows = parse_number(first[0]), rows[1:]
        elif rows and not any(map(is_number, first)):
            (columns, width), rows = _find_columns(first) or (columns, width), rows[1:]
        if not rows:
            raise InputError("it has no charges; give rows of q, x, y, z")
        for number, words in rows:
            if len(words) != width or not all(is_number(words[each]) for each in columns):
                raise InputError(f"line {number} is {quote(' '.join(words))}; give q, x, y, z")
        if announced not in (None, len(rows)):
            raise InputError(f"it announces {announced:g} charges, and has {len(rows)}")
        return create_point_charges([[parse_number(x[each]) for each in columns] for _, x in rows])


def _find_columns(heading: list[str]) -> tuple[list[int], int] | None:
    """Those of q, x, y and z, and how many there are in all; None for a heading that names none."""
    names = [re.split(r"[\W_]", word.lower())[0].replace("charge", "q") for word in heading]
    names = [each for each in names if each]  # a unit in brackets is no column
    if not {*"xyz"} <= {*names}:
        return None
    if "q" not in names:
        raise InputError("its heading names no column q or charge")
    return [*map(names.index, "qxyz")], len(names)

"""A path through the Brillouin zone, between the special points that ASE names.

Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299 (2010).
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from ase.cell import Cell

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import Lattice
from fem_ks.crystal.symmetry import ask_spglib

_SPACING = 0.025  # 1/bohr; an extremum between two points is missed by at most 1e-4 Ha / mass
_ROUNDING = 4e-3  # Å; what three decimals can do to a cell's diagonal
_LABEL = re.compile(r"[A-Z][0-9]*")


@dataclass(frozen=True, eq=False)
class BandPath:
    """Straight lines, with a point on each corner.

    Attributes:
        name: Such as ``GXWK,UX``, where G is Γ and a comma is a jump.
        kpoints: In fractions of the reciprocal vectors of the user's cell; shape (points, 3).
        labels: Each point's; empty between the corners.
        distances: Along the path, in 1/bohr. A jump adds none.
    """

    name: str
    kpoints: Array
    labels: list[str]
    distances: Array


def create_band_path(
    lattice: Lattice, name: str | None = None, count: int | None = None
) -> BandPath:
    """Give a named path or the lattice's standard one, with about ``count`` points."""
    standard, special = _find_special_points(lattice)
    runs = _parse_path(standard if name is None else name, special)
    reciprocal = 2 * np.pi * lattice.from_given(np.eye(3)) @ lattice.inverse.T
    lengths = {
        (a, b): float(np.linalg.norm((special[b] - special[a]) @ reciprocal))
        for run in runs
        for a, b in pairwise(run)
    }
    total = sum(lengths[line] for run in runs for line in pairwise(run))
    spacing = total / max(count - len(runs), 1) if count else _SPACING
    kpoints, labels, steps = [], [], []
    for run in runs:
        kpoints.append(special[run[0]])
        labels.append(run[0])
        steps.append(0.0)
        for a, b in pairwise(run):
            n = max(round(lengths[a, b] / spacing), 1 if count else 4)
            kpoints += [*np.linspace(special[a], special[b], n + 1)[1:]]
            labels += [""] * (n - 1) + [b]
            steps += [lengths[a, b] / n] * n
    name = ",".join(map("".join, runs))
    return BandPath(name, np.round(kpoints, 12) + 0.0, labels, np.cumsum(steps))


def _find_special_points(lattice: Lattice) -> tuple[str, dict[str, Array]]:
    """The standard path, and the points by name."""
    # ASE wants the periodic vectors first, and along the first axes of space.
    axes, cell = np.flatnonzero(lattice.pbc), np.zeros((3, 3))
    vectors = lattice.cell[axes] * ANGSTROM_PER_BOHR
    cell[: len(axes), : len(axes)] = np.linalg.cholesky(_undo_rounding(vectors @ vectors.T))
    path = Cell(cell).bandpath(npoints=0, pbc=np.arange(3) < len(axes))
    return path.path, {
        label: point[: len(axes)] @ np.eye(3)[axes] for label, point in path.special_points.items()
    }


def _undo_rounding(metric: Array) -> Array:
    """Average a metric, in Å², over the rotations that it has but for a file's last digits."""
    rank, cell = len(metric), np.diag(np.trace(metric) ** 0.5 * np.array([2.0, 3.0, 5.0]))
    cell[:rank, :rank] = np.linalg.cholesky(metric)
    found = ask_spglib(cell, np.zeros((1, 3)), [0], _ROUNDING)
    turns = found.rotations[:, :rank, :rank] if found else np.eye(rank)[None]
    return np.mean(turns.transpose(0, 2, 1) @ metric @ turns, axis=0)


def _parse_path(name: str, special: dict[str, Array]) -> list[list[str]]:
    parts = re.sub(r"[\s-]", "", str(name).upper().replace("Γ", "G")).replace("|", ",").split(",")
    runs = [_LABEL.findall(part) for part in parts]
    for part, run in zip(parts, runs, strict=True):
        is_line = len(run) > 1 and all(a != b for a, b in pairwise(run))
        if "".join(run) != part or not is_line or not set(run) <= special.keys():
            raise InputError(
                f"cannot follow the path {name!r}; join two or more of this lattice's points "
                f"{', '.join(special)} (G is Γ), with a comma for a jump"
            )
    return runs

"""What makes atoms impossible, and the signs of a wrong unit, a drawing or missing hydrogens."""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import Lattice
from fem_ks.io.structures.base.frame import Frame
from fem_ks.io.structures.base.g2 import find_bond_length
from fem_ks.io.structures.base.labels import measure_gaps

_MAX_COORDINATE = 1e6  # Å; a mesh this far out would lose the digits that resolve a nucleus
_MIN_DISTANCE = 0.2  # Å
# Distances over the sum of covalent radii. In ASE's G2 set the shortest one of a molecule lies
# between 0.76 and 1.25, so that coordinates in bohr read as Å give 1.43 to 2.37.
_SQUEEZED, _BOHR_LIKE, _SCATTERED = 0.55, (1.4, 2.5), 30
_H2_LENGTH = 0.74  # Å; the shortest bond, though a fifth longer than the two radii
_LENGTH_SPREAD = 0.05  # between experiment and common methods
_UNBONDED = [2, 10, 18, 36, 54, 86]  # Noble gases say nothing about the unit.
_PAIRS_AT_ONCE = 2**20
_MAX_MOMENT = 1e6
_DRAWN = (0.58, 0.77, 1.40)  # C−H over its radii, for drawn bonds of 0.62, 0.825 and 1.5 Å
# A bond's order grows by a factor e as it shortens by this many Å (Pauling's rule). The orders
# sum to 3.1 at a bare carbon of benzene and 3.7 at neopentane's centre; with one neighbour,
# to 1.8 in bare ethylene and 2.6 in CO.
_PAULING_LENGTH, _LEAST_VALENCE = 0.3, (2.3, 3.3)


def check_atoms(frame: Frame) -> None:
    """Refuse what no molecule can be."""
    if not frame.symbols:
        raise InputError("there are no atoms")
    if "X" in frame.symbols:
        raise InputError(f"atom {frame.symbols.index('X') + 1} is a dummy (X); remove it")
    for i in np.flatnonzero(~(np.abs(frame.positions) <= _MAX_COORDINATE).all(axis=1)):
        raise InputError(
            f"atom {i + 1} is at {frame.positions[i].tolist()}; coordinates must be finite, and "
            f"within {_MAX_COORDINATE:g} Å of the origin"
        )
    if frame.moments is not None and not (abs(frame.moments) < _MAX_MOMENT).all():
        raise InputError("an initial magnetic moment is not finite, or far too large")
    if not np.isfinite(frame.charge or 0):
        raise InputError("the charge is not finite")


def check_distances(frame: Frame, lattice: Lattice) -> list[str]:
    """Refuse overlapping atoms, and warn where the distances suggest another unit."""
    numbers = np.array([atomic_numbers[symbol] for symbol in frame.symbols])
    if lattice:
        nearest, distances = _find_nearest_images(frame.positions, lattice)
    else:
        nearest = _find_nearest(frame.positions)
        distances = np.linalg.norm(frame.positions - frame.positions[nearest], axis=1)
    is_image = np.linalg.norm(frame.positions - frame.positions[nearest], axis=1) > distances + 1e-6
    radii = covalent_radii[numbers] + covalent_radii[numbers[nearest]]
    ratios = distances / np.maximum(radii, _H2_LENGTH)

    def describe(i: int) -> str:
        j = nearest[i]
        if i == j:
            return f"atom {i + 1} ({frame.symbols[i]}) is {distances[i]:.3g} Å from its own image"
        return (
            f"atoms {i + 1} ({frame.symbols[i]}) and {j + 1} ({frame.symbols[j]}) "
            f"are {distances[i]:.3g} Å apart" + " across the cell's faces" * int(is_image[i])
        )

    if distances.min() < _MIN_DISTANCE:
        if is_image[first := int(distances.argmin())]:
            raise InputError(
                f"{describe(first)} and overlap; an atom on a face, edge or corner of the cell "
                "must be listed only once"
            )
        raise InputError(
            f"{describe(first)} and overlap; is one of them listed twice, or "
            "are the coordinates not in Å?"
        )
    closest = int(ratios.argmin())
    if ratios[closest] < _SQUEEZED:
        return [f"{describe(closest)}, far less than a bond; check the elements and the unit"]
    if ratios[closest] > _SCATTERED:
        return [f"no two atoms are near each other: {describe(closest)}; is the unit Å?"]
    to_hydrogen = ratios[(numbers == 1) & (numbers[nearest] == 6)]
    is_drawn = [np.allclose(to_hydrogen, each, atol=0.1) for each in _DRAWN]
    if not lattice and is_flat(frame.positions) and len(to_hydrogen) > 1 and any(is_drawn):
        return ["it looks like a 2D drawing: it is flat, and no C−H bond has a natural length"]
    bonds = not np.isin(numbers[[closest, nearest[closest]]], _UNBONDED).any()
    is_loose = bonds and _BOHR_LIKE[0] < ratios[closest] < _BOHR_LIKE[1]
    if is_loose and (lattice or not _is_stretched(frame)):
        return [
            f"the coordinates look like bohr, but are read as Å: no two atoms are bonded, and "
            f"{describe(closest)}; if they are in bohr, multiply them by {ANGSTROM_PER_BOHR:.6f}"
        ]
    return []


def _is_stretched(frame: Frame) -> bool:
    """Whether it is a known diatomic whose length would be wrong in bohr too."""
    if len(frame.symbols) != 2 or (length := find_bond_length(*frame.symbols)) is None:
        return False
    in_bohr = np.linalg.norm(frame.positions[0] - frame.positions[1]) * ANGSTROM_PER_BOHR
    return bool(abs(in_bohr / length - 1) > _LENGTH_SPREAD)


def is_flat(positions: Array) -> bool:
    """Whether all atoms have one z."""
    return bool(positions[:, 2].max() < positions[:, 2].min() + 1e-3)


def list_radii(frame: Frame) -> Array:
    """Each atom's covalent radius, in Å."""
    return covalent_radii[[atomic_numbers[symbol] for symbol in frame.symbols]]


def find_bare_carbons(frame: Frame) -> list[int]:
    """The carbons that have no hydrogen, though their bond lengths leave room for one."""
    symbols, radii, bare = np.array(frame.symbols), list_radii(frame), []
    for i in np.flatnonzero(symbols == "C").tolist():
        orders = np.exp(-measure_gaps(frame.positions, radii, i) / _PAULING_LENGTH)
        bonded = orders > 0.4
        least = _LEAST_VALENCE[0] if bonded.sum() == 1 else _LEAST_VALENCE[1]
        if bonded.any() and "H" not in symbols[bonded] and orders[bonded].sum() < least:
            bare.append(i)
    return bare


def note_missing_hydrogens(frame: Frame, atoms: list[int]) -> Frame:
    """Warn that these atoms, if any, lack hydrogens."""
    if not atoms:
        return frame
    return frame.warn(
        f"hydrogens seem to be missing, first at atom {min(atoms) + 1} "
        f"({frame.symbols[min(atoms)]}); none are added, so add them with a molecular editor"
    )


def note_bare_carbons(frame: Frame) -> Frame:
    """Warn of missing hydrogens, for a molecule only: in a cell, the bonds may be to images."""
    notes = note_missing_hydrogens(frame, find_bare_carbons(frame)).warnings[len(frame.warnings) :]
    return replace(frame, molecular_warnings=notes)


def _find_nearest_images(positions: Array, lattice: Lattice) -> tuple[Indices, Array]:
    """Each atom's nearest neighbour among all images, its own too, and the distance in Å.

    With the atoms sorted along the longest axis, each is paired with the next, the next but one and
    so on, until no such pair can be nearer than those already found.
    """
    n, points = len(positions), positions / ANGSTROM_PER_BOHR
    # Heights above the lattice planes, whose differences are lower bounds of the distance.
    spacings = 1 / np.linalg.norm(lattice.inverse, axis=0)
    heights = points @ lattice.inverse * spacings
    extents = np.where(lattice.is_periodic, spacings, np.ptp(heights, axis=0))
    periods = np.where(lattice.is_periodic, extents, 2 * extents + 1)
    axis, heights = extents.argmax(), heights % periods
    order = np.argsort(heights[:, axis])
    columns = heights[order].T.copy()
    nearest, distances = np.arange(n), np.full(n, lattice.lengths.min())
    for step in range(1, n // 2 + 1):
        gaps = np.roll(columns, -step, axis=1) - columns
        gaps += (gaps < 0) * periods[:, None]
        if gaps[axis].min() >= distances.max():
            break
        partners = np.roll(order, -step)
        bounds = np.minimum(gaps, periods[:, None] - gaps).max(axis=0)
        is_near = bounds < np.maximum(distances[order], distances[partners])
        first, second = order[is_near], partners[is_near]
        found = lattice.measure_distances(points[first] - points[second])
        for i, j in ((first, second), (second, first)):
            gains = found < distances[i]
            nearest[i[gains]], distances[i[gains]] = j[gains], found[gains]
    return nearest, distances * ANGSTROM_PER_BOHR


def _find_nearest(positions: Array) -> Indices:
    """Each atom's nearest neighbour, a block of atoms at a time to bound the memory."""
    n = len(positions)
    nearest = np.empty(n, dtype=int)
    for block in np.array_split(np.arange(n), 1 + n * n // _PAIRS_AT_ONCE):
        squares = np.zeros((len(block), n))
        for x in positions.T:
            squares += (x[block, None] - x) ** 2
        squares[np.arange(len(block)), block] = np.inf
        nearest[block] = squares.argmin(axis=1)
    return nearest

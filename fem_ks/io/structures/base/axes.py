"""Which axes are periodic, and atoms that are wrapped around an open one."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.crystal.lattice import create_lattice
from fem_ks.io.structures.base.cell import check_cell
from fem_ks.io.structures.base.checks import list_radii
from fem_ks.io.structures.base.frame import Frame

type Axes = tuple[bool, ...]

FLAGS = {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}
# Å between two layers of atoms. Caesium's, the widest apart of any element's, are 4.3 Å apart.
_EMPTY, _WIDE = 5.0, 7.0
_PARTED = 3.5  # Å; a narrower gap may be a part of the structure, so nothing is moved across it
_ALIKE = 2 / 3  # of the widest gap
_BONDED = 0.6, 1.3  # a distance over the covalent radii
_NEAREST = 100  # atoms at a face that are tried for bonds


def parse_pbc(value: Any) -> Axes:
    """Read ``T,T,F``, three truth values, or one for all axes."""
    words = re.findall(r"\w+", str(np.asarray(value, dtype=object).tolist()).upper())
    if len(words) == 1:
        words = [*words[0]] if len(words[0]) == 3 else words * 3
    if len(words) != 3 or not {*words} <= {*FLAGS}:
        raise InputError(f"pbc must be T or F for each of the three axes, not {value!r}")
    return tuple(FLAGS[word] for word in words)


def settle_axes(frame: Frame, pbc: Axes | None) -> Frame:
    """Give a frame the user's periodic axes, or open those that hold a vacuum; and unwrap it."""
    if not (cell := frame.cell):
        if pbc and any(pbc):
            raise InputError("--pbc makes an axis periodic, but there is no cell")
        return frame
    if not (any(cell.pbc) or pbc):
        return replace(frame, cell=None)
    check_cell(replace(cell, pbc=pbc) if pbc and any(pbc) else cell)
    vectors = np.array(cell.vectors)
    inverse = np.linalg.pinv(vectors)
    fractions = frame.positions @ inverse
    ordered = np.sort(fractions % 1, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    heights = vectors.any(axis=1) / np.maximum(np.linalg.norm(inverse, axis=0), 1e-9)
    widths = gaps.max(axis=0) * heights
    if pbc is None:
        # A long axis with one gap is a box's. A sparse chain is short, or has many gaps alike.
        is_boxed = (heights > _WIDE) & (np.sum(gaps > _ALIKE * gaps.max(axis=0), axis=0) == 1)
        frame, pbc = _open_vacuum(frame, widths, is_boxed)
    # In the middle of the widest gap, each atom's layer goes over into the next cell's.
    cuts = ordered[gaps.argmax(axis=0), range(3)] + gaps.max(axis=0) / 2
    for axis in np.flatnonzero(~np.array(pbc) & (widths > _PARTED)).tolist():
        layers = np.floor(fractions[:, axis] - cuts[axis])
        shifts = np.outer(np.median(layers) // 1 - layers, vectors[axis])
        if shifts.any() and (cell.pbc[axis] or _is_bonded_across(frame, layers, axis, pbc)):
            frame = replace(frame, positions=frame.positions + shifts).warn(
                f"it is wrapped around its open axis {axis + 1}; "
                f"{shifts.any(axis=1).sum()} atom(s) are moved to join the rest"
            )
    return replace(frame, cell=replace(cell, pbc=pbc) if any(pbc) else None)


def _open_vacuum(frame: Frame, widths: Array, is_boxed: np.ndarray) -> tuple[Frame, Axes]:
    cell = frame.cell
    assert cell
    is_empty = np.array(cell.opens) if cell.opens else (widths > _EMPTY) & cell.pbc
    if cell.is_box and np.array_equal(is_empty, cell.pbc):
        raise InputError(
            "the atoms have vacuum on all sides, so the box may not be meant as periodic; if it "
            "is, give --pbc T,T,T"
        )
    if cell.states_pbc or not is_empty.any():
        return frame, cell.pbc
    if widths.max() > _WIDE and not cell.opens:
        is_empty |= is_boxed & (widths > _PARTED)
    pbc = tuple((cell.pbc & ~is_empty).tolist())
    found = ", ".join(f"{widths[i]:.1f} Å across axis {i + 1}" for i in np.flatnonzero(is_empty))
    if widths[is_empty].max() < _WIDE and not cell.opens:
        return frame.warn(f"is solved as a crystal, with a gap of {found}; see --pbc"), cell.pbc
    kind = ("molecule", "wire", "slab")[sum(pbc)]
    note = f"has a vacuum of {found}, so it is taken as a {kind}; --pbc overrides that"
    return frame.warn(note), pbc


def _is_bonded_across(frame: Frame, layers: Array, axis: int, pbc: Axes) -> bool:
    """Whether it lies in two pieces, which a shift by an open axis's vector would bond."""
    assert frame.cell
    if np.ptp(layers) != 1 or not any(pbc):
        return False
    vector, radii = frame.cell.vectors[axis], list_radii(frame)
    lattice = create_lattice(frame.cell.vectors, pbc)
    order = np.argsort(frame.positions @ lattice.across @ vector)
    is_low = layers[order] == layers.min()
    low, high = order[is_low][:_NEAREST], order[~is_low][-_NEAREST:]
    offsets = frame.positions[low, None] + vector - frame.positions[high]
    ratios = lattice.measure_distances(offsets) / (radii[low, None] + radii[high])
    return bool(_BONDED[0] < ratios.min() < _BONDED[1])

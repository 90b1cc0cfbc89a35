"""Sparse columns that depend on k as C(k) = Σ_R e^(ik·R) C_R, with real C_R. None communicates.

Columns come in groups, such as an atom's projectors, which have their values on the same rows. A
*term* is one row of one group's C_R.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices, find_distinct
from fem_ks.crystal.kpoints import KPoint
from fem_ks.fem.space.cell_matrices import Layout
from fem_ks.kernels import Struct, call_kernel

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def as_real(block: Array) -> Array:
    """View a contiguous block's complex numbers as pairs of columns."""
    return block.view(block.real.dtype)


class Phases:
    """e^(ik·R) for some shifts, of shape (shifts, 3); real at Γ."""

    def __init__(self, shifts: Indices) -> None:
        self._angles = 2 * np.pi * shifts
        self._kpoint: KPoint = ()
        self._tables: dict[Any, Array] = {}

    def __call__(self, kpoint: KPoint) -> Array:
        return np.exp(1j * (self._angles @ kpoint)) if any(kpoint) else np.ones(len(self._angles))

    def tabulate(self, kpoint: KPoint, real: Any) -> Array:
        """Give them as the kernels take them."""
        if kpoint != self._kpoint:
            self._kpoint, self._tables = kpoint, {}
        if real not in self._tables:
            self._tables[real] = as_real(self(kpoint)[:, None]).astype(real)
        return self._tables[real]


class Pattern:
    """Which terms there are, from a list of entries in which a term may come many times.

    Args:
        size: The rows of a block.
        widths: The columns in each group.
        groups, rows, shifts: Of each entry.

    Attributes:
        places: Where each entry's term starts among the values.
        stored: The number of those.
        layout: Its cells are the groups.
    """

    def __init__(
        self, size: int, widths: Indices, groups: Indices, rows: Indices, shifts: Indices
    ) -> None:
        self.widths = widths = widths.astype(np.int64)
        terms, term = find_distinct(np.column_stack([groups, rows, shifts]))
        touched, place = find_distinct(terms[:, :2])
        images, image = find_distinct(terms[:, 2:])
        stops = np.cumsum(widths[terms[:, 0]])
        self.places, self.stored = (stops - widths[terms[:, 0]])[term], int(stops.max(initial=0))
        self.layout = Layout(touched[:, 1], np.bincount(touched[:, 0], minlength=len(widths)), size)
        self.phases = Phases(images)
        self.starts = np.r_[0, np.cumsum(self.layout.widths * widths)]
        self.groups = Struct(
            "Groups",
            layout=self.layout.struct,
            columns=int(widths.sum()),
            broadest=int(widths.max(initial=0)),
            stored=self.starts[-1],
            first=np.r_[0, np.cumsum(widths)],
            value_start=self.starts,
        )
        self._terms = Struct(
            "Terms",
            groups=self.groups,
            images=len(images),
            stored=self.stored,
            start=np.searchsorted(terms[:, 0], np.arange(len(widths) + 1)),
            place=place - self.layout.start[terms[:, 0]],
            image=image,
        )

    def collect(self, parts: Sequence[Array]) -> Array:
        """Add up the entries' values, given as arrays (entries, columns) one after another."""
        places = [each.ravel() for each in self.locate(parts)]
        values = np.concatenate([[], *(each.ravel() for each in parts)])
        return np.bincount(np.concatenate([self.places[:0], *places]), values, self.stored).astype(
            float
        )

    def locate(self, parts: Sequence[Array]) -> list[Indices]:
        """Give the place among the terms' values of each number in such arrays."""
        starts = np.split(self.places, np.cumsum([len(each) for each in parts], dtype=int))
        return [
            a[:, None] + np.arange(part.shape[1]) for a, part in zip(starts, parts, strict=False)
        ]

    def fold(self, kpoint: KPoint, values: Array) -> Array:
        """Give C(k) in the precision of the terms' values, as the kernels take it."""
        folded = np.zeros((self.starts[-1], 1 + any(kpoint)), values.dtype)
        self._fold(kpoint, False, values, folded)
        return folded

    def add_outer(self, kpoint: KPoint, block: Array, factors: Array, values: Array) -> None:
        """Add the derivative of Re tr(blockᴴ C(k) factors) with respect to the terms' values."""
        outer = np.zeros((self.starts[-1], 1 + any(kpoint)), values.dtype)
        blocks = {"block": as_real(block), "factors": as_real(factors)}
        call_kernel("add_group_outer", values.dtype, groups=self.groups, out=outer, **blocks)
        self._fold(kpoint, True, values, outer)

    def _fold(self, kpoint: KPoint, transposed: bool, values: Array, folded: Array) -> None:
        phases = self.phases.tabulate(kpoint, values.dtype)
        arrays = {"phases": phases, "values": values, "folded": folded}
        call_kernel("fold_terms", values.dtype, terms=self._terms, transposed=transposed, **arrays)


class Series:
    """The C_R. It keeps the last C(k), which at Γ alone is then folded only once."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self._values = pattern, {values.dtype: values}
        self._last: SparseColumns | None = None

    def add(self, other: "Series", factor: float) -> "Series":
        """Give its sum with a multiple of another, in single precision."""
        return Series(self.pattern, self.get_values(SINGLE) + factor * other.get_values(SINGLE))

    def at(self, kpoint: KPoint) -> "SparseColumns":
        if not self._last or self._last.kpoint != kpoint:
            self._last = SparseColumns(self.pattern, self._values, kpoint)
        return self._last

    def get_values(self, real: np.dtype) -> Array:
        return _convert(self._values, real)


class SparseColumns:
    """One C(k). Products are in the precision of the blocks, which must be contiguous.

    Args:
        terms: Their values, by precision.
    """

    def __init__(self, pattern: Pattern, terms: dict[np.dtype, Array], kpoint: KPoint) -> None:
        self.pattern, self._terms, self.kpoint = pattern, terms, kpoint
        self._folded: dict[np.dtype, Array] = {}

    def project(self, block: Array, out: Array) -> None:
        """Add Cᴴ times a block."""
        self._multiply("project_groups", block=as_real(block), out=as_real(out))

    def expand(self, factors: Array, out: Array) -> None:
        """Add C times some factors to a block."""
        self._multiply("expand_groups", factors=as_real(factors), out=as_real(out))

    def list_groups(self, real: np.dtype, least: int = 0) -> list[tuple[Indices, Array]]:
        """Give each group's rows from the least on, and its values there."""
        pattern, folded = self.pattern, self._fold(real)
        groups: list[tuple[Indices, Array]] = []
        by_group = zip(
            np.split(pattern.layout.rows, pattern.layout.start[1:-1]),
            np.split(folded, pattern.starts[1:-1]),
            pattern.widths.tolist(),
            strict=False,
        )
        for rows, values, width in by_group:
            first = rows.searchsorted(least)
            parts = values.reshape(len(rows), folded.shape[1], width)[first:].swapaxes(0, 1)
            groups.append((rows[first:], parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]))
        return groups

    def _fold(self, real: np.dtype) -> Array:
        if real not in self._folded:
            self._folded[real] = self.pattern.fold(self.kpoint, _convert(self._terms, real))
        return self._folded[real]

    def _multiply(self, kernel: str, **blocks: Array) -> None:
        real = blocks["out"].dtype
        call_kernel(kernel, real, groups=self.pattern.groups, values=self._fold(real), **blocks)


def _convert(copies: dict[np.dtype, Array], real: np.dtype) -> Array:
    """The copy in a precision, which is made if need be."""
    if real not in copies:
        copies[real] = next(iter(copies.values())).astype(real)
    return copies[real]

"""Bloch functions, ψ(x + R) = e^(ik·R) ψ(x), in the enriched basis. Nothing here communicates.

A block holds ψ's coefficients in the home cell, and a cell that uses a row with a shift R takes it
times e^(ik·R). So the cells' matrices are real, and the same for every k. At Γ blocks are real too.

In a small crystal many images of an atom reach each cell, and make its matrix wide. But they share
their rows. So a matrix is applied as A = L + C Eᵀ + E Cᴴ, where L has the cells' Lagrange blocks, E
picks the enrichment's rows, and the *border* C is folded for each k.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices, find_distinct, join_ranges
from fem_ks.crystal.kpoints import KPoint
from fem_ks.fem.enriched.basis import EnrichedBasis, Matrices
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.enriched.folding import DOUBLE, Pattern, Phases, Series, as_real
from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.kernels import Struct, call_kernel

type AddUp = Callable[[Array], Array]
"""Adds what other ranks have for the same cells."""


class BlochBasis(EnrichedBasis):
    """The basis on a periodic mesh. The methods that it inherits are those at Γ."""

    def __init__(self, enrichment: Enrichment, quadrature: Quadrature, positions: Array) -> None:
        super().__init__(enrichment, quadrature, positions)
        assert self.space.shifts is not None
        shifts, image = find_distinct(self.space.shifts.reshape(-1, 3))
        self.phases = Phases(shifts)
        self.shifts = Struct(
            "Shifts", layout=self.space.layout.struct, images=len(shifts), image=image
        )
        # A link's functions meet every row of its cell.
        start, cell = self.layout.start, enrichment.link_cell
        entry = join_ranges(start[cell], start[cell + 1])
        link = np.arange(len(cell)).repeat(self.layout.widths[cell])
        self.border = Pattern(
            self.size,
            np.diff(enrichment.offsets),
            enrichment.link_site[link],
            self.layout.rows[entry],
            enrichment.link_shift[link] - enrichment.shifts[entry],
        )

    @cached_property
    def unfolded(self) -> tuple[EnrichedBasis, Indices, Indices]:
        """The basis with a row for each image of a row; and each one's own row, and its shift."""
        pairs, rows = find_distinct(np.c_[self.layout.rows, self.enrichment.shifts])
        layout = Layout(rows, self.layout.widths, len(pairs))
        return self.with_layout(layout, len(pairs)), pairs[:, 0], pairs[:, 1:]

    def evaluate_at(self, kpoint: KPoint, block: Array, components: int) -> Array:
        """`evaluate`, for Bloch functions."""
        basis, rows, shifts = self.unfolded
        values = basis.evaluate(as_real(block[rows] * Phases(shifts)(kpoint)[:, None]), components)
        return values[::2] + 1j * values[1::2] if any(kpoint) else values

    def part(self, matrices: Matrices, add_up: AddUp = np.asarray) -> "BlochMatrices":
        """Give a matrix in the form that serves every k."""
        lagrange, border = self._allocate()
        self._part(False, matrices.values.astype(float, copy=False), lagrange, border)
        return BlochMatrices(self, add_up(lagrange), Series(self.border, add_up(border)))

    def sum_states(
        self,
        states: Iterable[tuple[KPoint, Array, Array]],
        add_up: AddUp = np.asarray,
        real: np.dtype = DOUBLE,
    ) -> CellMatrices:
        """Give the real part of Σ f |ψ⟩⟨ψ| on each cell, from each k-point's block and its f.

        Args:
            real: The precision of the sums.
        """
        (lagrange, border), n = self._allocate(real), self.space.size
        for kpoint, block, weights in states:
            if not (chosen := abs(weights) > 1e-14).any():
                continue
            kind = np.result_type(real, 1j) if any(kpoint) else real
            block = block.astype(kind, copy=False).compress(chosen, axis=1)
            weighted = block * weights[chosen].astype(real)
            blocks = {"left": as_real(block[:n]), "right": as_real(weighted[:n])}
            phases = self.phases.tabulate(kpoint, real)
            call_kernel(
                "add_shifted_outer",
                real,
                shifts=self.shifts,
                phases=phases,
                matrices=lagrange,
                **blocks,
            )
            self.border.add_outer(kpoint, block, weighted[n:], border)
        values = np.empty(self.layout.matrix_start[-1])
        self._part(True, values, *(add_up(x).astype(float, copy=False) for x in (lagrange, border)))
        return CellMatrices(self.layout, values)

    def _allocate(self, real: np.dtype = DOUBLE) -> tuple[Array, Array]:
        return np.zeros(self.space.layout.matrix_start[-1], real), np.zeros(
            self.border.stored, real
        )

    def _part(self, transposed: bool, matrices: Array, lagrange: Array, border: Array) -> None:
        arrays = {"matrices": matrices, "lagrange": lagrange, "border": border}
        places = self.border.places
        call_kernel(
            "part_matrices", basis=self.struct, places=places, transposed=transposed, **arrays
        )


class BlochMatrices:
    """A Hermitian matrix for every k."""

    def __init__(self, basis: BlochBasis, lagrange: Array, border: Series) -> None:
        self.basis, self.border = basis, border
        self.lagrange = {8: lagrange, 4: lagrange.astype(np.float32)}  # by the bytes in a number

    def at(self, kpoint: KPoint) -> "BlochMatrix":
        return BlochMatrix(self, kpoint)


class BlochMatrix:
    """That at one k, which multiplies blocks as `CellMatrices` do."""

    def __init__(self, matrices: BlochMatrices, kpoint: KPoint) -> None:
        self._matrices, self._kpoint = matrices, kpoint
        self._border = matrices.border.at(kpoint)

    def __matmul__(self, block: Array) -> Array:
        basis, block = self._matrices.basis, np.ascontiguousarray(block)
        product, n = np.zeros_like(block), basis.space.size
        real: Any = block.real.dtype
        call_kernel(
            "apply_shifted",
            real,
            shifts=basis.shifts,
            matrices=self._matrices.lagrange[real.itemsize],
            phases=basis.phases.tabulate(self._kpoint, real),
            block=as_real(block[:n]),
            out=as_real(product[:n]),
        )
        self._border.expand(block[n:], product)
        self._border.project(block, product[n:])
        return product

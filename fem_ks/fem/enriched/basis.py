"""The enriched basis of `fem_ks.fem.enriched.enrichment` at the quadrature points."""

from copy import copy
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, find_distinct
from fem_ks.core.team import Team
from fem_ks.fem.enriched.bordered import BorderedMatrices, create_no_border
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.space.cell_matrices import CellMatrices, Layout
from fem_ks.fem.space.lagrange import LagrangeSpace, integrate_products, tabulate_rule
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.kernels import Struct, call_kernel

_PADDING = 16  # the kernels read whole vectors, of at most so many numbers
# Multiplications. With fewer, single precision saves a few ms, for noise of 1e-8 Ha in the energy.
_LEAST_SINGLE = 1e8

type Matrices = CellMatrices | BorderedMatrices
type Real = type[np.floating]


class Basis(Protocol):
    """The enriched basis at the quadrature points. No method communicates.

    A *field* has shape (1, points), or (4, points) with a vector after the scalar.

    Attributes:
        size: The number of rows of a block on this rank.
    """

    comm: MPI.Comm
    enrichment: Enrichment
    layout: Layout
    quadrature: Quadrature
    space: LagrangeSpace
    size: int

    def compute_density(self, block: Array, occupations: Array, components: int) -> Array:
        """Give Σ f ψ²; with 4 components its gradient too, and with 5 also τ = ½ Σ f |∇ψ|²."""

    def evaluate(self, block: Array, components: int = 1) -> Array:
        """Give each column's field; shape (columns, components, points)."""

    def load_centred(self, table: RadialTable, centre: Array, cells: Indices, out: Array) -> None:
        """Add the integrals of the basis times a table's functions over some cells to a block."""


class EnrichedBasis:
    """A `Basis` on the C kernels, which also builds matrices cell by cell.

    Attributes:
        images: The images of sites that reach a cell, each as its atom and its shift.
    """

    def __init__(self, enrichment: Enrichment, quadrature: Quadrature, positions: Array) -> None:
        self.enrichment, self.quadrature, self.comm = enrichment, quadrature, quadrature.comm
        self.space, self.layout = enrichment.space, enrichment.layout
        self.size = int(enrichment.offsets[-1])
        images, link_image = find_distinct(np.c_[enrichment.link_site, enrichment.link_shift])
        sites = [enrichment.sites[site] for site in images[:, 0]]
        self.images = np.array([site.atom for site in sites], dtype=np.int64), images[:, 1:]
        stored = 4 * (self.layout.widths - self.space.nodes) * np.diff(quadrature.start)
        tables = [_pad(table) for table in self._tabulate_rules()]
        self.struct = Struct(
            "Basis",
            quadrature=quadrature.struct,
            layout=self.layout.struct,
            first_cell=0,
            cell_step=1,
            lagrange=tables,
            lagrange_single=[table.astype(np.float32) for table in tables],
            node_hats=self.space.node_hats,
            link_start=np.searchsorted(enrichment.link_cell, np.arange(len(stored) + 1)),
            link_site=link_image,
            link_ramp=enrichment.link_ramp,
            site_table=[site.table.struct for site in sites],
            site_centre=positions[self.images[0]] + self.images[1] @ quadrature.lattice.vectors,
            value_start=np.r_[0, np.cumsum(stored)],
            # Single precision rounds only the small remainder f − If, and alike in every matrix.
            values=np.zeros(stored.sum() + _PADDING, dtype=np.float32),
        )
        call_kernel("tabulate_enrichment", basis=self.struct)

    def with_layout(self, layout: Layout, size: int) -> "EnrichedBasis":
        """Give the same functions on each cell, under other rows."""
        other = copy(self)
        other.layout, other.size = layout, size
        other.struct = self.struct.replace(layout=layout.struct)
        return other

    def share(self, team: Team) -> "EnrichedBasis":
        """Give the same, whose potentials and densities leave out the other ranks' cells."""
        other = copy(self)
        other.struct = self.struct.replace(first_cell=team.comm.rank, cell_step=team.comm.size)
        return other

    def create_mass_and_kinetic(self) -> tuple[CellMatrices, CellMatrices]:
        """Give the cells' matrices of ∫ u v and ½ ∫ ∇u·∇v."""
        size = self.layout.matrix_start[-1]
        mass, kinetic = (CellMatrices(self.layout, np.zeros(size)) for _ in range(2))
        self.add_mass_and_kinetic(mass, kinetic)
        return mass, kinetic

    def add_mass_and_kinetic(self, mass: Matrices, kinetic: Matrices) -> None:
        """Add those to two matrices of one kind."""
        call_kernel(
            "integrate_mass_and_kinetic",
            basis=self.struct,
            border=_find_border(mass),
            products=integrate_products(self.space.degree),
            by_point=[_pad(table.swapaxes(1, 2)) for table in self._tabulate_rules()],
            mass=mass.edit(),
            kinetic=kinetic.edit(),
        )

    def add_potential(self, matrices: Matrices, field: Array, single: bool = False) -> None:
        """Add the matrix of ∫ V u v + h·∇(u v) + ½ t ∇u·∇v, for a field of V, maybe h and maybe t.

        Args:
            single: Allow single precision, which is enough for a small change.
        """
        target = {"border": _find_border(matrices), "matrices": matrices.edit()}
        work = self.layout.widths**2 @ np.diff(self.quadrature.start)
        precision = np.float32 if single and work > _LEAST_SINGLE else np.float64
        call_kernel("add_potential", precision, basis=self.struct, potential=field, **target)

    def compute_density(
        self, block: Array, occupations: Array, components: int, real: Real | None = None
    ) -> Array:
        """Work in a precision, by default the block's. A contiguous block is not copied."""
        density = np.zeros((components, self.quadrature.size))
        if len(occupations) != block.shape[1]:
            raise ValueError(f"{len(occupations)} occupations for {block.shape[1]} columns")
        if count := len(np.trim_zeros(abs(occupations) > 1e-14, "b")):
            block, is_single = np.ascontiguousarray(block), block.dtype == np.float32
            states = Struct(
                "Occupied",
                layout=self.layout.struct,
                occupations=np.array(occupations[:count], dtype=float),
                block=np.empty((len(block), 0)) if is_single else block,
                single=block if is_single else np.empty((len(block), 0), np.float32),
            )
            arguments = {"basis": self.struct, "states": states, "density": density}
            call_kernel("compute_density", real or block.dtype, **arguments)
        return density

    def expand_density(
        self, matrices: CellMatrices, components: int, real: Real = np.float32
    ) -> Array:
        """Give `compute_density` of a density matrix, by default in single precision."""
        density = np.zeros((components, self.quadrature.size))
        arguments = {"matrices": matrices.values.astype(float, copy=False), "density": density}
        call_kernel("expand_density", real, basis=self.struct, **arguments)
        return density

    def evaluate(self, block: Array, components: int = 1) -> Array:
        values = np.empty((block.shape[1], components, self.quadrature.size))
        block = np.ascontiguousarray(block)
        call_kernel("evaluate_block", basis=self.struct, block=block, out=values)
        return values

    def evaluate_values(self, block: Array) -> Array:
        """Give each column's values in single precision; shape (columns, points)."""
        values = np.empty((block.shape[1], self.quadrature.size), np.float32)
        block = block.astype(np.float32, order="C")
        call_kernel("evaluate_values", basis=self.struct, block=block, out=values)
        return values

    def load_values(self, values: Array) -> Array:
        """Integrate the basis times such values, as a partial block."""
        loads = np.zeros((self.size, len(values)), np.float32)
        call_kernel("load_values", basis=self.struct, values=values, out=loads)
        return loads

    def load_centred(self, table: RadialTable, centre: Array, cells: Indices, out: Array) -> None:
        place = {"table": table.struct, "centre": centre, "cells": cells}
        call_kernel("load_centred", basis=self.struct, **place, out=out)

    def _tabulate_rules(self) -> list[Array]:
        return [tabulate_rule(self.space.degree, group.rule) for group in self.quadrature.groups]


def _pad(table: Array) -> Array:
    padded = np.zeros((*table.shape[:-1], -(-table.shape[-1] // _PADDING) * _PADDING))
    padded[..., : table.shape[-1]] = table
    return padded


def _find_border(matrices: Matrices) -> Struct:
    if isinstance(matrices, BorderedMatrices):
        return matrices.border.struct
    return create_no_border(len(matrices.values))

"""The nonlocal pseudopotential: E = Σ f ⟨ψ|β_i⟩ D_ij ⟨β_j|ψ⟩, a low-rank update P D Pᵀ.

Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982).
"""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.enrichment import EnrichedBasis
from fem_ks.fem.radial_table import RadialTable
from fem_ks.fem.sensitivity import Sensitivity
from fem_ks.terms.base import Ions


@dataclass(frozen=True, eq=False)
class _AtomBlock:
    """One atom's columns of P, on the rows of this rank that it touches."""

    atom: int
    table: RadialTable
    coupling: Array
    columns: slice
    cells: Indices
    rows: Indices
    loads: Array


class Projectors:
    """P as a sparse partial block. Its methods are collective."""

    def __init__(self, basis: EnrichedBasis, ions: Ions) -> None:
        self._basis, self._positions = basis, ions.positions
        self._blocks: list[_AtomBlock] = []
        self._size = 0
        for atom, (species, position) in enumerate(ions.items()):
            if table := species.projectors:
                cells = basis.quadrature.cells.find_near(position, table.reach)
                loads = basis.load_centred(table, position, cells)
                rows = np.flatnonzero(loads.any(axis=1))
                columns = slice(self._size, self._size + table.size)
                self._blocks.append(
                    _AtomBlock(atom, table, species.coupling, columns, cells, rows, loads[rows])
                )
                self._size += table.size

    def add_product(self, block: Array, out: Array) -> None:
        """Add P D Pᵀ times a consistent block to a partial one."""
        _, strengths = self._project(block)
        for part in self._blocks:
            out[part.rows] += part.loads @ strengths[part.columns]

    def compute_energy(self, block: Array, occupations: Array) -> float:
        """Give the energy of a block's orbitals."""
        overlaps, strengths = self._project(block)
        return float(np.sum(overlaps * strengths * occupations))

    def evaluate(self, block: Array) -> Array:
        """Give the operator times each column at the points; shape (columns, points)."""
        quadrature, (_, strengths) = self._basis.quadrature, self._project(block)
        values = np.zeros((block.shape[1], quadrature.size))
        for part in self._blocks:
            points = quadrature.list_points(part.cells)
            beta = part.table.evaluate(self._positions[part.atom], quadrature.x[:, points])
            values[:, points] += strengths[part.columns].T @ beta
        return values

    def add_sensitivity(self, block: Array, occupations: Array, sensitivity: Sensitivity) -> None:
        """Add the energy's derivative."""
        _, strengths = self._project(block)
        for part in self._blocks:
            adjoint = np.zeros((len(block), part.table.size))
            adjoint[part.rows] = 2 * block[part.rows] @ (occupations * strengths[part.columns]).T
            sensitivity.add_load(part.table, part.atom, part.cells, adjoint)

    def _project(self, block: Array) -> tuple[Array, Array]:
        """Pᵀ block, and D Pᵀ block."""
        overlaps: Array = np.zeros((self._size, block.shape[1]))
        for part in self._blocks:
            overlaps[part.columns] = part.loads.T @ block[part.rows]
        overlaps = sum_over_ranks(self._basis.comm, overlaps)
        strengths = np.empty_like(overlaps)
        for part in self._blocks:
            strengths[part.columns] = part.coupling @ overlaps[part.columns]
        return overlaps, strengths

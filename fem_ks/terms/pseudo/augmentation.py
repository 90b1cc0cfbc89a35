"""The charge that ultrasoft atoms add to the orbitals': Σ ρ_ij Q_ij, ρ_ij = Σ f ⟨ψ|β_i⟩⟨β_j|ψ⟩.

Vanderbilt, Phys. Rev. B 41, 7892 (1990). Its *moments* are its coefficients in the functions of
`fem_ks.atoms.augmentation_table`.
"""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Self

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.crystal.symmetry import Symmetry
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.linalg.blocks.products import LowRank
from fem_ks.terms.base import Image, Ions, OperatorTerm, States


class AugmentationCharges:
    """Those of all atoms, with their moments side by side in one vector.

    Attributes:
        tables, places: Each ultrasoft atom's functions, and its part of that vector.
    """

    def __init__(self, ions: Ions) -> None:
        self.tables = {a: s.augmentation for a, s in enumerate(ions.species) if s.augmentation}
        self._tables = {atom: each.table for atom, each in self.tables.items()}
        self._positions = ions.positions
        stops = np.cumsum([table.size for table in self._tables.values()]).tolist()
        self.size = stops[-1]
        self.places = {
            atom: slice(stop - table.size, stop)
            for (atom, table), stop in zip(self._tables.items(), stops, strict=True)
        }

    def expand(self, moments: Array, quadrature: Quadrature, components: int) -> Array:
        """Give the charge's field at the points. Not collective."""
        field = np.zeros((components, quadrature.size))
        for atom, table, centre, cells in self._list_images(quadrature):
            ranges = quadrature.list_ranges(cells)
            table.combine(moments[self.places[atom]], field, centre, quadrature.x, ranges)
        return field

    def evaluate(self, moments: Array, x: Array) -> Array:
        """Give a molecule's at any points, of shape (3, n). Not collective."""
        values = np.zeros((1, x.shape[1]))
        for atom, table in self._tables.items():
            centre = self._positions[atom]
            near = np.flatnonzero(np.linalg.norm(x.T - centre, axis=1) < table.reach)
            part, whole = np.zeros((1, len(near))), np.array([[0, len(near)]])
            table.combine(moments[self.places[atom]], part, centre, x.take(near, axis=1), whole)
            values[:, near] += part
        return values[0]

    def add_values(self, moments: Array, quadrature: Quadrature, values: Array) -> None:
        """Add many charges, of shape (charges, moments), to values of shape (charges, points)."""
        for atom, table, centre, cells in self._list_images(quadrature):
            points = quadrature.list_points(cells)
            functions = table.evaluate(centre, quadrature.x[:, points])
            values[:, points] += moments[:, self.places[atom]] @ functions

    def integrate(self, potential: Array, quadrature: Quadrature) -> Array:
        """Give the derivative of ∫ potential · charge with respect to the moments. Collective."""
        slopes, weighted = np.zeros(self.size), potential * quadrature.weights
        for atom, table, centre, cells in self._list_images(quadrature):
            ranges = quadrature.list_ranges(cells)
            table.project(weighted, slopes[self.places[atom]], centre, quadrature.x, ranges)
        return sum_over_ranks(quadrature.comm, slopes)

    def symmetrise(self, moments: Array, symmetry: Symmetry) -> Array:
        """Give the moments of the charge's symmetric part. Not collective."""
        averaged = moments.copy()
        for L in {L for table in self._tables.values() for L in table.ls.tolist()}:
            places = {
                atom: self.places[atom].start + np.flatnonzero(t.ls.repeat(2 * t.ls + 1) == L)
                for atom, t in self._tables.items()
            }
            shells = {atom: moments[each].reshape(-1, 2 * L + 1) for atom, each in places.items()}
            for atom, each in symmetry.average_expansions(shells, L).items():
                averaged[places[atom]] = each.ravel()
        return averaged

    def add_sensitivity(self, moments: Array, potential: Array, sensitivity: Sensitivity) -> None:
        """Add the change of ∫ potential · charge, with the moments and the weights held fixed."""
        for atom, table in self._tables.items():
            sensitivity.add_centred(table, moments[self.places[atom]], atom, potential)

    def _list_images(self, quadrature: Quadrature) -> list[tuple[int, RadialTable, Array, Indices]]:
        return [
            (atom, table, centre, cells)
            for atom, table in self._tables.items()
            for _, centre, cells in quadrature.find_images(self._positions[atom], table.reach)
        ]


class AugmentingTerm(OperatorTerm):
    """An operator term that also adds to the overlap and to the density, through some *moments*.

    By way of the density, the potential then screens its operator.

    Attributes:
        charges: What turns moments into fields, and back.
        screening: The potential's integrals with those fields; shape (spins, moments).
    """

    charges: AugmentationCharges
    screening: Array

    def integrate(self, potential: Array, quadrature: Quadrature) -> Array:
        """Give the screening by each spin's potential."""
        return np.array([self.charges.integrate(each, quadrature) for each in potential])

    @abstractmethod
    def with_screening(self, screening: Array) -> Self:
        """Give the term whose operator is screened by so much."""

    @abstractmethod
    def get_overlap(self, kpoint: KPoint = GAMMA) -> LowRank:
        """Give what it adds to the overlap."""

    @abstractmethod
    def add_overlap_image(self, block: Array, image: Image) -> None:
        """Add that times a block, for the error estimate."""

    @abstractmethod
    def measure(self, channels: Iterable[States]) -> Array:
        """Give the moments of some channels."""

    @abstractmethod
    def measure_pairs(self, block: Array) -> Array:
        """Likewise for the product of each two real columns; shape (moments, columns, columns)."""

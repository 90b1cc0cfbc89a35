"""The coefficients of Poisson's equation, −∇·(ε∇V) + k V = 4πρ, and where V is held."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.electrostatics.multipoles import Exterior
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.laplacian import Laplacian
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.weighted import Variation, WeightedLaplacian

PERMITTIVITY = 1 / (4 * np.pi)  # the vacuum's, in atomic units


@dataclass(frozen=True, eq=False)
class Medium:
    """An `Operator`; by default the vacuum's. Its methods are collective.

    Attributes:
        permittivity: ε, relative to the vacuum's; of each cell, or of all.
        variation: A factor on that, within some cells.
        screening: An electrolyte's k at the points, whose rule is the same in all cells.
        conductors: The number of the one on each cell's four facets, and in its body; or −1.
    """

    permittivity: Array | float = 1.0
    variation: Variation | None = None
    screening: Array | None = None
    conductors: Indices | None = None
    exterior: Exterior = Exterior()

    def create_matrices(
        self, space: LagrangeSpace, quadrature: Quadrature, dtype: type = np.float64
    ) -> Laplacian:
        """They have each cell's mean k; `multiply` adds the rest."""
        cells = quadrature.cells
        stiffness = np.full(len(cells), PERMITTIVITY) * self.permittivity
        mass = PERMITTIVITY * self._average_screening(quadrature)
        if self.variation:
            return WeightedLaplacian(space, cells, stiffness, mass, self.variation, dtype)
        return space.create_matrices(cells, stiffness, mass, dtype)

    def multiply(
        self, matrices: Laplacian, space: LagrangeSpace, quadrature: Quadrature, block: Array
    ) -> Array:
        """Apply the whole operator to a consistent block. Not collective."""
        product = matrices @ block
        if self.screening is not None:
            means = self._average_screening(quadrature).repeat(np.diff(quadrature.start))
            rest = PERMITTIVITY * (self.screening - means)
            for loads, column in zip(product.T, block.T, strict=True):
                loads += space.load(quadrature, rest * space.evaluate(quadrature, column)[None])
        return product

    def find_fixed(self, space: LagrangeSpace) -> Indices:
        """Those of the conductors, and those that a series sets."""
        held = np.flatnonzero(self.label_rows(space) >= 0)
        return held if self.exterior.is_closed else np.union1d(held, space.boundary)

    def label_rows(self, space: LagrangeSpace) -> Indices:
        """Give the number of each row's conductor, or −1."""
        labels = np.full(space.size, -1)
        if self.conductors is None:
            return labels
        on_facets = (space.node_hats < 1e-9)[None] * (1 + self.conductors[:, :4, None]) - 1
        np.maximum.at(labels, space.dofs, np.maximum(on_facets.max(axis=1), self.conductors[:, 4:]))
        return space.halo.accumulate(labels, np.maximum)

    def _average_screening(self, quadrature: Quadrature) -> Array:
        if self.screening is None:
            return np.zeros(len(quadrature.cells))
        return 6 * quadrature.integrate_cells(self.screening) / quadrature.cells.determinants


VACUUM = Medium()

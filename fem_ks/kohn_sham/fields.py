"""A solution's orbitals, density and potential as functions of position, enrichment included."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.fem.lagrange import LagrangeSpace
from fem_ks.kohn_sham.discretisation import Discretisation
from fem_ks.kohn_sham.model import Model
from fem_ks.terms.base import Ions

_DEEPEST = -1e3  # Ha; stands for the potential on a bare nucleus
_NEAREST = 1e-4  # bohr; the tables hold r V, which says nothing of V at the centre

type Patch = tuple[int, Array]
"""A cell, in the quadrature's order, and points in it as barycentric coordinates (dim + 1, n)."""


@dataclass(frozen=True, eq=False)
class Fields:
    """Named fields: ``density``, ``spin_density``, ``potential``, ``orbital_001`` and so on.

    Attributes:
        blocks, occupations: Each channel's orbitals.
        hartree: The potential of ρ − ρ⁰, as a consistent vector.
    """

    discretisation: Discretisation
    model: Model
    blocks: Sequence[Array]
    occupations: Sequence[Array]
    hartree: Array

    @property
    def ions(self) -> Ions:
        return self.model.ions

    def name_orbital(self, index: int, spin: int = 0) -> str:
        """The name of an orbital, which counts from 1 where ``index`` counts from 0."""
        if not (0 <= spin < len(self.blocks) and 0 <= index < len(self.occupations[spin])):
            counts = " and ".join(str(len(f)) for f in self.occupations)
            raise InputError(f"there is no orbital {index} of spin {spin}; the result has {counts}")
        return f"orbital{self.model.channels[spin].label}_{index + 1:03d}"

    @property
    def names(self) -> list[str]:
        densities = ["density", "spin_density"][: self.model.spins]
        return [*densities, "potential", *self._list_orbitals()]

    def sample(self, patches: Sequence[Patch], names: Sequence[str], dtype: type = float) -> Array:
        """Evaluate fields on this rank's patches; shape (names, points). Not collective."""
        cells, space = self.discretisation.quadrature.cells, self.discretisation.space
        starts = np.r_[0, np.cumsum([hats.shape[1] for _, hats in patches])].astype(int)
        values: Array = np.empty((len(names), starts[-1]), dtype)
        block, known = np.hstack(self.blocks), self.names
        spins = np.repeat(
            [each.spin for each in self.model.channels], [*map(len, self.occupations)]
        )
        weights = np.concatenate(self.occupations) * [np.ones(len(spins)), 1 - 2 * spins]
        chosen = [known.index(name) for name in names]
        x, last_hats = np.empty((3, starts[-1])), None
        enrichment = self.discretisation.enrichment
        centres = enrichment.locate_links(
            self.discretisation.quadrature.lattice, self.ions.positions
        )
        for (cell, hats), start, stop in zip(patches, starts, starts[1:], strict=False):
            if hats is not last_hats:
                last_hats, shapes = hats, space.tabulate(hats)
            x[:, start:stop] = cells.corners[cell].T @ hats
            rows, basis = enrichment.tabulate(cells, centres, cell, hats, shapes)
            orbitals = block[rows].T @ basis
            densities = weights[: self.model.spins] @ orbitals**2
            hartree = self.hartree[space.dofs[cell]] @ shapes
            values[:, start:stop] = np.vstack([densities, hartree, orbitals])[chosen]
        if "potential" in names:
            potential = values[list(names).index("potential")]
            for species, position in self.ions.items():
                is_on_atom = np.linalg.norm(x - position[:, None], axis=0) < _NEAREST
                beside = np.where(is_on_atom, position[:, None] + _NEAREST, x)
                potential += species.neutral.potential.evaluate(position, beside)[0]
            np.maximum(potential, _DEEPEST, out=potential)
        return values

    def interpolate(self, name: str, degree: int | None = None) -> dolfinx.fem.Function:
        """Interpolate a field, by default two degrees above the solution's. Collective."""
        self.discretisation.update_mesh()
        degree = degree or self.discretisation.space.degree + 2
        space = LagrangeSpace(self.discretisation.quadrature, degree)
        function = dolfinx.fem.Function(space.V, name=name)
        patches = [(cell, space.node_hats) for cell in range(len(space.dofs))]
        function.x.array[space.dofs.ravel()] = self.sample(patches, [name])[0]
        function.x.scatter_forward()
        return function

    def cover_grid(
        self, origin: Array, spacing: float, shape: Indices
    ) -> tuple[list[Patch], Indices]:
        """Find the points of a regular grid in this rank's cells, and their flat indices."""
        cells = self.discretisation.quadrature.cells
        lows = np.maximum(np.ceil((cells.corners.min(axis=1) - origin) / spacing - 1e-9), 0)
        highs = np.minimum((cells.corners.max(axis=1) - origin) / spacing + 1e-9, shape - 1)
        patches, indices = [], [np.empty(0, dtype=int)]
        for cell in np.flatnonzero(np.all(lows <= highs, axis=1)):
            box = [slice(int(a), int(b) + 1) for a, b in zip(lows[cell], highs[cell], strict=True)]
            steps = np.mgrid[box].reshape(3, -1)
            offsets = (origin - cells.centroids[cell])[:, None] + spacing * steps
            hats = 0.25 + cells.hat_gradients[cell] @ offsets
            if (inside := hats.min(axis=0) > -1e-10).any():
                patches.append((int(cell), hats[:, inside]))
                indices.append(np.ravel_multi_index(tuple(steps[:, inside]), tuple(shape)))
        return patches, np.concatenate(indices)

    def _list_orbitals(self) -> list[str]:
        channels = enumerate(self.occupations)
        return [self.name_orbital(i, spin) for spin, f in channels for i in range(len(f))]

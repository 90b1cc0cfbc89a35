"""A solution's orbitals, density and potential as functions of position, enrichment included."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import dolfinx
import numpy as np

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.core.errors import InputError
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.patches import Patch, find_starts, interpolate_patches, tabulate_patches
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.spinors import measure_spinors, split_pairs
from fem_ks.properties.field_grid import Grid
from fem_ks.properties.media import sample_conductors, sample_permittivity
from fem_ks.terms.base import Ions, States
from fem_ks.terms.pseudo.augmentation import AugmentationCharges
from fem_ks.terms.pseudo.ultrasoft import Ultrasoft

DEEPEST = -1e3  # Ha; stands for the potential on a bare nucleus
_NEAREST = 1e-4  # bohr; the tables hold r V, which says nothing of V at the centre

type Product = tuple[Array, ...]
"""Consistent blocks. Their columns are multiplied, each with its like, and then added up."""


@dataclass(frozen=True, eq=False)
class Fields:
    """Named fields: ``density``, ``spin_density``, ``potential``, ``orbital_001`` and so on.

    A spinor's field is its magnitude, which is the same for both members of a Kramers pair.

    Attributes:
        blocks, occupations: Each spin's orbitals.
        hartree: The potential of ρ − ρ⁰, and any surroundings' part of it; a consistent block.
        moments: Each spin's, of the augmentation of a molecule's ultrasoft atoms.
        products: A molecule's further fields.
        whole: That potential in the space of a gmsh model's whole mesh, if it is at hand.
    """

    discretisation: Discretisation
    model: Model
    blocks: Sequence[Array]
    occupations: Sequence[Array]
    hartree: Array
    moments: Array | None = field(default=None, kw_only=True)
    products: Mapping[str, Product] = field(default_factory=dict, kw_only=True)
    whole: Array | None = field(default=None, kw_only=True)

    @property
    def ions(self) -> Ions:
        return self.model.ions

    def name_orbital(self, index: int, spin: int = 0) -> str:
        """The name of an orbital, which counts from 1 where ``index`` counts from 0."""
        if not (0 <= spin < len(self.blocks) and 0 <= index < len(self.occupations[spin])):
            counts = " and ".join(str(len(f)) for f in self.occupations)
            raise InputError(f"there is no orbital {index} of spin {spin}; the result has {counts}")
        label = next(each.label for each in self.model.channels if each.spin == spin)
        return f"orbital{label}_{index + 1:03d}"

    @property
    def names(self) -> list[str]:
        densities = ["density", "spin_density"][: self.model.spins]
        return [
            *densities,
            "potential",
            *self._list_orbitals(),
            *self.products,
            *self._list_around(),
        ]

    def sample(self, patches: Sequence[Patch], names: Sequence[str], dtype: type = float) -> Array:
        """Evaluate fields on this rank's patches; shape (names, points). Not collective."""
        values: Array = np.zeros((len(names), find_starts(patches)[-1]), dtype)
        if {*names} - {"potential", *self.products, *self._list_around()}:
            self._sample_orbitals(values, patches, names)
        if products := {n: self.products[x] for n, x in enumerate(names) if x in self.products}:
            for rows, basis, some in self._tabulate(patches):
                for n, blocks in products.items():
                    values[n, some] = np.prod([x[rows].T @ basis for x in blocks], axis=0).sum(
                        axis=0
                    )
        if self.moments is not None:
            for name, sign in {"density": 1, "spin_density": -1}.items():
                if name in names:
                    moments = sign ** np.arange(len(self.moments)) @ self.moments
                    charges = AugmentationCharges(self.ions)
                    values[list(names).index(name)] += charges.evaluate(
                        moments, self._locate(patches)
                    )
        if "potential" in names:
            potential = np.maximum(self._sample_potential(patches), DEEPEST)
            values[list(names).index("potential")] = potential
        for name in {*names} & {*self._list_around()}:
            values[list(names).index(name)] = self._sample_around(name, patches)
        return values

    def interpolate(self, name: str, degree: int | None = None) -> dolfinx.fem.Function:
        """Interpolate a field, by default two degrees above the solution's. Collective."""
        self.discretisation.quadrature.update_mesh()
        degree = degree or self.discretisation.space.degree + 2
        space = LagrangeSpace(self.discretisation.quadrature, degree)
        function = dolfinx.fem.Function(space.V, name=name)
        patches = [(cell, space.node_hats) for cell in range(len(space.dofs))]
        dofs = space.V.dofmap.list[self.discretisation.quadrature.order]
        function.x.array[dofs.ravel()] = self.sample(patches, [name])[0]
        function.x.scatter_forward()
        return function

    def sample_grid(self, grid: Grid, names: Sequence[str]) -> Iterator[Array | None]:
        """Give rank 0 of the mesh each field in turn, with 0 beyond the mesh. Collective."""
        patches, indices = grid.cover(self.discretisation.quadrature.cells)
        for values in self.sample(patches, names):
            parts = self.discretisation.comm.gather((indices, values))
            whole = np.zeros(grid.shape if parts else 0)
            for places, part in parts or ():
                whole.flat[places] = part
            yield whole if parts else None

    def _sample_orbitals(self, out: Array, patches: Sequence[Patch], names: Sequence[str]) -> None:
        """Fill in those of the fields that are orbitals or their densities."""
        spins = np.repeat(range(len(self.blocks)), [*map(len, self.occupations)])
        weights = np.concatenate(self.occupations) * [np.ones(len(spins)), 1 - 2 * spins]
        numbers = {name: i for i, name in enumerate(self.names)}
        first = self.model.spins + 1  # the orbitals come after the densities and the potential
        chosen = np.array([numbers[name] for name in names])
        are_orbitals = (chosen >= first) & (chosen < first + len(spins))
        are_densities = chosen < self.model.spins
        weights, wanted = weights[chosen[are_densities]], chosen[are_orbitals] - first
        blocks = [split_pairs(*self.blocks)] if self.model.spin_orbit else self.blocks
        columns: Indices | slice = slice(None)
        if not (are_densities.any() or self.model.spin_orbit):
            columns, wanted = wanted, np.arange(len(wanted))
        for rows, basis, some in self._tabulate(patches):
            orbitals: Array = np.hstack([block[rows] for block in blocks])[:, columns].T @ basis
            if self.model.spin_orbit:
                orbitals = measure_spinors(orbitals).repeat(2, axis=0)
            if len(weights):
                out[are_densities, some] = weights @ orbitals**2
            out[are_orbitals, some] = orbitals[wanted]

    def _tabulate(self, patches: Sequence[Patch]) -> Iterator[tuple[Indices, Array, slice]]:
        """Yield each patch's rows, the basis at its points, and their place among all."""
        enrichment, cells = self.discretisation.enrichment, self.discretisation.quadrature.cells
        centres = enrichment.locate_links(self.model.lattice, self.ions.positions)
        bases = tabulate_patches(enrichment, cells, centres, patches)
        for (rows, basis), ends in zip(bases, pairwise(find_starts(patches)), strict=True):
            yield rows, basis, slice(*ends)

    def _sample_potential(self, patches: Sequence[Patch]) -> Array:
        """That of ρ − ρ⁰, and the neutral atoms'."""
        space, x = self.discretisation.space, self._locate(patches)
        for _, centre, ranges in self._find_near(patches, [_NEAREST] * len(self.ions)):
            near = join_ranges(*ranges.T)
            on_atom = near[np.linalg.norm(x[:, near].T - centre, axis=1) < _NEAREST]
            x[:, on_atom] = centre[:, None] + _NEAREST
        tables = [species.neutral.potential for species in self.ions.species]
        hartree = interpolate_patches(patches, space.tabulate, self.hartree[space.dofs, 0])
        return hartree + self._superpose(tables, patches, x)

    def _list_around(self) -> list[str]:
        mesh, names = self.discretisation.field, ["reaction_potential"][: self.hartree.shape[1] - 1]
        if mesh:
            names += (
                ["permittivity"]
                if mesh.medium.conductors is None
                else ["permittivity", "conductor"]
            )
        return names

    def _sample_around(self, name: str, patches: Sequence[Patch]) -> Array:
        space, mesh = self.discretisation.space, self.discretisation.field
        if name == "reaction_potential":
            return interpolate_patches(patches, space.tabulate, self.hartree[space.dofs, 1])
        assert mesh
        hosted = [(mesh.hosts[cell], hats) for cell, hats in patches]
        if name == "conductor":
            return sample_conductors(mesh.medium, hosted)
        return sample_permittivity(self.model, mesh.medium, hosted, self._locate(patches))

    def _superpose(
        self, tables: Sequence[RadialTable], patches: Sequence[Patch], x: Array
    ) -> Array:
        """Add up a spherical function about each atom, and its images."""
        total = np.zeros((1, 1, x.shape[1]))
        for atom, centre, ranges in self._find_near(patches, [table.reach for table in tables]):
            tables[atom].add_to(total, centre, x, ranges)
        return total[0, 0]

    def _find_near(
        self, patches: Sequence[Patch], reaches: Sequence[float]
    ) -> Iterator[tuple[int, Array, Indices]]:
        """Yield each image of an atom, and the ranges of points that may be within its reach."""
        hosts, starts = np.array([cell for cell, _ in patches], dtype=int), find_starts(patches)
        ranges, quadrature = np.c_[starts[:-1], starts[1:]], self.discretisation.quadrature
        for atom, position in enumerate(self.ions.positions):
            for _, image, cells in quadrature.find_images(position, reaches[atom]):
                yield atom, image, ranges[np.isin(hosts, cells)]

    def _locate(self, patches: Sequence[Patch]) -> Array:
        """The points' positions; shape (3, points)."""
        corners = self.discretisation.quadrature.cells.corners
        return np.hstack([np.empty((3, 0)), *(corners[cell].T @ hats for cell, hats in patches)])

    def _list_orbitals(self) -> list[str]:
        channels = enumerate(self.occupations)
        return [self.name_orbital(i, spin) for spin, f in channels for i in range(len(f))]


def augment_fields(fields: Fields) -> Fields:
    """Give a molecule's fields with the augmentation of any ultrasoft atoms. Collective."""
    ions, discretisation = fields.ions, fields.discretisation
    if not ions.are_ultrasoft:
        return fields
    basis = EnrichedBasis(discretisation.enrichment, discretisation.quadrature, ions.positions)
    term, pairs = Ultrasoft(basis, ions), zip(fields.blocks, fields.occupations, strict=True)
    return replace(fields, moments=np.array([term.measure([States(0, *each)]) for each in pairs]))


def list_at_gamma(orbitals: Sequence[Orbitals]) -> list[Orbitals]:
    """Give each spin's orbitals at Γ. Only the first pool has their vectors."""
    return [each for each in orbitals if each.channel.point == 0]

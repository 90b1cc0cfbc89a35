"""A solution's orbitals, density and potential as functions of position, enrichment included."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import dolfinx
import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.fem.basis import EnrichedBasis
from fem_ks.fem.lagrange import LagrangeSpace
from fem_ks.kohn_sham.channels import Orbitals
from fem_ks.kohn_sham.discretisation import Discretisation
from fem_ks.kohn_sham.field_grid import Grid, Patch
from fem_ks.kohn_sham.model import Model
from fem_ks.linalg.spinors import measure_spinors, split_pairs
from fem_ks.terms.augmentation import AugmentationCharges
from fem_ks.terms.base import Ions, States
from fem_ks.terms.ultrasoft import Ultrasoft

_DEEPEST = -1e3  # Ha; stands for the potential on a bare nucleus
NEAREST = 1e-4  # bohr; the tables hold r V, which says nothing of V at the centre


@dataclass(frozen=True, eq=False)
class Fields:
    """Named fields: ``density``, ``spin_density``, ``potential``, ``orbital_001`` and so on.

    A spinor's field is its magnitude, which is the same for both members of a Kramers pair.

    Attributes:
        blocks, occupations: Each spin's orbitals.
        hartree: The potential of ρ − ρ⁰, as a consistent vector.
        moments: Each spin's, of the augmentation of a molecule's ultrasoft atoms.
    """

    discretisation: Discretisation
    model: Model
    blocks: Sequence[Array]
    occupations: Sequence[Array]
    hartree: Array
    moments: Array | None = field(default=None, kw_only=True)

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
        return [*densities, "potential", *self._list_orbitals()]

    def sample(self, patches: Sequence[Patch], names: Sequence[str], dtype: type = float) -> Array:
        """Evaluate fields on this rank's patches; shape (names, points). Not collective."""
        cells, space = self.discretisation.quadrature.cells, self.discretisation.space
        starts, enrichment = find_starts(patches), self.discretisation.enrichment
        values: Array = np.empty((len(names), starts[-1]), dtype)
        block, known = self._list_functions(), self.names
        spins = np.repeat(range(len(self.blocks)), [*map(len, self.occupations)])
        weights = np.concatenate(self.occupations) * [np.ones(len(spins)), 1 - 2 * spins]
        chosen, last_hats = [known.index(name) for name in names], None
        centres = enrichment.locate_links(self.model.lattice, self.ions.positions)
        for (cell, hats), start, stop in zip(patches, starts, starts[1:], strict=False):
            if hats is not last_hats:
                last_hats, shapes = hats, space.tabulate(hats)
            hartree = self.hartree[space.dofs[cell]] @ shapes
            if list(names) == ["potential"]:
                values[0, start:stop] = hartree
                continue
            rows, basis = enrichment.tabulate(cells, centres, cell, hats, shapes)
            orbitals: Array = block[rows].T @ basis
            if self.model.spin_orbit:
                orbitals = measure_spinors(orbitals).repeat(2, axis=0)
            densities = weights[: self.model.spins] @ orbitals**2
            values[:, start:stop] = np.vstack([densities, hartree, orbitals])[chosen]
        if self.moments is not None:
            for name, sign in {"density": 1, "spin_density": -1}.items():
                if name in names:
                    moments = sign ** np.arange(len(self.moments)) @ self.moments
                    charges = AugmentationCharges(self.ions)
                    values[list(names).index(name)] += charges.evaluate(
                        moments, self._locate(patches)
                    )
        if "potential" in names:
            potential = values[list(names).index("potential")]
            self._add_atoms(potential, patches, self._locate(patches))
            np.maximum(potential, _DEEPEST, out=potential)
        return values

    def interpolate(self, name: str, degree: int | None = None) -> dolfinx.fem.Function:
        """Interpolate a field, by default two degrees above the solution's. Collective."""
        self.discretisation.update_mesh()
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

    def _list_functions(self) -> Array:
        """The real functions that the orbitals are made of, as one block."""
        return split_pairs(*self.blocks) if self.model.spin_orbit else np.hstack(self.blocks)

    def _locate(self, patches: Sequence[Patch]) -> Array:
        """The points' positions; shape (3, points)."""
        corners = self.discretisation.quadrature.cells.corners
        return np.hstack([np.empty((3, 0)), *(corners[cell].T @ hats for cell, hats in patches)])

    def _add_atoms(self, potential: Array, patches: Sequence[Patch], x: Array) -> None:
        """Add the neutral atoms' potential to that of ρ − ρ⁰."""
        for species, position in self.ions.items():
            is_on_atom = np.linalg.norm(x - position[:, None], axis=0) < NEAREST
            beside = np.where(is_on_atom, position[:, None] + NEAREST, x)
            potential += species.neutral.potential.evaluate(position, beside)[0]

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


def find_starts(patches: Sequence[Patch]) -> Indices:
    """Give each patch's first point, and the number of points at the end."""
    return np.cumsum([0, *(hats.shape[1] for _, hats in patches)])

"""Conductors and a permittivity on the user's own mesh, from DOLFINx's objects. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.errors import InputError
from fem_ks.fem.space.lagrange import create_element
from fem_ks.fem.space.quadrature import Quadrature, read_corners
from fem_ks.fem.space.rules import Rule
from fem_ks.fem.space.sampling import Field


@dataclass(frozen=True, eq=False)
class OwnRegions:
    """What the user has given.

    Attributes:
        tags: Of the facets; a conductor's name is its tag.
        bcs: Each is a conductor too, at the electric potential that it prescribes.
    """

    mesh: dolfinx.mesh.Mesh
    tags: dolfinx.mesh.MeshTags | None = None
    bcs: Sequence[dolfinx.fem.DirichletBC] = ()
    permittivity: Field | None = None

    def name_conductors(self, tagged: Mapping[str, float]) -> dict[str, float]:
        """Check the names, and give all conductors' voltages; of a condition, the largest."""
        comm, tags = self.mesh.comm, self.tags
        if tags and (tags.dim != 2 or tags.topology is not self.mesh.topology._cpp_object):
            raise InputError("facet_tags must be tags of the facets of this very mesh")
        known = sorted(set().union(*comm.allgather(set(tags.values.tolist() if tags else ()))))
        for name in tagged.keys() - {*map(str, known)}:
            found = f"they are {', '.join(map(str, known))}" if known else "give facet_tags"
            raise InputError(f"conductor {name}: no facet has this tag; {found}")
        voltages = dict(tagged)
        for number, condition in enumerate(self.bcs):
            values, is_held = self._spread(condition)
            if not (held := np.concatenate(comm.allgather(np.unique(values[is_held])))).size:
                raise InputError(f"bcs[{number}] holds no dof")
            voltages[f"bcs[{number}]"] = float(held[abs(held).argmax()])
        return voltages

    def sample(
        self, voltages: Mapping[str, float], rule: Rule, degree: int
    ) -> tuple[Array, Indices, Array]:
        """Give every rank all cells' values, in the order in which the mesh was made.

        Returns:
            The permittivity at a rule's points, `Medium.conductors`, and the conductors' potential
            at the nodes of a degree.
        """
        corners = read_corners(self.mesh)
        quadrature = Quadrature(self.mesh, [rule] * len(corners), corners)
        given = 1.0 if self.permittivity is None else self.permittivity
        permittivity = quadrature.sample(given, "permittivity")
        nodes, facets = create_element(degree, 3).points, quadrature.list_facets()
        conductors, applied = np.full((len(corners), 5), -1), np.zeros((len(corners), len(nodes)))
        first = len(voltages) - len(self.bcs)
        for number, (name, voltage) in enumerate(voltages.items()):
            if number < first:
                assert self.tags
                is_on, values = np.isin(facets, self.tags.find(int(name))), np.array(voltage)
            else:
                element = self.bcs[number - first].function_space.element.basix_element
                values, is_held = self._spread(self.bcs[number - first])
                is_on = is_held[:, element.entity_closure_dofs[2]].all(axis=2)
                values = values @ element.tabulate(0, nodes)[0, :, :, 0].T
            conductors[:, :4][is_on] = number
            applied = np.where(
                is_on @ (np.c_[1 - nodes.sum(axis=1), nodes].T < 1e-9), values, applied
            )
        own = self.mesh.topology.original_cell_index[: len(corners)]
        parts = (own, permittivity.reshape(len(own), len(rule.weights)), conductors, applied)
        numbers, *whole = map(np.concatenate, zip(*self.mesh.comm.allgather(parts), strict=True))
        permittivity, conductors, applied = (each[np.argsort(numbers)] for each in whole)
        return permittivity, conductors, applied

    def _spread(self, condition: dolfinx.fem.DirichletBC) -> tuple[Array, Mask]:
        """A condition's values at each cell's dofs, and which of those it holds."""
        if not isinstance(condition, dolfinx.fem.DirichletBC):
            raise InputError(
                f"bcs must be a list of DirichletBC, not of {type(condition).__name__}"
            )
        space = condition.function_space
        if space.mesh is not self.mesh._cpp_object or space.dofmap.bs != 1:
            raise InputError("a boundary condition must be on a scalar Lagrange space of this mesh")
        rows = space.dofmap.index_map
        values = np.full(rows.size_local + rows.num_ghosts, np.nan)
        condition.set(values)
        by_cell = values[space.dofmap.map()[: self.mesh.topology.index_map(3).size_local]]
        return np.nan_to_num(by_cell), ~np.isnan(by_cell)

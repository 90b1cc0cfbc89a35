"""The enriched basis at the quadrature points, in plain NumPy, on tetrahedra or triangles.

It shares only the radial tables with the kernels of `EnrichedBasis`, so each tests the other.
A *jet* is a function's value and its gradient. Those stored here are on the reference cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import tabulate_rule
from fem_ks.fem.space.quadrature import Group, Quadrature
from fem_ks.fem.space.radial_table import RadialTable

_POINTS_PER_PATCH = 2048  # keeps the work in the cache


@dataclass(frozen=True, eq=False)
class _Patch:
    """Some cells with the same rule and equally many enrichment functions.

    Attributes:
        points, rows: Shapes (cells, points) and (cells, nodes + functions).
        lagrange, enriched: Jets; shapes (nodes, jet, points) and (cells, functions, jet, points).
        to_space: Turns a jet into a field; shape (cells, 4, jet).
    """

    cells: Indices
    points: Indices
    rows: Indices
    lagrange: Array
    enriched: Array
    to_space: Array

    def expand(self, block: Array, components: int) -> Array:
        """Each column's jet, or just its value; shape (cells, columns, jet or 1, points)."""
        x, nodes = block[self.rows].swapaxes(1, 2), len(self.lagrange)
        lagrange, enriched = (t[..., :components, :] for t in (self.lagrange, self.enriched))
        jets = np.tensordot(x[..., :nodes], lagrange, 1)
        return jets + (x[..., nodes:] @ _flatten(enriched)).reshape(jets.shape)

    def test(self, jets: Array) -> Array:
        """Multiply jets (cells, n, jet or 1, points) by the basis's; shape (cells, n, rows)."""
        tables = (_flatten(t[..., : jets.shape[2], :]) for t in (self.lagrange, self.enriched))
        return np.concatenate([_flatten(jets) @ table.swapaxes(-1, -2) for table in tables], axis=2)


class TabulatedBasis:
    """A `Basis` that also integrates a form's enriched rows."""

    def __init__(self, enrichment: Enrichment, quadrature: Quadrature, positions: Array) -> None:
        self.enrichment, self.quadrature, self.comm = enrichment, quadrature, quadrature.comm
        self.space, self.layout = enrichment.space, enrichment.layout
        self.size = int(enrichment.offsets[-1])
        self._centres = enrichment.locate_links(quadrature.lattice, positions)
        self._patches = [patch for group in quadrature.groups for patch in self._cut(group)]

    def compute_density(self, block: Array, occupations: Array, components: int) -> Array:
        density, chosen = np.zeros((components, self.quadrature.size)), abs(occupations) > 1e-14
        block, occupations = block[:, chosen], occupations[chosen]
        for patch in self._patches:
            jets = patch.expand(block, components)
            products = np.einsum("cnp,cnjp->cjp", occupations[:, None] * jets[:, :, 0], jets)
            fields = patch.to_space[:, :components, :components] @ products
            density[:4, patch.points] = fields.swapaxes(0, 1)
            if components > 4:
                gradients = patch.to_space[:, None, 1:] @ jets
                density[4, patch.points] = occupations @ np.sum(gradients**2, axis=2) / 2
        density[1:4] *= 2
        return density

    def evaluate(self, block: Array, components: int = 1) -> Array:
        values = np.empty((block.shape[1], components, self.quadrature.size))
        for patch in self._patches:
            to_space = patch.to_space[:, None, :components, :components]
            fields = to_space @ patch.expand(block, components)
            values[:, :, patch.points] = fields.transpose(1, 2, 0, 3)
        return values

    def load_centred(self, table: RadialTable, centre: Array, cells: Indices, out: Array) -> None:
        quadrature = self.quadrature
        points, weighted = quadrature.list_points(cells), np.zeros((table.size, quadrature.size))
        weighted[:, points] = table.evaluate(centre, quadrature.x[:, points])
        weighted *= quadrature.weights
        for patch in self._patches:
            if (values := weighted[:, patch.points].swapaxes(0, 1)).any():
                np.add.at(out, patch.rows, patch.test(values[:, :, None]).swapaxes(1, 2))

    def apply_tensor(self, tensor: Array, block: Array) -> Array:
        """Give C Jψ for each column, with C of shape (4, 4, points); (columns, 4, points)."""
        return np.einsum("abp,nbp->nap", tensor, self.evaluate(block, 4))

    def integrate_enriched_rows(self, tensor: Array) -> tuple[Array, tuple[Indices, Indices]]:
        """Give the enrichment's rows of the matrix of ∫ Ju·C Jv, for C of shape (4, 4, points).

        Returns:
            The entries, and their rows and columns. Those in the same place add up.
        """
        entries: list[Array] = [np.empty(0)]
        places = [np.empty((2, 0), dtype=int)]
        for patch, values in self._integrate_patches(tensor):
            entries.append(values.ravel())
            pairs = np.broadcast_arrays(
                patch.rows[:, self.space.nodes :, None], patch.rows[:, None]
            )
            places.append(np.reshape(pairs, (2, -1)))
        rows, columns = np.hstack(places)
        return np.concatenate(entries), (rows, columns)

    def add_enriched_rows(self, tensor: Array, matrices: CellMatrices) -> None:
        """Add the same to each cell's matrix, as rows and as columns."""
        nodes, stored = self.space.nodes, matrices.edit()
        for patch, values in self._integrate_patches(tensor):
            width = values.shape[2]
            places = self.layout.matrix_start[patch.cells, None] + np.arange(width**2)
            places = places.reshape(-1, width, width)
            stored[places[:, nodes:]] += values
            stored[places[:, :nodes, nodes:]] += values[:, :, :nodes].swapaxes(1, 2)

    def _integrate_patches(self, tensor: Array) -> Iterator[tuple[_Patch, Array]]:
        """Each that is enriched, with entries of shape (cells, functions, rows)."""
        weighted = tensor * self.quadrature.weights
        for patch in (patch for patch in self._patches if patch.enriched.size):
            local, T = weighted[:, :, patch.points], patch.to_space
            pulled = T.swapaxes(1, 2)[:, None] @ local.transpose(2, 0, 1, 3)
            pulled = T.swapaxes(1, 2)[:, None] @ pulled.swapaxes(1, 2)
            yield patch, patch.test(np.einsum("cabp,cfbp->cfap", pulled, patch.enriched))

    def _cut(self, group: Group) -> Iterator[_Patch]:
        layout, geometry, nodes = self.layout, self.quadrature.cells, self.space.nodes
        lagrange = tabulate_rule(self.space.degree, group.rule).swapaxes(0, 1).copy()
        cells = group.cells.start + np.argsort(layout.widths[group.cells], kind="stable")
        enriched, length = self._tabulate_enrichment(group, cells, lagrange), lagrange.shape[2]
        for width in np.unique(layout.widths[cells]):
            alike = cells[layout.widths[cells] == width]
            for some in np.array_split(
                alike, min(len(alike), 1 + len(alike) * length // _POINTS_PER_PATCH)
            ):
                own, enriched = np.split(enriched, [len(some) * (width - nodes)])
                to_space = np.zeros((len(some), 4, geometry.dim + 1))
                to_space[:, 0, 0] = 1
                to_space[:, 1:, 1:] = geometry.hat_gradients[some, 1:].swapaxes(1, 2)
                yield _Patch(
                    some,
                    self.quadrature.start[some, None] + np.arange(length),
                    layout.rows[layout.start[some, None] + np.arange(width)],
                    lagrange,
                    own.reshape(len(some), width - nodes, *lagrange.shape[1:]),
                    to_space,
                )

    def _tabulate_enrichment(self, group: Group, cells: Indices, lagrange: Array) -> Array:
        """The jets of s (f − If) for each of some cells' functions, one cell after another."""
        enrichment, geometry, hats = self.enrichment, self.quadrature.cells, group.rule.hats
        counts = self.layout.widths[cells] - self.space.nodes
        firsts = np.full(len(geometry), -1)
        firsts[cells] = np.cumsum(counts) - counts
        jets = np.empty((counts.sum(), *lagrange.shape[1:]))
        for number, site in enumerate(enrichment.sites):
            links = (enrichment.link_site == number) & (firsts[enrichment.link_cell] >= 0)
            near, ramps = enrichment.link_cell[links], enrichment.link_ramp[links]
            table, origin = site.table, np.zeros(3)
            points, nodes = (
                geometry.map_points(x, near) - self._centres[links].T.repeat(x.shape[1], axis=1)
                for x in (hats, self.space.node_hats)
            )
            exact = table.evaluate_fields(origin, points, 4)
            exact = exact.reshape(4, table.size, len(near), hats.shape[1]).transpose(2, 1, 0, 3)
            exact[:, :, 1:] = geometry.edges[near, None] @ exact[:, :, 1:]
            nodal = table.evaluate(origin, nodes)
            nodal = nodal.reshape(table.size, len(near), self.space.nodes).swapaxes(0, 1)
            remainder = exact - np.tensordot(nodal, lagrange, 1)
            ramped = (ramps @ hats)[:, None, None] * remainder
            slopes = ramps[:, 1:] - ramps[:, :1]
            ramped[:, :, 1:] += slopes[:, None, :, None] * remainder[:, :, :1]
            # Several images of the site may reach one cell; their links are side by side.
            earlier = np.arange(len(near)) - np.searchsorted(near, near)
            jets[(firsts[near] + earlier * table.size)[:, None] + np.arange(table.size)] = ramped
            np.add.at(firsts, near, table.size)
        return jets


def _flatten(jets: Array) -> Array:
    return jets.reshape(*jets.shape[:-2], jets.shape[-2] * jets.shape[-1])

"""The orbitals' basis: Lagrange elements, enriched with atom-centred functions.

A function f enters as s (f − If), where If is its Lagrange interpolant and the ramp s is 1 on the
vertices near the atom, 0 on the others and linear in between. That is the stable generalised finite
element method (Babuška and Banerjee, Comput. Methods Appl. Mech. Eng. 201, 91 (2012)). What is left
of f is nearly orthogonal to the polynomials however fine the mesh, and lives on a few cells only.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import batched

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, find_distinct, join_ranges
from fem_ks.core.lattice import Lattice
from fem_ks.core.team import ALONE, Team
from fem_ks.fem.cell_matrices import Layout
from fem_ks.fem.cells import Cells
from fem_ks.fem.lagrange import LagrangeSpace, tabulate_rule
from fem_ks.fem.quadrature import Quadrature
from fem_ks.fem.radial_table import RadialTable
from fem_ks.fem.rules import Rule
from fem_ks.fem.tiling import Tiling

type Needs = tuple[Indices, Indices]
"""The cells that need a site's functions, and the shift of the image that each needs."""

_TEST_RULE = Rule(5)  # its 14 points sample an interpolation error well enough
_SITES_PER_EXCHANGE = 32


@dataclass(frozen=True, eq=False)
class Site:
    """Functions about an atom, and how many electrons each is expected to hold.

    Attributes:
        radius: In bohr. No cell beyond it asks for the functions.
    """

    atom: int
    table: RadialTable
    occupations: Array
    radius: float = np.inf


class Enrichment:
    """Which sites reach which cells. It stays the same when the mesh moves with the atoms.

    Each site's functions are shared rows of a block, after the Lagrange rows. Collective.

    Args:
        tolerance: A site's ramp is 1 on every cell in which the polynomials alone would get its
            kinetic energy wrong by more than this, in Ha.
        reaches_boundary: If not, every ramp is 0 there.

    Attributes:
        offsets: Each site's first row, and the number of rows at the end.
        numbers: The place of each row after the Lagrange ones among all sites' functions.
        total: The number of those functions.
        link_cell, link_site, link_ramp, link_shift: One entry for each cell and image of a site
            that meet, by cell. A site's ramp is the same in all its images.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        quadrature: Quadrature,
        sites: Sequence[Site],
        positions: Array,
        tolerance: float,
        reaches_boundary: bool = True,
        team: Team = ALONE,
    ) -> None:
        self.space, self.sites = space, sites
        sizes = np.array([site.table.size for site in sites], dtype=np.int64)
        self.offsets = space.size + np.r_[0, np.cumsum(sizes)]
        self.total = int(sizes.sum())
        self.numbers = np.arange(self.total)
        needy = team.map(
            lambda s: self._find_needs(quadrature, s, positions[s.atom], tolerance), sites
        )
        if tiling := quadrature.tiling:
            table = _link_images(space.comm, tiling, needy)
        else:
            table = _link_sites(space, needy, reaches_boundary)
        table = table[np.argsort(table[:, 0], kind="stable")]
        self.link_cell, self.link_site = table[:, :2].T.astype(np.int64, order="C")
        self.link_shift = table[:, 2:5].astype(np.int64)
        self.link_ramp = table[:, 5:].astype(float, order="C")
        self.layout = self._lay_out(sizes[self.link_site])

    def gather_sites(self, block: Array) -> Array:
        """Give every rank all sites' rows of a consistent block. Collective."""
        return block[self.space.size :].copy()

    def select_sites(self, whole: Array) -> Array:
        """The reverse: give the rows that follow the Lagrange ones in this rank's block."""
        return whole[self.numbers]

    def locate_links(self, lattice: Lattice, positions: Array) -> Array:
        """Give the centre of each link's functions."""
        atoms = np.array([site.atom for site in self.sites], dtype=np.int64)
        return positions[atoms[self.link_site]] + self.link_shift @ lattice.vectors

    @cached_property
    def shifts(self) -> Indices:
        """Of each entry in the layout of a periodic space; shape (entries, 3)."""
        assert self.space.shifts is not None
        shifts = np.empty((len(self.layout.rows), 3), dtype=np.int64)
        is_node, sizes = self.layout.rows < self.space.size, np.diff(self.offsets)
        shifts[is_node] = self.space.shifts.reshape(-1, 3)
        shifts[~is_node] = self.link_shift.repeat(sizes[self.link_site], axis=0)
        return shifts

    def tabulate(
        self, cells: Cells, centres: Array, cell: int, hats: Array, shapes: Array
    ) -> tuple[Indices, Array]:
        """Give a cell's rows, and its basis (rows, n) at any points in it. Not collective.

        Args:
            centres: From `locate_links`.
            hats: The points' barycentric coordinates; shape (dim + 1, n).
            shapes: The Lagrange functions there; shape (nodes, n).
        """
        x = cells.corners[cell].T @ np.hstack([self.space.node_hats, hats])
        parts = [shapes]
        for link in range(*np.searchsorted(self.link_cell, [cell, cell + 1])):
            values = self.sites[self.link_site[link]].table.evaluate(centres[link], x)
            remainder = values[:, len(shapes) :] - values[:, : len(shapes)] @ shapes
            parts.append(self.link_ramp[link] @ hats * remainder)
        rows = self.layout.rows[self.layout.start[cell] : self.layout.start[cell + 1]]
        return rows, np.vstack(parts)

    def _find_needs(
        self, quadrature: Quadrature, site: Site, centre: Array, tolerance: float
    ) -> Needs:
        space, cells = self.space, quadrature.cells
        radius = min(site.table.find_radius(site.occupations, 30 * tolerance), site.radius)
        images = [*quadrature.find_images(centre, radius)]
        near = np.concatenate([np.empty(0, dtype=np.int64), *(each[2] for each in images)])
        shifts = np.vstack(
            [np.empty((0, 3), int), *(np.tile(n, (len(c), 1)) for n, _, c in images)]
        )
        hats = np.hstack([space.node_hats, _TEST_RULE.hats])
        x = cells.map_points(hats, near)
        x -= (shifts @ quadrature.lattice.vectors).T.repeat(hats.shape[1], axis=1)
        values = site.table.evaluate(centre, x)
        to_remainder = np.vstack(
            [-tabulate_rule(space.degree, _TEST_RULE)[0], np.eye(len(_TEST_RULE.weights))]
        )
        squares = (values.reshape(-1, len(to_remainder)) @ to_remainder) ** 2 @ _TEST_RULE.weights
        norms = site.occupations @ squares.reshape(site.table.size, -1) * cells.determinants[near]
        # The remainder has a node on every Lagrange node, which sets its wave number.
        is_needy = norms * (np.pi * space.degree / cells.sizes[near]) ** 2 > tolerance
        return near[is_needy], shifts[is_needy]

    def _lay_out(self, link_sizes: Indices) -> Layout:
        dofs = self.space.dofs
        cells = np.r_[
            np.repeat(np.arange(len(dofs)), dofs.shape[1]), self.link_cell.repeat(link_sizes)
        ]
        firsts = self.offsets[self.link_site] - (np.cumsum(link_sizes) - link_sizes)
        rows = np.r_[dofs.ravel(), firsts.repeat(link_sizes) + np.arange(link_sizes.sum())]
        return Layout(rows[np.argsort(cells, kind="stable")], np.bincount(cells), self.offsets[-1])


def _link_sites(space: LagrangeSpace, needs: Iterable[Needs], reaches_boundary: bool) -> Indices:
    """A row for each link: its cell, its site, a shift of 0, and its ramp at the corners."""
    vertices, links = space.dofs[:, : space.dim + 1], [np.empty((0, space.dim + 6), dtype=int)]
    for number, batch in enumerate(batched(needs, _SITES_PER_EXCHANGE)):
        marks = np.zeros((space.size, len(batch)), dtype=np.float32)
        for column, (needy, _) in enumerate(batch):
            marks[vertices[needy], column] = 1
        if not reaches_boundary:
            marks[space.boundary] = 0
        ramps = space.halo.accumulate(marks)[vertices] > 0
        cell, member = np.nonzero(ramps.any(axis=1))
        site, shift = number * _SITES_PER_EXCHANGE + member, np.zeros((len(cell), 3), dtype=int)
        links.append(np.c_[cell, site, shift, ramps[cell, :, member]])
    return np.vstack(links)


def _link_images(comm: MPI.Comm, tiling: Tiling, needs: Iterable[Needs]) -> Indices:
    """Likewise with shifts. A vertex is marked by its name, and its shift from the site's."""
    names, shifts = tiling.name_corners()
    marks = [
        np.c_[names[needy].ravel(), (shifts[needy] - own[:, None]).reshape(-1, 3)]
        for needy, own in needs
    ]
    order = np.argsort(names.ravel())
    ordered, links = names.ravel()[order], []
    for site, parts in enumerate(zip(*comm.allgather(marks), strict=True)):
        marked = np.unique(np.vstack(parts), axis=0)
        first, stop = (np.searchsorted(ordered, marked[:, 0], side) for side in ("left", "right"))
        cell, corner = np.divmod(order[join_ranges(first, stop)], 4)
        shift = shifts[cell, corner] - marked[:, 1:].repeat(stop - first, axis=0)
        pairs, link = find_distinct(np.c_[cell, shift])
        ramps = np.zeros((len(pairs), 4), dtype=int)
        ramps[link, corner] = 1
        links.append(np.c_[pairs[:, 0], np.full(len(pairs), site), pairs[:, 1:], ramps])
    return np.vstack(links)

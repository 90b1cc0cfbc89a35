"""The orbitals' basis: Lagrange elements, enriched with atom-centred functions.

A function f enters as s (f − If), where If is its Lagrange interpolant and the ramp s is 1 on the
vertices near the atom, 0 on the others and linear in between. That is the stable generalised finite
element method (Babuška and Banerjee, Comput. Methods Appl. Mech. Eng. 201, 91 (2012)). What is left
of f is nearly orthogonal to the polynomials however fine the mesh, and lives on a few cells only.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_ks.core.arrays import Array, Indices, find_distinct, join_ranges
from fem_ks.core.team import ALONE, Team
from fem_ks.crystal.lattice import Lattice
from fem_ks.fem.enriched.panels import Strips
from fem_ks.fem.space.cell_matrices import Layout
from fem_ks.fem.space.halo import AtomRows
from fem_ks.fem.space.lagrange import LagrangeSpace, tabulate_rule
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.fem.space.rules import Rule
from fem_ks.kernels import call_kernel

type Needs = tuple[Indices, Indices]
"""The cells that need a site's functions, and the shift of the image that each needs."""

_TEST_RULE = Rule(5)  # its 14 points sample an interpolation error well enough
_MOST_JOINED = 256  # functions; a solve for so few together is as cheap as one atom by atom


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

    An atom's functions are rows of a block on the ranks that any of them reaches, after the
    Lagrange rows. In this, all atoms of a small system count as one. Collective.

    Args:
        sites: Of all atoms, in their order.
        tolerance: A site's ramp is 1 on every cell in which the polynomials alone would get its
            kinetic energy wrong by more than this, in Ha.
        reaches_boundary: If not, every ramp is 0 there.

    Attributes:
        offsets: Each site's first row, and the number of rows at the end. A site may have none.
        atom_ranges: For each site, the range of all its atom's rows; shape (sites, 2).
        atom_rows, halo: The sharing of the rows after the Lagrange ones, and that of all rows.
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
        self.space, self.sites, self._cells = space, sites, quadrature.cells
        kinds = {(site.table, site.occupations.tobytes()): site for site in sites}
        radii = {
            key: site.table.find_radius(site.occupations, 30 * tolerance)
            for key, site in kinds.items()
        }

        def find_needs(site: Site) -> Needs:
            radius = min(radii[site.table, site.occupations.tobytes()], site.radius)
            return self._find_needs(quadrature, site, positions[site.atom], radius, tolerance)

        avoided = space.boundary[: 0 if reaches_boundary or quadrature.tiling else None]
        links, self.link_ramp = _link_sites(space, team.map(find_needs, sites), avoided)
        self.link_cell, self.link_site = links[:, :2].T.astype(np.int64, order="C")
        self.link_shift = links[:, 2:].astype(np.int64)

        atoms = np.array([site.atom for site in sites], dtype=np.int64)
        sizes = np.array([site.table.size for site in sites], dtype=np.int64)
        if sizes.sum() <= _MOST_JOINED:
            atoms[:] = 0
        by_atom = np.bincount(atoms, sizes).astype(np.int64)
        weights = np.bincount(atoms[self.link_site], minlength=len(by_atom))
        self.atom_rows = shared = AtomRows(space.comm, by_atom, weights)
        self.halo, self.numbers, self.total = (
            space.halo.extend(shared),
            shared.numbers,
            shared.total,
        )
        self.offsets = space.size + np.r_[0, np.cumsum(sizes * shared.is_held[atoms])]
        stops = space.size + np.cumsum(shared.widths)
        self.atom_ranges = np.column_stack([stops - shared.widths, stops])[atoms]
        self.layout = self._lay_out(sizes[self.link_site])

    @cached_property
    def strips(self) -> Strips:
        """A molecule's rows, as panels take them."""
        cell, node = self.space.hosts
        x = np.einsum("nvk,vn->kn", self._cells.corners[cell], self.space.node_hats[:, node])
        return Strips(x, self.atom_rows.widths)

    def gather_sites(self, block: Array) -> Array:
        """Give every rank all sites' rows of a consistent block. Collective."""
        own = block[self.space.size :].copy()
        own[~self.atom_rows.is_own] = 0
        return self.atom_rows.gather(own).astype(block.dtype, copy=False)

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

    def _find_needs(
        self, quadrature: Quadrature, site: Site, centre: Array, radius: float, tolerance: float
    ) -> Needs:
        space, cells = self.space, quadrature.cells
        images = [*quadrature.find_images(centre, radius)]
        near = np.concatenate([np.empty(0, dtype=np.int64), *(each[2] for each in images)])
        shifts = np.vstack(
            [np.empty((0, 3), int), *(np.tile(n, (len(c), 1)) for n, _, c in images)]
        )
        if not len(near):
            return near, shifts
        call_kernel(
            "measure_remainders",
            q=quadrature.struct,
            table=site.table.struct,
            occupations=site.occupations.astype(float),
            cells=near,
            centres=centre + shifts @ quadrature.lattice.vectors,
            hats=np.hstack([space.node_hats, _TEST_RULE.hats]),
            shapes=tabulate_rule(space.degree, _TEST_RULE)[0],
            weights=_TEST_RULE.weights,
            out=(norms := np.empty(len(near))),
        )
        norms *= cells.determinants[near]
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


def _link_sites(
    space: LagrangeSpace, needs: Sequence[Needs], avoided: Indices
) -> tuple[Indices, Array]:
    """Give each link's cell, site and shift, in that order; and its ramp at the cell's corners.

    A needy cell marks its vertices, but for some, with the site and their shifts from its image.
    """
    vertices = space.dofs[:, : space.dim + 1]
    shifts = np.zeros((*vertices.shape, 3), np.int64) if space.shifts is None else space.shifts
    shifts, marks = shifts[:, : space.dim + 1], [np.empty((0, 5), dtype=np.int64)]
    for site, (needy, own) in enumerate(needs):
        if len(needy):
            rows, moves = vertices[needy].ravel(), (shifts[needy] - own[:, None]).reshape(-1, 3)
            marks.append(np.column_stack([rows, np.full(len(rows), site), moves]))
    marked = space.halo.unite(np.vstack(marks))
    marked = marked[~np.isin(marked[:, 0], avoided)]
    order = np.argsort(vertices.ravel())
    ordered = vertices.ravel()[order]
    first, stop = (np.searchsorted(ordered, marked[:, 0], side) for side in ("left", "right"))
    cell, corner = np.divmod(order[join_ranges(first, stop)], space.dim + 1)
    marked = marked.repeat(stop - first, axis=0)
    links, link = find_distinct(np.c_[cell, marked[:, 1], shifts[cell, corner] - marked[:, 2:]])
    ramps = np.zeros((len(links), space.dim + 1))
    ramps[link, corner] = 1
    return links, ramps

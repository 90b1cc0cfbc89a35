"""The geometry of one rank's straight-sided simplices, placed in three dimensions."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.crystal.lattice import Lattice
from fem_ks.fem.space.radial_table import RadialTable

_BUNDLE = 128  # cells at most, which a search takes or leaves together
_NEAR = 1e-8  # bohr; two points so close in every coordinate are the same
_SLANT = np.array([0.31, 0.17, 0.43])  # across no plane of symmetry; its entries add up to under 1


class Cells:
    """Cells given by their corners, of shape (cells, dim + 1, 3), in bohr."""

    def __init__(self, corners: Array) -> None:
        self.corners = np.ascontiguousarray(corners)
        self.edges = corners[:, 1:] - corners[:, :1]
        self.dim = self.edges.shape[1]
        self.determinants = measure_spans(self.edges)
        self.centroids = corners.mean(axis=1)
        self.radii = np.linalg.norm(corners - self.centroids[:, None], axis=2).max(axis=1)

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def hat_gradients(self) -> Array:
        """The gradients of the barycentric coordinates; shape (cells, dim + 1, 3)."""
        invert = np.linalg.inv if self.dim == 3 else np.linalg.pinv
        gradients = invert(self.edges).transpose(0, 2, 1)
        joined = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        return np.ascontiguousarray(joined)

    @cached_property
    def sizes(self) -> Array:
        """The edge of a regular simplex with the same spread of corners."""
        return np.sqrt(
            np.sum((self.corners - self.centroids[:, None]) ** 2, axis=(1, 2)) * 2 / self.dim
        )

    def map_points(self, hats: Array, cells: Indices | slice = slice(None)) -> Array:
        """Place barycentric points (dim + 1, n) in each of some cells; shape (3, cells · n)."""
        return (self.corners[cells].transpose(2, 0, 1).reshape(-1, len(hats)) @ hats).reshape(3, -1)

    def find_near(self, centre: Array, reach: float) -> Indices:
        """Find the cells that a ball meets, and a few more."""
        members, middles, radii = self._bundles
        cells = members[np.linalg.norm(centre - middles, axis=1) < reach + radii].ravel()
        cells = np.sort(cells[cells < len(self)])
        offsets = centre - self.centroids[cells]
        is_near = np.einsum("ij,ij->i", offsets, offsets) < (reach + self.radii[cells]) ** 2
        near, offsets = cells[is_near], offsets[is_near]
        if not len(near):
            return near
        hats = 1 / (self.dim + 1) + np.einsum("cvk,ck->vc", self.hat_gradients[near], offsets)
        return near[(-hats * self._heights[:, near]).max(axis=0) < reach]

    def find_corners(self, points: Array) -> tuple[Indices, Indices]:
        """Find the corners that lie on each of some points in turn: their cells, and which."""
        corners = self.corners.reshape(-1, 3)
        order = np.argsort(heights := corners @ _SLANT)
        first, stop = np.searchsorted(heights[order], points @ _SLANT + [[-_NEAR], [_NEAR]])
        level = order[join_ranges(first, stop)]
        is_on = abs(corners[level] - points.repeat(stop - first, axis=0)).max(axis=1) < _NEAR
        return np.divmod(level[is_on], self.dim + 1)

    def find_images(
        self, lattice: Lattice, centre: Array, reach: float
    ) -> Iterator[tuple[Indices, Array, Indices]]:
        """Give the shift, the centre and `find_near` of each image of a ball that meets a cell.

        With no lattice that is the ball itself, even if it meets none.
        """
        for shift in self._list_shifts(lattice, centre, reach):
            image = centre + shift @ lattice.vectors
            if len(near := self.find_near(image, reach)) or not lattice:
                yield shift, image, near

    def group_images(
        self, lattice: Lattice, functions: Iterable[tuple[RadialTable, Array]]
    ) -> dict[RadialTable, Array]:
        """Give each table all images of its centres that may reach a cell; shape (images, 3)."""
        groups = defaultdict(list)
        for table, centre in functions:
            shifts = self._list_shifts(lattice, centre, table.reach)
            groups[table].append(centre + shifts @ lattice.vectors)
        return {table: np.vstack(images) for table, images in groups.items()}

    @cached_property
    def _heights(self) -> Array:
        """Of each corner above the opposite face; shape (dim + 1, cells)."""
        return 1 / np.linalg.norm(self.hat_gradients, axis=2).T.copy()

    @cached_property
    def _bundles(self) -> tuple[Indices, Array, Array]:
        """Rows of cells that are close together, and the middle and radius of a ball around each.

        Numbers past the last cell fill the rows up, and stand for that one.
        """
        halvings = (len(self) // _BUNDLE).bit_length()
        members = np.arange(-(-len(self) >> halvings) << halvings).reshape(1, -1)
        if not len(self):
            return members, np.zeros((1, 3)), np.zeros(1)
        for _ in range(halvings):
            x = self.centroids.T.take(members, axis=1, mode="clip")
            along = x[x.var(axis=2).argmax(axis=0), np.arange(len(members))]
            members = np.take_along_axis(members, along.argsort(), 1).reshape(2 * len(members), -1)
        x, radii = (
            each.take(members, axis=0, mode="clip") for each in (self.centroids, self.radii)
        )
        middles = x.mean(axis=1)
        return members, middles, (np.linalg.norm(x - middles[:, None], axis=2) + radii).max(axis=1)

    def _list_shifts(self, lattice: Lattice, centre: Array, reach: float) -> Indices:
        if not (lattice and len(self)):
            return np.zeros((0 if lattice else 1, 3), dtype=np.int64)
        middle, along = self.centroids.mean(axis=0), np.eye(3) - lattice.across
        extent = np.linalg.norm((self.corners - middle) @ along, axis=2).max()
        return lattice.list_shifts((centre - middle) @ along, reach + extent)


def measure_spans(edges: Array) -> Array:
    """Give the volumes of the parallelepipeds that edges of shape (..., dim, 3) span."""
    if edges.shape[-2] == 3:
        return np.abs(np.linalg.det(edges))
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(-1, -2))))


def to_hats(reference_points: Array) -> Array:
    """Turn reference coordinates (n, dim) into barycentric ones (dim + 1, n)."""
    return np.ascontiguousarray(np.vstack([1 - reference_points.sum(axis=1), reference_points.T]))

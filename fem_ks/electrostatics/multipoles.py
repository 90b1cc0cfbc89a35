"""The potential on the boundary of a mesh and beyond it, as a series of multipoles.

Around a molecule they are Y_lm / r^(l+1). A wire or a slab is neutral, and what varies along it
dies off before the boundary. That leaves (x + iy)^−m around a wire, and a step across a slab.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from basix import CellType, make_quadrature

from fem_ks.core.arrays import Array
from fem_ks.core.harmonics import evaluate_harmonics
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.lattice import Lattice
from fem_ks.fem.space.cells import to_hats
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature

L_MAX = 3  # enough while the charge keeps away from the boundary


class _Series(Protocol):
    """Harmonic functions of offsets from the centre, which have shape (3, n)."""

    def evaluate(self, x: Array) -> Array: ...

    def differentiate(self, x: Array, direction: Array) -> Array: ...


def create_multipoles(
    space: LagrangeSpace, quadrature: Quadrature, centre: Array, l_max: int
) -> tuple[Array, Array]:
    """Give the multipoles' values on the boundary, and their matrix outside it. Collective.

    Args:
        centre: Well inside the mesh.

    Returns:
        A consistent block that is 0 inside, and (1/4π) ∫ ∇I·∇J for each pair.
    """
    if quadrature.lattice.rank == 3:
        return np.zeros((space.size, 0)), np.zeros((0, 0))
    series = _choose_series(quadrature.lattice, l_max)
    values = series.evaluate(space.locate_nodes(quadrature)[:, space.boundary] - centre[:, None])
    lifts = np.zeros((space.size, len(values)))
    lifts[space.boundary] = values.T
    space.halo.update_ghosts(lifts)
    return lifts, _integrate_exterior(space, quadrature, lifts, centre, series)


def _integrate_exterior(
    space: LagrangeSpace, quadrature: Quadrature, lifts: Array, centre: Array, series: _Series
) -> Array:
    """(1/4π) ∫ ∇I·∇J outside the mesh for pairs of multipoles, by Green's identity.

    The traces of the multipoles' interpolants enter so as to cancel their first-order error.
    """
    outer_cells, opposite = quadrature.find_exterior_facets()
    points, weights = make_quadrature(CellType.triangle, 2 * space.degree + 4)
    energy = np.zeros((lifts.shape[1],) * 2)
    for facet in range(4):  # it lies opposite the vertex of the same number
        cells = outer_cells[opposite == facet]
        hats = np.insert(to_hats(points), facet, 0, axis=0)
        offsets = quadrature.cells.map_points(hats, cells) - centre[:, None]
        inward = (
            quadrature.cells.hat_gradients[cells, facet].T * quadrature.cells.determinants[cells]
        )
        flux = series.differentiate(offsets, np.kron(inward, weights))
        traces = (space.tabulate(hats).T @ lifts[space.dofs[cells]]).reshape(-1, len(energy))
        energy += flux @ (traces - series.evaluate(offsets).T / 2)
    return sum_over_ranks(space.comm, energy + energy.T) / (4 * np.pi)


def _choose_series(lattice: Lattice, l_max: int) -> _Series:
    normals = lattice.vectors[~lattice.is_periodic]
    if lattice.rank == 2:
        return _Step(normals[0])
    return _Cylindrical(normals[0] + 1j * normals[1], l_max + 1) if lattice else _Spherical(l_max)


@dataclass(frozen=True)
class _Spherical:
    l_max: int

    def evaluate(self, x: Array) -> Array:
        return evaluate_harmonics(self.l_max, x) / np.linalg.norm(x, axis=0) ** self._powers

    def differentiate(self, x: Array, direction: Array) -> Array:
        l_max, powers, squares = self.l_max, self._powers, np.sum(x**2, axis=0)
        along = sum(direction[k] * evaluate_harmonics(l_max, x, (k,)) for k in range(3))
        radial = powers * evaluate_harmonics(l_max, x) * np.sum(x * direction, axis=0) / squares
        return (along - radial) / squares ** (powers / 2)

    @property
    def _powers(self) -> Array:
        ls = np.arange(self.l_max + 1)
        return np.repeat(2.0 * ls + 1, 2 * ls + 1)[:, None]


@dataclass(frozen=True, eq=False)
class _Cylindrical:
    """``plane`` turns an offset into x + iy across the wire."""

    plane: Array
    m_max: int

    def evaluate(self, x: Array) -> Array:
        values = (self.plane @ x) ** self._powers
        return np.vstack([values.real, values.imag])

    def differentiate(self, x: Array, direction: Array) -> Array:
        slopes = self._powers * (self.plane @ x) ** (self._powers - 1) * (self.plane @ direction)
        return np.vstack([slopes.real, slopes.imag])

    @property
    def _powers(self) -> Array:
        return -np.arange(1.0, self.m_max + 1)[:, None]


@dataclass(frozen=True, eq=False)
class _Step:
    normal: Array

    def evaluate(self, x: Array) -> Array:
        return np.sign(self.normal @ x)[None]

    def differentiate(self, x: Array, direction: Array) -> Array:
        return np.zeros((1, x.shape[1]))

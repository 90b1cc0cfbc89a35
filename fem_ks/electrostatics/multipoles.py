"""The potential on the boundary of a mesh and beyond it, as a series of multipoles.

Around a molecule they are Y_lm / r^(l+1), or in an electrolyte the same with Debye's screening.
What varies along a wire or a slab dies off before the boundary. That leaves (x + iy)^−m around a
neutral wire, and a step across a neutral slab. Beside a gate or an electrolyte, each side of a slab
has a level of its own.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from basix import CellType, make_quadrature

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.harmonics import evaluate_harmonics
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.lattice import Lattice
from fem_ks.fem.space.cells import to_hats
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature

L_MAX = 3  # enough while the charge keeps away from the boundary


@dataclass(frozen=True)
class Exterior:
    """What lies beyond a mesh.

    Attributes:
        kappa: The inverse of an electrolyte's Debye length, in bohr⁻¹.
        gaps: From the mesh of a slab to the gates below and above it, in bohr.
        is_closed: Whether nothing does, so that no field leaves the mesh.
    """

    permittivity: float = 1.0
    kappa: float = 0.0
    gaps: tuple[float, float] = (np.inf, np.inf)
    is_closed: bool = False

    @property
    def capacitances(self) -> Array:
        """Of a slab's two sides, for a unit area."""
        return self.permittivity / (4 * np.pi) * (self.kappa + 1 / np.array(self.gaps))


EMPTY = Exterior()


class _Series(Protocol):
    """Harmonic functions of offsets from the centre, which have shape (3, n)."""

    def evaluate(self, x: Array) -> Array: ...

    def differentiate(self, x: Array, direction: Array) -> Array: ...


def create_multipoles(
    space: LagrangeSpace,
    quadrature: Quadrature,
    centre: Array,
    l_max: int,
    exterior: Exterior = EMPTY,
) -> tuple[Array, Array]:
    """Give the multipoles' values on the boundary, and their matrix outside it. Collective.

    Args:
        centre: Well inside the mesh.

    Returns:
        A consistent block that is 0 inside, and (ε/4π) ∫ ∇I·∇J + κ² I J for each pair.
    """
    lattice = quadrature.lattice
    if lattice.rank == 3 or exterior.is_closed:
        return np.zeros((space.size, 0)), np.zeros((0, 0))
    series = _choose_series(lattice, l_max, exterior)
    values = series.evaluate(space.locate_nodes(quadrature)[:, space.boundary] - centre[:, None])
    lifts = np.zeros((space.size, len(values)))
    lifts[space.boundary] = values.T
    space.halo.update_ghosts(lifts)
    if isinstance(series, _Sides):
        return lifts, np.diag(series.capacitances[: len(values)]) * lattice.measure
    matrix = _integrate_exterior(space, quadrature, lifts, centre, series)
    return lifts, exterior.permittivity * matrix


def _integrate_exterior(
    space: LagrangeSpace, quadrature: Quadrature, lifts: Array, centre: Array, series: _Series
) -> Array:
    """Their matrix outside the mesh for ε = 1, by Green's identity.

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


def _choose_series(lattice: Lattice, l_max: int, exterior: Exterior) -> "_Series | _Sides":
    normals = lattice.vectors[~lattice.is_periodic]
    if lattice.rank == 2:
        return _Sides(normals[0], exterior.capacitances)
    if lattice:
        return _Cylindrical(normals[0] + 1j * normals[1], l_max + 1)
    return _Spherical(l_max, exterior.kappa)


@dataclass(frozen=True)
class _Spherical:
    l_max: int
    kappa: float

    def evaluate(self, x: Array) -> Array:
        return evaluate_harmonics(self.l_max, x) * self._decay(x)[self._ls]

    def differentiate(self, x: Array, direction: Array) -> Array:
        l_max, ls, decay = self.l_max, self._ls, self._decay(x)
        along = sum(direction[k] * evaluate_harmonics(l_max, x, (k,)) for k in range(3))
        radial = (2 * ls[:, None] + 1) * decay[ls + 1] * np.sum(x * direction, axis=0)
        return along * decay[ls] - evaluate_harmonics(l_max, x) * radial

    @property
    def _ls(self) -> Indices:
        ls = np.arange(self.l_max + 1)
        return np.repeat(ls, 2 * ls + 1)

    def _decay(self, x: Array) -> Array:
        """The Bessel functions k_l(κr) / r^l, scaled to start as r^−(2l+1); up to l_max + 1."""
        r = np.linalg.norm(x, axis=0)
        z = self.kappa * r
        rows = [np.exp(-z), np.exp(-z) * (1 + z)]
        for l in range(2, self.l_max + 2):
            rows.append(rows[-1] + z**2 * rows[-2] / ((2 * l - 1) * (2 * l - 3)))
        return np.array([row / r ** (2 * l + 1) for l, row in enumerate(rows)])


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
class _Sides:
    """A level below and one above; with nothing to tie them to, they are opposite."""

    normal: Array
    capacitances: Array

    def evaluate(self, x: Array) -> Array:
        side = np.sign(self.normal @ x)
        return np.array([side < 0, side > 0], float) if self.capacitances.any() else side[None]

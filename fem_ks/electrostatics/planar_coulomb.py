"""The 1/r potential of a charge in a plane, which no differential equation in that plane gives.

It is a sum of plane waves. With 1/r cut off beyond the mesh's diameter, and a period too long for
the images to reach back, that is exact but for the waves left out (Vico, Greengard and Ferrando,
J. Comput. Phys. 323, 191 (2016)). More are taken as long as the shortest hold energy.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.special import j0, j1, struve

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.poisson import interact_one_by_one
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature

_FEWEST_WAVES, _MOST_WAVES, _GROWTH = 24, 400, 1.5  # along one half of an axis
_POINTS_AT_ONCE = 2048
_PHASE_PER_DEGREE = 3.0  # radians along a cell; the quadrature cannot follow shorter waves


class PlanarCoulomb:
    """A `Coulomb` solver on triangles. Its construction and its methods are collective.

    Args:
        tolerance: The energy that may be left out, in Ha.
    """

    multipoles, exterior_energy = np.empty(0), 0.0  # the waves reach everywhere

    def __init__(self, space: LagrangeSpace, quadrature: Quadrature, tolerance: float) -> None:
        self.space, self._quadrature, self._tolerance = space, quadrature, tolerance
        corners = quadrature.cells.corners[..., :2].reshape(-1, 2)
        ends = np.array([corners.max(0, initial=-np.inf), -corners.min(0, initial=np.inf)])
        space.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self._reach = float(np.linalg.norm(ends.sum(axis=0)))
        self._spacing = 2 * np.pi / (ends.sum(axis=0).max() + self._reach)
        self._waves, self._error = _FEWEST_WAVES, 0.0
        self._amplitudes = np.zeros(self._kernel.shape, complex)

    @property
    def solution(self) -> Array:
        """The last potential at the nodes, as a consistent vector."""
        return self._synthesise(self.space.locate_nodes(self._quadrature))

    def solve(self, density: Array, reduction: float = 0.0) -> tuple[float, Array]:
        """Give the energy ½ ∫ρV, and V at the points."""
        while True:
            transform = self._analyse(density * self._quadrature.weights)
            energies = self._kernel * abs(transform) ** 2 / 2
            is_short = self._wave_numbers > self._spacing * self._waves / _GROWTH
            self._error = float(abs(energies[is_short].sum()))
            more = round(_GROWTH * self._waves)
            if self._error <= self._tolerance or more > self._count_resolved(density):
                break
            self._waves = more
            del self._kernel
        self._amplitudes = self._kernel * transform
        return float(energies.sum()), self._synthesise(self._quadrature.x)

    def interact(self, densities: Array) -> Array:
        return interact_one_by_one(self, self._quadrature, densities)

    def estimate_truncation(self) -> float:
        """The energy of the shortest waves taken stands for that of those left out."""
        return self._error

    @property
    def _wave_numbers(self) -> Array:
        """Of the half of a square that a real function needs."""
        steps = np.arange(-self._waves, self._waves + 1)
        return self._spacing * np.hypot(steps[self._waves :, None], steps)

    @cached_property
    def _kernel(self) -> Array:
        """2π ∫₀ᴿ J₀(kr) dr, times each wave's share of the reciprocal plane."""
        z = self._wave_numbers * self._reach
        mean_of_j0 = j0(z) + np.pi / 2 * (j1(z) * struve(0, z) - j0(z) * struve(1, z))
        kernel = self._reach * mean_of_j0 * self._spacing**2 / np.pi
        kernel[0] /= 2  # the other rows stand for −k too
        return kernel

    def _count_resolved(self, density: Array) -> float:
        """The number of waves that the cells which hold the charge can tell apart."""
        quadrature = self._quadrature
        charges = quadrature.integrate_cells(abs(density))
        sums = sum_over_ranks(
            self.space.comm, np.r_[charges @ quadrature.cells.sizes, charges.sum()]
        )
        highest = _PHASE_PER_DEGREE * (self.space.degree + 1) * sums[1] / sums[0]
        return min(highest / self._spacing, _MOST_WAVES)

    def _list_waves(self, x: Array) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For some of the points, the waves along each axis; shape (waves, points)."""
        for first in range(0, x.shape[1], _POINTS_AT_ONCE):
            some = slice(first, first + _POINTS_AT_ONCE)
            steps = np.exp(1j * self._spacing * x[:2, None, some]).repeat(self._waves + 1, axis=1)
            steps[:, 0] = 1
            along_x, along_y = np.cumprod(steps, axis=1)
            yield some, along_x, np.vstack([along_y[:0:-1].conj(), along_y])

    def _analyse(self, charges: Array) -> np.ndarray:
        transform = np.zeros(self._kernel.shape, complex)
        for some, along_x, along_y in self._list_waves(self._quadrature.x):
            transform += (along_x * charges[some]) @ along_y.T
        return sum_over_ranks(self.space.comm, transform).conj()

    def _synthesise(self, x: Array) -> Array:
        values = np.empty(x.shape[1])
        for some, along_x, along_y in self._list_waves(x):
            values[some] = np.sum(along_x * (self._amplitudes @ along_y), axis=0).real
        return values

"""The 1/r potential of a charge in a plane, which no differential equation in that plane gives.

It is a sum of plane waves. With 1/r cut off beyond the mesh's diameter, and a period too long for
the images to reach back, that is exact but for the waves left out (Vico, Greengard and Ferrando,
J. Comput. Phys. 323, 191 (2016)). More are taken as long as the shortest hold energy.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from scipy.special import j0, j1, struve

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.base import Electrostatics, Potential
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature

_FEWEST_WAVES, _MOST_WAVES, _GROWTH = 24, 400, 1.5  # along one half of an axis
_POINTS_AT_ONCE = 2048
_PHASE_PER_DEGREE = 3.0  # radians along a cell; the quadrature cannot follow shorter waves


class PlanarCoulomb(Electrostatics):
    """On triangles. A potential's series is the waves' amplitudes, on half of a square.

    Args:
        tolerance: The energy that may be left out, in Ha.
    """

    def __init__(self, space: LagrangeSpace, quadrature: Quadrature, tolerance: float) -> None:
        super().__init__(space, quadrature)
        corners = quadrature.cells.corners[..., :2].reshape(-1, 2)
        ends = np.array([corners.max(0, initial=-np.inf), -corners.min(0, initial=np.inf)])
        space.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self._reach = float(np.linalg.norm(ends.sum(axis=0)))
        self._spacing = 2 * np.pi / (ends.sum(axis=0).max() + self._reach)
        self._tolerance, self._nodes = tolerance, space.locate_nodes(quadrature)
        self._kernels: dict[int, Array] = {}

    def solve(
        self, charge: Array, reduction: float = 1e-6, guess: Potential | None = None
    ) -> Potential:
        """It takes at least as many waves as the guess has."""
        waves = len(guess.series) - 1 if guess else _FEWEST_WAVES
        while True:
            transform = self._analyse(charge * self.quadrature.weights, waves)
            amplitudes = self._find_kernel(waves) * transform
            energies = (amplitudes * transform.conj()).real / 2
            waves = round(_GROWTH * waves)
            if self._sum_shortest(energies) <= self._tolerance:
                break
            if waves > self._count_resolved(charge):
                break
        values, nodal = (self._synthesise(amplitudes, x) for x in (self.quadrature.x, self._nodes))
        return Potential(float(energies.sum()), values, nodal, amplitudes)

    def estimate_truncation(self, charge: Array, V: Potential) -> float:
        """The energy of the shortest waves taken stands for that of those left out."""
        return self._sum_shortest(abs(V.series) ** 2 / self._find_kernel(len(V.series) - 1) / 2)

    def _sum_shortest(self, energies: Array) -> float:
        waves = len(energies) - 1
        return float(abs(energies[_list_wave_numbers(waves) > waves / _GROWTH].sum()))

    def _find_kernel(self, waves: int) -> Array:
        """2π ∫₀ᴿ J₀(kr) dr, times each wave's share of the reciprocal plane."""
        if waves not in self._kernels:
            z = self._spacing * _list_wave_numbers(waves) * self._reach
            mean_of_j0 = j0(z) + np.pi / 2 * (j1(z) * struve(0, z) - j0(z) * struve(1, z))
            self._kernels[waves] = self._reach * mean_of_j0 * self._spacing**2 / np.pi
            self._kernels[waves][0] /= 2  # the other rows stand for −k too
        return self._kernels[waves]

    def _count_resolved(self, density: Array) -> float:
        """The number of waves that the cells which hold the charge can tell apart."""
        quadrature = self.quadrature
        charges = quadrature.integrate_cells(abs(density))
        sums = sum_over_ranks(
            self.space.comm, np.r_[charges @ quadrature.cells.sizes, charges.sum()]
        )
        highest = _PHASE_PER_DEGREE * (self.space.degree + 1) * sums[1] / sums[0]
        return min(highest / self._spacing, _MOST_WAVES)

    def _list_waves(self, x: Array, waves: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For some of the points, the waves along each axis; shape (waves, points)."""
        for first in range(0, x.shape[1], _POINTS_AT_ONCE):
            some = slice(first, first + _POINTS_AT_ONCE)
            steps = np.exp(1j * self._spacing * x[:2, None, some]).repeat(waves + 1, axis=1)
            steps[:, 0] = 1
            along_x, along_y = np.cumprod(steps, axis=1)
            yield some, along_x, np.vstack([along_y[:0:-1].conj(), along_y])

    def _analyse(self, charges: Array, waves: int) -> np.ndarray:
        transform = np.zeros((waves + 1, 2 * waves + 1), complex)
        for some, along_x, along_y in self._list_waves(self.quadrature.x, waves):
            transform += (along_x * charges[some]) @ along_y.T
        return sum_over_ranks(self.space.comm, transform).conj()

    def _synthesise(self, amplitudes: Array, x: Array) -> Array:
        values = np.empty(x.shape[1])
        for some, along_x, along_y in self._list_waves(x, len(amplitudes) - 1):
            values[some] = np.sum(along_x * (amplitudes @ along_y), axis=0).real
        return values


def _list_wave_numbers(waves: int) -> Array:
    """In units of their spacing, on the half of a square that a real function needs."""
    steps = np.arange(-waves, waves + 1)
    return np.hypot(steps[waves:, None], steps)

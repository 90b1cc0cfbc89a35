"""The symmetric part of a field, on a mesh that lacks the symmetry.

The field is sampled on a regular grid that has it. What averaging changes there comes back as a
quintic spline. That change is small and smooth, and the energy is of second order in its error.

The forces are so only if the spline has no symmetric part. But a spline along skew axes lacks the
symmetry, and a nucleus feels the slightest flaw. So the change is cut down to a ball of waves,
which has every symmetry, and goes onto a grid that is fine enough to hold those waves well.
"""

from functools import cache
from itertools import product
from math import erfc

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.lattice import create_lattice
from fem_ks.crystal.symmetry import Symmetry
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.rules import Rule
from fem_ks.kernels import call_kernel

_SPLINE = np.array([66, 52, 2]) / 120  # a quintic B-spline's Fourier series on the grid
_FINER = 2  # the spline's grid, over the samples'
_EDGE, _BEYOND = 0.12, 1.4  # the ball's soft edge and its end, in units of the highest wave number


class Symmetriser:
    """For fields that are given at the Lagrange nodes of a degree in each cell.

    Args:
        spacing: The grid's largest along each axis, in bohr.
    """

    def __init__(
        self, quadrature: Quadrature, symmetry: Symmetry, degree: int, spacing: Array
    ) -> None:
        self._comm, self._degree, self._origin = quadrature.comm, degree, symmetry.origin
        counts = np.ceil(np.linalg.norm(symmetry.box, axis=1) / spacing).astype(int)
        self._shape = shape = symmetry.fit_grid(counts)
        self._to_steps = np.linalg.inv(symmetry.box) * shape
        self._is_periodic = quadrature.lattice.is_periodic.astype(np.int64)
        self._corners = (quadrature.cells.corners - self._origin) @ self._to_steps
        self._maps = np.linalg.inv(self._corners[:, 1:] - self._corners[:, :1])
        self._orbits = _find_orbits(symmetry, shape)
        self._sizes = np.maximum(np.bincount(self._orbits), 1)
        self._waves, self._factors = _choose_waves(symmetry.box, shape)

    def fit(self, nodal: Array) -> Array:
        """Give the spline of what averaging adds to a field. Collective."""
        polynomials = nodal.reshape(
            len(self._maps), len(_to_monomials(self._degree))
        ) @ _to_monomials(self._degree)
        sums = np.zeros((2, *self._shape))
        call_kernel(
            "sample_on_grid",
            corners=self._corners,
            maps=self._maps,
            polynomials=polynomials,
            degree=self._degree,
            is_periodic=self._is_periodic,
            sums=sums[0],
            counts=sums[1],
        )
        total, counts = sum_over_ranks(self._comm, sums).reshape(2, -1)
        values = total / np.maximum(counts, 1)
        change = (np.bincount(self._orbits, values) / self._sizes)[self._orbits] - values
        waves = np.fft.fftn(change.reshape(self._shape), norm="forward")
        fine = _FINER * self._shape
        padded = np.zeros((*fine[:2], fine[2] // 2 + 1), complex)
        padded[*self._waves.T] = self._factors * waves[*(self._waves % self._shape).T]
        return np.ascontiguousarray(np.fft.irfftn(padded, fine.tolist(), (0, 1, 2), "forward"))

    def evaluate(self, spline: Array, x: Array) -> Array:
        """Give a spline's value and gradient at points (3, n); shape (4, n)."""
        to_steps = _FINER * self._to_steps
        steps, field = to_steps.T @ (x - self._origin[:, None]), np.empty((4, x.shape[1]))
        call_kernel(
            "evaluate_spline",
            coefficients=spline,
            is_periodic=self._is_periodic,
            x=steps,
            out=field,
        )
        field[1:] = to_steps @ field[1:]
        return field


def _find_orbits(symmetry: Symmetry, shape: Indices) -> Indices:
    """The least index among each grid point's images."""
    points, orbits = np.indices(shape.tolist(), sparse=True), np.arange(shape.prod())
    moves = (symmetry.translations * shape).round().astype(int)
    maps = []
    for rotation, move in zip(symmetry.rotations, moves, strict=True):
        turned = [
            (sum(r * p for r, p in zip(row, points, strict=True) if r) + t) % n
            for row, t, n in zip(rotation, move, shape, strict=True)
        ]
        images = (turned[0] * shape[1] + turned[1]) * shape[2] + turned[2]
        # A few of the operations generate all the rest.
        if np.any(orbits[images.ravel()] != orbits):
            maps.append(images.ravel())
            while any(np.any(orbits[each] != orbits) for each in maps):
                for each in maps:
                    orbits = np.minimum(orbits, orbits[each])
    return orbits


def _choose_waves(box: Array, shape: Indices) -> tuple[Indices, Array]:
    """Half of the ball's waves, and the factor that makes each a coefficient of the spline."""
    reciprocal = np.linalg.inv(box).T
    # The samples cannot tell two waves apart that differ by a vector of this lattice.
    highest = create_lattice(shape[:, None] * reciprocal, (True,) * 3).lengths.min() / 2
    most = (_BEYOND * highest * np.linalg.norm(box, axis=1)).astype(int)
    most = np.minimum(most, _FINER * shape // 2 - 1)
    axes = np.ogrid[-most[0] : most[0] + 1, -most[1] : most[1] + 1, : most[2] + 1]
    parts = (sum(m * b for m, b in zip(axes, row, strict=True)) for row in reciprocal.T)
    lengths = np.array(np.sqrt(sum(each**2 for each in parts)) / highest)
    waves, knots = np.argwhere(lengths < _BEYOND) - most * [1, 1, 0], np.linspace(0, _BEYOND, 2000)
    edge = [erfc((x - 1) / _EDGE) / 2 for x in knots]
    factors = np.array(np.interp(lengths[lengths < _BEYOND], knots, edge))
    for numbers, n in zip(waves.T, _FINER * shape, strict=True):
        factors /= (np.cos(2 * np.pi / n * np.outer(range(n), range(3))) @ _SPLINE)[numbers]
    return waves, factors


@cache
def _to_monomials(degree: int) -> Array:
    """From values at the nodes to coefficients, in the kernel's order."""
    powers = [p for p in product(range(degree, -1, -1), repeat=3) if sum(p) <= degree]
    nodes = Rule(degree, family="nodes").points
    return np.linalg.inv(np.prod(nodes ** np.array(powers)[:, None], axis=2))

"""Vydrov and Van Voorhis's nonlocal correlation: E = ∫ ρ (β + ½ ∫ ρ' Φ).

Φ = −3/(2 g g' (g + g')), with g = ω R² + κ, is smooth in the place, ln ω and ln κ. So a cell's
electrons stand as a few equal charges that have their mean and covariance in those five
coordinates. The potential and the forces are the exact derivatives of that sum.
"""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.kernels import call_kernel
from fem_ks.terms.base import FieldTerm, create_no_potential

_THINNEST = 1e-9  # bohr⁻³; ω and κ would vanish with the density
_THINNEST_TO_RESPOND, _NUDGE = 1e-6, 0.2  # bohr⁻³; and of the density
_LIGHTEST = 1e-9  # electrons in a charge that is to act on others
_BLUR = 1e-5  # a variance that is added, as a cell's charge may lie nearly in a plane
_WHOLE_PER_STEP = 1.5  # a quarter of a cell errs too; 1.3 to 2.7 in small molecules
_AXES = 4  # of the covariance; ln κ has next to none of its own, as it is linear in a tail
_SIGNS = _AXES**0.5 * np.hstack([np.eye(5, _AXES), -np.eye(5, _AXES)])


class VV10(FieldTerm):
    """It acts on the density of both spins, without any model core."""

    name = "vv10"

    def __init__(self, quadrature: Quadrature, b: float, C: float) -> None:
        self._quadrature, self._b, self._C = quadrature, b, C
        self._beta = (3 / b**2) ** 0.75 / 32
        self._places = np.hstack(
            [np.zeros((3, 0))]
            + [np.tile(g.rule.hats[1:], g.cells.stop - g.cells.start) for g in quadrature.groups]
        )
        self._cell = np.repeat(np.arange(len(quadrature.order)), np.diff(quadrature.start))
        self._corners = corners = quadrature.cells.corners
        self._edges = corners[:, 1:] - corners[:, :1]

    def evaluate(self, density: Array) -> tuple[float, Array]:
        total = density[:, :4].sum(axis=0)
        charges = self._gather(total, self._cell)
        field = self._find_field(charges, charges)
        felt, pulls = charges.spread(field[0], self._pull_back(charges, field))
        rho, squared, plasma = self._find_frequencies(total)
        by_omega, by_kappa = pulls[0] / (squared + plasma), pulls[1]
        potential = np.empty((1, 4, len(rho)))
        felt += by_omega * (plasma / 2 - 2 * squared) + by_kappa / 6
        potential[0, 0] = self._beta + felt * (total[0] > 0)
        potential[0, 1:] = 2 * by_omega * np.sqrt(self._C * squared) / rho * total[1:]
        pairs = self._quadrature.comm.allreduce(charges.masses @ field[0].mean(axis=1) / 2)
        return self._beta * self._quadrature.integrate(total[0]) + pairs, potential

    def apply_kernel(self, density: Array, change: Array) -> Array:
        """By a central difference, whose step is nowhere more than a small part of the density."""
        total, step = (each[:, :4].sum(axis=0, keepdims=True) for each in (density, change))
        step *= total[0, 0] > _THINNEST_TO_RESPOND
        ratios = abs(step[0]).max(axis=0) / np.maximum(total[0, 0], _THINNEST_TO_RESPOND)
        if not (size := self._quadrature.comm.allreduce(ratios.max(initial=0), max) / _NUDGE):
            return create_no_potential(density)
        more, less = (self.evaluate(total + h * step)[1] for h in (1 / size, -1 / size))
        return (more - less) * size / 2 * (total[0, 0] > _THINNEST_TO_RESPOND)

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        total = density[:, :4].sum(axis=0)
        charges = self._gather(total, self._cell)
        field = self._find_field(charges, charges)
        sensitivity.add_energy_density(self._beta * total[0])
        # A cell's volume scales its charge, and leaves the means as they are.
        energies = charges.masses * field[0].mean(axis=1)
        sensitivity.corners += energies[:, None, None] * self._quadrature.cells.hat_gradients
        places = charges.points[:, :3]
        hats = np.concatenate([1 - places.sum(axis=1, keepdims=True), places], axis=1)
        shares = charges.masses / hats.shape[2]
        sensitivity.corners += np.einsum("c,cvp,kcp->cvk", shares, hats, field[1:4])

    def estimate_error(self, density: Array) -> Array:
        """Give each cell's energy less that with charges for each of its corners."""
        total, count = density[:, :4].sum(axis=0), len(self._edges)
        corner = np.vstack([1 - self._places.sum(axis=0), self._places]).argmax(axis=0)
        parts, part = np.unique(4 * self._cell + corner, return_inverse=True)
        charges = self._gather(total, self._cell)
        own, finer = (
            np.bincount(x.cells, x.masses * self._find_field(x, charges)[0].mean(axis=1), count)
            for x in (charges, self._gather(total, part, parts // 4))
        )
        return _WHOLE_PER_STEP * (own - finer)

    def _find_frequencies(self, total: Array) -> tuple[Array, Array, Array]:
        """Give ρ, and the two parts of ω²: the local gap's and the plasma's."""
        rho = np.maximum(total[0], 0) + _THINNEST
        return rho, self._C * (np.sum(total[1:] ** 2, axis=0) / rho**2) ** 2, 4 * np.pi / 3 * rho

    def _gather(self, total: Array, cluster: Indices, cells: Indices | None = None) -> "_Charges":
        """``cells`` has each cluster's cell, unless the clusters are the cells."""
        cells = np.arange(len(self._edges)) if cells is None else cells
        rho, squared, plasma = self._find_frequencies(total)
        kappa = 1.5 * np.pi * self._b * (rho / (9 * np.pi)) ** (1 / 6)
        coordinates = np.vstack([self._places, np.log(squared + plasma) / 2, np.log(kappa)])
        return _Charges.gather(coordinates, rho * self._quadrature.weights, cluster, cells)

    def _place(self, charges: "_Charges") -> Array:
        """Give the charges' x, y, z, ω and κ; shape (5, clusters, charges in each)."""
        x = np.einsum("cvk,cvp->kcp", self._edges[charges.cells], charges.points[:, :3])
        x += self._corners[charges.cells, 0].T[:, :, None]
        return np.concatenate([x, np.exp(charges.points[:, 3:]).swapaxes(0, 1)])

    def _find_field(self, targets: "_Charges", sources: "_Charges") -> Array:
        """Give ∫ ρ' Φ at some charges, and below it its derivatives by what `_place` gives."""
        places, each = self._place(targets), _SIGNS.shape[1]
        counts = sources.masses > each * _LIGHTEST
        own = self._place(sources)[:, counts].reshape(5, -1).T, sources.masses[counts].repeat(each)
        gathered = self._quadrature.comm.allgather(own)
        points, masses = map(np.concatenate, zip(*gathered, strict=True))
        field = np.empty((6, places[0].size))
        call_kernel(
            "sum_vv10",
            targets=np.ascontiguousarray(places.reshape(5, -1), np.float32),
            sources=np.ascontiguousarray(points, np.float32),
            masses=(masses / each).astype(np.float32),
            out=field,
        )
        return field.reshape(6, *places.shape[1:])

    def _pull_back(self, charges: "_Charges", field: Array) -> Array:
        """Give the field's derivatives by the charges' own coordinates, shaped like those."""
        along = np.einsum("cvk,kcp->cvp", self._edges, field[1:4])
        return np.concatenate([along, field[4:].swapaxes(0, 1) * np.exp(charges.points[:, 3:])], 1)


@dataclass(frozen=True, eq=False)
class _Charges:
    """What stands for some clusters of points, in their cell's coordinates, ln ω and ln κ.

    Attributes:
        cluster: That of each point.
        cells, masses: Of each cluster.
        offsets: Of the points from their clusters' means; shape (5, points).
        root: The Cholesky factor of each covariance.
        points: The charges; shape (clusters, 5, charges in each).
    """

    cluster: Indices
    cells: Indices
    masses: Array
    offsets: Array
    root: Array
    points: Array

    @classmethod
    def gather(cls, points: Array, weights: Array, cluster: Indices, cells: Indices) -> "_Charges":
        masses = np.bincount(cluster, weights, len(cells))

        def average(values: Array) -> Array:
            return np.bincount(cluster, weights * values, len(cells)) / masses

        means = np.array([*map(average, points)])
        offsets, covariance = points - means[:, cluster], np.zeros((len(cells), 5, 5))
        for i, j in zip(*np.tril_indices(5), strict=True):
            covariance[:, i, j] = average(offsets[i] * offsets[j])
        root = np.linalg.cholesky(covariance + _BLUR * np.eye(5))
        return cls(cluster, cells, masses, offsets, root, means.T[:, :, None] + root @ _SIGNS)

    def spread(self, field: Array, slopes: Array) -> tuple[Array, Array]:
        """From a field at the charges, give the quadratic that each cluster's points feel.

        Returns:
            Its value at the points, and its derivatives by ln ω and ln κ.
        """
        # Murray's derivative of the Cholesky factor (arXiv:1602.07527).
        inverse = np.linalg.inv(self.root)
        inner = np.tril(self.root.mT @ slopes @ _SIGNS.T / _SIGNS.shape[1])
        inner = (inner + np.tril(inner, -1).mT) / 2
        by_covariance = inverse.mT @ inner @ inverse
        # The trace with the covariance, less its blur, is what the mean already holds.
        held = np.einsum("cii->c", inner - _BLUR * by_covariance)
        value, pulls = (field.mean(axis=1) - held)[self.cluster], []
        for offset, slope, row in zip(
            self.offsets, slopes.mean(axis=2).T, by_covariance.swapaxes(0, 1), strict=True
        ):
            linear = slope[self.cluster]
            bent = np.einsum("pk,kp->p", row[self.cluster], self.offsets)
            value += offset * (linear + bent)
            pulls.append(linear + 2 * bent)
        return value, np.array(pulls[3:])

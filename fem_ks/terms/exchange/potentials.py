"""The potentials of many pair densities at once, with the interaction (a + b erf ωr)/r.

As in `fem_ks.electrostatics.poisson`, the Coulomb part maximises ∫ρV − (1/8π) ∫|∇V|² over all
space. Here it is the direct solution with V = 0 on the boundary, plus a low-rank part for the
multipoles.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.multipoles import L_MAX, create_multipoles
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.linalg.inverse.dissection import Dissection
from fem_ks.terms.base import Ions
from fem_ks.xc.functional import Kernel

if TYPE_CHECKING:
    from fem_ks.terms.exchange.long_range import LongRange

# Added to the enrichment's diagonal, against functions that others hold already.
_RELATIVE_FLOOR, _FLOOR = 1e-6, 1e-16
_HIGHEST_MULTIPOLE = 12  # the boundary's facets resolve no more
_ORBITAL_RADIUS = 1.5  # bohr; how far beyond its atom a localised orbital's charge may lie
_MULTIPOLE_SHARE, _LONG_RANGE_SHARE = 0.01, 0.1  # of the accuracy; both bounds are far from tight
_LAST_CENTRES = 0.1  # the share of them whose energy is about that of all that are missing


class PairPotentials:
    """Its construction and its methods are collective.

    Args:
        anchors: The atoms' positions when the mesh was made.

    Attributes:
        basis: That of the potentials.
    """

    def __init__(
        self,
        enrichment: Enrichment,
        quadrature: Quadrature,
        ions: Ions,
        anchors: Array,
        kernel: Kernel,
        accuracy: float,
    ) -> None:
        self.basis = EnrichedBasis(enrichment, quadrature, ions.positions)
        self.kernel, self._positions, space = kernel, ions.positions, enrichment.space
        self._comm, self._nodes = space.comm, space.locate_nodes(quadrature).T
        self._anchors = anchors
        self._long_range = self._create_long_range(ions, accuracy) if kernel.long_range else None
        stiffness = self._create_stiffness()
        unknowns = Unknowns(enrichment.halo, space.boundary, self.basis.size)
        self._solve_inside = Dissection(quadrature, stiffness, unknowns)
        self._multipoles = self._extend_multipoles(stiffness, accuracy)

    def solve(self, loads: Array, is_local: bool = True) -> Array:
        """Give a partial block's potentials in single precision; if local, on the loaded rows."""
        potentials = self.solve_coulomb(loads, is_local)
        potentials *= self.kernel.full
        if self._long_range:
            factor = self._long_range.factor
            moments = self.kernel.long_range * self._project(factor, loads)
            potentials[: len(factor)] += factor @ moments
        return potentials

    def solve_coulomb(self, loads: Array, is_local: bool = False) -> Array:
        """Give those of the interaction 1/r, by default everywhere."""
        potentials = self._solve_inside(loads, is_local)
        potentials += self._multipoles @ self._project(self._multipoles, loads)
        return potentials

    def load_residuals(self, densities: Array, space: LagrangeSpace) -> Array:
        """Test Poisson's equation for some densities with another space, as a partial block."""
        potentials = self.solve_coulomb(self.basis.load_values(densities)).astype(float)
        fields = self.basis.evaluate(potentials / (-4 * np.pi), 4)
        fields[:, 0] = densities
        return np.column_stack([space.load(self.basis.quadrature, field) for field in fields])

    def estimate_truncation(self, densities: Array) -> float:
        """Give by how much some densities' ∫ρV is too low, since both series are cut short."""
        loads = self.basis.load_values(densities)
        last_shell = self._multipoles[:, (round(np.sqrt(self._multipoles.shape[1])) - 1) ** 2 :]
        missing = self.kernel.full * self._ratio * np.sum(self._project(last_shell, loads) ** 2)
        if self._long_range:
            factor = self._long_range.factor
            last = factor[:, int((1 - _LAST_CENTRES) * factor.shape[1]) :]
            missing += self.kernel.long_range * np.sum(self._project(last, loads) ** 2)
        return float(missing)

    def add_sensitivity(
        self, batches: Iterable[tuple[Array, Array, Array]], sensitivity: Sensitivity
    ) -> None:
        """Add the change of Σ weight ∫ρV, but for that through ρ and the points' weights.

        Args:
            batches: Densities at the points, their loads, and their weights.
        """
        own, long_range = sensitivity.for_basis(self.basis), self._long_range
        adjoint = np.zeros(long_range.factor.shape if long_range else 0)
        no_potential = np.zeros((1, self.basis.quadrature.size))
        for densities, loads, weights in batches:
            V, full = self.solve_coulomb(loads).astype(float), self.kernel.full * weights
            own.add_values(2 * full * V, densities)
            own.add_orbitals(V, -full / (2 * np.pi), 0 * full, no_potential)
            if long_range:
                moments = self._project(long_range.factor, loads) * weights
                adjoint += loads[: len(adjoint)] @ moments.T
        if long_range:
            gradient = 2 * self.kernel.long_range * long_range.pull(adjoint)
            own.add_nodes(gradient)
            own.atoms -= gradient.sum(axis=0) / len(own.atoms)  # through the centres

    def _project(self, factor: Array, loads: Array) -> Array:
        return sum_over_ranks(self._comm, factor.T @ loads[: len(factor)])

    def _create_long_range(self, ions: Ions, accuracy: float) -> "LongRange":
        from fem_ks.terms.exchange.long_range import LongRange  # it loads SciPy

        decay = min(species.decay for species in ions.species)
        shift = np.mean(self._positions - self._anchors, axis=0)
        tolerance = _LONG_RANGE_SHARE * accuracy / abs(self.kernel.long_range)
        return LongRange(
            self._comm, self._nodes, self._anchors, shift, self.kernel.omega, decay, tolerance
        )

    def _create_stiffness(self) -> CellMatrices:
        """The matrix of ∫ ∇u·∇v / 4π."""
        layout, matrices = self.basis.layout, self.basis.create_mass_and_kinetic()[1]
        matrices.values /= 2 * np.pi
        enriched = layout.find_diagonal()[layout.rows >= self.basis.space.size]
        matrices.values[enriched] += _RELATIVE_FLOOR * matrices.values[enriched] + _FLOOR
        return matrices

    def _extend_multipoles(self, stiffness: CellMatrices, accuracy: float) -> Array:
        """Harmonic functions inside, which are multipoles outside; orthonormal in the energy."""
        space, centre = self.basis.space, self._positions.mean(axis=0)
        distances = np.linalg.norm(self._nodes[space.boundary] - centre, axis=1)
        radius = self._comm.allreduce(distances.min(initial=np.inf), MPI.MIN)
        extent = np.linalg.norm(self._anchors - self._anchors.mean(axis=0), axis=1).max()
        # A unit charge's energy in the multipole l is ratio^l / radius.
        self._ratio = min((extent + _ORBITAL_RADIUS) / radius, 0.9) ** 2
        allowed = _MULTIPOLE_SHARE * accuracy * radius / max(abs(self.kernel.full), 0.1)
        l_max = int(np.clip(np.log(allowed) / np.log(self._ratio), L_MAX, _HIGHEST_MULTIPOLE))
        on_boundary, exterior = create_multipoles(space, self.basis.quadrature, centre, l_max)
        scale = abs(exterior.diagonal()) ** -0.5
        lifts = np.zeros((self.basis.size, len(scale)))
        lifts[: space.size] = on_boundary * scale
        lifts -= self._solve_inside(stiffness @ lifts)
        energy = sum_over_ranks(self._comm, lifts.T @ (stiffness @ lifts))
        try:
            lower = np.linalg.cholesky(energy + scale[:, None] * exterior * scale)
        except np.linalg.LinAlgError:
            raise InputError(
                "the mesh's boundary cannot carry the potentials of exact exchange; give it more "
                "cells and a rounder shape, or leave the mesh to fem-ks"
            ) from None
        return (lifts @ np.linalg.inv(lower).T).astype(np.float32)

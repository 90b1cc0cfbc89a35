"""Semilocal exchange and correlation, with a model core: E = ∫ e(ρ + ρ_c, ∇(ρ + ρ_c), τ + τ_c)."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from fem_ks.atoms.cloud import superpose
from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.core.team import ALONE, Team
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.kernels.pbe import PBE_FORMS, evaluate_pbe
from fem_ks.terms.base import FieldTerm, Ions
from fem_ks.xc.functional import Functional
from fem_ks.xc.second_derivatives import SecondDerivatives

_NUDGE = 1e-3  # relative; the step of a finite difference
_THIN = 1e-8  # bohr⁻³; a thinner density adds no curvature
_TAIL, _LEAST_BY_TAU = 1e-4, -0.5  # bohr⁻³; and ∂e/∂τ in so thin a density


class ExchangeCorrelation(FieldTerm):
    """A GGA's gradient part stays in weak form, with no second derivative."""

    name = "xc"
    _second: SecondDerivatives | None = None

    def __init__(
        self, quadrature: Quadrature, ions: Ions, functional: Functional, team: Team = ALONE
    ) -> None:
        self._team = team
        self._quadrature, self._ions, self._functional = quadrature, ions, functional
        cores = [(species.core, position) for species, position in ions.items() if species.core]
        self._core = superpose(quadrature, cores, functional.components) if cores else None

    def evaluate(self, density: Array) -> tuple[float, Array]:
        energy, potential = self._evaluate_pointwise(density)
        if self._functional.is_meta:
            _keep_mass_positive(potential, density)
        return self._quadrature.integrate(energy), potential

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        energy, potential = self._evaluate_pointwise(density)
        sensitivity.add_energy_density(energy)
        on_core = potential.mean(axis=0)
        for atom, species in enumerate(self._ions.species):
            if species.core:
                species.core.add_sensitivity(atom, on_core, sensitivity)

    def linearise(self, density: Array) -> Self:
        assert not self._functional.is_meta
        other = copy(self)
        other._second = SecondDerivatives(self._functional, self._add_core(density))
        return other

    def apply_kernel(self, density: Array, change: Array) -> Array:
        second = self._second or self.linearise(density)._second
        assert second
        return second.apply(change)

    def estimate_curvature(self, density: Array, changes: Sequence[Array]) -> Array:
        """Take each change's gradient to be in the same proportion to it as the density's."""
        potential, weights = self._evaluate_pointwise(density)[1], self._quadrature.weights
        shapes = density[:, : potential.shape[1]] / np.maximum(density[:, :1], _THIN)
        rows = []
        for spin, own in enumerate(changes):
            more = density.copy()
            more[spin] *= 1 + _NUDGE
            response = self._evaluate_pointwise(more)[1] - potential
            kernels = np.einsum("skp,skp->sp", response, shapes) * weights
            kernels /= _NUDGE * np.maximum(density[spin, 0], _THIN)
            pairs = zip(kernels.astype(own.dtype), changes, strict=True)
            rows.append([own * kernel @ other.T for kernel, other in pairs])
        curvature = sum_over_ranks(self._quadrature.comm, np.block(rows).astype(float))
        return (curvature + curvature.T) / 2

    def integrate_bonding(self, density: Array) -> Array:
        """Give each cell's energy less the free atoms', for which the quadrature is calibrated."""
        probes = [(s.xc_probe, R) for s, R in self._ions.items() if s.xc_probe]
        energy = self._evaluate_pointwise(density)[0] - self._quadrature.superpose(probes)[0]
        return self._quadrature.integrate_cells(energy)

    def _add_core(self, density: Array) -> Array:
        if self._core is None:
            return density
        return density[:, : len(self._core)] + self._core / len(density)

    def _evaluate_pointwise(self, density: Array) -> tuple[Array, Array]:
        density = self._add_core(density)
        rows = self._team.map_points(lambda some: self._stack(density[..., some]), density.shape[2])
        potential = rows[1:].reshape(len(density), len(rows[1:]) // len(density), len(rows[0]))
        if len(density) == 2:
            # Symmetrising and augmentation can leave a spin less than nothing, which counts as 0.
            # The energy is then flat, whereas at 0 itself a GGA's slope is all but infinite.
            potential *= density[:, :1] >= 0
        return rows[0], potential

    def _stack(self, density: Array) -> Array:
        """The energy density, and below it each spin's potential."""
        if self._functional.parts in PBE_FORMS:
            return evaluate_pbe(self._functional.parts, density[:, :4])
        tau = density[:, 4] if self._functional.is_meta else None
        energy, *slopes = self._functional.evaluate(density[:, 0], density[:, 1:4], tau)
        parts = [x[spin] for spin in range(len(density)) for x in slopes if x is not None]
        return np.vstack([energy, *parts])


def _keep_mass_positive(potential: Array, density: Array) -> None:
    """Scale a spin's potential down, in place, in a tail that is nearly all the other spin's.

    There ∂e/∂τ may fall below −1, and a negative kinetic energy would draw all states in.
    """
    by_tau = np.where(density[:, 0].sum(axis=0) < _TAIL, potential[:, 4], 0)
    potential *= (_LEAST_BY_TAU / np.minimum(by_tau, _LEAST_BY_TAU))[:, None]

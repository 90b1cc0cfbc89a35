"""The position of a Bloch state: χ = x ψ + i ∂ψ/∂k, less its part in the full states.

That is periodic, although x is not. The coefficients' derivative solves Sternheimer's equation for
∂H/∂k. Their phases are taken at each row's own place, which leaves only a smooth rest to solve for.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.bloch import BlochBasis
from fem_ks.fem.enriched.folding import Phases, as_real
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.linalg.blocks.products import to_double
from fem_ks.response.occupied import Occupied
from fem_ks.response.orbital_hessian import OrbitalHessian
from fem_ks.response.sternheimer import Sternheimer

_STEP = 1e-3  # bohr⁻¹, of a central difference in k
_MOST_STEPS, _COLUMNS_AT_ONCE = 100, 256


def load_position(
    hessian: OrbitalHessian, sternheimer: Sternheimer, axis: Array, reduction: float
) -> tuple[Array, Array]:
    """Give the vector b of M χ along a unit vector, and 2 Re Σ f ⟨∂ψ/∂R|χ⟩. Collective.

    The second is the charge that the basis drags along as each atom moves; shape (atoms, 3).
    """
    system, changes = hessian.system, hessian.changes
    basis = system.basis
    assert isinstance(basis, BlochBasis)
    lattice, (unfolded, rows, shifts) = system.model.lattice, basis.unfolded
    along, heights = axis - axis @ lattice.across, axis @ system.quadrature.x
    places = _locate_rows(basis, system.model.ions.positions) @ along
    images = (places[rows] + shifts @ lattice.vectors @ along)[:, None]
    mass, moment = (
        CellMatrices(unfolded.layout, x) for x in np.zeros((2, basis.layout.matrix_start[-1]))
    )
    basis.add_potential(mass, np.ones((1, len(heights))))
    basis.add_potential(moment, heights[None])
    loads, crossed = (
        changes.create(1),
        _CrossedDensity(CellMatrices(unfolded.layout, 0 * mass.values)),
    )
    for each in changes:
        phases = Phases(shifts)(each.channel.kpoint)[:, None]
        slope = to_double(_solve_slope(hessian, sternheimer, each, places, along, reduction))
        psi = each.block[rows] * phases
        rest = slope[rows] * phases - images * psi
        spread = (moment @ as_real(psi) + mass @ as_real(rest)).view(psi.dtype)
        block = np.zeros_like(each.block)
        np.add.at(block, rows, spread * phases.conj())
        inside = each.overlap(each.block, block)
        each.pack(each.channel.weight * (block - each.loads @ inside), loads)
        crossed.add(2 * each.channel.weight * psi, rest - psi @ inside)
    states = ((x.channel.kpoint, x.block, np.full(len(x), 2 * x.channel.weight)) for x in changes)
    sensitivity = system.engine.create_sensitivity()
    sensitivity.add_sliding(crossed.finish(), np.ones(len(heights)))
    sensitivity.add_sliding(basis.sum_states(states), heights)
    dragged = system.discretisation.collect_gradient(sensitivity)
    return loads[0], dragged if system.shares_states else system.pools.add_up(dragged)


def _locate_rows(basis: BlochBasis, positions: Array) -> Array:
    atoms = np.repeat(
        [site.atom for site in basis.enrichment.sites], np.diff(basis.enrichment.offsets)
    )
    return np.vstack([basis.space.locate_nodes(basis.quadrature).T, positions[atoms]])


def _solve_slope(
    hessian: OrbitalHessian,
    sternheimer: Sternheimer,
    each: Occupied,
    places: Array,
    along: Array,
    reduction: float,
) -> Array:
    """i ∂c/∂k, for the coefficients c e^(−ik·x)."""
    if np.linalg.norm(along) < 1e-6:
        return 0 * each.block
    step, images = hessian.system.model.lattice.vectors @ along / (2 * np.pi), []
    for h in (_STEP, -_STEP):
        kpoint = tuple(
            (each.channel.kpoint + h * step * hessian.system.model.lattice.is_periodic).tolist()
        )
        pencil = hessian.bare.create_pencil(replace(each.channel, kpoint=kpoint))
        block = each.block * (twist := np.exp(1j * h * places)[:, None])
        images.append((pencil.apply(block) - pencil.mass @ block * each.levels) * twist.conj())
    loads = (images[0] - images[1]) / (2j * _STEP)
    loads = loads if any(each.channel.kpoint) else loads.real
    return sternheimer.solve(each, loads, each.levels, _MOST_STEPS, reduction)


class _CrossedDensity:
    """The real part of Σ left rightᴴ on each cell, which is not symmetric."""

    def __init__(self, matrices: CellMatrices) -> None:
        self._matrices, self._waiting = matrices, list[tuple[Array, Array]]()

    def add(self, left: Array, right: Array) -> None:
        self._waiting.append((as_real(left), as_real(right)))
        if sum(x.shape[1] for x, _ in self._waiting) > _COLUMNS_AT_ONCE:
            self.finish()

    def finish(self) -> CellMatrices:
        if self._waiting:
            layout, (left, right) = (
                self._matrices.layout,
                map(np.hstack, zip(*self._waiting, strict=True)),
            )
            for ends, (first, stop) in zip(
                pairwise(layout.start), pairwise(layout.matrix_start), strict=True
            ):
                rows = layout.rows[slice(*ends)]
                self._matrices.values[first:stop] += (left[rows] @ right[rows].T).ravel()
            self._waiting = []
        return self._matrices

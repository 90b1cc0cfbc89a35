"""The energy in a residual, and where it lies. Collective.

Residuals are taken in the space one degree higher, where they are so rough that a few steps of
Jacobi-preconditioned conjugate gradients find A⁻¹r.
"""

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.linalg.inverse.preconditioners import solve_roughly
from fem_ks.terms.base import Image

_STEPS = 4
_SATURATION = 1.3  # makes up for the degrees above the next, and for so few steps


def load_residuals(
    hamiltonian: Hamiltonian, orbitals: Orbitals, weights: Array, space: LagrangeSpace
) -> Array:
    """Test sums of (H − ε) ψ, one for each column of weights, with another space.

    Returns:
        A partial block of that space. Away from Γ, the test functions are e^(ik·x) times the
        space's, and a sum's real and imaginary parts get a column each.
    """
    system, spin, kpoint = hamiltonian.system, orbitals.channel.spin, orbitals.channel.kpoint
    quadrature = system.quadrature
    block, shifted = (
        orbitals.channel.split(orbitals.vectors @ w)
        for w in (weights, orbitals.values[:, None] * weights)
    )
    fields = system.engine.apply_at_points(block, shifted, hamiltonian.potential[spin], kpoint)
    image = Image(space, spin, fields, np.zeros((space.size, len(fields))), kpoint)
    for term in hamiltonian.operator_terms:
        term.add_image(block, image)
    if system.augmentation:
        system.augmentation.add_overlap_image(-shifted, image)
    if not any(kpoint):
        return image.loads + np.transpose([space.load(quadrature, each) for each in fields])
    k = 2 * np.pi * system.model.lattice.inverse @ kpoint
    fields[:, 0] = fields[:, 0] - 1j * k @ fields[:, 1:]
    fields *= np.exp(-1j * (k @ quadrature.x))
    return np.transpose([space.load(quadrature, each) for each in (*fields.real, *fields.imag)])


def weigh(space: LagrangeSpace, matrices: CellMatrices, loads: Array, fixed: Indices) -> Array:
    """Give r·A⁻¹r of a partial block, summed over its columns, as this rank's share by row."""
    solution = solve_roughly(space, matrices, loads, fixed, _STEPS)
    shares = np.sum(solution * space.halo.accumulate(loads.copy()), axis=1)
    shares[space.halo.owned :] = 0
    return _SATURATION * shares


def sum_by_atom(system: System, cells: Indices | slice, shares: Array) -> Array:
    """Add up shares, each of which lies in a cell, by the nearest atom."""
    centroids, positions = system.quadrature.cells.centroids, system.model.ions.positions
    nearest, least = np.zeros(len(centroids), dtype=int), np.full(len(centroids), np.inf)
    for atom, position in enumerate(positions):
        distances = system.model.lattice.measure_distances(centroids - position)
        nearest[distances < least] = atom
        least = np.minimum(least, distances)
    sums = np.bincount(nearest[cells], shares, len(positions))
    return sum_over_ranks(system.comm, np.r_[sums, 0][: len(positions)])

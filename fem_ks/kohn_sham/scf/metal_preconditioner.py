"""How a metal screens a change of its density, as a preconditioner for the mixer.

With g the local density of states at the Fermi level, a residual r calls for the change r − gV,
where −∇²V/4π + gV = r. That is Kerker's damping in the metal, and none in the vacuum or in an
insulating part (Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021)).
"""

from collections.abc import Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.space.lagrange import LagrangeSpace, interpolate_cells, tabulate_rule
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.linalg.inverse.direct import Factorisation
from fem_ks.linalg.inverse.preconditioners import assemble_cells
from fem_ks.occupations.smearing import Filling, find_chemical_potential
from fem_ks.terms.base import total_density

_DEGREE = 2  # only long waves need damping
_LEAST_WIDTH = 0.02  # Ha; on a coarse grid, few levels lie nearer to the Fermi level
_FEWEST_STATES = 0.05  # per Ha and atom; a free-electron metal has about 10
_LEAST_SHARE = 0.2  # of the last output, that the next input has at each point


class MetalPreconditioner:
    """Its construction and its calls are collective.

    Args:
        states: g, as a density.
    """

    def __init__(self, system: System, states: Array) -> None:
        self._quadrature = quadrature = system.quadrature
        self._space = space = LagrangeSpace(quadrature, _DEGREE)
        self._states = states * (states[:, :1] > 0)
        matrices = space.create_matrices(quadrature.cells, 1 / (4 * np.pi), 0.0)
        g = total_density(self._states)
        matrices.edit()[:] += create_weighted_mass(space, quadrature, g).ravel()
        weights = g * quadrature.weights
        self._shares = weights / sum_over_ranks(quadrature.comm, weights.sum())
        free = np.empty(0, dtype=int)
        self._solve = Factorisation(space, assemble_cells(space, matrices, free), free)

    def __call__(self, residual: Array) -> Array:
        """Damp a residual that is as `System.pack` gives."""
        damped, space = residual.copy(), self._space
        change = damped[: self._states.size].reshape(self._states.shape)
        loads = space.load(self._quadrature, total_density(change)[None])
        V = interpolate_cells(self._quadrature, _DEGREE, self._solve(loads[:, None])[space.dofs, 0])
        # The Fermi level follows V's mean. Otherwise an input's wrong charge would stay for good.
        V[0] -= sum_over_ranks(space.comm, self._shares @ V[0])
        change -= self._states * V[0]
        if len(change[0]) > 1:
            change[:, 1:4] -= self._states[:, :1] * V[1:]
        return damped


def create_weighted_mass(space: LagrangeSpace, quadrature: Quadrature, weight: Array) -> Array:
    """Give the cells' matrices of ∫ weight u v; shape (cells, nodes, nodes)."""
    by_cell, weights = np.empty((len(space.dofs), space.nodes**2)), weight * quadrature.weights
    for group in quadrature.groups:
        shapes = tabulate_rule(space.degree, group.rule)[0]
        products = (shapes[:, None] * shapes).reshape(space.nodes**2, -1)
        by_cell[group.cells] = weights[group.points].reshape(-1, shapes.shape[1]) @ products.T
    return by_cell.reshape(-1, space.nodes, space.nodes)


def keep_positive(packed: Array, output: Array, system: System) -> None:
    """Raise a mixed density, in place, where damping has taken nearly all of one spin.

    A GGA's potential for that spin would be all but infinite there, and keep its electrons out.
    An ultrasoft atom's output may itself be negative, and is then no floor.
    """
    shape, size = system.shape, np.prod(system.shape)
    density, floor = packed[:size].reshape(shape), _LEAST_SHARE * output[:size].reshape(shape)
    np.copyto(density, floor, where=(density[:, :1] < floor[:, :1]) & (floor[:, :1] > 0))


def create_metal_preconditioner(
    system: System, orbitals: Sequence[Orbitals], filling: Filling
) -> MetalPreconditioner | None:
    """Give that of some bands, if they are a metal's. Collective."""
    if not filling.smearing:
        return None
    weights = [each.channel.weight for each in orbitals]
    fermi = find_chemical_potential([each.values for each in orbitals], filling, weights)
    width = max(filling.smearing.width, _LEAST_WIDTH)
    bells = [
        np.exp(-(((each.values - fermi) / width) ** 2)) / (np.sqrt(np.pi) * width)
        for each in orbitals
    ]
    slopes = [
        each.occupy(w * bell * (bell > 1e-3))
        for each, w, bell in zip(orbitals, weights, bells, strict=True)
    ]
    if sum(each.occupations.sum() for each in slopes) < _FEWEST_STATES * len(system.model.ions):
        return None
    return MetalPreconditioner(system, system.compute_density(slopes))

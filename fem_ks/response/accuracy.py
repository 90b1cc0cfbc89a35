"""What the mesh and the domain do to a molecule's response. Collective.

A root and a polarisability are stationary in X, so the mesh's part is quadratic in the residual,
as the energy's is. The ground state's own error enters in the first order.
"""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.kohn_sham.accuracy.estimate import estimate_confinement
from fem_ks.kohn_sham.accuracy.residuals import load_residuals, weigh
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.linalg.blocks.products import to_double
from fem_ks.response.occupied import Occupied
from fem_ks.response.orbital_hessian import Induced, OrbitalHessian
from fem_ks.terms.base import Image
from fem_ks.terms.exchange.term import ExactExchange

_SHIFT = 0.1  # Ha; about H − ε − ω for the diffuse functions that the mesh misses


@dataclass(frozen=True)
class Errors:
    """The sizes of the parts of one number's error."""

    mesh: float = 0.0
    domain: float = 0.0
    ground_state: float = 0.0
    solver: float = 0.0

    @property
    def total(self) -> float:
        """The ground state's part may have either sign, and the others have the same."""
        return float(np.hypot(self.mesh + self.domain + self.solver, self.ground_state))


def estimate_walls(hessian: OrbitalHessian, X: Array, frequencies: Array) -> Array:
    """Give what the wall adds to X·(A − ω) X, for each vector."""
    system, errors = hessian.system, []
    for vector, frequency in zip(X[:, None], frequencies, strict=True):
        rho = np.zeros(system.quadrature.size)
        for each in hessian.changes:
            weights = np.full(len(each), each.channel.weight)
            rho += system.basis.compute_density(each.unpack(vector), weights, 1)[0]
        level = hessian.changes.highest + max(frequency, 0)
        # A state of the box falls by as much as if it decayed over the box's radius.
        ceiling = (
            -0.5 / system.discretisation.resolution.vacuum**2 if len(system.model.ions) else np.inf
        )
        errors.append(estimate_confinement(hessian.bare, rho, min(level, ceiling)))
    return system.pools.agree(np.array(errors))


def estimate_meshes(
    hessian: OrbitalHessian, X: Array, Y: Array | None, frequencies: Array, has_fields: bool = False
) -> Array:
    """Likewise what the mesh adds.

    Args:
        Y: None in the Tamm-Dancoff approximation.
        has_fields: Whether the vectors answer a field along each axis.
    """
    system = hessian.system
    finer = LagrangeSpace(system.quadrature, system.basis.space.degree + 1)
    matrices = finer.create_matrices(system.quadrature.cells, 0.5, _SHIFT, np.float32)
    fixed, Y = system.discretisation.find_fixed_rows(finer), 0 * X if Y is None else Y

    def estimate(n: int) -> float:
        induced = hessian.induce((X[n, None] + Y[n]) / 2)
        if has_fields:
            induced.potential[:, 0] -= (
                system.quadrature.x[n] - system.discretisation.centre[n]
            ) / 2
        loads = [
            _load_residuals(hessian, each, X[n, None], Y[n, None], frequencies[n], induced, finer)
            for each in hessian.changes
        ]
        return float(
            sum_over_ranks(system.comm, weigh(finer, matrices, np.hstack(loads), fixed).sum())
        )

    return np.array(hessian.changes.team.map(estimate, range(len(X))))


def _load_residuals(
    hessian: OrbitalHessian,
    each: Occupied,
    of_X: Array,
    of_Y: Array,
    frequency: float,
    induced: Induced,
    finer: LagrangeSpace,
) -> Array:
    """A sum of the residuals of (A − ω) X + B Y, whose signs make the cross terms cancel."""
    system, spin = hessian.system, each.channel.spin
    X, Y = (to_double(each.unpack(vector)) for vector in (of_X, of_Y))
    holes = each.comm.bcast(np.linalg.eigh(each.overlap(X, hessian.find_pencil(each).mass @ X))[1])
    weights = np.sqrt(each.channel.weight) * np.column_stack(
        [holes[:, -1], holes[:, :-1].sum(axis=1)]
    )
    psi, V = each.block @ weights, induced.potential[spin]
    values = system.basis.evaluate(psi, 4)
    image = Image(finer, spin, np.zeros_like(values), np.zeros((finer.size, len(values))))
    image.fields[:, 0] = np.einsum("kp,nkp->np", V, values[:, : len(V)])
    image.fields[:, 1 : len(V)] = V[1:] * values[:, :1]
    for term in hessian.list_operators(induced):
        term.add_image(psi, image)
    loads = (
        hessian.find_pencil(each).apply(X @ weights) + hessian.load_induced(induced)(each) @ weights
    )
    multipliers = each.overlap(each.block, loads)  # which keep X out of the full states
    if isinstance(hessian.exchange, ExactExchange):
        exchanged = hessian.exchange.linearise(each.block).apply_at_points(X, Y, weights)
        image.fields[:, 0] += exchanged
        full = system.evaluate_states(each.block, components=1)[:, 0]
        multipliers += sum_over_ranks(each.comm, full @ (system.quadrature.weights * exchanged).T)
    image.fields[:, :1] -= system.basis.evaluate(each.block @ multipliers)
    states = Orbitals(each.levels + frequency, X, 0 * each.levels, each.channel, 0 * each.levels)
    rest = np.transpose([finer.load(system.quadrature, field) for field in image.fields])
    return load_residuals(hessian.bare, states, weights, finer) + image.loads + rest

"""Whether the two spins of a paired solution would rather part. Collective.

Turning the orbitals of the two spins in opposite senses costs the levels' differences and gains
exchange (Bauernschmitt and Ahlrichs, J. Chem. Phys. 104, 9047 (1996)). Slater's exchange, which
overrates that gain, picks the softest such mode among the states near the Fermi level. The true
energy along it then decides, so a lower state that is reported does exist.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.ensembles import join
from fem_ks.core.parallel import on_root, sum_over_ranks
from fem_ks.kohn_sham.channels import Orbitals
from fem_ks.kohn_sham.filling import count_occupied
from fem_ks.kohn_sham.frontier import Frontier, Point
from fem_ks.kohn_sham.hamiltonian import Hamiltonian
from fem_ks.terms.exchange.term import ExactExchange

_WIDEST = 0.15  # Ha; exchange never makes up for a larger difference of levels
_OPENING = 0.3  # Ha; about what all of exact exchange adds to that difference
_MOST_ON_A_SIDE = 6  # of the Fermi level
_AMPLITUDES = (0.1, 0.4, 1.5)  # the tangent of twice the angle, over 2
_POINTS_AT_ONCE = 4096
_OPEN = 0.02  # the least share that a state must have to give, or room to take


@dataclass(frozen=True, eq=False)
class BrokenSpin:
    """Each spin's orbitals in a state with no net spin, which is lower by ``gain``, in Ha."""

    gain: float
    orbitals: list[Orbitals]


def find_broken_spin(
    hamiltonian: Hamiltonian, paired: Orbitals, density: Array, accuracy: float
) -> BrokenSpin | None:
    """Give a state that is lower than a converged paired one, if the accuracy can tell."""
    shares, levels = paired.occupations / 2, paired.values
    top, kernel = count_occupied(shares), hamiltonian.model.functional.exchange
    fraction = kernel.fraction if kernel else 0.0
    widest = _WIDEST + _OPENING * (fraction + max(kernel.long_range, 0) / 2 if kernel else 0.0)
    near = np.arange(len(shares))[max(top - _MOST_ON_A_SIDE, 0) : top + _MOST_ON_A_SIDE]
    may_turn = np.triu(np.outer(shares[near] > _OPEN, shares[near] < 1 - _OPEN), 1)
    gives, takes = near[np.argwhere(may_turn & (levels[near] - levels[near, None] < widest)).T]
    if not len(gives) or not hamiltonian.model.functional.parts:
        return None
    window = slice(gives.min(), takes.max() + 1)
    psi = hamiltonian.evaluate_states(paired.vectors[:, window], components=1)[:, 0]
    i, j = gives - window.start, takes - window.start
    weights = hamiltonian.quadrature.weights * _find_slater_kernel(density, hamiltonian.model.dim)
    exchange = sum_over_ranks(hamiltonian.comm, _integrate_pairs(psi, i, j, weights))
    costs = (levels[takes] - levels[gives]) / np.maximum(shares[gives] - shares[takes], 0.1)
    integrals: Array = np.zeros((len(psi),) * 4)
    if kernel:
        integrals = hamiltonian.find_term(ExactExchange).compute_integrals(
            paired.vectors[:, window]
        )
    exact = integrals[i[:, None], i, j[:, None], j] + integrals[i[:, None], j, j[:, None], i]
    hessian = np.diag(costs) + 2 * (1 - fraction) * exchange - exact
    curvatures, modes = on_root(hamiltonian.pools.world, lambda: np.linalg.eigh(hessian))
    if curvatures[0] > 0:
        return None

    # Modes that are about as soft, such as the bonds of a stretched triple bond, come later.
    turn = np.zeros((len(psi), len(psi)))
    turn[i, j] = turn[j, i] = modes[:, 0] / abs(modes[:, 0]).max()
    twin = hamiltonian.polarise()
    states = [replace(paired, channel=each, occupations=shares) for each in twin.model.channels]
    frontier, gamma = Frontier(twin, states, [window] * 2, whole=False), np.diag(shares[window])
    start, *others = (
        frontier.evaluate(frontier.ensembles.project(join([gamma + t * turn, gamma - t * turn])))
        for t in (0, *_AMPLITUDES)
    )

    def find_gain(point: Point) -> float:
        # The levels hold exact exchange to first order, and this is the rest of it.
        changes = frontier.ensembles.split(point.gamma - start.gamma)
        rest = sum(np.einsum("ij,kl,ikjl->", change, change, integrals) for change in changes) / 2
        return start.energy - point.energy + float(rest)

    lowest = max(others, key=find_gain)
    if (gain := find_gain(lowest)) < accuracy:
        return None
    return BrokenSpin(gain, frontier.find_orbitals(lowest.gamma))


def _integrate_pairs(psi: Array, i: Indices, j: Indices, weights: Array) -> Array:
    """The weighted sums over the points of ψᵢψⱼ times another such pair."""
    sums = np.zeros((len(i), len(i)))
    for first in range(0, len(weights), _POINTS_AT_ONCE):
        some = slice(first, first + _POINTS_AT_ONCE)
        products = psi[i, some] * psi[j, some]
        sums += products * weights[some].astype(psi.dtype) @ products.T
    return sums


def _find_slater_kernel(density: Array, dim: int) -> Array:
    """∂²e/∂ρ↑² of local exchange, which goes as ρ↑^(1 + 1/dim)."""
    factor = 0.75 * (6 / np.pi) ** (1 / 3) if dim == 3 else 8 / (3 * np.sqrt(np.pi))
    return -factor * (1 + 1 / dim) / dim * np.maximum(density[0, 0] / 2, 1e-8) ** (1 / dim - 1)

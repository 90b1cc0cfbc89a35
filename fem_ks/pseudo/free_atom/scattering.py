"""Solutions of the radial equation at any energy, regular at the origin."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.spin_orbit import find_kappa
from fem_ks.radial.atom import Atom
from fem_ks.radial.basis import RadialBasis
from fem_ks.radial.configuration import find_atomic_number
from fem_ks.radial.equation import choose_speed_of_light


def solve_regular(basis: RadialBasis, matrix: Array, radius: float) -> Array:
    """Solve (H − ε)P = 0 with P(0) = 0, and P = 1 at the first element edge from ``radius`` on.

    Args:
        basis: The elements, whose unknowns are ordered by r.
        matrix: H − εS in that basis.
        radius: How far the solution is needed; at least as far as any projector reaches.

    Returns:
        The coefficients of P, which mean nothing beyond that edge.
    """
    elements = min(int(np.searchsorted(basis.edges, radius)), len(basis.edges) - 2)
    edge = elements * basis.degree - 1
    coefficients = np.zeros(basis.size)
    coefficients[edge] = 1.0
    coefficients[:edge] = np.linalg.solve(matrix[:edge, :edge], -matrix[:edge, edge])
    return coefficients


def scatter_off_atom(
    atom: Atom, l: int, energy: float, radius: float, j: float | None = None
) -> Array:
    """``solve_regular`` in an all-electron atom; with a ``j``, Dirac's large component.

    The weak form is that of ``fem_ks.radial.equation``.
    """
    basis, r = atom.basis, atom.basis.r
    excess = find_potential(atom) - energy
    kinetic = 0.5 / (1 - excess / (2 * choose_speed_of_light(atom.relativity) ** 2))
    kappa, barrier = (-1, l * (l + 1)) if j is None else (find_kappa(l, j), 0)
    mixed = basis.integrate_pairs(kappa * kinetic / r, (0, 1))
    blocks = basis.integrate_pairs(kinetic * (kappa**2 + barrier) / r**2 + excess)
    blocks += basis.integrate_pairs(kinetic, (1, 1)) + mixed + mixed.swapaxes(-1, -2)
    return solve_regular(basis, basis.assemble(blocks), radius)


def find_potential(atom: Atom) -> Array:
    """The potential in which an unpolarised atom's orbitals were solved, at ``atom.basis.r``."""
    return atom.scf.potential[0] - find_atomic_number(atom.symbol) / atom.basis.r

"""Eigenstates of a dense radial Hamiltonian, in NumPy alone."""

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.radial.basis import RadialBasis

# The squared sine of the angle by which one step turns a state: beyond the first it may be heading
# for another level, and below the second it is exact to rounding error, convergence being cubic.
_LARGEST_TURN, _LAST_TURN = 0.05, 1e-8
_STIFFEST = (
    1e11  # Ha; the rounding of so high a level, as in ZORA's tiny elements, blurs the lowest
)
_SHIFT_OFFSET = 1e-9  # Ha; keeps the shifted matrix from being exactly singular


class Overlap:
    """An overlap matrix other than the basis's own, which stands in for the basis here.

    Raises:
        numpy.linalg.LinAlgError: It is not positive definite.
    """

    def __init__(self, matrix: Array) -> None:
        self.mass, self.whitening = matrix, np.linalg.inv(np.linalg.cholesky(matrix))


def diagonalise(basis: RadialBasis | Overlap, hamiltonian: Array) -> tuple[Array, Array]:
    """Give all eigenvalues, ascending, and the coefficients of the states as rows."""
    values, vectors = np.linalg.eigh(basis.whitening @ hamiltonian @ basis.whitening.T)
    if values[-1] > _STIFFEST:
        return _diagonalise_inverse(basis.mass, hamiltonian, 2 * min(values[0], -1e3))
    return values, vectors.T @ basis.whitening


def _diagonalise_inverse(mass: Array, hamiltonian: Array, floor: float) -> tuple[Array, Array]:
    """Through (H − floor)⁻¹, which keeps the low states' digits, and loses the highest ones'."""
    factor = np.linalg.inv(np.linalg.cholesky(hamiltonian - floor * mass))
    inverses, vectors = np.linalg.eigh(factor @ mass @ factor.T)
    inverses = np.maximum(inverses[::-1], 1e-30)
    return floor + 1 / inverses, vectors.T[::-1] @ factor / np.sqrt(inverses)[:, None]


def update_states(
    basis: RadialBasis | Overlap, hamiltonian: Array, places: Indices, states: Array
) -> tuple[Array, Array]:
    """Give the eigenvalues and states at some places in the spectrum, counted from 0.

    ``states`` are those of a similar Hamiltonian, which makes it far cheaper, or else zero.
    """
    if states.any() and (found := _follow(basis.mass, hamiltonian, states)):
        return found
    values, vectors = diagonalise(basis, hamiltonian)
    return values[places], vectors[places]


def _follow(mass: Array, hamiltonian: Array, states: Array) -> tuple[Array, Array] | None:
    """Iterate on the Rayleigh quotient; give None if that cannot be trusted to keep the levels."""
    for _ in range(3):
        loads = states @ mass
        shifts = np.vecdot(states @ hamiltonian, states) + _SHIFT_OFFSET
        shifted = hamiltonian - shifts[:, None, None] * mass
        states = np.linalg.solve(shifted, loads[..., None])[..., 0]
        states /= np.sqrt(np.vecdot(states @ mass, states))[:, None]
        turn = 1 - np.min(np.vecdot(states, loads) ** 2)
        if turn > _LARGEST_TURN:
            break
        if turn < _LAST_TURN:
            return np.vecdot(states @ hamiltonian, states), states
    return None

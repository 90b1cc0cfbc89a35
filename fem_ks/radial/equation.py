"""Bound states of the radial Schrödinger, ZORA, scalar-relativistic and Dirac equations.

Eliminating the small component Q = (P′ + κP/r)/(2Mc) gives them all one weak form: P makes

    a(ε; P) = ∫ [(P′ + κP/r)² + λP²/r²]/(2M) + (V − ε)P² dr,    M = 1 + (ε − V)/(2c²),

stationary, at the ε where a = 0. Dirac's equation has λ = 0. Koelling and Harmon's has κ = −1 and
λ = l(l + 1), and Schrödinger's is that with c = ∞. ZORA's has ε = 0 and a fixed potential in M.
Because a falls as ε rises, the states obey a min-max principle: each discrete level is an upper
bound to the true one, and none is spurious.

A dense solve finds a state by its place in the spectrum. From then on Rayleigh quotient iteration
follows it with banded solves, all states in one call, and its nodes are counted to be sure of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fem_ks.core.arrays import Array, Indices, Mask
from fem_ks.core.errors import ConvergenceError, InputError
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.radial.basis import RadialBasis

RELATIVITIES = ("none", "scalar", "dirac", "zora")

_LAST_CHANGE = 1e-4  # convergence is cubic: a step this small leaves an error near 1e-12
_MOST_STEPS = 8
_SHIFT_OFFSET = 1e-11  # relative; keeps the shifted matrix from being exactly singular
_NODE_FLOOR = 1e-4  # relative to the peak; smaller wiggles may be the basis's own


@dataclass(frozen=True)
class Level:
    """The quantum numbers of a state: ``kappa`` for Dirac's equation, ``spin`` where it counts."""

    n: int
    l: int
    kappa: int | None = None
    spin: str | None = None


class RadialEquation:
    """A set of states in a basis, which follows them as their potentials change.

    Args:
        basis: The elements.
        levels: The states wanted. Those with a ``kappa`` obey Dirac's equation.
        speed_of_light: Infinite for Schrödinger's equation.
        zora_potential: Makes the equation ZORA's, with this potential in M; shape (points,).

    Attributes:
        eigenvalues: In Ha, without the rest energy; shape (states,).
        coefficients: Of P; shape (states, size).
        large, small: P and Q at the quadrature points, with ∫ P² + Q² = 1; shape (states, points).
            Q is zero except in Dirac's equation.
    """

    def __init__(
        self,
        basis: RadialBasis,
        levels: Sequence[Level],
        speed_of_light: float,
        zora_potential: Array | None = None,
    ) -> None:
        self.basis, self.levels = basis, tuple(levels)
        # M = _fixed_mass + _alpha²(ε − V)/2
        self._alpha = 1 / speed_of_light if zora_potential is None else 0.0
        self._fixed_mass = (
            1.0 if zora_potential is None else 1 - zora_potential / (2 * speed_of_light**2)
        )
        self._nodes = np.array([level.n - level.l - 1 for level in levels])
        self._is_dirac = np.array([[level.kappa is not None] for level in levels])
        self._kappa_over_r = np.array([[level.kappa or -1] for level in levels]) / basis.r
        barrier = [[0 if level.kappa else level.l * (level.l + 1)] for level in levels]
        self._barrier = np.array(barrier) / basis.r**2
        self.eigenvalues = np.zeros(len(levels))
        self.coefficients = np.zeros((len(levels), basis.size))
        self._potentials, self.large, self.small = np.zeros((3, len(levels), len(basis.r)))

    def solve(self, potentials: Array) -> None:
        """Find the states in these potentials; shape (points,) or (states, points).

        States of the same l, κ and spin must be given the same potential.
        """
        self._potentials[:] = potentials
        everything = np.arange(len(self.levels))
        lost = self._refine(everything) if self.coefficients.any() else everything
        if lost.size:
            channels = [(level.l, level.kappa, level.spin) for level in self.levels]
            for channel in {channels[i] for i in lost}:
                self._locate(np.array([i for i in lost if channels[i] == channel]), 0.0)
            for index in self._refine(lost):
                for _ in range(3):
                    self._locate(np.array([index]), self.eigenvalues[index])
        large, slope = self._tabulate(everything)
        small = self._is_dirac * self._alpha / 2 * slope * self.find_inverse_mass(everything)
        norms = np.sqrt((large**2 + small**2) @ self.basis.weights)[:, None]
        self.coefficients /= norms
        self.large, self.small = large / norms, small / norms

    def adopt(self, eigenvalues: Array, coefficients: Array) -> None:
        """Take normalised non-relativistic states that were found in another way."""
        self.eigenvalues[:], self.coefficients[:] = eigenvalues, coefficients
        self.large[:] = self.basis.at_quadrature(coefficients)

    def compute_densities(self) -> Array:
        """Give P² + Q² and its slope at the quadrature points; shape (2, states, points).

        Q′ = κQ/r − (ε − V)P/c comes from the equation. Differentiating Q would differentiate V,
        which in a GGA feeds back on itself and blows up near the nucleus.
        """
        large, small = self.large, self.small
        kinetic = self.eigenvalues[:, None] - self._potentials
        large_slope = self.basis.at_quadrature(self.coefficients, 1)
        small_slope = self._kappa_over_r * small - self._alpha * kinetic * large
        return np.array([large**2 + small**2, 2 * (large * large_slope + small * small_slope)])

    def find_inverse_mass(self, states: Indices | slice = slice(None)) -> Array:
        """Give 1/M at the quadrature points; shape (states, points)."""
        kinetic = self.eigenvalues[states, None] - self._potentials[states]
        mass = self._fixed_mass + self._alpha**2 / 2 * kinetic
        if not mass.min() > 0:
            raise InputError(
                "the potential rises more than 2c² above a level, where a relativistic equation "
                "has no bound states; use a smaller radius or a weaker potential"
            )
        return 1 / mass

    def _tabulate(self, states: Indices) -> tuple[Array, Array]:
        """Give P and P′ + κP/r at the quadrature points."""
        coefficients = self.coefficients[states]
        large = self.basis.at_quadrature(coefficients)
        return large, self.basis.at_quadrature(coefficients, 1) + self._kappa_over_r[states] * large

    def _integrate_form(self, states: Indices, kinetic: Array, local: Array | float) -> Array:
        """Give the element matrices of ∫ kinetic·[(P′ + κP/r)² + λP²/r²] + local·P²."""
        integrate, kappa_over_r = self.basis.integrate_pairs, self._kappa_over_r[states]
        blocks = integrate(kinetic * (kappa_over_r**2 + self._barrier[states]) + local)
        blocks += integrate(kinetic, (1, 1))
        mixed = integrate(kinetic * kappa_over_r, (0, 1))
        return blocks + mixed + mixed.swapaxes(-1, -2)

    def _locate(self, states: Indices, energy: float) -> None:
        """Pick states of one channel from the spectrum of the form linearised about ``energy``."""
        first = states[:1]
        self.eigenvalues[states] = energy
        inverse_mass = self.find_inverse_mass(first)
        blocks = self._integrate_form(first, inverse_mass / 2, self._potentials[first] - energy)
        form = self.basis.assemble(blocks)
        metric = self.basis.assemble(
            self._integrate_form(first, (self._alpha * inverse_mass / 2) ** 2, 1.0)
        )
        # The inverted pencil keeps its accuracy however small the innermost element is.
        floor = -1.0
        while scipy.linalg.lapack.dpotrf(form - floor * metric)[1]:
            floor *= 8
            if floor < -1e12:
                raise InputError("the potential is so attractive that it has no lowest state")
        floor *= 2
        wanted = (self.basis.size - 1 - self._nodes[states].max(), self.basis.size - 1)
        values, vectors = scipy.linalg.eigh(metric, form - floor * metric, subset_by_index=wanted)
        self.eigenvalues[states] = energy + floor + 1 / values[-1 - self._nodes[states]]
        self.coefficients[states] = vectors.T[-1 - self._nodes[states]]

    def _refine(self, states: Indices) -> Indices:
        """Iterate on the Rayleigh quotient; give the states that did not settle on their level."""
        moving = states
        for _ in range(_MOST_STEPS):
            moving = moving[self._take_step(moving) > _LAST_CHANGE]
            if not moving.size:
                break
        large = self._update_eigenvalues(states)[0]
        return states[np.isin(states, moving) | (_count_nodes(large) != self._nodes[states])]

    def _update_eigenvalues(self, states: Indices) -> tuple[Array, Array]:
        """Solve a(ε; P) = 0 for ε by Newton's method; give what `_tabulate` gives."""
        large, slope = self._tabulate(states)
        weights, square = self.basis.weights, large**2
        kinetic = (slope**2 + self._barrier[states] * square) * weights / 2
        norm, potential = square @ weights, (square * self._potentials[states]) @ weights
        for _ in range(2 if self._alpha else 1):
            inverse_mass = self.find_inverse_mass(states)
            form = np.vecdot(kinetic, inverse_mass) + potential - self.eigenvalues[states] * norm
            decline = norm + self._alpha**2 / 2 * np.vecdot(kinetic, inverse_mass**2)
            self.eigenvalues[states] += form / decline
        return large, slope

    def _take_step(self, states: Indices) -> Array:
        """Solve A(ε)x = −A′(ε)P for the next P; give the angle between the two."""
        basis = self.basis
        large, slope = self._update_eigenvalues(states)
        inverse_mass, energies = self.find_inverse_mass(states), self.eigenvalues[states, None]
        shifts = energies + _SHIFT_OFFSET * (1 + abs(energies))
        blocks = self._integrate_form(states, inverse_mass / 2, self._potentials[states] - shifts)
        weight = (self._alpha * inverse_mass / 2) ** 2
        source = weight * (self._kappa_over_r[states] * slope + self._barrier[states] * large)
        solution = _solve_banded(blocks, basis.load(large + source) + basis.load(weight * slope, 1))
        updated = basis.at_quadrature(solution)
        norms = np.sqrt(updated**2 @ basis.weights)
        self.coefficients[states] = solution / norms[:, None]
        cosines = (updated * large) @ basis.weights / norms / np.sqrt(large**2 @ basis.weights)
        return np.sqrt(np.maximum(1 - cosines**2, 0))


def choose_speed_of_light(relativity: str, speed_of_light: float = SPEED_OF_LIGHT) -> float:
    """Give the c with which `RadialEquation` solves this kind of equation."""
    if relativity not in RELATIVITIES:
        raise InputError(f"unknown relativity {relativity!r}; choose {', '.join(RELATIVITIES)}")
    if not speed_of_light > 0:
        raise InputError(f"the speed of light must be positive, not {speed_of_light}")
    return np.inf if relativity == "none" else speed_of_light


def _solve_banded(blocks: Array, loads: Array) -> Array:
    """Solve one system for each state, from its element matrices, as one long band matrix."""
    states, elements, degree = *blocks.shape[:2], blocks.shape[2] - 1
    blocks[:, 0, 0] = blocks[:, 0, :, 0] = blocks[:, -1, -1] = blocks[:, -1, :, -1] = 0
    blocks[:, 0, 0, 0] = 1  # the node at r = 0 stays, uncoupled; it also separates the states
    blocks[:, 1:, 0, 0] += blocks[:, :-1, -1, -1]
    # LAPACK keeps entry (i, j) at [2·degree + i − j] of column j.
    band = np.zeros((states, elements, degree, 3 * degree + 1))
    for column in range(degree):
        band[:, :, column, 2 * degree - column :][..., : degree + 1] = blocks[:, :, column]
    band[:, 1:, 0, degree : 2 * degree] = blocks[:, :-1, -1, :-1]
    right = np.zeros((states, elements * degree))
    right[:, 1:] = loads
    *_, solution, failure = scipy.linalg.lapack.dgbsv(
        degree, degree, band.reshape(right.size, -1).T, right.ravel(), overwrite_ab=True
    )
    if failure:
        raise ConvergenceError("the radial equation's matrix is singular")
    return solution.reshape(states, -1)[:, 1:]


def _count_nodes(values: Array) -> Indices:
    clear: Mask = abs(values) > _NODE_FLOOR * abs(values).max(axis=1, keepdims=True)
    rows, signs = np.nonzero(clear)[0], values[clear] > 0
    crossings = (signs[1:] != signs[:-1]) & (rows[1:] == rows[:-1])
    return np.bincount(rows[1:][crossings], minlength=len(values))

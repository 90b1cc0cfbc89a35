"""The coupled equations (A + B) P − ω Q = b and (A − B) Q = ω P, in a growing subspace.

With P = X + Y and Q = X − Y these are Casida's. P and Q share their trial vectors, which keeps the
answer's error of second order (Stratmann, Scuseria and Frisch, J. Chem. Phys. 109, 8218 (1998)).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import on_root
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.response.orbital_hessian import OrbitalHessian
from fem_ks.response.sternheimer import Sternheimer

_DEPENDENT = 1e-5  # the least squared norm of a sum of unit vectors that rounding does not spoil
# A mode this soft, in Ha, turns a hole within its shell. With this faint a dipole, it is only the
# mesh that lets a field drive it.
_FLAT, _DARK = 2e-3, 5e-3


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """The P and Q of some solutions, as rows of coefficients of the trial vectors.

    Attributes:
        frequencies: In Ha; an imaginary one is negative.
    """

    frequencies: Array
    P: Array
    Q: Array

    def __len__(self) -> int:
        return len(self.frequencies)

    def __getitem__(self, some: slice) -> "Amplitudes":
        return Amplitudes(self.frequencies[some], self.P[some], self.Q[some])


class Subspace:
    """Its methods are collective, and all ranks get the same numbers.

    Args:
        is_tamm_dancoff: Whether B is left out.

    Attributes:
        products: How often the orbital Hessian has been applied.
    """

    def __init__(
        self, hessian: OrbitalHessian, sternheimer: Sternheimer, is_tamm_dancoff: bool = False
    ) -> None:
        self.hessian, self.sternheimer, self.changes = hessian, sternheimer, hessian.changes
        self.is_tamm_dancoff, self.products = is_tamm_dancoff, 0
        self._vectors = self._plus = self._minus = self.changes.create(0)
        self._matrices = np.zeros((3, 0, 0))  # of M, A + B and A − B

    def __len__(self) -> int:
        return len(self._vectors)

    def expand(self, vectors: Array) -> None:
        """Add some trial vectors. They are not made orthogonal, which would raise their rank."""
        for each in self.changes:
            each.pack(each.project(each.unpack(vectors)), vectors)
        loads = self.hessian.apply_mass(vectors)
        norms = np.sqrt(abs(self.changes.multiply_rows(vectors, loads))).astype(np.float32)
        vectors, loads = (x[norms > 0] / norms[norms > 0, None] for x in (vectors, loads))
        plus, minus = self.hessian.apply(vectors)
        if self.is_tamm_dancoff:
            plus = minus = (plus + minus) / 2
        self.products += (count := len(vectors))
        self._vectors = np.vstack([self._vectors, vectors])
        self._plus = np.vstack([self._plus, plus])
        self._minus = self._plus if self.is_tamm_dancoff else np.vstack([self._minus, minus])
        border = np.array([self.changes.multiply(self._vectors, x) for x in (loads, plus, minus)])
        old, matrices = len(self) - count, np.pad(self._matrices, ((0, 0), (0, count), (0, count)))
        matrices[:, :, old:], matrices[:, old:, :old] = border, border[:, :old].mT
        self._matrices = (matrices + matrices.mT) / 2

    def collapse(self, kept: Amplitudes) -> None:
        """Keep only what some solutions span."""
        rows = np.vstack([kept.P, kept.Q])
        rows /= np.sqrt(np.einsum("ij,jk,ik->i", rows, self._matrices[0], rows))[:, None] + 1e-30
        rows = self._agree(lambda: _orthonormalise(rows @ self._matrices[0] @ rows.T).T @ rows)
        self._matrices = rows @ self._matrices @ rows.T
        self._vectors, self._plus = self.combine(rows), rows.astype(np.float32) @ self._plus
        self._minus = self._plus if self.is_tamm_dancoff else rows.astype(np.float32) @ self._minus

    def combine(self, coefficients: Array) -> Array:
        """Give the vectors that some rows of coefficients stand for."""
        return coefficients.astype(np.float32) @ self._vectors

    def project(self, loads: Array) -> Array:
        """Give each of some partial vectors' products with the trial vectors, as a row."""
        return self.changes.multiply(self._vectors, loads).T

    def find_roots(self) -> Amplitudes:
        """Give all solutions for b = 0, in ascending order, with P·Q = 1."""

        def solve() -> Amplitudes:
            basis, plus, minus = self._reduce()
            if self.is_tamm_dancoff:
                frequencies, X = np.linalg.eigh(plus)
                return Amplitudes(frequencies, (basis @ X).T, (basis @ X).T)
            squares, P = _diagonalise_product(minus, plus)
            sizes = np.sqrt(abs(squares)) + 1e-30
            Q = plus @ P / sizes
            norms = np.sqrt(abs(np.sum(P * Q, axis=0)))
            return Amplitudes(
                np.sign(squares) * sizes, (basis @ P / norms).T, (basis @ Q / norms).T
            )

        return self._agree(solve)

    def respond(self, loads: Array, frequency: float) -> Amplitudes:
        """Give the solutions for some b, which have been through `project`."""

        def solve() -> Amplitudes:
            basis, plus, minus = self._reduce()
            coupling = -frequency * np.eye(len(plus))
            values, axes = np.linalg.eigh(np.block([[plus, coupling], [coupling, minus]]))
            drives = loads @ basis @ axes[: len(plus)]
            is_idle = (abs(values) < _FLAT) & (abs(drives).max(axis=0) < _DARK)
            P, Q = np.hsplit(drives / np.where(is_idle, np.inf, values) @ axes.T, 2)
            return Amplitudes(np.full(len(loads), frequency), P @ basis.T, Q @ basis.T)

        return self._agree(solve)

    def correct(
        self, solutions: Amplitudes, loads: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Give corrections to the X of each, and then to any Y; their residuals; and their gains.

        A gain is about what is still wrong with a root's ω, or with half of b·P.
        """
        w = solutions.frequencies
        of_P = solutions.P.astype(np.float32) @ self._plus
        if loads is not None:
            of_P -= loads
        if not w.any():
            residuals = of_P / np.float32(np.sqrt(2))
        elif self.is_tamm_dancoff:
            residuals = of_P - self.hessian.apply_mass(self.combine(w[:, None] * solutions.P))
        else:
            of_P -= self.hessian.apply_mass(self.combine(abs(w)[:, None] * solutions.Q))
            of_Q = solutions.Q.astype(np.float32) @ self._minus
            of_Q -= self.hessian.apply_mass(self.combine(w[:, None] * solutions.P))
            residuals, w = np.vstack([of_P + of_Q, of_P - of_Q]) / 2, np.r_[w.clip(0), -abs(w)]
        corrections = self.sternheimer.precondition(residuals, w)
        return corrections, residuals, abs(self.changes.multiply_rows(corrections, residuals))

    def _reduce(self) -> tuple[Array, Array, Array]:
        """An orthonormal basis of the trial vectors, and A + B and A − B in it."""
        basis = _orthonormalise(self._matrices[0])
        plus, minus = basis.T @ self._matrices[1:] @ basis
        return basis, plus, minus

    def _agree[T](self, solve: Callable[[], T]) -> T:
        return on_root(self.changes.system.pools.world, solve)


def create_subspace(
    state: State, is_triplet: bool = False, is_tamm_dancoff: bool = False
) -> Subspace:
    """Give an empty one for a molecule's ground state. Collective."""
    hessian = OrbitalHessian(state.hamiltonian, state.orbitals, state.density, is_triplet)
    return Subspace(hessian, Sternheimer(hessian), is_tamm_dancoff)


def _orthonormalise(overlap: Array) -> Array:
    squares, axes = np.linalg.eigh(overlap)
    return axes[:, squares > _DEPENDENT] / np.sqrt(squares[squares > _DEPENDENT])


def _diagonalise_product(minus: Array, plus: Array) -> tuple[Array, Array]:
    """The eigenpairs of (A − B)(A + B), in ascending order."""
    try:
        lower = np.linalg.cholesky(minus)
    except np.linalg.LinAlgError:  # complex orbitals would be lower, as in some open shells
        squares, vectors = np.linalg.eig(minus @ plus)
        order = np.argsort(squares.real)
        return squares.real[order], (vectors.real + vectors.imag)[:, order]
    squares, vectors = np.linalg.eigh(lower.T @ plus @ lower)
    return squares, lower @ vectors

"""Normal modes and their infrared intensities, in the harmonic approximation."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.units import ANGSTROM_PER_BOHR, ELECTRON_MASSES_PER_DALTON, WAVENUMBER_PER_HARTREE
from fem_ks.crystal.lattice import Lattice

STRAIGHT = 0.05  # bohr; a rotation that moves the atoms by less is one about a molecule's own line
_KM_MOL = 974.8802  # the intensity for a dipole's slope of 1 e/√Da
_UNIT = WAVENUMBER_PER_HARTREE / ELECTRON_MASSES_PER_DALTON**0.5


@dataclass(frozen=True, eq=False)
class Modes:
    """In ascending order.

    Attributes:
        frequencies: In cm⁻¹; an imaginary one is negative.
        moves: Cartesian, each of length 1; shape (modes, atoms, 3).
        masses: Reduced ones, in daltons.
    """

    frequencies: Array
    moves: Array
    masses: Array

    @property
    def force_constants(self) -> Array:
        """Their sizes, in Ha/bohr²."""
        return self.masses * (self.frequencies / _UNIT) ** 2

    def compute_intensities(self, dipole_slopes: Array) -> Array:
        """Give them in km/mol, from the dipole's derivatives, of shape (atoms, 3, 3)."""
        slopes = np.einsum("mai,aij->mj", self.moves, dipole_slopes)
        return _KM_MOL * np.sum(slopes**2, axis=1) / self.masses

    def compute_activities(self, slopes: Array, error: float = 0.0) -> tuple[Array, Array]:
        """Give Raman's in Å⁴/Da, and the depolarisation ratios for polarised light.

        Args:
            slopes: The polarisability's derivatives, of shape (atoms, 3, 3, 3).
            error: Is added to the size of each mode's mean derivative, and of its anisotropy.
        """
        tensors = np.einsum("mai,aijk->mjk", self.moves, slopes)
        mean = np.trace(tensors, axis1=1, axis2=2) / 3
        squares = np.maximum(1.5 * np.sum(tensors**2, axis=(1, 2)) - 4.5 * mean**2, 0)
        isotropic, anisotropic = 45 * (abs(mean) + error) ** 2, (np.sqrt(squares) + error) ** 2
        activities = (isotropic + 7 * anisotropic) * ANGSTROM_PER_BOHR**4 / self.masses
        return activities, 3 * anisotropic / (isotropic + 4 * anisotropic + 1e-30)

    def estimate_errors(self, curvatures: Array | float) -> Array:
        """Give how far errors of the curvature along the moves, in Ha/bohr², shift each."""
        return np.sqrt(self.frequencies**2 + _UNIT**2 * curvatures / self.masses) - abs(
            self.frequencies
        )


def list_rigid_moves(
    positions: Array, lattice: Lattice, field: Array, is_anchored: bool = False
) -> Array:
    """Give orthonormal rows, of the translations and the rotations that cost no energy.

    Args:
        is_anchored: Whether there are fixed surroundings, which only a slab can slide along.
    """
    if is_anchored:
        along = np.linalg.svd(np.eye(3) - lattice.across)[2][: lattice.rank]
        return np.tile(along, len(positions)) / np.sqrt(len(positions))
    held = np.vstack([lattice.vectors[lattice.is_periodic], field])
    rank = np.linalg.matrix_rank(held)
    axes = np.linalg.svd(held)[2][: {0: 3, 1: 1}.get(int(rank), 0)]
    moves = [np.tile(each, len(positions)) for each in np.eye(3)]
    moves += [np.cross(each, positions - positions.mean(axis=0)).ravel() for each in axes]
    _, sizes, rows = np.linalg.svd(moves, full_matrices=False)
    return rows[sizes > STRAIGHT]


def find_modes(hessian: Array, masses: Array, is_free: Mask, rigid: Array) -> Modes:
    """Diagonalise a Hessian of shape (3 atoms, 3 atoms) among the free atoms' internal moves.

    Args:
        rigid: From `list_rigid_moves`. Those that leave all frozen atoms in place are taken out.
    """
    roots, is_kept = np.repeat(masses, 3) ** 0.5, np.repeat(is_free, 3)
    shares, mixes = np.linalg.eigh(rigid[:, ~is_kept] @ rigid[:, ~is_kept].T)
    weighted = (mixes[:, shares < 1e-4].T @ rigid * roots)[:, is_kept]
    basis = np.zeros((is_kept.sum() - len(weighted), len(roots)))
    basis[:, is_kept] = np.linalg.svd(weighted)[2][len(weighted) :] / roots[is_kept]
    squares, vectors = np.linalg.eigh(basis @ (hessian + hessian.T) @ basis.T / 2)
    moves = vectors.T @ basis
    lengths = np.linalg.norm(moves, axis=1)
    # Any sign would do, but all ranks and all restarts must agree on one.
    signs = np.sign(moves @ np.random.default_rng(0).normal(size=len(roots)))
    moves = (moves * (signs / lengths)[:, None]).reshape(len(moves), len(masses), 3)
    return Modes(_UNIT * np.sign(squares) * abs(squares) ** 0.5, moves, lengths**-2)

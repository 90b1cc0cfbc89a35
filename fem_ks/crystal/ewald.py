"""The energy of point charges in a crystal with a uniform background, by Ewald's sums."""

import math

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.lattice import Lattice, create_lattice

_RANGE = 5.0  # in units of each sum's Gaussian width; what is left out is about e^−25


def sum_ewald(lattice: Lattice, positions: Array, charges: Array) -> float:
    """Give the energy of one cell, in Ha."""
    volume = lattice.measure
    # Waves cost less than error functions, so they take more than the usual share.
    eta = 3 * (len(charges) / volume**2) ** (1 / 6)
    energy = -eta / math.sqrt(math.pi) * charges @ charges
    energy -= math.pi * charges.sum() ** 2 / (2 * volume * eta**2)
    for position, charge in zip(positions, charges, strict=True):
        other, _, offsets = lattice.find_images(positions - position, _RANGE / eta)
        pairs = zip(charges[other].tolist(), np.linalg.norm(offsets, axis=1).tolist(), strict=True)
        energy += charge / 2 * sum(q * math.erfc(eta * r) / r for q, r in pairs if r)
    reciprocal = create_lattice(2 * np.pi * lattice.inverse.T, lattice.pbc)
    waves = reciprocal.list_shifts(np.zeros(3), 2 * eta * _RANGE) @ reciprocal.vectors
    waves = waves[waves.any(axis=1)]
    squares = np.sum(waves**2, axis=1)
    factors = sum(q * np.exp(1j * (waves @ x)) for q, x in zip(charges, positions, strict=True))
    weights = 2 * np.pi / volume * np.exp(-squares / (4 * eta**2)) / squares
    return float(energy + weights @ abs(factors) ** 2)

"""A model Hessian, which preconditions: a spring between each two atoms, weaker with distance."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from fem_ks.core.arrays import Array
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import Lattice

BOND = 0.35  # Ha/bohr², that of C−C
# By Badger's rule a longer bond is softer, as the cube of its length. Those of hydrogen are not
# as stiff as that would have them.
_USUAL_LENGTH, _STIFFEST = 2.9, 1.4  # bohr; and over C−C
_REACH = 9.0  # bohr


def create_springs(
    symbols: Sequence[str], positions: Array, lattice: Lattice, across: float, floor: float
) -> Array:
    """Give the matrix, in Ha/bohr², of shape (3 atoms, 3 atoms).

    Args:
        across: A spring's stiffness at right angles to it, over that along it.
        floor: What is added to the diagonal.
    """
    count = len(symbols)
    radii = covalent_radii[[atomic_numbers[each] for each in symbols]] / ANGSTROM_PER_BOHR
    pairs, _, offsets = lattice.find_images((positions[:, None] - positions).reshape(-1, 3), _REACH)
    a, b = np.divmod(pairs, count)
    bonds, lengths = radii[a] + radii[b], np.linalg.norm(offsets, axis=1) + 1e-9
    springs = BOND * np.minimum((_USUAL_LENGTH / bonds) ** 3, _STIFFEST)
    springs *= np.exp(3 * (1 - lengths / bonds)) * (a != b)
    along = offsets[:, :, None] * offsets[:, None] / lengths[:, None, None] ** 2
    blocks = np.zeros((count, count, 3, 3))
    np.add.at(blocks, (a, b), -springs[:, None, None] * (along + across * np.eye(3)))
    blocks[range(count), range(count)] = floor * np.eye(3) - blocks.sum(axis=1)
    return blocks.swapaxes(1, 2).reshape(3 * count, -1)

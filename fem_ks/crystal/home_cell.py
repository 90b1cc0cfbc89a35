"""The home cell: the one that the user gave, from the origin on. Its open axes have no end."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.lattice import Lattice

ON_FACE = 1e-7  # of a cell vector; a point this near a face is on it


def span_home_cell(lattice: Lattice) -> Array:
    """Give the user's periodic vectors, and unit vectors at right angles for the open axes."""
    return np.where(lattice.is_periodic[:, None], lattice.cell, lattice.vectors)


def wrap_into_home_cell(lattice: Lattice, positions: Array) -> Array:
    """Give each position's image in the home cell."""
    frame = span_home_cell(lattice)
    shifts = np.floor(positions @ np.linalg.inv(frame) + ON_FACE) * lattice.is_periodic
    return positions - shifts @ frame

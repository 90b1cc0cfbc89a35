"""K-points as the user sees them: along the given cell's axes, and all of the grid."""

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.kpoints import Sampling
from fem_ks.crystal.lattice import Lattice


def express_kpoints(lattice: Lattice, kpoints: Array) -> Array:
    """Give k-points in fractions of the given cell's reciprocal vectors, within (−½, ½]."""
    given = lattice.to_given(kpoints)
    return (given + (0.5 - given + 1e-9) // 1).round(12) + 0.0


def unfold_grid(lattice: Lattice, sampling: Sampling) -> tuple[Array, Indices]:
    """Give every point of the grid, ascending, and the index of the one that stands for each."""
    counts, kept = np.array(sampling.counts), np.array(sampling.kpoints)
    rotations = sampling.symmetry.rotations if sampling.symmetry else np.eye(3)[None]
    images = (kept @ np.concatenate([rotations, -rotations])).reshape(-1, 3)
    steps = (lattice.to_given(images) if sampling.is_given else images) * counts
    numbers = np.ravel_multi_index(tuple(steps.round().astype(int).T), sampling.counts, "wrap")
    _, firsts = np.unique(numbers, return_index=True)
    points = express_kpoints(lattice, images[firsts])
    order = np.lexsort(points.round(8).T[::-1])
    return points[order], firsts[order] % len(kept)

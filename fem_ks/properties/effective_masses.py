"""The effective masses at a band edge, from second differences in k. Collective.

The mesh parts levels that symmetry would make equal, by more than a small step moves them. So the
difference is that of the Hamiltonian's matrix among all the states at the edge.
"""

from itertools import combinations
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.band_gap import Edge
from fem_ks.crystal.kpoints import Sampling, shorten
from fem_ks.kohn_sham.accuracy.kpoint_convergence import solve_bands
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.linalg.blocks.pencil import Eigenpairs

# In bohr⁻¹, and for each Ha to the next level. In Kane's model a mass is then 0.3% too heavy.
_STEPS, _STEP_PER_DISTANCE = (0.002, 0.015), 0.1
_TOLERANCE = 3e-4  # of the levels, over the square of the step
_FIRST_TOLERANCE, _SPARE = 1e-5, 3  # Ha; and states above those wanted
_OFF_CENTRE = 1e-7  # of the zone; at Γ itself, blocks would be real


def find_masses(
    hamiltonian: Hamiltonian, edge: Edge, kpoint: Array, count: int, noise: float, sign: int
) -> list[dict[str, Any]]:
    """Give some Cartesian directions, each with the masses of the bands that meet at an edge.

    Those of a single band are its principal axes.

    Args:
        count: The bands among which to look.
        noise: From `find_noise`.
        sign: −1 for holes.
    """
    from scipy.linalg import qr

    lattice = hamiltonian.model.lattice
    centre = shorten(lattice, kpoint[None])[0] + _OFF_CENTRE * lattice.is_periodic
    levels = _solve(hamiltonian, centre, edge.spin, count, _FIRST_TOLERANCE)[1].values[:count]
    distances = abs(levels - edge.energy)
    bands = np.flatnonzero(distances <= distances.min() + noise)
    step = np.clip(_STEP_PER_DISTANCE * np.delete(distances, bands).min(initial=1), *_STEPS)
    how = edge.spin, int(bands[-1]) + 1, _TOLERANCE * float(step) ** 2
    middle = _solve(hamiltonian, centre, *how)[1]

    def find_matrix(move: Array) -> Array:
        there, pairs = _solve(hamiltonian, centre + move @ lattice.vectors.T / (2 * np.pi), *how)
        system, overlaps = there.system, np.zeros((len(bands),) * 2, complex)
        if system.pools.owns(0):
            mass = there.create_pencil(there.model.channels[edge.spin]).mass
            loads = mass @ np.ascontiguousarray(pairs.vectors[:, bands])
            overlaps += sum_over_ranks(system.comm, middle.vectors[:, bands].conj().T @ loads)
        left, _, right = np.linalg.svd(system.pools.agree(overlaps))
        return (left @ right * pairs.values[bands]) @ (left @ right).conj().T

    def find_curvatures(direction: Array) -> Array:
        both = find_matrix(step * direction) + find_matrix(-step * direction)
        return np.linalg.eigvalsh(sign * (both - 2 * np.diag(middle.values[bands])) / step**2)

    axes = qr(np.eye(3) - lattice.across, pivoting=True)[0].T[: lattice.rank]
    axes = _orient(axes)
    directions = np.array([*axes, *((a + b) / 2**0.5 for a, b in combinations(axes, 2))])
    is_single = len(bands) == hamiltonian.model.states_per_orbital
    if lattice.rank == 3 and not is_single:
        directions = np.vstack([directions, axes.sum(axis=0) / 3**0.5])
    curvatures = np.array([*map(find_curvatures, directions)])
    if is_single:
        along = directions @ axes.T
        products = np.einsum("da,db->dab", along, along).reshape(len(along), -1)
        tensor = np.linalg.pinv(products) @ curvatures.mean(axis=1)
        values, vectors = np.linalg.eigh(tensor.reshape(len(axes), -1))
        directions, curvatures = _orient(vectors.T @ axes), values[:, None]
    pairs = zip(directions, curvatures, strict=True)
    return [{"direction": n.round(4) + 0.0, "masses": 1 / each} for n, each in pairs]


def _solve(
    hamiltonian: Hamiltonian, kpoint: Array, spin: int, count: int, tolerance: float
) -> tuple[Hamiltonian, Eigenpairs]:
    there = hamiltonian.resample(Sampling(kpoints=(tuple(kpoint.tolist()),)))
    return there, solve_bands(there, count + _SPARE, tolerance, wanted=count)[spin]


def _orient(directions: Array) -> Array:
    """Make each row's largest entry positive."""
    largest = np.take_along_axis(directions, abs(directions).argmax(axis=1)[:, None], axis=1)
    return directions * np.sign(largest)

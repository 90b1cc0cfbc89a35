"""Choose a box and a mesh for the states asked for, and improve the mesh. Nothing communicates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, factorial, floor, log, log10

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.formula import Formula
from fem_ks.fem.space.sampling import evaluate_field
from fem_ks.mesh.box import mesh_box
from fem_ks.mesh.refine import measure_volumes, refine_simplices
from fem_ks.one_particle.potentials import Nucleus, coulomb_potential, measure_nearest
from fem_ks.one_particle.survey import find_planes, survey_potential

type Potential = Callable[[Array], Array]
type Simplices = tuple[Array, Indices]

_SURVEYED_RADII = (1e-5, 1e5)  # bohr
_FARTHEST_WELL = 1e3  # bohr; beyond this it is more likely one of an endless row
_FALLBACK_MARGIN = 10.0  # bohr of space around the nuclei or the well, if nothing confines
# Ha. A state leaks about 1e-8 bohr into such a wall; a higher one only adds rounding errors.
_WALL_HEIGHT = 1e16
_LARGEST_ENERGY = 1e12
_MOST_BLOCKS = {1: 1000, 2: 400, 3: 125}  # that planes may cut the box into, before it is slow

# The first mesh, tuned so that wells, oscillators and atoms need one more, or none.
_PHASE_PER_DEGREE = 0.7  # radians of a typical wave along an edge
_PHASE_TOLERANCE = 1e-4  # at a looser one, the edges start longer
_GRADING = 0.9  # growth of the edge length with distance
_MOST_SPOTS = 100
_DEEPEST_OCTAVE = 12
_NUCLEAR_SIZE = {2: 8.0, 3: 3.0}  # Z h at a nucleus, in units of tolerance^(1/dim)

# The errors to plan for, in tolerances. A new mesh comes out about twice as bad as its plan.
_BISECTION_GOAL = 0.5
_REMESHING_GOAL = 0.3
_LARGEST_GAIN = 1000.0  # of accuracy in one step; estimates do not extrapolate further
_LARGEST_GROWTH = 1.5  # of an edge in one remeshing
_NEIGHBOURS = 8  # cells whose planned sizes are averaged, to hide the luck of their shapes


@dataclass(frozen=True)
class Problem:
    """What is to be solved, and how well.

    Attributes:
        dim: The dimension.
        potential: V without the nuclei, for points of shape (3, n).
        nuclei: The point charges.
        states: How many states are wanted.
        degree: The element degree.
        tolerance: The error allowed, as a fraction of a state's kinetic energy.
        most_dofs: The number of unknowns that a mesh should not exceed by much.
    """

    dim: int
    potential: Potential
    nuclei: tuple[Nucleus, ...]
    states: int
    degree: int
    tolerance: float
    most_dofs: int

    @property
    def most_cells(self) -> float:
        """The number of cells that have about ``most_dofs`` unknowns."""
        return self.most_dofs * factorial(self.dim) / self.degree**self.dim

    def sample(self, points: Array) -> Array:
        """Give V without the nuclei, cut off where it is as good as a hard wall."""
        with np.errstate(all="ignore"):
            return np.minimum(self.potential(points), _WALL_HEIGHT)

    def evaluate(self, points: Array) -> Array:
        """Give the whole potential, finite or not."""
        with np.errstate(all="ignore"):
            return self.sample(points) + coulomb_potential(self.nuclei, points)


def choose_width(problem: Problem) -> float:
    """Choose a box in which the states die away, to two significant figures."""
    survey = survey_potential(problem.evaluate, problem.dim, _SURVEYED_RADII)
    # The walls' effect falls as exp(−2 decay). Weyl's law misjudges shells, so ask for more states.
    energy = survey.find_energy(1.5 * problem.states + 1)
    reach = survey.find_reach(energy, decay=1 - log(problem.tolerance) / 2)
    farthest = max((np.abs(nucleus.position).max() for nucleus in problem.nuclei), default=0.0)
    if reach > _SURVEYED_RADII[1] / 10:
        well = survey.find_well()
        reach = max(farthest, well if well < _FARTHEST_WELL else 0.0) + _FALLBACK_MARGIN
    width = 2 * max(reach, 1.2 * farthest, 100 * _SURVEYED_RADII[0])
    decimals = 1 - floor(log10(width))
    return round(ceil(width * 10.0**decimals) / 10.0**decimals, decimals)


def create_first_mesh(problem: Problem, width: float) -> Simplices:
    """Mesh the box: by the wavelength where the states live, and finer towards each nucleus."""
    dim = problem.dim
    survey = survey_potential(problem.evaluate, dim, (1e-7 * width, width), width)
    undefined = np.isinf(survey.values) & (np.abs(survey.points).max(axis=0) < width / 2)
    evaluate_field(problem.sample, survey.points[:, undefined], "potential")  # raises, if any
    energy = survey.find_energy(1.3 * problem.states + 2)
    if not abs(energy) < _LARGEST_ENERGY:
        raise InputError(
            f"the states would lie beyond ±{_LARGEST_ENERGY:g} Ha; check the potential's units, "
            "and that it is no more singular than −1/r"
        )
    allowed = survey.values < energy
    points, weights = survey.points[:dim, allowed].T, survey.weights[allowed]
    wavenumbers = np.sqrt(2 * (energy - survey.values[allowed]))
    laxity = max(1.0, problem.tolerance / _PHASE_TOLERANCE) ** (0.5 / problem.degree)
    phase = _PHASE_PER_DEGREE * problem.degree * min(laxity, 2.0)
    wave_size = width / 2
    if len(points):
        typical = float(phase / np.average(wavenumbers, weights=weights))
        affordable = 2 * float(weights.sum() / problem.most_cells) ** (1 / dim)
        wave_size = min(wave_size, max(typical, affordable))
    region = KDTree(np.unique(np.round(4 * points / wave_size), axis=0) * wave_size / 4)
    # In a parabola of curvature V″, the wavenumber is V″^(1/4).
    sharpness = np.fmax(wavenumbers, survey.measure_curvature()[allowed] ** 0.25)
    # The nuclei have a grading of their own.
    is_apart = measure_nearest(problem.nuclei, survey.points[:, allowed]) > 2 * phase / sharpness
    spots, spot_sizes = _find_spots(points[is_apart], phase / sharpness[is_apart], wave_size)

    def size(x: Array) -> Array:
        by_waves = wave_size + _GRADING * np.maximum(0, region.query(x)[0] - wave_size / 4)
        by_spots = spot_sizes + _GRADING * cdist(x, spots)
        return np.minimum(by_waves, by_spots.min(axis=1, initial=np.inf))

    return _mesh_with_features(problem, width, size)


def improve_mesh(problem: Problem, width: float, old: Simplices, errors: Array) -> Simplices:
    """Make a mesh over which the error should be spread evenly, and meet the tolerance.

    Intervals and triangles are bisected. Tetrahedra are made anew: to keep them conforming,
    bisection spreads so far that hydrogen took three to five times the unknowns.

    Args:
        problem: What is being solved.
        width: The box.
        old: The last mesh.
        errors: Each cell's share of each state's error, in tolerances, shape (states, cells).
    """
    if problem.dim < 3:
        return refine_simplices(*old, _plan_pieces(problem, errors, _BISECTION_GOAL, _round_up))
    # Just above the tolerance, make sure of a real step.
    goal = _REMESHING_GOAL * min(1.0, float(errors.sum(axis=1).max()) / 3)
    pieces = _plan_pieces(problem, errors, goal, partial(np.maximum, _LARGEST_GROWTH**-3))
    volumes = measure_volumes(*old)
    sizes = (6 * np.sqrt(2) * volumes / pieces) ** (1 / 3)  # the edge of a regular tetrahedron
    centroids = KDTree(old[0][old[1]].mean(axis=1))

    def size(x: Array) -> Array:
        near = centroids.query(x, _NEIGHBOURS)[1]
        return np.average(sizes[near], axis=1, weights=volumes[near])

    return _mesh_with_features(problem, width, size)


def _find_spots(points: Array, sizes: Array, usual: float) -> tuple[Array, Array]:
    """Find narrow wells and barriers, which could hide between the points of cells of usual size.

    Returns:
        A few points, and the cell size at each. A feature that takes many will be seen anyway.
    """
    octaves = np.minimum(np.floor(np.log2(usual / sizes)), _DEEPEST_OCTAVE)
    sizes = (usual / 2**octaves)[octaves > 0, None]
    spots = np.unique(np.hstack([np.round(points[octaves > 0] / sizes) * sizes, sizes]), axis=0)
    spots = spots if len(spots) <= _MOST_SPOTS else spots[:0]
    return spots[:, :-1], spots[:, -1]


def _round_up(pieces: Array) -> Array:
    """Give the next powers of two."""
    return 2 ** np.ceil(np.log2(np.maximum(pieces, 1)))


def _plan_pieces(
    problem: Problem, errors: Array, goal: float, realise: Callable[[Array], Array]
) -> Array:
    """Choose how many cells to put in the place of each, taking errors to fall as h^(2p).

    Cells of equal error are the cheapest way to a given total, so lower that level as needed.
    ``realise`` turns the ideal numbers into ones that can be had.
    """
    order = 2 * problem.degree / problem.dim
    goal = max(goal, float(errors.sum(axis=1).max()) / _LARGEST_GAIN)
    # A state that is well within the goal has less say.
    worst = (errors * np.minimum(1, errors.sum(axis=1, keepdims=True) / goal) ** 2).max(axis=0)
    pieces: Array = np.ones(len(worst))
    for level in worst.max() * np.geomspace(0.5, 1e-12, 200):
        trial = realise((worst / level) ** (1 / (1 + order)))
        if trial.sum() > problem.most_cells:
            break
        pieces = trial
        if np.max(errors @ pieces**-order) <= goal:
            break
    return pieces


def _mesh_with_features(
    problem: Problem, width: float, size: Callable[[Array], Array]
) -> Simplices:
    """Mesh the box, respecting the nuclei, and a formula's steps and singularity at the origin."""
    dim, potential = problem.dim, problem.potential
    centres = np.reshape([nucleus.position[:dim] for nucleus in problem.nuclei], (-1, dim))
    charges = np.abs([nucleus.charge for nucleus in problem.nuclei])
    planes: list[list[float]] = [[]] * dim
    if isinstance(potential, Formula):
        found = find_planes(potential, dim, width)
        if np.prod([len(cuts) + 1 for cuts in found]) <= _MOST_BLOCKS[dim]:
            planes = found
        origin, aside = potential(np.array([[0, 1e-9 * width], [0, 0], [0, 0]]))
        if not np.isfinite(origin) and centres.any(axis=1).all():
            centres = np.vstack([centres, np.zeros(dim)])
            charges = np.append(charges, np.fmin(abs(aside) * 1e-9 * width, 1e3) + 1e-9)
    core_sizes = _NUCLEAR_SIZE.get(dim, 1.0) * problem.tolerance ** (1 / dim) / charges

    def graded_size(x: Array) -> Array:
        by_nuclei = np.maximum(core_sizes, 1e-7 * width) + _GRADING * cdist(x, centres)
        return np.minimum(size(x), by_nuclei.min(axis=1, initial=width / 2))

    return mesh_box(dim, width, graded_size, list(centres), planes)

import numpy as np
import pytest
from ase.build import molecule
from mpi4py import MPI
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.mesh import joiner, patches
from fem_ks.mesh.molecule import mesh_molecule
from fem_ks.mesh.motion import Motion
from fem_ks.mesh.partition import share_cells
from fem_ks.mesh.points import Grading


def locate(name):
    return molecule(name).positions / ANGSTROM_PER_BOHR


def grade(positions, size=1.1):
    ones = np.ones(len(positions))
    return Grading(positions, size * ones, 0.9 * ones, np.inf * ones, 0.7)


def assert_conforming(points, cells):
    """Every facet has two cells, unless it is one of the hull's."""
    facets = np.vstack([np.delete(cells, corner, axis=1) for corner in range(4)])
    counts = np.unique(np.sort(facets, axis=1), axis=0, return_counts=True)[1]
    assert counts.max() == 2 and np.sum(counts == 1) == len(ConvexHull(points).simplices)


@pytest.mark.parametrize(
    ("name", "patch"), [("H", 1), ("CO", 2), ("CH4", 5), ("C6H6", 12), ("C6H6", 3), ("C60", 8)]
)
def test_the_mesh_fills_its_hull_with_good_cells_of_the_size_asked_for(name, patch, monkeypatch):
    monkeypatch.setattr(patches, "_MOST_ATOMS", patch)
    grading = grade(locate(name))
    points, cells = mesh_molecule(grading, 17.0)
    corners = points[cells]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    edges = np.sqrt(np.sum((corners[:, :, None] - corners[:, None]) ** 2, axis=(1, 2, 3)) / 12)
    assert np.array_equal(points[: len(grading.centres)], grading.centres)
    assert_conforming(points, cells)
    assert volumes.sum() == pytest.approx(ConvexHull(points).volume)
    assert (6 * np.sqrt(2) * volumes / edges**3).min() > 0.2  # 1 for a regular tetrahedron
    assert np.median(edges / grading(corners.mean(axis=1))) == pytest.approx(1.1, abs=0.15)


def test_patches_agree_on_vertices_that_lie_on_common_spheres(monkeypatch):
    """All eight corners of each cube in a grid do."""
    monkeypatch.setattr(patches, "_MOST_ATOMS", 16)
    monkeypatch.setattr(joiner, "SMOOTHING_STEPS", 0)
    grid = np.indices((4, 4, 4)).reshape(3, -1).T - 1.5
    surface = 6 * Rotation.random(40, random_state=0).apply([1.0, 0, 0])
    arguments = grade(grid), patches.Patches(grid), np.vstack([grid, surface]), np.zeros((0, 3))
    assert_conforming(*joiner.join_vertices(MPI.COMM_SELF, *arguments))


def test_the_mesh_turns_with_the_molecule():
    positions, turn = locate("NH3"), Rotation.from_rotvec([0.3, -1.1, 0.7])
    points, cells = mesh_molecule(grade(positions), 14.0)
    turned_points, turned_cells = mesh_molecule(grade(turn.apply(positions) + 5), 14.0)
    assert np.array_equal(cells, turned_cells)
    assert np.allclose(turn.apply(points) + 5, turned_points)


def test_no_cell_has_two_bare_nuclei():
    grading = grade(locate("H2"), size=1.5)
    most = [(mesh_molecule(grading, 12.0, bare)[1] < 2).sum(axis=1).max() for bare in ([], [0, 1])]
    assert most == [2, 1]


def test_ranks_get_equal_costs():
    generator = np.random.default_rng(0)
    costs = generator.uniform(1, 5, 3000)
    owners = share_cells(generator.normal(size=(3000, 3)), costs, 7)
    assert np.bincount(owners, costs) == pytest.approx(costs.sum() / 7, rel=0.01)


def test_points_on_atoms_follow_them_and_far_ones_follow_the_centroid():
    positions, moves = locate("H2O"), np.random.default_rng(0).normal(size=(3, 3))
    motion = Motion(np.vstack([positions, [[12.0, 0, 0]]]), positions)
    assert np.allclose(motion.displace(moves), np.vstack([moves, moves.mean(axis=0)]))


def test_the_size_is_the_least_that_any_atom_asks_for():
    """Against the definition, with enough points and unlike atoms for the pruning to act."""
    generator = np.random.default_rng(0)
    centres, points = generator.normal(0, 8, (150, 3)), generator.normal(0, 15, (4000, 3))
    grading = Grading(centres, *generator.uniform(0.2, 2, (3, 150)), 0.7)
    asked = [grading.around(i, np.linalg.norm(points - x, axis=1)) for i, x in enumerate(centres)]
    assert grading(points) == pytest.approx(np.min(asked, axis=0), abs=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("patch", [1, 5])
def test_ranks_together_make_the_mesh_of_one(patch, monkeypatch):
    monkeypatch.setattr(patches, "_MOST_ATOMS", patch + 1)
    grading, comm = grade(np.random.default_rng(0).normal(0, 2, (5, 3))), MPI.COMM_WORLD
    together, alone = mesh_molecule(grading, 12.0, comm=comm), mesh_molecule(grading, 12.0)
    for part, whole in zip(together, alone, strict=True):
        assert np.array_equal(part, whole if comm.rank == 0 else whole[:0])

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule, nanotube
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.transform import Rotation

from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import create_lattice
from fem_ks.mesh.molecule import mesh_molecule
from fem_ks.mesh.periodic.cell import mesh_lattice
from fem_ks.mesh.points import Grading

VACUUM = 15.0


def recell(atoms, matrix):
    return Atoms(atoms.numbers, atoms.positions, cell=np.array(matrix) @ atoms.cell, pbc=atoms.pbc)


def open_along(axis):
    slab = fcc111("Al", (1, 1, 4))
    order = np.roll(np.arange(3), axis + 1)
    return Atoms(slab.numbers, slab.positions, cell=slab.cell[order], pbc=slab.pbc[order])


def boxed(atoms, cell, pbc=True):
    return Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=pbc)


CRYSTALS = {
    "fcc": bulk("Al"),
    "bcc": bulk("Fe"),
    "sc": bulk("Po"),
    "hcp": bulk("Mg"),
    "silicon": bulk("Si"),
    "diamond": bulk("C"),
    "skew": recell(bulk("Si"), [[1, 0, 0], [7, 1, 0], [-5, 9, 1]]),
    "left-handed": recell(bulk("Mg"), [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    "long": bulk("Cu", cubic=True) * (1, 1, 8),
    "supercell": bulk("Si", cubic=True) * 2,
    "boxed molecule": boxed(molecule("H2O"), [15, 15, 15]),
}
OTHERS = {
    "graphene": graphene(),
    "boxed graphene": boxed(graphene(), graphene(vacuum=10).cell),
    "wide graphene": graphene() * (5, 5, 1),
    "square sheet": boxed(Atoms("C"), [1.6, 1.6, 0], [True, True, False]),
    **{f"slab open along {axis}": open_along(axis) for axis in range(3)},
    "chain": boxed(Atoms("C"), [0, 1.28, 0], [False, True, False]),
    "long chain": boxed(Atoms("C"), [1.28, 0, 0], [True, False, False]) * (16, 1, 1),
    "nanotube": nanotube(5, 5),
}
SYSTEMS = CRYSTALS | OTHERS


def describe(atoms, size=1.1, innermost=np.inf):
    ones = np.ones(len(atoms))
    positions = atoms.positions / ANGSTROM_PER_BOHR
    grading = Grading(positions, size * ones, 0.95 * ones, innermost * ones, 0.72)
    return grading, create_lattice(atoms.cell / ANGSTROM_PER_BOHR, atoms.pbc)


def identify(points, lattice):
    """Give each point the first of its images, and the shift from that one."""
    fractions = points @ lattice.inverse
    box = np.where(lattice.is_periodic, 1, 1e4)
    wrapped = (fractions + 0.123456) % box
    pairs = KDTree(wrapped, boxsize=box).query_ball_point(wrapped, 1e-9)
    firsts = np.array([min(each) for each in pairs])
    shifts = (fractions - fractions[firsts]).round()
    assert abs(points - points[firsts] - shifts @ lattice.vectors).max() < 1e-12
    return firsts, shifts.astype(int)


def count_vertices(points, lattice):
    return len(set(identify(points, lattice)[0]))


def find_boundary(points, cells, lattice):
    """Give the corners of the faces that no image of another cell shares."""
    firsts, shifts = identify(points, lattice)
    faces = cells[:, list(combinations(range(4), 3))].reshape(-1, 3)
    keys = np.dstack([firsts[faces], shifts[faces] - shifts[faces[:, :1]]]).reshape(-1, 12)
    counts = Counter(map(bytes, keys))
    assert max(counts.values()) == 2
    return points[faces[[counts[bytes(key)] == 1 for key in keys]]].reshape(-1, 3)


def measure_angles(corners):
    """The largest dihedral angle of each cell, in degrees."""
    normals = np.linalg.inv(np.dstack([corners, np.ones((len(corners), 4))]))[:, :3]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cosines = np.einsum("mki,mkj->mij", normals, normals)[:, *np.triu_indices(4, 1)]
    return np.degrees(np.arccos(-cosines.max(axis=1)))


def check(grading, lattice, vacuum=VACUUM, singular=()):
    """Mesh, and see that the block fills the domain once and has its vertices on the atoms."""
    points, cells = mesh_lattice(grading, lattice, vacuum, singular)
    distances = np.linalg.norm(lattice.wrap(points[:, None] - grading.centres), axis=2)
    assert distances.min(axis=0).max() < 1e-12
    is_singular = (distances[:, list(singular)] < 1e-9).any(axis=1)
    assert is_singular[cells].sum(axis=1).max() <= 1
    assert len(np.unique(cells)) == len(points)
    normals = lattice.vectors[~lattice.is_periodic].T
    surface, atoms = find_boundary(points, cells, lattice) @ normals, grading.centres @ normals
    if lattice.rank == 3:
        assert len(surface) == 0
        section = 1
    elif lattice.rank == 2:
        section = np.ptp(atoms) + 2 * vacuum
        assert abs(surface - atoms.min() + vacuum - section / 2) == pytest.approx(section / 2)
    else:
        radius = np.linalg.norm(atoms - atoms.mean(axis=0), axis=1).max() + vacuum
        assert np.linalg.norm(surface - atoms.mean(axis=0), axis=1) == pytest.approx(radius)
        section = ConvexHull(surface).volume
        assert section > 0.93 * np.pi * radius**2
    volumes = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 6
    assert volumes.sum() == pytest.approx(section * lattice.measure, rel=1e-8)
    fractions = (points[cells].mean(axis=1) @ lattice.inverse)[:, lattice.is_periodic]
    assert abs(fractions - 0.5).max() < 0.5 + 1e-9
    return points, cells


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_block_tiles_the_domain_with_good_cells(name):
    points, cells = check(*describe(SYSTEMS[name]))
    assert measure_angles(points[cells]).max() < (155 if name in CRYSTALS else 160)


@pytest.mark.parametrize("name", ["silicon", "graphene", "chain"])
def test_cells_shrink_toward_bare_nuclei(name):
    grading, lattice = describe(SYSTEMS[name], innermost=0.03)
    points, cells = check(grading, lattice, singular=range(len(grading.centres)))
    distances = lattice.measure_distances(points - grading.centres[0])
    assert distances[distances > 1e-6].min() < 0.15  # 1 with a pseudopotential
    assert measure_angles(points[cells]).max() < 160


@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1), (0, 0, 1)])
def test_no_cell_has_a_bare_nucleus_and_its_own_image(pbc):
    check(*describe(boxed(Atoms("H"), [0.7] * 3, pbc), size=1.5), singular=[0])


def test_slivers_between_atoms_are_broken_up():
    atoms = boxed(Atoms("H"), [0.8] * 3) * 2
    atoms.rattle(0.005)
    points, cells = check(*describe(atoms, size=1.6))
    assert measure_angles(points[cells]).max() < 170


def test_a_crystal_gets_as_many_vertices_as_the_inside_of_a_cluster():
    grading, lattice = describe(bulk("Si"), size=1.3)
    cluster = describe(bulk("Si") * 4, size=1.3)[0]
    fractions = (mesh_molecule(cluster, 35.0)[0] - cluster.centres.mean(axis=0)) @ lattice.inverse
    expected = np.all(abs(fractions) < 1, axis=1).sum() / 8
    assert count_vertices(check(grading, lattice)[0], lattice) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("name", "most"), [("graphene", 4), ("chain", 15)])
def test_vacuum_is_nearly_free(name, most):
    grading, lattice = describe(SYSTEMS[name])
    near, far = (count_vertices(check(grading, lattice, each)[0], lattice) for each in (15, 30))
    assert far - near <= most


@pytest.mark.parametrize("name", ["silicon", "hcp", "graphene", "nanotube"])
def test_the_mesh_moves_and_turns_with_the_atoms(name):
    atoms, turn = SYSTEMS[name].copy(), Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    atoms.cell = atoms.cell.complete()
    grading, lattice = describe(atoms)
    points, cells = check(grading, lattice)
    atoms.positions[-1] += np.array([3, -2, 1]) * atoms.pbc @ atoms.cell
    atoms.positions, atoms.cell = atoms.positions @ turn + 5 * ANGSTROM_PER_BOHR, atoms.cell @ turn
    moved_points, moved_cells = check(*describe(atoms))
    centroids = points[cells].mean(axis=1)
    moved_back = (moved_points[moved_cells].mean(axis=1) - 5) @ turn.T
    assert len(cells) == len(moved_cells)
    misses = np.linalg.norm(lattice.wrap(centroids[::10, None] - moved_back), axis=2).min(axis=1)
    assert misses.max() < 1e-6


def test_the_same_input_gives_the_same_mesh():
    first, second = (mesh_lattice(*describe(bulk("Mg")), VACUUM) for _ in range(2))
    assert all(map(np.array_equal, first, second))

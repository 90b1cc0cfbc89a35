"""ParaView files, cubes, planar averages and pictures show the home cell, whole."""

import json

import numpy as np
import pytest
import pyvista
from ase.io.cube import read_cube
from ase.units import Bohr
from mpi4py import MPI
from numpy.testing import assert_allclose
from solids import ROUGH, SILICON, create_polar_slab, create_polar_wire

from fem_ks import InputError, solve_kohn_sham
from fem_ks.crystal.lattice import create_lattice
from fem_ks.io.plots.cells import list_cell_edges, orient_view, repeat_on_faces
from fem_ks.io.plots.slabs import average_planes


def create_skew_silicon():
    """A left-handed cell that the solver has to reduce, with the atoms outside it."""
    atoms = SILICON.copy()
    atoms.set_cell([[1, 0, 0], [1, 1, 0], [0, 0, -1]] @ atoms.cell[:])
    atoms.translate([-3.1, 0.4, 7.0])
    return atoms


SYSTEMS = {
    "crystal": create_skew_silicon(),
    "slab": create_polar_slab(),
    "wire": create_polar_wire(),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Gives a system's result and folder, and solves it only once."""
    solved = {}

    def find(kind):
        if kind not in solved:
            folder, atoms = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp(kind)), SYSTEMS[kind]
            # On two ranks, the wire's share its mesh and the others' share out k-points.
            kpoints = np.where(atoms.pbc, 3, 1)
            solved[kind] = solve_kohn_sham(atoms, kpoints=kpoints, output=folder, **ROUGH), folder
        return solved[kind]

    return find


@pytest.mark.mpi
@pytest.mark.parametrize("kind", SYSTEMS)
def test_the_paraview_file_fills_the_home_cell(runs, kind):
    (result, folder), atoms = runs(kind), SYSTEMS[kind]
    blocks, vectors = pyvista.read(folder / "fields.vtm"), atoms.cell[atoms.pbc] / Bohr
    grid, to_fractions = blocks["fields"].combine(), np.linalg.pinv(vectors)
    fractions = np.vstack([grid.points, blocks["atoms"].points]) @ to_fractions
    assert_allclose([fractions.min(axis=0), fractions.max(axis=0) - 1], 0, atol=1e-5)
    integrals = grid.integrate_data()
    assert integrals["density"][0] == pytest.approx(result.record["input"]["electrons"], rel=0.01)
    assert blocks["atoms"].n_points == len(atoms)
    if kind == "crystal":
        assert integrals["Volume"][0] == pytest.approx(atoms.get_volume() / Bohr**3, rel=1e-5)
    inside = blocks["atoms"].points.mean(axis=0) + np.random.default_rng(0).uniform(-1, 1, (40, 3))
    for axis, vector in enumerate(vectors):
        moves = inside @ to_fractions
        face = inside - np.where(np.arange(len(vectors)) == axis, moves, moves // 1) @ vectors
        sides = [pyvista.PointSet(face + t * vector).sample(grid) for t in (1e-4, 1 - 1e-4)]
        for name in ("density", "orbital_001"):
            assert sides[0][name].all()
            assert_allclose(sides[0][name], sides[1][name], atol=0.01 * abs(grid[name]).max())


@pytest.mark.mpi
@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_cube_spans_one_period(runs, kind):
    (result, folder), atoms = runs(kind), SYSTEMS[kind]
    result.write_cubes(folder, "density", "orbital_001")
    with (folder / "density.cube").open() as first, (folder / "orbital_001.cube").open() as second:
        density, orbital = read_cube(first), read_cube(second)
    box = density["atoms"]
    assert_allclose(box.cell[atoms.pbc], atoms.cell[atoms.pbc], atol=1e-4)
    charges = np.array([density["data"].mean(), np.mean(orbital["data"] ** 2)])
    expected = [result.record["input"]["electrons"], 1]
    assert_allclose(charges * box.get_volume() / Bohr**3, expected, rtol=0.02)


@pytest.mark.mpi
def test_a_slabs_potential_ends_at_its_vacuum_levels(runs):
    result, folder = runs("slab")
    heights, potential = result.planar_average("potential")
    assert_allclose(potential[[0, -1]], result.record["vacuum_levels"], atol=5e-4)
    cell = SYSTEMS["slab"].cell
    per_cell = (heights[1] - heights[0]) * cell.area(2) / Bohr**2
    assert result.planar_average("density")[1].sum() * per_cell == pytest.approx(8, rel=0.01)
    grid = pyvista.read(folder / "fields.vtm")["fields"].combine()
    planes, (drawn,) = average_planes(grid, np.array([0, 0, 1]), "potential")
    assert_allclose(np.interp(heights, planes, drawn), potential, rtol=0.05, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "axis", "message"),
    [("crystal", None, "needs an axis"), ("slab", 0, "open axis"), ("wire", 2, "no planar")],
)
def test_an_average_needs_periodic_planes(runs, kind, axis, message):
    with pytest.raises(InputError, match=message):
        runs(kind)[0].planar_average("density", axis)


@pytest.mark.slow
def test_a_slab_is_drawn_with_its_potential(runs, run_cli):
    run = run_cli("plot", runs("slab")[1], "--states", "1", "--json", env={"DISPLAY": ""})
    assert run.returncode == 0, run.stderr
    names = {path.rpartition("/")[2] for path in json.loads(run.stdout)["pictures"]}
    assert {"density.png", "mesh.png", "orbitals_cuts.png", "potential.png"} <= names


@pytest.mark.parametrize(
    ("pbc", "edges", "corners"), [("TTT", 12, 8), ("TFT", 4, 4), ("FTF", 1, 2)]
)
def test_a_picture_has_the_cells_edges_and_an_atom_on_each_corner(pbc, edges, corners):
    lattice = create_lattice(SILICON.cell[:], [each == "T" for each in pbc])
    atoms = pyvista.PolyData(np.zeros((1, 3)))
    assert len(list_cell_edges(lattice, np.zeros(3))) == edges
    assert repeat_on_faces(lattice, atoms).n_points == corners
    axes = orient_view(lattice, atoms.points)
    assert_allclose(axes @ axes.T, np.eye(3), atol=1e-12)

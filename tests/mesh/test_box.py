"""gmsh boxes follow their sizes, vertices and planes; refinement and distribution lose nothing."""

import signal

import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.fem.space.spaces import boundary_dofs, create_space
from fem_ks.mesh.box import mesh_box
from fem_ks.mesh.distribute import distribute_mesh
from fem_ks.mesh.gmsh_model import gmsh_model, import_gmsh
from fem_ks.mesh.refine import measure_volumes, refine_simplices


def mesh_evenly(dim, **options):
    return mesh_box(dim, 2.0, lambda x: np.full(len(x), 0.5), **options)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_steep_grading_is_followed(dim):
    def size(x):
        return 0.1 + 0.9 * np.linalg.norm(x, axis=1)

    points, cells = mesh_box(dim, 160.0, size, [np.zeros(dim)])
    corners = points[cells]
    edges = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    assert np.all(edges < 2.5 * size(corners.mean(axis=1)))
    assert np.linalg.norm(points, axis=1).min() == 0
    assert measure_volumes(points, cells).sum() == pytest.approx(160.0**dim)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_no_cell_crosses_a_plane(dim):
    points, cells = mesh_evenly(dim, planes=[[0.123, 0.123 + 1e-12, 5.0], [-0.4], []])
    offsets = points[cells, 0] - 0.123
    assert np.all(offsets.min(axis=1) * offsets.max(axis=1) > -1e-12)


@pytest.mark.parametrize("dim", [1, 2])
def test_refinement_splits_the_cells_asked_for(dim):
    points, cells = mesh_evenly(dim, planes=[[0.0], []])
    is_right = points[cells, 0].mean(axis=1) > 0
    new = refine_simplices(points, cells, np.where(is_right, 8, 1))
    volumes, is_new_right = measure_volumes(*new), new[0][new[1], 0].mean(axis=1) > 0
    assert volumes.sum() == pytest.approx(2**dim)
    assert volumes[is_new_right].max() < measure_volumes(points, cells).max() / 7.99
    assert np.sum(~is_new_right) < np.sum(is_new_right) / 2


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_seam_between_ranks_is_not_a_boundary(dim):
    comm = MPI.COMM_WORLD
    points, cells = mesh_evenly(dim)
    owners = np.arange(len(cells)) % comm.size
    V = create_space(distribute_mesh(comm, points, cells, owners), 2)
    assert sorted(V.mesh.topology.original_cell_index) == list(np.flatnonzero(owners == comm.rank))
    on_wall = np.isclose(np.abs(V.tabulate_dof_coordinates()).max(axis=1), 1)
    assert np.array_equal(boundary_dofs(V), np.flatnonzero(on_wall))


def test_the_callers_gmsh_session_is_left_alone():
    gmsh = import_gmsh()
    with gmsh_model({"Mesh.Algorithm": 5}):
        gmsh.model.add("theirs")
        gmsh.model.occ.addPoint(1, 2, 3)
        gmsh.model.occ.synchronize()
        mesh_evenly(2)
        assert gmsh.model.getCurrent() == "theirs"
        assert gmsh.model.getEntities() == [(0, 1)]
        assert gmsh.option.getNumber("Mesh.Algorithm") == 5
    assert not gmsh.isInitialized()


def test_signal_handlers_survive_gmsh():
    caught = []
    previous = signal.signal(signal.SIGTERM, lambda *_: caught.append(True))
    try:
        mesh_evenly(1)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert caught

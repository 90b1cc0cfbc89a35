"""VTK's own reader gets back what was written."""

from math import factorial

import numpy as np
import pytest
import pyvista
from mpi4py import MPI

from fem_ks import InputError
from fem_ks.core.parallel import on_root
from fem_ks.io.lattice import reference_lattice
from fem_ks.io.paraview import write_paraview

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 4])
def test_lattice_tiles_the_simplex(dim, n):
    points, simplices = reference_lattice(dim, n)
    corners = points[simplices]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx([n**-dim] * n**dim)
    assert corners.mean(axis=(0, 1)) == pytest.approx([1 / (dim + 1)] * dim)
    assert points.min() >= 0 and points.sum(axis=1).max() <= 1


@pytest.mark.mpi
@pytest.mark.parametrize("only_last_rank", [False, True])
def test_round_trip(shared_tmp_path, only_last_rank):
    points, simplices = reference_lattice(3, 3)
    points = points + COMM.rank
    if only_last_rank and COMM.rank < COMM.size - 1:
        points, simplices = points[:0], simplices[:0]
    name = 'ψ <"&>'
    fields = {name: points[:, 0], "other": -points[:, 1]}
    path = write_paraview(
        shared_tmp_path, "a&b", COMM, points, simplices, fields, ["O", "H"], np.eye(3)[:2]
    )
    blocks = pyvista.read(path)
    grid = blocks["fields"].combine()
    assert grid.volume == pytest.approx((1 if only_last_rank else COMM.size) / factorial(3))
    assert np.array_equal(grid[name], grid.points[:, 0])
    assert np.array_equal(grid["other"], -grid.points[:, 1])
    assert list(blocks["atoms"]["atomic_number"]) == [8, 1]
    assert np.array_equal(blocks["atoms"].points, np.eye(3)[:2])


@pytest.mark.mpi
def test_a_failed_write_is_reported_on_every_rank(shared_tmp_path):
    on_root(COMM, (shared_tmp_path / "fields").touch)
    with pytest.raises(InputError, match="cannot write"):
        write_paraview(shared_tmp_path, "fields", COMM, *reference_lattice(3, 1), {})

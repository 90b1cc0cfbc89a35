"""Every eigensolver, on diagonal matrices whose eigenvalues are there to be read."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
from petsc4py import PETSc

from fem_ks.fem.space.halo import Halo
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.blocks.products import Columns, LowRank
from fem_ks.linalg.dense import batches
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.linalg.eigen.jacobi_davidson import JacobiDavidson
from fem_ks.linalg.eigen.lobpcg import Lobpcg
from fem_ks.linalg.eigen.shift_invert import ShiftInvert

pytestmark = pytest.mark.mpi
comm = MPI.COMM_WORLD


def create_pencil(eigenvalues, lowered=0.0, comm=comm):
    """An update of rank one lowers the first eigenvalue."""
    own = np.array_split(np.arange(len(eigenvalues)), comm.size)[comm.rank]
    halo = Halo(comm, dolfinx.common.IndexMap(comm, len(own)))
    unknowns = Unknowns(halo, np.empty(0, int), len(own))
    masses = np.linspace(0.01, 0.02, len(eigenvalues))[own]
    matrices = []
    for diagonal in (masses * eigenvalues[own], masses):
        matrix = PETSc.Mat().createAIJ((unknowns.sizes,) * 2, nnz=1, comm=comm)
        for row, entry in zip(own, diagonal, strict=True):
            matrix[row, row] = entry
        matrix.assemble()
        matrices.append(AssembledMatrix(unknowns, matrix))
    first = np.flatnonzero(own == 0)
    update = Columns(first, np.sqrt(masses[first, None]), np.array([[-lowered]]))
    inverse = 1 / (masses * (1 + abs(eigenvalues[own])))[:, None]
    updates = LowRank(comm, [update] * bool(lowered))
    return Pencil(unknowns, matrices[0], updates, matrices[1], lambda loads, _: inverse * loads)


def create_start(size, count):
    """The lowest states, blurred."""
    start = np.eye(size, count) + 0.01 * np.random.default_rng(0).normal(size=(size, count))
    return np.array_split(start, comm.size)[comm.rank]


def assert_lowest(solver, pencil, expected, rel):
    start = np.random.default_rng(comm.rank).normal(size=(pencil.unknowns.size, len(expected) + 2))
    pairs = solver.solve(pencil, start, np.full(len(expected), 1e-16 if rel < 1e-6 else 1e-9))
    assert pairs.values == pytest.approx(expected, rel=rel)
    overlaps = comm.allreduce(pairs.vectors.T @ (pencil.mass @ pairs.vectors))
    assert np.allclose(overlaps, np.eye(len(expected)), atol=100 * rel)


@pytest.mark.parametrize("solver", [Davidson(60), Lobpcg(), ShiftInvert()], ids=type)
def test_all_solvers_take_the_same_problem(solver):
    pencil = create_pencil(np.r_[1.0, 2.0, 2.0, 3 + np.arange(200)], lowered=1.5)
    assert_lowest(solver, pencil, [-0.5, 2, 2], 1e-6)


@pytest.mark.usefixtures("dense_solver")
@pytest.mark.parametrize("is_rough, error", [(False, 1e-9), (True, 1e-5)])
def test_batches_of_states_are_found_to_the_precision_of_their_products(is_rough, error):
    spectrum = np.r_[np.linspace(1, 2, 30).repeat(3), 3 + np.arange(400)]
    pencil, start = create_pencil(spectrum, lowered=1.5), create_start(len(spectrum), 90)
    pairs = JacobiDavidson(60, is_rough).solve(pencil, start, np.full(90, 1e-11))
    assert pairs.values == pytest.approx([-0.5, *spectrum[1:90]], abs=error)


@pytest.mark.usefixtures("dense_solver")
def test_an_unfinished_round_gives_ritz_pairs(monkeypatch):
    monkeypatch.setattr(batches, "_COLUMNS_AT_ONCE", 32)
    spectrum = np.r_[np.linspace(1, 2, 90), 3 + np.arange(400)]
    pencil, tolerances = create_pencil(spectrum), np.geomspace(1, 1e-6, 90)
    pairs = JacobiDavidson(3).solve(pencil, create_start(len(spectrum), 90), tolerances)
    X = pairs.vectors
    assert np.all(pairs.values > spectrum[:90] + 1e-4)
    assert np.allclose(comm.allreduce(X.T @ (pencil.mass @ X)), np.eye(90), atol=1e-3)
    assert np.allclose(comm.allreduce(X.T @ pencil.apply(X)), np.diag(pairs.values), atol=1e-3)


@pytest.mark.parametrize("ceiling", [-1e6, 2.5, 1e6])
def test_every_copy_of_an_exactly_degenerate_level_is_found(ceiling):
    spectrum = np.r_[[1.0] * 12, [2.0] * 7, 3 + np.arange(300)]
    assert_lowest(ShiftInvert((ceiling, np.pi)), create_pencil(spectrum), spectrum[:19], 1e-10)


def test_states_far_below_a_dense_continuum_are_found():
    spectrum = np.r_[-1e7, -1e6, -0.1, np.geomspace(1e-2, 1e7, 2000)]
    assert_lowest(ShiftInvert((-0.01, 0.03)), create_pencil(spectrum), spectrum[:3], 1e-7)


def test_iteration_meets_its_tolerance():
    pencil = create_pencil(np.r_[1.0, 2.0, 2.0, 3 + np.arange(200)])
    assert_lowest(Lobpcg(), pencil, [1, 2, 2], 1e-10)


@pytest.mark.parametrize("count", [5, 20, 150])
def test_groups_deal_out_batches_of_any_number_of_states(count):
    """Each rank is a group, with all rows. The start is wider than the states, and rough."""
    spectrum = np.r_[np.linspace(1, 2, count), 4 + np.arange(300.0)]
    pencil = create_pencil(spectrum, comm=MPI.COMM_SELF)
    noise = np.random.default_rng(0).normal(size=(len(spectrum), count + 9))
    start = np.eye(*noise.shape) + 0.01 * noise
    solver = JacobiDavidson(30, across=comm)
    pairs = solver.solve(pencil, start, np.full(count, 1e-10))
    assert pairs.values == pytest.approx(spectrum[:count], abs=1e-7)
    overlaps = pairs.vectors.T @ (pencil.mass @ pairs.vectors)
    assert np.allclose(overlaps, np.eye(count), atol=1e-5)


def test_groups_stop_where_a_single_one_would():
    """Three batches, with two hard columns that take all those between them along."""
    spectrum = np.r_[np.linspace(1, 2, 127), 3 + np.arange(300.0)]
    pencil, tolerances = create_pencil(spectrum, comm=MPI.COMM_SELF), np.full(127, 10.0)
    tolerances[[41, 78]] = 1e-6
    noise = np.random.default_rng(0).normal(size=(len(spectrum), 127))
    start = np.eye(*noise.shape) + 0.01 * noise
    alone, together = (
        JacobiDavidson(6, across=each).solve(pencil, start, tolerances)
        for each in (MPI.COMM_SELF, comm)
    )
    assert abs(alone.values - spectrum[:127]).max() > 1e-4
    assert together.values == pytest.approx(alone.values, abs=1e-6)

"""Approximate inverses of ∫ stiffness ∇u·∇v + mass u v, with u = 0 on some rows.

Each is called with a partial block, gives a consistent one, and is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.interpolation import Interpolation
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.laplacian import Laplacian
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.ufl.garbage import collect_garbage
from fem_ks.kernels import call_kernel
from fem_ks.linalg.blocks.products import multiply_columns
from fem_ks.linalg.inverse.direct import DenseInverse, Factorisation

type Preconditioner = Callable[[Array], Array]

_MOST_FACTORISED = 4000  # unknowns; at 8000, water's whole run is half as long with multigrid
_MOST_DENSE = 800  # unknowns; the vertices of about 30 atoms
_MOST_DENSE_PERIODIC = 1200  # of any degree; the inverse then serves many k-points
_COARSE_DEGREE = 2  # going straight to 1 costs half as many steps again
_SMOOTHING_STEPS, _SMOOTHED_RANGE = 2, 10  # a third step saves about as much as it costs
_SAFETY = 1.12  # power iteration approaches the largest eigenvalue from below
_LEVELS = WeakKeyDictionary[LagrangeSpace, tuple[LagrangeSpace, Interpolation]]()


class Operator(Protocol):
    """A form, which gives its matrix on a space of any degree. Its methods are collective."""

    def create_matrices(
        self, space: LagrangeSpace, quadrature: Quadrature, dtype: type = np.float64
    ) -> Laplacian:
        """Give it with no boundary conditions."""

    def find_fixed(self, space: LagrangeSpace) -> Indices:
        """Give the rows that are held."""


@dataclass(frozen=True)
class Helmholtz:
    """The `Operator` of ∫ stiffness ∇u·∇v + mass u v, with u = 0 on the boundary."""

    stiffness: float
    mass: float

    def create_matrices(
        self, space: LagrangeSpace, quadrature: Quadrature, dtype: type = np.float64
    ) -> Laplacian:
        return space.create_matrices(quadrature.cells, self.stiffness, self.mass, dtype)

    def find_fixed(self, space: LagrangeSpace) -> Indices:
        return space.boundary


def assemble_cells(space: LagrangeSpace, matrices: CellMatrices, fixed: Indices) -> PETSc.Mat:
    """Add up cell matrices, with rows of the identity for the fixed ones. Collective."""
    numbers, sizes = space.halo.numbers, (space.halo.owned, space.halo.total)
    rows = numbers[matrices.layout.rows].reshape(-1, space.nodes)
    return assemble_blocks(space.comm, sizes, rows, matrices.values, numbers[fixed])


def assemble_blocks(
    comm: MPI.Comm, sizes: tuple[int, int], rows: Indices, blocks: Array, fixed: Indices
) -> PETSc.Mat:
    """Likewise from the rows' numbers among all ranks', of shape (blocks, width). Collective."""
    rows, width = rows.astype(PETSc.IntType), rows.shape[1]
    matrix = assemble_entries(comm, sizes, rows.repeat(width), np.tile(rows, width), blocks)
    matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))
    return matrix


def assemble_entries(
    comm: MPI.Comm, sizes: tuple[int, int], rows: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """Add up entries, given this rank's number of rows and that of all. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(*(x.astype(PETSc.IntType).ravel() for x in (rows, columns)))
    matrix.setValuesCOO(values.ravel().astype(float, copy=False))
    return matrix


class Jacobi:
    """The inverse of the diagonal in single precision, with some rows held at 0."""

    def __init__(self, space: LagrangeSpace, matrices: CellMatrices, fixed: Indices) -> None:
        self._halo = space.halo
        inverse = 1 / space.halo.accumulate(matrices.diagonal(space.size))
        inverse[fixed] = 0
        self.inverse = inverse.astype(np.float32)

    def __call__(self, loads: Array) -> Array:
        return self._halo.accumulate(self.inverse * loads)


def solve_roughly(
    space: LagrangeSpace, matrices: CellMatrices, loads: Array, fixed: Indices, steps: int
) -> Array:
    """Take some steps of Jacobi-preconditioned conjugate gradients, which suit a rough residual."""
    jacobi, residual = Jacobi(space, matrices, fixed), loads.astype(np.float32)
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    previous: Array = np.ones(loads.shape[1])
    for _ in range(steps):
        correction = jacobi(residual)
        size = multiply_columns(space.comm, correction, residual)[0] + 1e-40
        direction = correction + (size / previous).astype(np.float32) * direction
        image = matrices @ direction
        step = size / (multiply_columns(space.comm, direction, image)[0] + 1e-40)
        solution += step * direction
        residual -= step * image
        previous = size
    return solution


def _coarsen(space: LagrangeSpace, quadrature: Quadrature) -> tuple[LagrangeSpace, Interpolation]:
    """The next level, which all operators on a space share."""
    if space not in _LEVELS:
        lower = space.degree - 2 if space.degree > 5 else min(space.degree - 1, _COARSE_DEGREE)
        coarse = LagrangeSpace(quadrature, lower)
        _LEVELS[space] = coarse, Interpolation(coarse, space)
    return _LEVELS[space]


class Multigrid:
    """A V-cycle in the degree: Chebyshev-Jacobi smoothing, down to an exact solve."""

    def __init__(self, space: LagrangeSpace, quadrature: Quadrature, operator: Operator) -> None:
        coarse, self._interpolation = _coarsen(space, quadrature)
        self._halo = space.halo
        self._coarse_solve: Preconditioner
        if coarse.degree == 1 or (quadrature.lattice and coarse.halo.total < _MOST_DENSE_PERIODIC):
            self._coarse_solve = create_exact(coarse, quadrature, operator)
        else:
            self._coarse_solve = Multigrid(coarse, quadrature, operator)
        matrices = operator.create_matrices(space, quadrature, np.float32)
        self._jacobi = Jacobi(space, matrices, operator.find_fixed(space))
        highest = _SAFETY * self._estimate_highest(space, quadrature, matrices)
        lowest = highest / _SMOOTHED_RANGE
        roots = np.cos(np.pi * (np.arange(_SMOOTHING_STEPS) + 0.5) / _SMOOTHING_STEPS)
        steps = (2 / (highest + lowest + (highest - lowest) * roots)).tolist()
        self._steps = [step * self._jacobi.inverse[:, 0] for step in steps]
        self._negative = -matrices

    def __call__(self, loads: Array) -> Array:
        solution = np.zeros(loads.shape, np.float32)
        residual: Array = loads.astype(np.float32, order="C")
        for weights in self._steps:
            self._smooth(weights, residual, solution)
            residual = self._find_residual(loads, solution)
        coarse = self._coarse_solve(self._interpolation.restrict(residual))
        self._interpolation.prolong(coarse, solution)
        for weights in self._steps:
            self._smooth(weights, self._find_residual(loads, solution), solution)
        return self._halo.update_ghosts(solution)

    def _find_residual(self, loads: Array, solution: Array) -> Array:
        residual = loads.astype(np.float32, order="C")
        self._negative.add_product(solution, residual)
        return residual

    def _smooth(self, weights: Array, residual: Array, solution: Array) -> None:
        blocks = {"block": self._halo.accumulate(residual), "out": solution}
        layout = self._negative.layout.struct
        call_kernel("add_weighted_rows", np.float32, layout=layout, weights=weights, **blocks)

    def _estimate_highest(
        self, space: LagrangeSpace, quadrature: Quadrature, matrices: CellMatrices
    ) -> float:
        """The largest eigenvalue of D⁻¹A, by power iteration."""
        x = space.locate_nodes(quadrature)
        vector = self._halo.update_ghosts(
            np.sin(1e3 * x.T @ [[1.0], [2.3], [3.7]]).astype(np.float32)
        )
        for _ in range(20):
            loads = matrices @ vector
            following = self._jacobi(loads)
            after, before = multiply_columns(space.comm, loads, following, vector)[:, 0]
            vector = following / (ratio := float(after / before))
        return ratio


def create_exact(
    space: LagrangeSpace, quadrature: Quadrature, operator: Operator
) -> Preconditioner:
    """Give the inverse on a coarse space, for blocks in single precision. Collective."""
    is_tiny = space.halo.total < (_MOST_DENSE_PERIODIC if quadrature.lattice else _MOST_DENSE)
    return _invert(DenseInverse if is_tiny else Factorisation, space, quadrature, operator)


def _invert(
    kind: type[DenseInverse | Factorisation],
    space: LagrangeSpace,
    quadrature: Quadrature,
    operator: Operator,
) -> Preconditioner:
    fixed, matrices = operator.find_fixed(space), operator.create_matrices(space, quadrature)
    collect_garbage(quadrature.mesh.ufl_domain())
    return kind(space, assemble_cells(space, matrices, fixed), fixed)


def is_small(space: LagrangeSpace) -> bool:
    """Whether a factorisation is the fastest inverse, in an open domain."""
    return space.degree == 1 or space.halo.total < _MOST_FACTORISED


def create_preconditioner(
    space: LagrangeSpace, quadrature: Quadrature, operator: Operator
) -> Preconditioner:
    """Factorise a small problem; use multigrid for a large one. Collective."""
    # A small periodic cell has many k-points, and multigrid is the faster on their blocks.
    if space.degree == 1 or (is_small(space) and not quadrature.lattice):
        return _invert(Factorisation, space, quadrature, operator)
    return Multigrid(space, quadrature, operator)

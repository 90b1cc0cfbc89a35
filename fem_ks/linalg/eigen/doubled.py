"""A complex pencil as a real one of twice the size, for PETSc's real build. Collective.

A vector holds each number's real and imaginary parts side by side. Every eigenvalue then comes
twice, for ψ and iψ.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.linalg.blocks.pencil import Pencil, create_shell


class RealProblem:
    """A real pencil as EPS takes it. Values have a row for each of this rank's unknowns.

    Attributes:
        copies: Of each eigenvalue.
    """

    copies = 1

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._unknowns = pencil, pencil.unknowns

    @property
    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self._pencil.matrices

    def precondition(self, loads: Array, level: float) -> Array:
        levels = np.full(loads.shape[1], level)
        return self._to_values(self._pencil.precondition(self._to_partial(loads), levels))

    def create_vectors(self, block: Array) -> list[PETSc.Vec]:
        return self._unknowns.create_vectors(block)

    def collect_vectors(self, vectors: list[PETSc.Vec]) -> Array:
        return self._unknowns.collect_vectors(vectors)

    def _to_partial(self, values: Array) -> Array:
        return self._unknowns.to_partial(values)

    def _to_values(self, block: Array) -> Array:
        return block[self._unknowns.rows]


class DoubledProblem(RealProblem):
    """The same for a complex pencil, with two rows for each unknown."""

    copies = 2

    @property
    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self._wrap(self._pencil.apply), self._wrap(self._pencil.mass.__matmul__)

    def create_vectors(self, block: Array) -> list[PETSc.Vec]:
        both = np.stack([block, 1j * block], axis=2).reshape(len(block), -1)
        columns = np.ascontiguousarray(self._to_values(both).T, float)
        sizes, comm = (columns.shape[1], PETSc.DETERMINE), self._unknowns.comm
        return [PETSc.Vec().createWithArray(x, sizes, comm=comm) for x in columns]

    def collect_vectors(self, vectors: list[PETSc.Vec]) -> Array:
        """Give half as many, with the same span over the complex numbers."""
        values = np.transpose([each.array_r for each in vectors])
        block = self._unknowns.halo.accumulate(self._to_partial(values))
        gram = sum_over_ranks(self._unknowns.comm, block.conj().T @ (self._pencil.mass @ block))
        return block @ self._unknowns.comm.bcast(np.linalg.eigh(gram)[1][:, len(vectors) // 2 :])

    def _wrap(self, operator: Callable[[Array], Array]) -> PETSc.Mat:
        accumulate = self._unknowns.halo.accumulate

        def multiply(x: Array) -> Array:
            return self._to_values(accumulate(operator(accumulate(self._to_partial(x)))))

        return create_shell(self._unknowns.comm, 2 * len(self._unknowns.rows), multiply)

    def _to_partial(self, values: Array) -> Array:
        block = np.zeros((self._unknowns.size, values.shape[1]), complex)
        block[self._unknowns.rows] = values[::2] + 1j * values[1::2]
        return block

    def _to_values(self, block: Array) -> Array:
        own = block[self._unknowns.rows]
        return np.stack([own.real, own.imag], axis=1).reshape(-1, block.shape[1])

"""Cut a rank's share of a run into the pieces that a checkpoint stores."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.io.checkpoint.archive import Arrays
from fem_ks.io.checkpoint.layout import find_keys, number_cells
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.properties.fields import list_at_gamma
from fem_ks.terms.hartree import Hartree

_PIECE_BYTES = 2**23  # of rows; no more is copied at once, in writing or in reading


class Pieces:
    """A rank's pieces, each copied only when it is its turn. Making them is collective in a pool.

    Args:
        by_cell: A periodic run's arrays, whose third axis has this rank's cells.

    Attributes:
        bytes: Of all that the pool has to store.
    """

    def __init__(self, state: State, by_cell: Arrays) -> None:
        discretisation, self._comm = state.system.discretisation, state.system.comm
        self._space, self._enrichment = discretisation.space, discretisation.enrichment
        self._orbitals, self._by_cell = list_at_gamma(state.orbitals), by_cell
        self._hartree = state.hamiltonian.find_term(Hartree).stripped.nodal
        self._keys, self._hosts = find_keys(discretisation), number_cells(discretisation)
        self._quadrature = state.system.quadrature
        self._potential = state.hamiltonian.potential if by_cell and state.converged else None
        self._site_rows = self._claim_site_rows()
        rows = np.arange(self._space.halo.owned)
        size = len(rows) * self._copy_rows(rows[:0]).shape[1] * 8
        size += 0 if self._potential is None else 4 * self._potential.size
        count = 1 + size // _PIECE_BYTES
        self._rows = np.array_split(rows, count)
        self._cells = np.array_split(np.arange(len(self._hosts)), count)
        self.bytes: int = self._comm.allreduce(size + sum(x.nbytes for x in by_cell.values()))

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Arrays]:
        for rows, cells in zip(self._rows, self._cells, strict=True):
            piece = {"keys": self._keys[rows], "rows": self._copy_rows(rows)}
            if self._by_cell:
                piece["hosts"] = self._hosts[cells]
                piece |= {name: values[:, :, cells] for name, values in self._by_cell.items()}
            if self._potential is not None:
                points = self._quadrature.list_points(cells)
                piece["potential"] = self._potential[:, :, points].astype(np.float32)
            yield piece

    def add_site_rows(self) -> None:
        """Store the enrichment's rows like the others, and not apart."""
        self._rows[-1] = np.r_[self._rows[-1], self._site_rows]

    def gather_site_rows(self) -> Array:
        """Give rank 0 all of the enrichment's rows, in order. Collective."""
        own = self._copy_rows(self._site_rows)
        whole = np.zeros((self._enrichment.total, own.shape[1]))
        for keys, rows in self._comm.gather((self._keys[self._site_rows], own)) or ():
            whole[-1 - keys] = rows
        return whole

    def list_contents(self) -> list[Indices]:
        """Give, for each piece, the cells that it has something of; see `layout`."""
        keyed = (self._keys[rows] // self._space.nodes for rows in self._rows)
        if not self._by_cell:
            return [*map(np.unique, keyed)]
        return [*map(np.union1d, keyed, (self._hosts[cells] for cells in self._cells))]

    def _claim_site_rows(self) -> Indices:
        """Those of the enrichment's rows that no lower rank has."""
        numbers, first = self._enrichment.numbers, np.full(self._enrichment.total, self._comm.size)
        first[numbers] = self._comm.rank
        self._comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        return self._space.size + np.flatnonzero(first[numbers] == self._comm.rank)

    def _copy_rows(self, rows: Indices) -> Array:
        hartree, is_node = np.zeros((len(rows), self._hartree.shape[1])), rows < self._space.size
        hartree[is_node] = self._hartree[rows[is_node]]
        return np.column_stack(
            [*(_copy_components(each, rows) for each in self._orbitals), hartree]
        )


def _copy_components(orbitals: Orbitals, rows: Indices) -> Array:
    if orbitals.channel.has_spinors:
        rows = np.column_stack([2 * rows, 2 * rows + 1]).ravel()
    return replace(orbitals, vectors=orbitals.vectors[rows]).components.vectors

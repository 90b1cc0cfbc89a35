"""Orbitals carried from one mesh to another around the same atoms. Collective.

An orbital is a sum of the atoms' own functions, which any mesh can hold, and a smooth rest in the
Lagrange space, which DOLFINx interpolates.
"""

import basix.ufl
import dolfinx
import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.states.guess import tabulate_sites
from fem_ks.kohn_sham.states.start import Start, start_from_orbitals
from fem_ks.linalg.blocks.spinors import join_pairs

_RESIDUAL = 0.02  # about that of the density, after the transfer


class Transfer:
    """It holds on to the old mesh and the orbitals, but not to the old matrices."""

    def __init__(self, state: State) -> None:
        old = state.system
        block = np.hstack([each.components.vectors for each in state.orbitals])
        self._atomic = old.basis.enrichment.gather_sites(block)
        block -= tabulate_sites(old) @ self._atomic
        rest = block[: old.basis.space.size]
        self._rest = _create_function(old, block.shape[1])
        self._rest.x.array.reshape(rest.shape)[_match_nodes(old, self._rest)] = rest
        self._occupations, self._is_minimised = state.filling.occupations, state.is_minimised

    def __call__(self, new: System) -> Start:
        """Give a start that leads to the same state; the free atoms might lead to another."""
        space, rest = new.basis.space, _create_function(new, self._atomic.shape[1])
        cells = np.arange(len(space.dofs), dtype=np.int32)
        spaces = (rest.function_space, self._rest.function_space)
        places = dolfinx.fem.create_interpolation_data(*spaces, cells, padding=1e-10)
        rest.interpolate_nonmatching(self._rest, cells, places)
        rest.x.scatter_forward()
        block: Array = tabulate_sites(new) @ self._atomic
        block[: space.size] += rest.x.array.reshape(-1, block.shape[1])[_match_nodes(new, rest)]
        block[new.engine.unknowns.fixed] = 0
        if new.model.spin_orbit:
            block = join_pairs(block)
        stops = np.cumsum([len(f) for f in self._occupations])
        blocks = [new.orthonormalise(part) for part in np.hsplit(block, stops[:-1])]
        return start_from_orbitals(new, blocks, self._occupations, _RESIDUAL, self._is_minimised)


def _create_function(system: System, columns: int) -> dolfinx.fem.Function:
    system.discretisation.quadrature.update_mesh()
    V = system.basis.space.V
    element = basix.ufl.blocked_element(V.ufl_element(), shape=(columns,))
    return dolfinx.fem.Function(dolfinx.fem.functionspace(V.mesh, element))


def _match_nodes(system: System, function: dolfinx.fem.Function) -> Indices:
    """The function's node for each of the Lagrange rows; two dofmaps need not be alike."""
    space = system.basis.space
    nodes = np.zeros(space.size, dtype=np.int64)
    nodes[space.V.dofmap.list] = function.function_space.dofmap.list
    return nodes

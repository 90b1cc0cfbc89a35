"""Write one-particle eigenstates for ParaView."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.fem.space.sampling import tabulate_cells
from fem_ks.io.lattice import orient_simplices, reference_lattice
from fem_ks.io.paraview import FIELDS_NAME, write_paraview
from fem_ks.one_particle.potentials import Nucleus, coulomb_potential
from fem_ks.one_particle.solver import Eigenstates

# ParaView interpolates linearly, so each edge is cut into this many pieces per degree.
_CUTS_PER_DEGREE = {1: 4.0, 2: 1.5, 3: 1.2}
_LARGEST_FLOAT = 1e38  # that single precision holds


class _LazyFields(Mapping[str, Array]):
    """Fields that are sampled as they are written, so that one at a time is in memory."""

    def __init__(self, recipes: Mapping[str, Callable[[], Array]]) -> None:
        self._recipes = recipes

    def __getitem__(self, name: str) -> Array:
        return self._recipes[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._recipes)

    def __len__(self) -> int:
        return len(self._recipes)


def write_eigenstates(
    folder: str | Path,
    states: Eigenstates,
    potential: Callable[[Array], Array] | None = None,
    nuclei: Sequence[Nucleus] = (),
) -> Path:
    """Write states on a simplex mesh to ``folder/fields.vtm``, and give that path. Collective.

    Args:
        folder: Where to write; it is created if need be.
        states: They become the point data ``state_001``, ``state_002``, and so on.
        potential: A function of points of shape (3, n). With the nuclei's, it is written too.
        nuclei: They are written as atoms.
    """
    V = states.functions[0].function_space
    dim, degree = V.mesh.topology.dim, V.ufl_element().degree
    if not V.mesh.ufl_cell().is_simplex:
        raise InputError("only simplex meshes can be written here; use dolfinx.io.VTKFile instead")
    nodes, pieces = reference_lattice(dim, int(_CUTS_PER_DEGREE[dim] * degree))
    points, sample = tabulate_cells(V, nodes)
    firsts = np.arange(0, len(points), len(nodes))
    simplices = orient_simplices(points, (firsts[:, None, None] + pieces).reshape(-1, dim + 1))
    recipes: dict[str, Callable[[], Array]] = {
        function.name: partial(sample, function) for function in states.functions
    }
    if potential is not None:
        recipes["potential"] = partial(_sample_potential, potential, nuclei, points, len(nodes))
    symbols = [
        chemical_symbols[int(each.charge) if each.charge in range(len(chemical_symbols)) else 0]
        for each in nuclei
    ]
    positions = np.array([nucleus.position for nucleus in nuclei])
    fields = _LazyFields(recipes)
    return write_paraview(
        Path(folder), FIELDS_NAME, V.mesh.comm, points, simplices, fields, symbols, positions
    )


def _sample_potential(
    potential: Callable[[Array], Array], nuclei: Sequence[Nucleus], points: Array, per_cell: int
) -> Array:
    """Sample just inside each cell: there a step is sharp, and a nucleus is finite."""
    by_cell = points.reshape(-1, per_cell, 3)
    inside = (by_cell + 1e-4 * (by_cell.mean(axis=1, keepdims=True) - by_cell)).reshape(-1, 3).T
    with np.errstate(all="ignore"):
        values = potential(inside) + coulomb_potential(nuclei, inside)
    return np.clip(values, -_LARGEST_FLOAT, _LARGEST_FLOAT)

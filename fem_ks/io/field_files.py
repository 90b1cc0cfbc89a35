"""A Kohn-Sham solution's fields as a ParaView file and as Gaussian cube files.

Calls are collective. Of several pools of ranks, the first writes.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import factorial
from pathlib import Path

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import shared_errors, sum_over_ranks
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.home_cell import wrap_into_home_cell
from fem_ks.fem.enriched.patches import Patch, find_starts
from fem_ks.fem.space.cells import to_hats
from fem_ks.io.clipping import Drawing, fold_into_home_cell
from fem_ks.io.lattice import orient_simplices, reference_lattice
from fem_ks.io.paraview import DEVICE_NAME, FIELDS_NAME, write_paraview
from fem_ks.io.results import atomic_path
from fem_ks.properties.field_grid import SPACING, create_grid
from fem_ks.properties.fields import DEEPEST, Fields
from fem_ks.properties.media import sample_conductors, sample_permittivity, superpose_at

# Each cell is cut into n^dim pieces, on which ParaView interpolates linearly. All cells with charge
# get the same n, or isosurfaces would show cracks.
_CUTS, _VACUUM_CUTS = (6, 8, 10, 13), 2
_VACUUM_CHARGE = 1e-6  # electrons in a cell
_CHARGE_ERROR = 5e-3  # relative, of the density as ParaView integrates it
_BATCH_BYTES = 2**25  # of sampled fields, unless the orbitals take more
_CUBE_MARGIN, _OFF_NUCLEUS = 6.0, 1e-5  # bohr


def write_fields(folder: Path, fields: Fields, on_atoms: Mapping[str, Array]) -> Path:
    """Write every field, and the atoms with some values, to ``folder/fields.vtm``.

    A gmsh model as a whole goes to ``device.vtm``.
    """
    with shared_errors((pools := fields.discretisation.pools).world):
        if pools.owns(0):
            _write_fields(folder, fields, on_atoms)
            if fields.whole is not None:
                _write_device(folder, fields, fields.whole)
    return folder / f"{FIELDS_NAME}.vtm"


def write_cubes(folder: Path, fields: Fields, names: Sequence[str]) -> None:
    """Write ``folder/NAME.cube`` for each named field: over the home cell, or around the atoms."""
    with shared_errors((pools := fields.discretisation.pools).world):
        if pools.owns(0):
            _write_cubes(folder, fields, names)


class _Batches(Mapping[str, Array]):
    """Fields that are sampled when their turn comes: all would be several times the orbitals."""

    def __init__(self, fields: Fields, patches: Sequence[Patch], points: int) -> None:
        self._fields, self._patches, self._names = fields, patches, fields.names
        allowed = max(_BATCH_BYTES, sum(block.nbytes for block in fields.blocks))
        self._count = 1 + allowed // (4 * max(points, 1))
        self._batch: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._batch:
            self._batch = {}
            names = self._names[self._names.index(name) :][: self._count]
            values = self._fields.sample(self._patches, names, np.float32)
            self._batch = dict(zip(names, values, strict=True))
        return self._batch[name].copy()  # a view would keep its whole batch

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _write_fields(folder: Path, fields: Fields, on_atoms: Mapping[str, Array]) -> None:
    cells, ions = fields.discretisation.quadrature.cells, fields.ions
    cuts = _choose_cuts(fields)
    patches: list[Patch] = []
    points: list[Array] = [np.empty((0, 3))]
    simplices = [np.empty((0, cells.dim + 1), dtype=int)]
    for n in np.unique(cuts).tolist():
        hats, pieces = _cut_cell(cells.dim, n)
        chosen = np.flatnonzero(cuts == n)
        firsts = sum(map(len, points)) + hats.shape[1] * np.arange(len(chosen))
        patches += [(int(cell), hats) for cell in chosen]
        points.append(cells.map_points(hats, chosen).T)
        simplices.append((firsts[:, None, None] + pieces).reshape(-1, cells.dim + 1))
    x, pieces = np.vstack(points), np.vstack(simplices)
    values: Mapping[str, Array] = _Batches(fields, patches, len(x))
    if ions.lattice:
        whole = fields.sample(patches, fields.names, np.float32)
        drawing = fold_into_home_cell(ions.lattice, Drawing(x, pieces, whole))
        del whole
        x, pieces = drawing.points, drawing.simplices
        values = dict(zip(fields.names, drawing.values, strict=True))
    symbols = [species.symbol for species in ions.species]
    positions = wrap_into_home_cell(ions.lattice, ions.positions)
    oriented, comm = orient_simplices(x, pieces), fields.discretisation.comm
    write_paraview(folder, FIELDS_NAME, comm, x, oriented, values, symbols, positions, on_atoms)


def _write_device(folder: Path, fields: Fields, nodal: Array) -> None:
    mesh, model = fields.discretisation.field, fields.model
    assert mesh
    hats, pieces = _cut_cell(3, mesh.space.degree)
    patches = [(cell, hats) for cell in range(len(mesh.space.dofs))]
    x, starts = mesh.quadrature.cells.map_points(hats), find_starts(patches)
    tables = [species.neutral.potential for species in model.ions.species]
    potential = (nodal[mesh.space.dofs] @ mesh.space.tabulate(hats)).ravel()
    potential += superpose_at(model, tables, x + _OFF_NUCLEUS, starts)
    values = {
        "potential": potential.clip(min=DEEPEST),
        "permittivity": sample_permittivity(model, mesh.medium, patches, x),
        "conductor": sample_conductors(mesh.medium, patches),
    }
    simplices = orient_simplices(x.T, (starts[:-1, None, None] + pieces).reshape(-1, 4))
    atoms = [species.symbol for species in model.ions.species], model.ions.positions
    write_paraview(folder, DEVICE_NAME, mesh.space.comm, x.T, simplices, values, *atoms)


def _write_cubes(folder: Path, fields: Fields, names: Sequence[str]) -> None:
    from ase import Atoms
    from ase.io.cube import write_cube

    lattice = fields.ions.lattice
    positions = wrap_into_home_cell(lattice, fields.ions.positions)
    heights, margin = positions @ lattice.inverse, _CUBE_MARGIN
    if lattice:  # beyond the mesh the potential would jump from the vacuum level to 0
        margin = min(margin, fields.discretisation.resolution.vacuum - SPACING)
    grid = create_grid(lattice, heights.min(axis=0) - margin, heights.max(axis=0) + margin)
    atoms = Atoms(
        [species.symbol for species in fields.ions.species],
        positions * ANGSTROM_PER_BOHR,
        cell=grid.shape[:, None] * grid.steps * ANGSTROM_PER_BOHR,
    )
    for name, values in zip(names, fields.sample_grid(grid, names), strict=True):
        where = " at the Gamma point" if lattice and name.startswith("orbital") else ""
        with shared_errors(fields.discretisation.comm):
            if values is not None:
                with atomic_path(folder / f"{name}.cube") as path, path.open("w") as file:
                    comment = f"fem-ks {name}{where}, in atomic units"
                    write_cube(file, atoms, values, grid.origin * ANGSTROM_PER_BOHR, comment)


def _cut_cell(dim: int, n: int) -> tuple[Array, Indices]:
    points, pieces = reference_lattice(dim, int(n))
    return to_hats(points), pieces


def _choose_cuts(fields: Fields) -> Indices:
    """Cut as coarsely as keeps the density's integral right."""
    quadrature = fields.discretisation.quadrature
    cells = quadrature.cells
    patches = [*enumerate(quadrature.rules[index].hats for index in quadrature.order.tolist())]
    exact = quadrature.integrate_cells(fields.sample(patches, ["density"])[0])
    allowed = _CHARGE_ERROR * sum(fields.model.electrons)
    chosen = np.flatnonzero(exact > _VACUUM_CHARGE)
    for n in _CUTS:
        lattice, pieces = _cut_cell(cells.dim, n)
        weights = np.bincount(pieces.ravel()) / (pieces.size * factorial(cells.dim))
        density = fields.sample([(int(cell), lattice) for cell in chosen], ["density"])
        charge = density.reshape(-1, len(weights)) @ weights @ cells.determinants[chosen]
        if abs(sum_over_ranks(quadrature.comm, charge - exact.sum())) < allowed:
            break
    return np.where(exact > _VACUUM_CHARGE, n, _VACUUM_CUTS)

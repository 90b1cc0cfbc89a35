"""Read the user's simplex mesh from a gmsh or an XDMF file."""

import logging
import tempfile
from math import comb
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors
from fem_ks.mesh.distribute import SIMPLICES, distribute_mesh
from fem_ks.mesh.gmsh_model import extract_simplices, flatten_points, gmsh_model
from fem_ks.mesh.seams import find_seams

logger = logging.getLogger(__name__)


def read_mesh(path: str | Path, comm: MPI.Comm, curved: bool = False) -> dolfinx.mesh.Mesh:
    """Read a mesh of intervals, triangles or tetrahedra, in bohr. Collective.

    Regions that touch without sharing their nodes get a warning in the log.

    Args:
        path: A gmsh file (``.msh``, version 2.2 or 4.1) or an XDMF file. Only its cells of the
            highest dimension are read; it needs no physical groups.
        comm: The communicator of the mesh.
        curved: Keep the shape of higher-order cells, rather than straighten them.
    """
    return read_mesh_and_warnings(path, comm, curved)[0]


def read_mesh_and_warnings(
    path: str | Path, comm: MPI.Comm, curved: bool = False
) -> tuple[dolfinx.mesh.Mesh, list[str]]:
    """As `read_mesh`, but also give the reasons to doubt a result on the mesh. Collective."""
    points, cells, warnings = None, None, []
    with shared_errors(comm):
        if comm.rank == 0:
            points, cells = read_simplices(Path(path), curved)
            warnings = _warn_of_seams(path, points, cells)
    for warning in warnings:
        logger.warning("%s", warning)
    return distribute_mesh(comm, points, cells), comm.bcast(warnings)


def read_simplices(path: Path, curved: bool = False) -> tuple[Array, Indices]:
    """Read the arrays that `distribute_mesh` takes. Not collective."""
    reader = {".msh": _read_msh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}.get(path.suffix.lower())
    if not path.is_file():
        raise InputError(f"there is no mesh file {path}; check the path")
    if reader is None:
        raise InputError(f"{path} is not a mesh that can be read; give a .msh or an .xdmf file")
    try:
        points, cells = reader(path)
        return _tidy(points, cells, curved)
    except Exception as error:  # gmsh raises nothing more specific
        raise InputError(f"cannot read the mesh {path}: {error}") from error


def _warn_of_seams(path: str | Path, points: Array, cells: Indices) -> list[str]:
    seams = find_seams(points, cells[:, : points.shape[1] + 1])
    if not len(seams):
        return []
    place = ", ".join(f"{x:.4g}" for x in seams[0])
    return [
        f"{path}: regions touch or overlap but are not joined, for example at ({place}), so a hard "
        "wall separates them; unless that is meant, join them with gmsh's BooleanFragments "
        "(occ.fragment) and mesh again"
    ]


def read_msh_bytes(path: Path) -> bytes:
    """Give a gmsh mesh's content, of which gmsh is to read a copy in a folder of its own.

    It runs a file without the header as a script, and also any FILE.opt beside a mesh.
    """
    if not (content := path.read_bytes()).startswith(b"$MeshFormat"):
        raise InputError("it does not start with $MeshFormat; save it as MSH 2.2 or 4.1")
    return content


def _read_msh(path: Path) -> tuple[Array, Indices]:
    with tempfile.TemporaryDirectory() as folder, gmsh_model() as gmsh:
        (copy := Path(folder, "mesh.msh")).write_bytes(read_msh_bytes(path))
        gmsh.merge(str(copy))
        dims = [dim for dim in SIMPLICES if len(gmsh.model.mesh.getElementTypes(dim))]
        if not dims:
            raise InputError("it has no cells; generate the mesh before saving it")
        points, cells = extract_simplices(max(dims), curved=True)
    shape = dolfinx.mesh.to_type(SIMPLICES[max(dims)])
    return points, cells[:, dolfinx.cpp.io.perm_gmsh(shape, cells.shape[1])]


def _read_xdmf(path: Path) -> tuple[Array, Indices]:
    grids = ElementTree.parse(path).findall("Domain/Grid[Topology][Geometry]")
    if not grids:
        raise InputError("it has no Grid with a Topology and a Geometry")
    for item in grids[0].iter("DataItem"):
        store = path.parent / (item.text or "").strip().rpartition(":")[0]
        if item.get("Format") == "HDF" and not store.is_file():
            raise InputError(f"its data file {store} is missing; keep the two files together")
    name = grids[0].get("Name", "")
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        shape, _ = file.read_cell_type(name)
        if not dolfinx.cpp.mesh.is_simplex(shape):
            raise InputError(f"its cells are of type {shape.name}; use triangles or tetrahedra")
        points, cells = file.read_geometry_data(name), file.read_topology_data(name)
    return flatten_points(points, dolfinx.cpp.mesh.cell_dim(shape)), cells


def _tidy(points: Array, cells: Indices, curved: bool) -> tuple[Array, Indices]:
    """Drop repeated cells and unused points, and refuse cells with no volume."""
    dim = points.shape[1]
    if cells.shape[1] > dim + 1 and not curved:
        logger.warning("The mesh has curved cells; only their vertices are used.")
        cells = cells[:, : dim + 1]
    if not any(comb(degree + dim, dim) == cells.shape[1] for degree in range(1, cells.shape[1])):
        raise InputError("its higher-order cells are incomplete; save them with all their nodes")
    # MSH 2.2 repeats a cell for each physical group that holds it.
    _, first = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
    used, inverse = np.unique(cells[np.sort(first)], return_inverse=True)
    points, cells = points[used], inverse.reshape(len(first), -1).astype(np.int64)
    edges = points[cells[:, 1 : dim + 1]] - points[cells[:, :1]]
    flat = ~(np.abs(np.linalg.det(edges)) > 1e-13 * np.linalg.norm(edges, axis=2).prod(axis=1))
    if flat.any():
        raise InputError(f"{flat.sum()} of its cells have no volume; generate it again")
    return points, cells

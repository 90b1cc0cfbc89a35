"""A private gmsh model, and its mesh as plain arrays. Nothing here communicates."""

import ctypes
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError

_QUIET_AND_SERIAL = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2}
_SIMPLEX_NAMES = {1: "Line", 2: "Triangle", 3: "Tetrahedron"}
_SIGACTION_BYTES = 512  # room for any platform's struct sigaction


def import_gmsh() -> Any:
    """Import gmsh, or say which system libraries it lacks."""
    try:
        import gmsh
    except OSError as error:
        raise InputError(
            f"gmsh cannot be loaded ({error}). Install the system libraries that it needs; on "
            "Debian or Ubuntu: apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 "
            "libgomp1"
        ) from error
    return gmsh


@contextmanager
def gmsh_model(options: Mapping[str, float] | None = None) -> Iterator[Any]:
    """Make an empty gmsh model current, and yield the ``gmsh`` module.

    gmsh runs quietly and on one thread, so that a mesh is reproducible. If the caller has a gmsh
    session of their own, it gets its current model and its options back afterwards.

    Args:
        options: gmsh options to hold inside the block, such as ``{"Mesh.Algorithm3D": 10}``.
            Set them here: one that is set inside the block would leak into the caller's session.
    """
    gmsh = import_gmsh()
    wanted = {**_QUIET_AND_SERIAL, **(options or {})}
    with _borrowed_session(gmsh, wanted) if gmsh.isInitialized() else _new_session(gmsh):
        for name, value in wanted.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("fem-ks")
        try:
            yield gmsh
        finally:
            gmsh.model.remove()


def extract_simplices(dim: int, curved: bool = False) -> tuple[Array, Indices]:
    """Copy the mesh out of the current gmsh model, without the nodes that no cell uses.

    Args:
        dim: 1 for intervals, 2 for triangles, 3 for tetrahedra.
        curved: Keep the higher-order nodes, in gmsh's order, rather than the vertices alone.

    Returns:
        The points, shape (n, dim), and the cells, shape (m, nodes per cell), as rows of points.
    """
    mesh = import_gmsh().model.mesh
    kinds, _, node_tags = mesh.getElements(dim)
    properties = [mesh.getElementProperties(kind) for kind in kinds]
    names = [entry[0] for entry in properties]
    if len(names) != 1 or not names[0].startswith(_SIMPLEX_NAMES[dim]):
        raise InputError(
            f"the {dim}D mesh has cells of type {', '.join(names) or 'none'}; it must consist of "
            f"cells of one type, {_SIMPLEX_NAMES[dim]}"
        )
    tagged_cells = node_tags[0].reshape(-1, properties[0][3])
    if not curved:
        tagged_cells = tagged_cells[:, : dim + 1]
    used_tags, cells = np.unique(tagged_cells, return_inverse=True)
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    rows = np.argsort(tags)[np.searchsorted(np.sort(tags), used_tags)]
    points = flatten_points(coordinates.reshape(-1, 3)[rows], dim)
    return points, cells.reshape(tagged_cells.shape).astype(np.int64)


def flatten_points(points: Array, dim: int) -> Array:
    """Keep the first ``dim`` coordinates of the points; the others must be constant."""
    extent = np.ptp(points, axis=0)
    if np.any(extent[dim:] > 1e-10 * extent.max()):
        place = "along the x axis" if dim == 1 else "in the xy plane"
        raise InputError(
            f"the mesh has only {dim}D cells, but does not lie {place}; mesh the interior too, and "
            "put it in a physical group if there are any"
        )
    return np.ascontiguousarray(points[:, :dim])


@contextmanager
def _new_session(gmsh: Any) -> Iterator[None]:
    # The PETSc inside gmsh resets the process's signal handlers when it starts. Python's signal
    # module could restore only its own.
    sigaction = ctypes.CDLL(None).sigaction
    actions = {number: ctypes.create_string_buffer(_SIGACTION_BYTES) for number in signal.Signals}
    for number, action in actions.items():
        sigaction(number, None, action)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for number, action in actions.items():
        sigaction(number, action, None)
    try:
        yield
    finally:
        gmsh.finalize()


@contextmanager
def _borrowed_session(gmsh: Any, options: Mapping[str, float]) -> Iterator[None]:
    model = gmsh.model.getCurrent()
    values = {name: gmsh.option.getNumber(name) for name in options}
    try:
        yield
    finally:
        gmsh.model.setCurrent(model)
        for name, value in values.items():
            gmsh.option.setNumber(name, value)

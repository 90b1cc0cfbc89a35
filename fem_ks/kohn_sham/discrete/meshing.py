"""The vertices and cells of a model's mesh. Collective."""

import logging

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root, shared_errors
from fem_ks.kohn_sham.discrete.resolution import Resolution, create_grading
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.mesh.device.labelled import LabelledMesh
from fem_ks.mesh.distribute import NO_MESH
from fem_ks.mesh.molecule import mesh_molecule
from fem_ks.mesh.motion import REACH
from fem_ks.mesh.periodic.cell import mesh_lattice

logger = logging.getLogger(__name__)

_RADIUS_PER_EXTENT = 1.6  # the least, so that the multipole series on the boundary converges
# The least vacuum, in lattice periods. A wave of the potential along them then has e^−7.5 of its
# energy beyond the boundary, which leaves it out.
_VACUUM_PER_PERIOD = 0.6
_GAP, _LEAST_ROOM = 0.01, REACH + 0.1  # bohr, from a gate to the mesh, and to atoms that have moved


def create_mesh(
    comm: MPI.Comm, model: Model, resolution: Resolution, device: LabelledMesh | None = None
) -> tuple[Array, Indices]:
    """Give rank 0 the orbitals' mesh, and others none."""
    if device:
        return NO_MESH if comm.rank else device.extract_inner()
    lattice, grading = model.lattice, create_grading(model, resolution)
    extent, radius = _measure_ball(model, resolution)
    if not lattice:
        return mesh_molecule(grading, radius, _list_bare(model), comm)
    vacuum = max(radius - extent, _VACUUM_PER_PERIOD * float(lattice.lengths.max()))
    vacuum = min(vacuum, _measure_room(model))
    with shared_errors(comm):
        return NO_MESH if comm.rank else mesh_lattice(grading, lattice, vacuum, _list_bare(model))


def create_device_mesh(comm: MPI.Comm, model: Model, resolution: Resolution) -> LabelledMesh | None:
    """Give all ranks the mesh of any gmsh model, with the atoms in it."""
    if not (device := model.surroundings.device):
        return None
    from fem_ks.mesh.device.fill import mesh_device  # it loads SciPy

    logger.info("Meshing %s with the atoms", device.path)
    ball = create_grading(model, resolution), _measure_ball(model, resolution)[1]
    atoms = _list_bare(model), np.array([each.neutral.reach for each in model.ions.species])
    mesh = on_root(comm, lambda: mesh_device(device, *ball, resolution.surfaces, *atoms))
    logger.info("The field has %d cells, and the orbitals %d of those", len(mesh.cells), mesh.inner)
    return mesh


def _measure_ball(model: Model, resolution: Resolution) -> tuple[float, float]:
    """The radius of the atoms, and that of their mesh."""
    positions, lattice = model.ions.positions, model.lattice
    offsets = (positions - positions.mean(axis=0)) @ lattice.across
    extent = float(np.linalg.norm(offsets, axis=1).max()) if lattice.rank < 2 else 0.0
    return extent, max(extent + resolution.vacuum, _RADIUS_PER_EXTENT * extent)


def _measure_room(model: Model) -> float:
    """From a slab's atoms to just before the nearer gate."""
    if not model.surroundings.has_gates:
        return np.inf
    heights = model.ions.positions @ model.lattice.vectors[~model.lattice.is_periodic][0]
    below, above = model.surroundings.gates
    if (room := float(min(heights.min() - below, above - heights.max()))) < _LEAST_ROOM:
        raise InputError(f"the slab has moved to {room:.1f} bohr from a gate; freeze some atoms")
    return room - _GAP


def _list_bare(model: Model) -> list[int]:
    return [atom for atom, species in enumerate(model.ions.species) if not species.pseudo]

"""The Kohn-Sham solver's Python entry points. All are collective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase
import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.crystal.kpoints import Sampling
from fem_ks.electrostatics.own_regions import OwnRegions
from fem_ks.io.checkpoint.read import open_checkpoint
from fem_ks.io.claim import claim_output
from fem_ks.io.results import read_result
from fem_ks.io.structures.read import Structure, read_structure, structure_from_atoms
from fem_ks.jobs.ground_state import GroundState, create_ground_state
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.problem.model import UserTerm
from fem_ks.options.checks import check_flag, check_whole
from fem_ks.options.settings import create_settings
from fem_ks.properties.fields import Fields, augment_fields
from fem_ks.properties.periodic_fields import PeriodicFields
from fem_ks.runtime.abort import guard_solver
from fem_ks.terms.user.external import ExternalPotential


@dataclass(frozen=True, eq=False)
class QuantumDot:
    """Electrons in a potential, with no atoms; as for `solve_quantum_dot`."""

    mesh: dolfinx.mesh.Mesh
    potential: Any
    electrons: int


@guard_solver()
def solve_kohn_sham(
    structure: str | Path | ase.Atoms | Structure,
    *,
    terms: Sequence[UserTerm] = (),
    mesh: dolfinx.mesh.Mesh | None = None,
    output: str | Path | None = None,
    restart: bool = False,
    ignore_cell: bool = False,
    pbc: Any = None,
    comm: MPI.Comm | None = None,
    **options: Any,
) -> GroundState:
    """Find the ground state of a molecule, wire, slab or crystal.

    Args:
        structure: A file, a molecule's name, ``smiles:CCO``, or atoms; rank 0's is used. Its
            ``pbc`` says which axes are periodic.
        terms: Energy terms of your own.
        mesh: Your own tetrahedra, in bohr, in place of a mesh made for the accuracy.
        output: A folder for ``result.json``, the ParaView file and the checkpoint.
        restart: Go on from the checkpoint in ``output``.
        ignore_cell: Take the atoms of a periodic structure as a molecule.
        pbc: Which axes are periodic, whatever the structure says or implies.
        comm: By default the mesh's, or else ``COMM_WORLD``.
        **options: Those of ``fem-ks scf``, such as xc, accuracy and kpoints, with _ for -. With a
            mesh, also ``facet_tags``, ``bcs`` and ``permittivity``; see docs/surroundings.md.

    Returns:
        The result, even if it has not converged. Its warnings are also logged.
    """
    options |= {"terms": terms, "mesh": mesh, "output": output, "restart": restart, "comm": comm}
    with open_job(structure, options | {"ignore_cell": ignore_cell, "pbc": pbc}) as job:
        return job.finish(job.solve())


@guard_solver()
def solve_quantum_dot(
    mesh: dolfinx.mesh.Mesh,
    potential: Any,
    electrons: int,
    *,
    terms: Sequence[UserTerm] = (),
    output: str | Path | None = None,
    restart: bool = False,
    **options: Any,
) -> GroundState:
    """Find the ground state of electrons in a potential, with no atoms.

    Args:
        mesh: Tetrahedra, or triangles for electrons in a plane, in bohr. The orbitals vanish on
            its boundary, which should lie where the density is negligible anyway. The interaction
            is 1/r in open space in either case.
        potential: As for `ExternalPotential`.
        electrons: Their number.
        terms, output, restart, **options: As for `solve_kohn_sham`. The functional is ``lda`` by
            default; in a plane it must be one of libxc's for two dimensions. ``accuracy`` is for
            the whole system.
    """
    options |= {"terms": terms, "output": output, "restart": restart}
    with open_job(QuantumDot(mesh, potential, electrons), options) as job:
        return job.finish(job.solve())


@contextmanager
def open_job(source: Any, options: dict[str, Any], task: str = "") -> Iterator[Job]:
    """Set a job up from the arguments of `solve_kohn_sham`, and hold its output folder."""
    mesh, terms = options.pop("mesh", None), options.pop("terms", ())
    comm, axes = (
        options.pop("comm", None),
        (options.pop("ignore_cell", False), options.pop("pbc", None)),
    )
    files = {"output": options.pop("output", None), "restart": options.pop("restart", False)}
    if isinstance(source, QuantumDot):
        if "charge" in options:
            raise InputError("a quantum dot takes the number of electrons, and no charge")
        options["charge"] = -check_whole("electrons", source.electrons, 1)
        mesh, terms = source.mesh, [ExternalPotential(source.potential), *terms]
        source = Structure((), np.empty((0, 3)), source="quantum dot")
    regions = _take_regions(mesh, options)
    comm = mesh.comm if mesh is not None else comm or MPI.COMM_WORLD
    settings, structure = create_settings(**options), load_structure(comm, source, *axes)
    with claim_output(comm, files["output"]):
        yield Job(
            comm, structure, settings, mesh=mesh, regions=regions, terms=terms, task=task, **files
        )


def _take_regions(mesh: dolfinx.mesh.Mesh | None, options: dict[str, Any]) -> OwnRegions | None:
    tags, bcs, permittivity = (options.pop(x, None) for x in ("facet_tags", "bcs", "permittivity"))
    if tags is None and not bcs and permittivity is None:
        return None
    if mesh is None:
        raise InputError(
            "facet_tags, bcs and permittivity belong to a mesh of your own; give it too"
        )
    bcs = bcs if isinstance(bcs, list | tuple) else [bcs] * bool(bcs)
    return OwnRegions(mesh, tags, bcs, permittivity)


@guard_solver()
def load_ground_state(folder: str | Path, comm: MPI.Comm | None = None) -> GroundState:
    """Load the output folder of a finished ``scf`` or ``relax`` run, on any number of ranks."""
    comm = comm or MPI.COMM_WORLD
    record = on_root(comm, lambda: read_result(folder))
    checkpoint = open_checkpoint(comm, Path(folder))
    checkpoint.require_result(record)
    model = checkpoint.create_model()
    discretisation = checkpoint.restore_discretisation(model, Sampling())  # in one pool
    blocks, hartree = checkpoint.read_orbitals(discretisation)
    occupations = [np.array(f[0] if model.lattice else f) for f in record["occupations"]]
    blocks = [block[:, : len(f)] for block, f in zip(blocks, occupations, strict=True)]
    parts = (discretisation, model, blocks, occupations, hartree)
    if not model.lattice:
        return create_ground_state(record, augment_fields(Fields(*parts)))
    return create_ground_state(
        record, PeriodicFields(*parts, checkpoint.read_bonding(discretisation))
    )


def load_structure(
    comm: MPI.Comm,
    structure: str | Path | ase.Atoms | Structure,
    ignore_cell: bool = False,
    pbc: Any = None,
) -> Structure:
    """Give every rank rank 0's structure, checked."""

    check_flag("ignore_cell", ignore_cell)

    def load() -> Structure:
        if isinstance(structure, ase.Atoms):
            return structure_from_atoms(structure, ignore_cell, pbc)
        if isinstance(structure, Structure):
            if pbc is not None:
                raise InputError("this structure has been read; give pbc to read_structure")
            return structure
        return read_structure(structure, ignore_cell, pbc)

    return on_root(comm, load)

"""Write a checkpoint. Collective."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.parallel import on_root, shared_errors
from fem_ks.io.checkpoint.archive import Arrays, write_archive
from fem_ks.io.checkpoint.layout import (
    CHECKPOINT_NAME,
    CHECKPOINT_VERSION,
    PARTS_NAME,
    gather_rules,
    list_pseudo_arrays,
    locate_part,
    pack_pseudo,
)
from fem_ks.io.checkpoint.periodic import describe_periodic
from fem_ks.io.checkpoint.pieces import Pieces
from fem_ks.io.results import prepare_output, remove_partials
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.periodic import PeriodicSystem
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.properties.fields import list_at_gamma

_MOST_GATHERED_BYTES = 2**24  # up to here, several ranks too make a single file


def write_checkpoint(folder: Path, state: State, job: Mapping[str, Any]) -> None:
    """Replace the checkpoint, whole or not at all. ``job`` is JSON that the caller gets back."""
    header, by_cell = _describe_run(state, job), {}
    if isinstance(system := state.system, PeriodicSystem):
        header["periodic"] = describe_periodic(state)
        by_cell["bonding"] = system.sample_bonding(state.orbitals).astype(np.float32)
    with shared_errors(state.system.pools.world):
        if state.system.pools.owns(0):
            comm, pieces = state.system.comm, Pieces(state, by_cell)
            is_whole = comm.size == 1 or pieces.bytes <= _MOST_GATHERED_BYTES
            write = _write_whole if is_whole else _write_in_parts
            write(comm, folder, header, _collect_tables(state.hamiltonian), pieces)


def _write_whole(
    comm: MPI.Comm, folder: Path, header: dict[str, Any], tables: Arrays, pieces: Pieces
) -> None:
    shared, count = pieces.gather_site_rows(), comm.allreduce(len(pieces))
    others = comm.gather([*pieces] if comm.rank else [])
    if others is not None:
        batches = chain([tables, {"shared": shared}], _number(chain(pieces, *others), 0))
        _commit(folder, header | {"ranks": count}, batches)


def _write_in_parts(
    comm: MPI.Comm, folder: Path, header: dict[str, Any], tables: Arrays, pieces: Pieces
) -> None:
    """The parts go into a new folder, and count for nothing until a header names it."""
    generation, counts = comm.bcast(os.urandom(6).hex()), comm.allgather(len(pieces))
    part, first = locate_part(folder, generation, comm.rank), sum(counts[: comm.rank])
    pieces.add_site_rows()
    contents = comm.gather(pieces.list_contents())
    on_root(comm, lambda: prepare_output(part.parent))
    try:
        with shared_errors(comm):
            write_archive(part, _number(pieces, first))
    except Exception:
        if comm.rank == 0:
            shutil.rmtree(part.parent, ignore_errors=True)
        raise
    if contents is not None:
        pairs = [np.c_[np.full(len(x), i), x] for i, x in enumerate(chain(*contents))]
        index = {"writers": np.arange(comm.size).repeat(counts), "contents": np.vstack(pairs)}
        _commit(folder, header | {"generation": generation, "ranks": sum(counts)}, [tables, index])


def _commit(folder: Path, header: Mapping[str, Any], batches: Iterable[Arrays]) -> None:
    """Put the new checkpoint in place by one rename. Only then do any earlier parts go."""
    text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    write_archive(folder / CHECKPOINT_NAME, chain([{"header": text}], batches))
    remove_partials(folder / CHECKPOINT_NAME)
    parts, generation = folder / PARTS_NAME, header.get("generation")
    for path in [*parts.iterdir()] if generation else [parts]:
        if path.name != generation:
            shutil.rmtree(path, ignore_errors=True)


def _number(pieces: Iterable[Arrays], first: int) -> Iterator[Arrays]:
    for number, piece in enumerate(pieces, first):
        yield {f"{name}/{number}": array for name, array in piece.items()}


def _collect_tables(hamiltonian: Hamiltonian) -> Arrays:
    """Give rank 0 the mesh and the pseudopotentials. Collective in one pool."""
    discretisation = hamiltonian.system.discretisation
    rules = {"rules": gather_rules(discretisation)} if hamiltonian.model.lattice else {}
    if (mesh := discretisation.gather_mesh()) is None:
        return {}
    if device := discretisation.device:
        rules |= {f"device/{name}": np.asarray(array) for name, array in vars(device).items()}
    return {"points": mesh[0], "cells": mesh[1], **rules} | {
        f"pseudo/{species.symbol}/{name}": array
        for species in hamiltonian.model.ions.species
        if species.pseudo
        for name, array in list_pseudo_arrays(species.pseudo).items()
    }


def _describe_run(state: State, job: Mapping[str, Any]) -> dict[str, Any]:
    discretisation, model = state.system.discretisation, state.model
    pseudos = {species.symbol: species.pseudo for species in model.ions.species}
    return {
        "format_version": CHECKPOINT_VERSION,
        "job": job,
        "resolution": asdict(discretisation.resolution),
        "generated": discretisation.generated,
        "quadrature_error": discretisation.quadrature_error,
        "room": {each.symbol: each.room for each in model.ions.species if each.room},
        "gates": [x if np.isfinite(x) else None for x in model.surroundings.gates],
        "charge": model.charge,
        "potentials": 1 + model.surroundings.polarises,
        "anchors": discretisation.anchors.tolist(),
        "positions": discretisation.positions.tolist(),
        "occupations": [each.per_band.tolist() for each in list_at_gamma(state.orbitals)],
        "smearing": state.filling.smearing and asdict(state.filling.smearing),
        "is_minimised": state.is_minimised,
        "residual": state.history[-1].residual,
        "pseudos": {symbol: pseudo and pack_pseudo(pseudo) for symbol, pseudo in pseudos.items()},
    }

"""Write a checkpoint. Collective."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.parallel import shared_errors
from fem_ks.io.checkpoint.layout import (
    CHECKPOINT_NAME,
    CHECKPOINT_VERSION,
    MOLECULES_VERSION,
    SCALAR_VERSION,
    find_keys,
    list_pseudo_arrays,
    number_cells,
    pack_pseudo,
)
from fem_ks.io.checkpoint.periodic import describe_periodic
from fem_ks.io.results import atomic_path
from fem_ks.kohn_sham.fields import list_at_gamma
from fem_ks.kohn_sham.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.loop import State
from fem_ks.kohn_sham.periodic import PeriodicHamiltonian

_PERIODIC_SETTINGS = ("kpoints", "no_symmetry", "stress")  # which a reader of version 1 refuses
# Likewise, so they are left out while they say nothing.
_LATER_DEFAULTS = {"relativity": "none", "spin_orbit": False}


def write_checkpoint(
    folder: Path, hamiltonian: Hamiltonian, state: State, job: Mapping[str, Any]
) -> None:
    """Replace the checkpoint, whole or not at all. ``job`` is JSON that the caller gets back."""
    header = _describe_run(hamiltonian, state, job)
    piece = {}
    if isinstance(hamiltonian, PeriodicHamiltonian):
        header["periodic"] = describe_periodic(hamiltonian, state)
        piece["hosts"] = number_cells(hamiltonian.discretisation)
        piece["bonding"] = hamiltonian.sample_bonding(state.orbitals).astype(np.float32)
    with shared_errors(hamiltonian.pools.world):
        if hamiltonian.pools.owns(0):
            _write_archive(folder / CHECKPOINT_NAME, hamiltonian, state, header, piece)


def _add_arrays(file: zipfile.ZipFile, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        with file.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)


def _write_archive(
    target: Path,
    hamiltonian: Hamiltonian,
    state: State,
    header: Mapping[str, Any],
    piece: Mapping[str, np.ndarray],
) -> None:
    """Collective in one pool. ``piece`` is what a rank has to store beside its rows."""
    discretisation, comm = hamiltonian.discretisation, hamiltonian.comm
    space, owned = discretisation.space, discretisation.space.halo.owned
    hartree = np.zeros((hamiltonian.basis.size, 1))
    hartree[: space.size, 0] = hamiltonian.engine.coulomb.solution
    block = np.hstack(
        [*(each.components.vectors for each in list_at_gamma(state.orbitals)), hartree]
    )
    piece = {"keys": find_keys(discretisation)[:owned], "rows": block[:owned], **piece}
    mesh, shared = discretisation.gather_mesh(), discretisation.enrichment.gather_sites(block)
    # Rank 0 takes the pieces one at a time, so that it never holds a whole orbital.
    pieces = (comm.recv(source=rank) if rank else piece for rank in range(comm.size))
    if mesh is None:
        comm.ssend(piece, dest=0)
        return
    arrays = {"points": mesh[0], "cells": mesh[1], "shared": shared}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    arrays |= {
        f"pseudo/{species.symbol}/{name}": array
        for species in hamiltonian.model.ions.species
        if species.pseudo
        for name, array in list_pseudo_arrays(species.pseudo).items()
    }
    try:
        with atomic_path(target) as path, zipfile.ZipFile(path, "w") as file:
            _add_arrays(file, arrays)
            for rank, each in enumerate(pieces):
                _add_arrays(file, {f"{name}/{rank}": array for name, array in each.items()})
    finally:
        for _ in pieces:  # after a failure, the other ranks still wait to send
            pass


def _describe_run(hamiltonian: Hamiltonian, state: State, job: Mapping[str, Any]) -> dict[str, Any]:
    discretisation, model = hamiltonian.discretisation, hamiltonian.model
    pseudos = {species.symbol: species.pseudo for species in model.ions.species}
    left_out = [name for name, value in _LATER_DEFAULTS.items() if job["settings"][name] == value]
    left_out += () if model.lattice else _PERIODIC_SETTINGS
    settings = {name: value for name, value in job["settings"].items() if name not in left_out}
    version = SCALAR_VERSION if model.lattice else MOLECULES_VERSION
    if model.spin_orbit or model.ions.are_ultrasoft:
        version = CHECKPOINT_VERSION
    return {
        "format_version": version,
        "job": {**job, "settings": settings},
        "ranks": hamiltonian.comm.size,
        "resolution": asdict(discretisation.resolution),
        "generated": discretisation.generated,
        "anchors": discretisation.anchors.tolist(),
        "positions": discretisation.positions.tolist(),
        "occupations": [each.per_band.tolist() for each in list_at_gamma(state.orbitals)],
        "smearing": state.filling.smearing and asdict(state.filling.smearing),
        "is_minimised": state.is_minimised,
        "residual": state.history[-1].residual,
        "pseudos": {symbol: pseudo and pack_pseudo(pseudo) for symbol, pseudo in pseudos.items()},
    }

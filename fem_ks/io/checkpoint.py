"""``checkpoint.npz``: all that a Kohn-Sham run needs to go on, on any number of ranks. Collective.

It is a NumPy archive, with checksums. ``header`` is JSON; ``points`` and ``cells`` are the mesh;
``pseudo/SYMBOL/…`` are the pseudopotentials. Each rank that wrote gives ``keys/RANK`` and
``rows/RANK``: its own rows of every channel's orbitals, side by side, then the Hartree potential.
A row's key is ``cell · nodes + node`` for the first cell that has it, whatever the partition.
``shared`` holds the enrichment's rows.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root, shared_errors
from fem_ks.io.results import atomic_path
from fem_ks.kohn_sham.discretisation import Discretisation, discretise_arrays
from fem_ks.kohn_sham.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.loop import State
from fem_ks.kohn_sham.model import Model
from fem_ks.kohn_sham.resolution import Resolution
from fem_ks.kohn_sham.start import Start, start_from_orbitals
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential, ValenceShell

CHECKPOINT_NAME = "checkpoint.npz"
CHECKPOINT_VERSION = 1


def write_checkpoint(
    folder: Path, hamiltonian: Hamiltonian, state: State, job: Mapping[str, Any]
) -> None:
    """Replace the checkpoint, whole or not at all. ``job`` is JSON that the caller gets back."""
    discretisation, comm = hamiltonian.discretisation, hamiltonian.comm
    space = discretisation.space
    hartree = np.zeros((hamiltonian.basis.size, 1))
    hartree[: space.size, 0] = hamiltonian.engine.coulomb.solution
    block = np.hstack([*(each.vectors for each in state.orbitals), hartree])
    piece = (_find_keys(discretisation)[: space.halo.owned], block[: space.halo.owned])
    mesh = discretisation.gather_mesh()
    # Rank 0 takes the pieces one at a time, so that it never holds a whole orbital.
    pieces = (comm.recv(source=rank) if rank else piece for rank in range(comm.size))
    with shared_errors(comm):
        if mesh is None:
            comm.ssend(piece, dest=0)
            return
        try:
            with atomic_path(folder / CHECKPOINT_NAME) as path, zipfile.ZipFile(path, "w") as file:
                arrays = {"points": mesh[0], "cells": mesh[1], "shared": block[space.size :]}
                _add_arrays(file, arrays | _describe_run(hamiltonian, state, job))
                for rank, (keys, rows) in enumerate(pieces):
                    _add_arrays(file, {f"keys/{rank}": keys, f"rows/{rank}": rows})
        finally:
            for _ in pieces:  # after a failure, the other ranks still wait to send
                pass


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A checkpoint that has been opened."""

    comm: MPI.Comm
    path: Path
    header: dict[str, Any]
    pseudos: dict[str, Pseudopotential | None]

    @property
    def job(self) -> dict[str, Any]:
        return self.header["job"]

    @property
    def positions(self) -> Array:
        return np.reshape(self.header["positions"], (-1, 3))

    @property
    def occupations(self) -> list[Array]:
        return [np.array(f) for f in self.header["occupations"]]

    @property
    def dim(self) -> int:
        """Of the mesh. Collective."""
        with _open(self.comm, self.path) as file:
            return file["points"].shape[1]

    def restore_spin(self, model: Model) -> Model:
        """Give the model with the spin that a search had come to."""
        if self.job["settings"]["spin"] != "auto":
            return model
        held = [f.sum() for f in self.occupations]
        return model.with_spin(round(held[0] - held[-1]), is_broken=len(held) > 1)

    def restore_discretisation(self, model: Model) -> tuple[Model, Discretisation]:
        """Give the model at the checkpoint's geometry, and its discretisation."""
        anchors, positions = np.reshape(self.header["anchors"], (-1, 3)), self.positions
        model = self.restore_spin(model).moved_to(anchors)
        with _open(self.comm, self.path) as file:
            points, cells = file["points"], file["cells"]
        stored = self.header["resolution"]
        resolution = Resolution(**stored | {"scales": tuple(stored["scales"])})
        generated = self.header["generated"]
        discretisation = discretise_arrays(self.comm, model, resolution, points, cells, generated)
        if np.array_equal(positions, anchors):
            return model, discretisation
        moved = discretisation.moved_to(positions)
        assert moved is not None  # it had been moved there before
        return model.moved_to(positions), moved

    def read_orbitals(self, discretisation: Discretisation) -> tuple[list[Array], Array]:
        """Give each channel's consistent block, and the Hartree potential."""
        wanted, size = _find_keys(discretisation), discretisation.space.size
        counts = [len(f) for f in self.occupations]
        block = np.zeros((discretisation.enrichment.offsets[-1], sum(counts) + 1))
        with _open(self.comm, self.path) as file:
            block[size:] = file["shared"]
            for rank in range(self.header["ranks"]):
                _, mine, stored = np.intersect1d(wanted, file[f"keys/{rank}"], return_indices=True)
                if len(mine):
                    block[mine] = file[f"rows/{rank}"][stored]
        *blocks, hartree = (part.copy() for part in np.hsplit(block, np.cumsum(counts)))
        return blocks, hartree[:size, 0]

    def start(self, hamiltonian: Hamiltonian) -> Start:
        """Give the start of a self-consistent loop."""
        blocks, _ = self.read_orbitals(hamiltonian.discretisation)
        residual, is_minimised = self.header["residual"], self.header.get("is_minimised", False)
        return start_from_orbitals(hamiltonian, blocks, self.occupations, residual, is_minimised)


def open_checkpoint(comm: MPI.Comm, folder: Path) -> Checkpoint:
    """Read a checkpoint's header and pseudopotentials."""
    path = folder / CHECKPOINT_NAME
    if not on_root(comm, path.is_file):
        raise InputError(f"there is no checkpoint {path}; give the output folder of an earlier run")
    with _open(comm, path) as file:
        header = json.loads(file["header"].tobytes())
        if header["format_version"] > CHECKPOINT_VERSION:
            raise InputError(
                f"{path} has format version {header['format_version']}, and this fem-ks reads up "
                f"to {CHECKPOINT_VERSION}; upgrade fem-ks"
            )
        pseudos = {
            symbol: entry and _unpack_pseudo(entry, file, f"pseudo/{symbol}/")
            for symbol, entry in header["pseudos"].items()
        }
    return Checkpoint(comm, path, header, pseudos)


def list_pseudo_arrays(pseudo: Pseudopotential) -> dict[str, Array]:
    """Give the tables that make up a pseudopotential, by name."""
    arrays = {"r": pseudo.r, "local": pseudo.local}
    if pseudo.core_density is not None:
        arrays["core_density"] = pseudo.core_density
    for channel in pseudo.channels:
        arrays[f"projectors{channel.l}"] = channel.projectors
        arrays[f"coupling{channel.l}"] = channel.coupling
    return arrays


@contextmanager
def _open(comm: MPI.Comm, path: Path) -> Iterator[Any]:
    with shared_errors(comm):
        try:
            with path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
                yield file
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"{path} is damaged, or is not a checkpoint of fem-ks ({error}); start the run anew"
            ) from error


def _add_arrays(file: zipfile.ZipFile, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        with file.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)


def _describe_run(
    hamiltonian: Hamiltonian, state: State, job: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    discretisation = hamiltonian.discretisation
    pseudos = {species.symbol: species.pseudo for species in hamiltonian.model.ions.species}
    header = {
        "format_version": CHECKPOINT_VERSION,
        "job": job,
        "ranks": hamiltonian.comm.size,
        "resolution": asdict(discretisation.resolution),
        "generated": discretisation.generated,
        "anchors": discretisation.anchors.tolist(),
        "positions": discretisation.positions.tolist(),
        "occupations": [f.tolist() for f in state.filling.occupations],
        "smearing": state.filling.smearing and asdict(state.filling.smearing),
        "is_minimised": state.is_minimised,
        "residual": state.history[-1].residual,
        "pseudos": {symbol: pseudo and _pack_pseudo(pseudo) for symbol, pseudo in pseudos.items()},
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)}
    return arrays | {
        f"pseudo/{symbol}/{name}": array
        for symbol, pseudo in pseudos.items()
        if pseudo
        for name, array in list_pseudo_arrays(pseudo).items()
    }


def _pack_pseudo(pseudo: Pseudopotential) -> dict[str, Any]:
    return {
        "symbol": pseudo.symbol,
        "z_valence": float(pseudo.z_valence),
        "source": pseudo.source,
        "ls": [int(channel.l) for channel in pseudo.channels],
        "shells": [[int(s.n), int(s.l), float(s.occupation)] for s in pseudo.shells],
    }


def _unpack_pseudo(entry: dict[str, Any], file: Any, prefix: str) -> Pseudopotential:
    channels = [
        ProjectorChannel(l, file[f"{prefix}projectors{l}"], file[f"{prefix}coupling{l}"])
        for l in entry["ls"]
    ]
    return Pseudopotential(
        symbol=entry["symbol"],
        z_valence=entry["z_valence"],
        r=file[prefix + "r"],
        local=file[prefix + "local"],
        channels=tuple(channels),
        core_density=file.get(prefix + "core_density"),
        shells=tuple(ValenceShell(*shell) for shell in entry["shells"]),
        source=entry["source"],
    )


def _find_keys(discretisation: Discretisation) -> Indices:
    space = discretisation.space
    cells = discretisation.mesh.topology.original_cell_index[discretisation.quadrature.order]
    keys = np.full(space.size, np.iinfo(np.int64).max)
    np.minimum.at(keys, space.dofs, cells[:, None] * space.nodes + np.arange(space.nodes))
    return space.halo.accumulate(keys, np.minimum)

"""``checkpoint.npz``: all that a Kohn-Sham run needs to go on, on any number of ranks. Collective.

It is a NumPy archive, with checksums. ``header`` is JSON; ``points`` and ``cells`` are the mesh;
``pseudo/SYMBOL/…`` are the pseudopotentials. Each rank that wrote gives ``keys/RANK`` and
``rows/RANK``: its own rows of every channel's orbitals, side by side, then the Hartree potential.
A row's key is ``cell · nodes + node`` for the first cell that has it, whatever the partition.
``shared`` holds the enrichment's rows.

A periodic run stores only the orbitals at Γ. For the rest of the zone, ``bonding/RANK`` has the
density less the neutral atoms' in the cells ``hosts/RANK``; see `PeriodicHamiltonian`.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.kpoints import Sampling
from fem_ks.core.lattice import OPEN, Lattice
from fem_ks.core.parallel import on_root, shared_errors
from fem_ks.io.periodic_header import PeriodicHeader, describe_periodic
from fem_ks.io.results import atomic_path
from fem_ks.kohn_sham.discretisation import Discretisation, discretise_arrays
from fem_ks.kohn_sham.fields import list_at_gamma
from fem_ks.kohn_sham.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.loop import State
from fem_ks.kohn_sham.model import Model, create_model
from fem_ks.kohn_sham.periodic import PeriodicHamiltonian
from fem_ks.kohn_sham.resolution import Resolution
from fem_ks.kohn_sham.settings import Settings, create_settings
from fem_ks.kohn_sham.start import Start, start_from_density, start_from_orbitals
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential, ValenceShell

CHECKPOINT_NAME = "checkpoint.npz"
CHECKPOINT_VERSION = 2
_MOLECULES_VERSION = 1  # which releases that know no lattice still read
_PERIODIC_SETTINGS = ("kpoints", "no_symmetry", "stress")  # and those would refuse these
# For one atom: about what the density's interpolation costs, and what other k-points do to it.
_RESTORED_RESIDUAL, _RESAMPLED_RESIDUAL = 1e-4, 3e-3


def write_checkpoint(
    folder: Path, hamiltonian: Hamiltonian, state: State, job: Mapping[str, Any]
) -> None:
    """Replace the checkpoint, whole or not at all. ``job`` is JSON that the caller gets back."""
    header = _describe_run(hamiltonian, state, job)
    piece = {}
    if isinstance(hamiltonian, PeriodicHamiltonian):
        header["periodic"] = describe_periodic(hamiltonian, state)
        piece["hosts"] = _number_cells(hamiltonian.discretisation)
        piece["bonding"] = hamiltonian.sample_bonding(state.orbitals).astype(np.float32)
    with shared_errors(hamiltonian.pools.world):
        if hamiltonian.pools.owns(0):
            _write_archive(folder / CHECKPOINT_NAME, hamiltonian, state, header, piece)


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
    def settings(self) -> Settings:
        return create_settings(**self.job["settings"])

    @property
    def periodic(self) -> PeriodicHeader | None:
        return PeriodicHeader(self.header["periodic"]) if "periodic" in self.header else None

    @property
    def lattice(self) -> Lattice:
        return self.periodic.lattice if self.periodic else OPEN

    @property
    def occupations(self) -> list[Array]:
        """Of the stored orbitals."""
        return [np.array(f) for f in self.header["occupations"]]

    @property
    def dim(self) -> int:
        """Of the mesh. Collective."""
        with _open(self.comm, self.path) as file:
            return file["points"].shape[1]

    def create_model(self) -> Model:
        """Give the model with no input but the checkpoint. It lacks any terms of the user's."""
        atoms = (self.job["system"]["atoms"].split(), self.positions, self.pseudos)
        model = create_model(self.comm, *atoms, self.settings, dim=self.dim, lattice=self.lattice)
        return self.restore_model(self.periodic.restore(model) if self.periodic else model)

    def restore_model(self, model: Model, settings: Settings | None = None) -> Model:
        """Give a model the checkpoint's geometry, and the spin that a search had come to.

        Args:
            settings: Those of a restart, which decide whether the k-points stay.
        """
        if self.periodic and settings:
            grid = self.periodic.choose_grid(model.sampling, settings, self.settings)
            model = model.with_sampling(grid)
        if self.job["settings"]["spin"] == "auto":
            held = [f.sum() for f in self.occupations]
            model = model.with_spin(round(held[0] - held[-1]), is_broken=len(held) > 1)
        return model.moved_to(self.positions, self.lattice)

    def restore_discretisation(self, model: Model, sampling: Sampling) -> Discretisation:
        """Give that of a restored model, in the pools that suit some k-points."""
        anchors, positions = np.reshape(self.header["anchors"], (-1, 3)), self.positions
        first = self.periodic.first_lattice if self.periodic else OPEN
        ions = replace(model.ions, positions=anchors, lattice=first)
        model = replace(model, ions=ions, sampling=sampling)
        with _open(self.comm, self.path) as file:
            points, cells = file["points"], file["cells"]
        stored = self.header["resolution"]
        resolution = Resolution(**stored | {"scales": tuple(stored["scales"])})
        generated = self.header["generated"]
        discretisation = discretise_arrays(self.comm, model, resolution, points, cells, generated)
        if np.array_equal(positions, anchors) and np.array_equal(self.lattice.cell, first.cell):
            return discretisation
        moved = discretisation.moved_to(positions, self.lattice)
        assert moved is not None  # it had been moved there before
        return moved

    def read_orbitals(self, discretisation: Discretisation) -> tuple[list[Array], Array]:
        """Give each spin's consistent block, at Γ, and the Hartree potential."""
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

    def read_bonding(self, discretisation: Discretisation) -> Array:
        """Give a periodic run's bonding, in this rank's cells."""
        wanted, parts, places = _number_cells(discretisation), [], []
        with _open(self.comm, self.path) as file:
            for rank in range(self.header["ranks"]):
                _, mine, stored = np.intersect1d(wanted, file[f"hosts/{rank}"], return_indices=True)
                parts.append(file[f"bonding/{rank}"][:, :, stored])
                places.append(mine)
        return np.concatenate(parts, axis=2, dtype=float)[:, :, np.argsort(np.concatenate(places))]

    def start(self, hamiltonian: Hamiltonian) -> Start:
        """Give the start of a self-consistent loop."""
        blocks, _ = self.read_orbitals(hamiltonian.discretisation)
        residual, is_minimised = self.header["residual"], self.header.get("is_minimised", False)
        if not (periodic := self.periodic):
            return start_from_orbitals(
                hamiltonian, blocks, self.occupations, residual, is_minimised
            )
        assert isinstance(hamiltonian, PeriodicHamiltonian)
        model = hamiltonian.model
        density = hamiltonian.restore_density(self.read_bonding(hamiltonian.discretisation))
        is_same_grid = model.sampling.counts == periodic.grid.counts
        least = (_RESTORED_RESIDUAL if is_same_grid else _RESAMPLED_RESIDUAL) * len(
            model.ions
        ) ** 0.5
        start = start_from_density(hamiltonian, density, max(residual, least), periodic.variables)
        pairs = zip(model.channels, start.blocks, strict=True)
        return replace(start, blocks=[empty if c.point else blocks[c.spin] for c, empty in pairs])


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
    block = np.hstack([*(each.vectors for each in list_at_gamma(state.orbitals)), hartree])
    piece = {"keys": _find_keys(discretisation)[:owned], "rows": block[:owned], **piece}
    mesh = discretisation.gather_mesh()
    # Rank 0 takes the pieces one at a time, so that it never holds a whole orbital.
    pieces = (comm.recv(source=rank) if rank else piece for rank in range(comm.size))
    if mesh is None:
        comm.ssend(piece, dest=0)
        return
    arrays = {"points": mesh[0], "cells": mesh[1], "shared": block[space.size :]}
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
    left_out = () if model.lattice else _PERIODIC_SETTINGS
    settings = {name: value for name, value in job["settings"].items() if name not in left_out}
    return {
        "format_version": CHECKPOINT_VERSION if model.lattice else _MOLECULES_VERSION,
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
        "pseudos": {symbol: pseudo and _pack_pseudo(pseudo) for symbol, pseudo in pseudos.items()},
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


def _number_cells(discretisation: Discretisation) -> Indices:
    return discretisation.mesh.topology.original_cell_index[discretisation.quadrature.order]


def _find_keys(discretisation: Discretisation) -> Indices:
    space, cells = discretisation.space, _number_cells(discretisation)
    keys = np.full(space.size, np.iinfo(np.int64).max)
    np.minimum.at(keys, space.dofs, cells[:, None] * space.nodes + np.arange(space.nodes))
    return space.halo.accumulate(keys, np.minimum)

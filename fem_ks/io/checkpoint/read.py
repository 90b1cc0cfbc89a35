"""Open a checkpoint, and restore a run from it on any number of ranks. Collective."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices, join_ranges
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root, shared_errors
from fem_ks.crystal.kpoints import Sampling
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.io.checkpoint.archive import open_archive
from fem_ks.io.checkpoint.layout import (
    CHECKPOINT_NAME,
    CHECKPOINT_VERSION,
    PARTS_NAME,
    find_keys,
    locate_part,
    number_cells,
    unpack_pseudo,
    unpack_rules,
)
from fem_ks.io.checkpoint.old_potential import restore_potential
from fem_ks.io.checkpoint.periodic import PeriodicHeader
from fem_ks.kohn_sham.discrete.discretisation import ChosenRules, Discretisation, discretise_arrays
from fem_ks.kohn_sham.discrete.resolution import Resolution
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.periodic import PeriodicSystem
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.model import Model, create_model
from fem_ks.kohn_sham.states.start import Start, start_from_density, start_from_orbitals
from fem_ks.linalg.blocks.spinors import join_pairs
from fem_ks.mesh.device.labelled import LabelledMesh
from fem_ks.mesh.distribute import NO_MESH
from fem_ks.options.settings import Settings, create_settings
from fem_ks.pseudo.data import Pseudopotential

# For one atom: about what the density's interpolation costs, and what other k-points do to it.
_RESTORED_RESIDUAL, _RESAMPLED_RESIDUAL = 1e-4, 3e-3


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
    def has_old_defaults(self) -> bool:
        """Whether it was made when the defaults were GTH and the least spin."""
        return self.header["format_version"] < 5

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
        return self.comm.bcast(self._read_mesh()[0].shape[1])

    def require_result(self, record: Mapping[str, Any]) -> None:
        """Raise InputError unless it was written for a result. Old results cannot tell."""
        if record.get("checkpoint_id") not in (None, self.job.get("id")):
            raise InputError(
                f"{self.path} is not of the same moment as the result beside it, as after a kill "
                "between the two; finish the run with --restart"
            )

    def create_model(self) -> Model:
        """Give the model with no input but the checkpoint. It lacks any terms of the user's."""
        atoms = (self.job["system"]["atoms"].split(), self.positions, self.pseudos)
        with_zora, settings = self.job["system"].get("with_zora", ()), self.settings
        if self.job["system"].get("own_mesh"):  # whose tags are gone
            settings = replace(settings, conductor=())
        model = create_model(
            self.comm,
            *atoms,
            settings,
            dim=self.dim,
            lattice=self.lattice,
            with_zora=with_zora,
        )
        return self.restore_model(self.periodic.restore(model) if self.periodic else model)

    def restore_model(self, model: Model, settings: Settings | None = None) -> Model:
        """Give a model the checkpoint's geometry, and the spin that a search had come to.

        Args:
            settings: Those of a restart, which decide whether the k-points stay.
        """
        if self.periodic and settings:
            grid = self.periodic.choose_grid(model.sampling, settings, self.settings)
            model = model.with_sampling(grid)
            if model.hubbard and not self.periodic.has_symmetry:  # its orbitals may be ordered
                model = replace(model, kinds=None)
        model = model.with_room(self.header.get("room", {}))
        if model.surroundings.has_gates:
            pairs = zip(self.header["gates"], (-np.inf, np.inf), strict=True)
            model = model.with_surroundings(gates=tuple(y if x is None else x for x, y in pairs))
        if model.surroundings.fermi_level is not None:
            model = model.with_charge(self.header["charge"])
        is_open = self.job["settings"]["spin"] in (None, "auto", "free")
        if self.periodic and settings and is_open and self.periodic.moments is not None:
            model = model.with_moments(self.periodic.moments)
        elif is_open and not (self.periodic or model.free_moment):
            held = [f.sum() for f in self.occupations]
            model = model.with_spin(round(held[0] - held[-1]), is_broken=len(held) > 1)
        return model.moved_to(self.positions, self.lattice)

    def restore_discretisation(
        self, model: Model, sampling: Sampling, settings: Settings | None = None
    ) -> Discretisation:
        """Give that of a restored model, in the pools that suit some k-points and settings."""
        anchors, positions = np.reshape(self.header["anchors"], (-1, 3)), self.positions
        first = self.periodic.first_lattice if self.periodic else OPEN
        ions = replace(model.ions, positions=anchors, lattice=first)
        model = replace(model, ions=ions, sampling=sampling)
        points, cells = self._read_mesh()
        stored = self.header["resolution"]
        resolution = Resolution(**stored | {"scales": tuple(stored["scales"])})
        generated = self.header["generated"]
        more = generated, settings, self._read_rules(), self._read_device()
        discretisation = discretise_arrays(self.comm, model, resolution, points, cells, *more)
        if np.array_equal(positions, anchors) and np.array_equal(self.lattice.cell, first.cell):
            return discretisation
        moved = discretisation.moved_to(positions, self.lattice)
        assert moved is not None  # it had been moved there before
        return moved

    def read_orbitals(self, discretisation: Discretisation) -> tuple[list[Array], Array]:
        """Give each spin's consistent block, at Γ, and `Stripped.nodal`."""
        wanted, space = find_keys(discretisation), discretisation.space
        has_spinors = self.settings.spin_orbit
        counts = [len(f) * (2 if has_spinors else 1) for f in self.occupations]
        widths = (*counts, self.header.get("potentials", 1))
        parts: list[Array] = [np.zeros((len(wanted), count)) for count in widths]
        order = np.argsort(wanted)
        with shared_errors(self.comm):
            for keys, rows in self._read_pieces(wanted // space.nodes, "keys", "rows"):
                mine, stored = _match(wanted, order, keys)
                for part, values in zip(parts, np.hsplit(rows, np.cumsum(counts)), strict=True):
                    part[mine] = values[stored]
        *blocks, hartree = parts
        return [*map(join_pairs, blocks)] if has_spinors else blocks, hartree[: space.size]

    def restore_density(self, system: System) -> Array:
        """Give a periodic run's density, at the points of a restored discretisation."""
        assert isinstance(system, PeriodicSystem)
        return system.restore_density(self.read_bonding(system.discretisation))

    def restore_potential(self, hamiltonian: Hamiltonian) -> Hamiltonian:
        """Give a Hamiltonian the potential of a converged periodic run."""
        assert self.periodic
        system, slopes = hamiltonian.system, self.periodic.slopes
        if slopes is None:  # before format 5
            _, slopes = system.evaluate_dependent(self.periodic.variables)
            _, hartree = self.read_orbitals(system.discretisation)
            potential = restore_potential(hamiltonian, self.restore_density(system), hartree[:, 0])
        else:
            potential = self._read_potential(system)
        return hamiltonian.with_potential(potential, slopes, self.periodic.screening)

    def read_bonding(self, discretisation: Discretisation) -> Array:
        """Give a periodic run's bonding, in this rank's cells."""
        wanted, parts, places = number_cells(discretisation), [], []
        order = np.argsort(wanted)
        sought = wanted if len(wanted) else np.zeros(1, int)  # any piece tells the shape
        with shared_errors(self.comm):
            for hosts, values in self._read_pieces(sought, "hosts", "bonding"):
                mine, stored = _match(wanted, order, hosts)
                parts.append(values[:, :, stored])
                places.append(mine)
        return np.concatenate(parts, axis=2, dtype=float)[:, :, np.argsort(np.concatenate(places))]

    def start(self, system: System) -> Start:
        """Give the start of a self-consistent loop."""
        blocks, _ = self.read_orbitals(system.discretisation)
        residual, is_minimised = self.header["residual"], self.header.get("is_minimised", False)
        if not (periodic := self.periodic):
            return start_from_orbitals(system, blocks, self.occupations, residual, is_minimised)
        model, density = system.model, self.restore_density(system)
        is_same_grid = model.sampling.counts == periodic.grid.counts
        least = _RESTORED_RESIDUAL if is_same_grid else _RESAMPLED_RESIDUAL
        residual = max(residual, least * len(model.ions) ** 0.5)
        start = start_from_density(system, density, residual, periodic.variables)
        pairs = zip(model.channels, start.blocks, strict=True)
        return replace(start, blocks=[empty if c.point else blocks[c.spin] for c, empty in pairs])

    def _read_potential(self, system: System) -> Array:
        rules, wanted = self._read_rules(), number_cells(system.discretisation)
        assert rules
        sizes, order = np.array([len(rule.weights) for rule in rules.by_cell]), np.argsort(wanted)
        potential = np.empty(system.shape)
        with shared_errors(self.comm):
            for hosts, values in self._read_pieces(wanted, "hosts", "potential"):
                mine, stored = _match(wanted, order, hosts)
                start = np.r_[0, np.cumsum(sizes[hosts])]
                points = join_ranges(start[stored], start[stored + 1])
                potential[:, :, system.quadrature.list_points(mine)] = values[:, :, points]
        return potential

    def _read_rules(self) -> ChosenRules | None:
        with shared_errors(self.comm), open_archive(self.path) as file:
            if "rules" not in file:
                return None
            return ChosenRules(unpack_rules(file["rules"]), self.header["quadrature_error"])

    def _read_device(self) -> LabelledMesh | None:
        with shared_errors(self.comm), open_archive(self.path) as file:
            if "device/cells" not in file:
                return None
            return LabelledMesh(*(file[f"device/{each.name}"][()] for each in fields(LabelledMesh)))

    def _read_mesh(self) -> tuple[Array, Indices]:
        """On rank 0 only."""
        with shared_errors(self.comm), open_archive(self.path) as file:
            return (file["points"], file["cells"]) if self.comm.rank == 0 else NO_MESH

    def _read_pieces(self, cells: Indices, labels: str, values: str) -> Iterator[tuple[Any, Any]]:
        """Yield two arrays of each piece that may have something of some cells. Not collective."""
        files = {self.path: np.arange(self.header["ranks"])}
        with open_archive(self.path) as file:
            if generation := self.header.get("generation"):
                pieces, held = file["contents"].T
                pieces = np.unique(pieces[np.isin(held, cells)])
                writers = file["writers"][pieces]
                files = {
                    locate_part(self.path.parent, generation, rank): pieces[writers == rank]
                    for rank in np.unique(writers)
                }
            elif values == "rows":
                shared = file["shared"]
                yield -1 - np.arange(len(shared)), shared
        for path, pieces in files.items():
            with open_archive(path) as file:
                for piece in pieces:
                    yield file[f"{labels}/{piece}"], file[f"{values}/{piece}"]


def open_checkpoint(comm: MPI.Comm, folder: Path) -> Checkpoint:
    """Read a checkpoint's header and pseudopotentials."""
    path = folder / CHECKPOINT_NAME
    if not on_root(comm, path.is_file):
        raise InputError(f"there is no checkpoint {path}; give the output folder of an earlier run")
    with shared_errors(comm), open_archive(path) as file:
        header = json.loads(file["header"].tobytes())
        if header["format_version"] > CHECKPOINT_VERSION:
            raise InputError(
                f"{path} has format version {header['format_version']}, and this fem-ks reads up "
                f"to {CHECKPOINT_VERSION}; upgrade fem-ks"
            )
        pseudos = {
            symbol: entry and unpack_pseudo(entry, file, f"pseudo/{symbol}/")
            for symbol, entry in header["pseudos"].items()
        }
        if comm.rank == 0 and "generation" in header:
            _require_parts(folder, header["generation"], file["writers"])
    return Checkpoint(comm, path, header, pseudos)


def _require_parts(folder: Path, generation: str, writers: Indices) -> None:
    for rank in np.unique(writers):
        if not (part := locate_part(folder, generation, int(rank))).is_file():
            raise InputError(
                f"the checkpoint's part {part} is missing; a copy of {CHECKPOINT_NAME} needs the "
                f"folder {PARTS_NAME} of the same moment beside it"
            )


def _match(wanted: Indices, order: Indices, stored: Indices) -> tuple[Indices, Indices]:
    """Give the places of the labels that two arrays share, in each. ``order`` sorts the first."""
    first, stop = (np.searchsorted(wanted, stored, side, order) for side in ("left", "right"))
    found = np.flatnonzero(stop > first)
    return order[first[found]], found

"""The bands and the density of states of a finished run, whole and by shell."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.crystal.band_gap import find_noise
from fem_ks.crystal.band_path import BandPath, create_band_path
from fem_ks.crystal.kpoints import GAMMA, Sampling, count_points, sample_zone
from fem_ks.io.checkpoint.read import Checkpoint, open_checkpoint
from fem_ks.io.results import create_record, prepare_output, read_result, write_result
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.setup import create_hamiltonian
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.problem.refusals import refuse_open_kpoints
from fem_ks.options.checks import MOST_KPOINTS, check_flag, check_whole
from fem_ks.options.declaration import spell
from fem_ks.options.settings import Settings, create_settings
from fem_ks.properties.band_edges import search_band_gap
from fem_ks.properties.band_report import find_vacuum_level, report_bands, report_levels
from fem_ks.properties.bands import solve_levels
from fem_ks.properties.effective_masses import find_masses
from fem_ks.properties.projections import Projector
from fem_ks.runtime.abort import guard_solver
from fem_ks.runtime.timing import Stopwatch

logger = logging.getLogger(__name__)

BANDS_NAME = "bands.json"
# Of the grid's supercell, for each digit of accuracy; by the periodic axes, as fewer cost less.
_BOHR_PER_DIGIT = {1: 100.0, 2: 35.0, 3: 25.0}
_TOLERANCE = 1e-5  # Ha, or a tenth of the accuracy; the mesh's error in a level is larger
_FEWEST_EMPTY, _FULL_PER_EMPTY = 6, 4  # bands, by default
_UNKNOWNS_PER_BAND = 8  # with fewer, the eigensolver's subspace nearly fills the mesh's

type _Found = tuple[dict[str, Any], list[str]]  # a result's values, and warnings


@dataclass(frozen=True, eq=False)
class Bands:
    """The attributes are keys of ``bands.json``, in Hartree atomic units; see docs/bands.md.

    Attributes:
        kpoints, labels, distances: Along the path. Only its corners have labels; G is Γ.
        eigenvalues: Indexed [spin][k][band].
        gap: 0 for a metal; None for a molecule with no empty level.
        gap_is_direct: None without a gap.
        dos: ``energies``, ``states`` for one Ha and cell, and those as ``states_by_spin``.
        projections: None unless they were asked for.
        record: The whole of ``bands.json``.
    """

    kpoints: Array
    labels: list[str]
    distances: Array
    eigenvalues: Array
    fermi_level: float
    gap: float | None
    gap_is_direct: bool | None
    dos: dict[str, Array]
    projections: dict[str, Any] | None
    warnings: list[str]
    record: dict[str, Any] = field(repr=False)


@guard_solver()
def compute_bands(
    folder: str | Path,
    *,
    path: str | None = None,
    points: int | None = None,
    kpoints: Sequence[int] | None = None,
    empty_states: int | None = None,
    projected: bool = False,
    output: str | Path | None = None,
    comm: MPI.Comm | None = None,
) -> Bands:
    """Find the bands of a crystal, slab or wire in its self-consistent potential. Collective.

    Args:
        folder: The output folder of a converged run.
        path: Special points, such as ``GXWK,UX``; by default the lattice's standard path.
        points: About how many k-points the path has.
        kpoints: The grid for the density of states; by default one for the run's accuracy.
        empty_states: Bands above those that hold electrons.
        projected: Whether to add each shell's share. A molecule's levels need this.
        output: A folder for ``bands.json``, ``bands.png`` and ``dos.png``.
        comm: By default ``COMM_WORLD``.
    """
    comm, watch = comm or MPI.COMM_WORLD, Stopwatch()
    if points is not None:
        points = check_whole("points", points, 2, MOST_KPOINTS)
    if empty_states is not None:
        empty_states = check_whole("empty_states", empty_states, 1)
    counts = create_settings(kpoints=kpoints).kpoints
    options = {"path": path, "points": points, "kpoints": counts, "empty_states": empty_states}
    run, checkpoint = _open_run(comm, Path(folder), check_flag("projected", projected))
    if checkpoint.lattice:
        find = _plan_bands(run, checkpoint, projected, **options)
    elif given := [spell(name) for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} is for a cell; a molecule's levels are those of its run")
    else:
        find = partial(_weigh_levels, run, checkpoint)
    if output is not None:
        on_root(comm, lambda: prepare_output(output))
    values, warnings = find(watch)
    values |= {key: run.get(key) for key in ("symbols", "cell", "pbc")}
    values["timings"] = comm.bcast(watch.report())
    for warning in warnings:
        logger.warning("%s", warning)
    inputs = {"folder": folder, **options, "projected": projected, "ranks": comm.size}
    record = create_record(values, inputs, warnings)
    if output is not None:
        on_root(comm, lambda: _write_bands(Path(output), record))
    values |= {"warnings": warnings, "record": record}
    return Bands(**{each.name: values.get(each.name) for each in fields(Bands)})  # type: ignore


def _plan_bands(
    run: Mapping[str, Any], checkpoint: Checkpoint, projected: bool, **options: Any
) -> Callable[[Stopwatch], _Found]:
    """Check a cell's options, and give the work that is to follow."""
    count = _count_bands(run, options["empty_states"])
    refuse_open_kpoints(checkpoint.lattice, options["kpoints"])
    line = create_band_path(checkpoint.lattice, options["path"], options["points"])
    return partial(_find_bands, run, checkpoint, line, options["kpoints"], count, projected)


def _find_bands(
    run: Mapping[str, Any],
    checkpoint: Checkpoint,
    line: BandPath,
    counts: Sequence[int] | None,
    count: int,
    projected: bool,
    watch: Stopwatch,
) -> _Found:
    with watch("setup"):
        model, settings = checkpoint.create_model(), checkpoint.settings
        grid = _choose_grid(model, settings, counts)
        everywhere = np.vstack([grid.kpoints, model.lattice.from_given(line.kpoints)])
        hamiltonian = checkpoint.restore_potential(_set_up(checkpoint, model, len(everywhere)))
        projector = Projector(hamiltonian) if projected else None
    logger.info(
        "%d bands at %d points of %s, and on a %s", count, len(line.labels), line.name, grid
    )
    tolerance, vacuum = min(_TOLERANCE, settings.accuracy / 10), find_vacuum_level(run)
    with watch("eigensolver"):
        levels, errors, weights = solve_levels(
            hamiltonian, everywhere, count, tolerance, vacuum, projector
        )
        is_special = np.array([""] * len(grid.kpoints) + line.labels) != ""
        gap, searched = search_band_gap(
            hamiltonian, grid, everywhere, levels, is_special, settings.accuracy
        )
    with watch("dos"):
        values, warnings = on_root(
            checkpoint.comm,
            lambda: report_bands(model, run, grid, line, levels, weights, gap, searched),
        )
    if gap and gap.width:
        logger.info("Finding the effective masses")
        noise = find_noise(settings.accuracy)
        for name, edge, sign in (("valence", gap.valence, -1), ("conduction", gap.conduction, 1)):
            with watch("masses"):
                where = hamiltonian, edge, searched[edge.point], count, noise, sign
                masses = find_masses(*where) if edge.energy < vacuum else None
            values[f"{name}_edge"]["effective_masses"] = masses
    if (worst := errors[levels < vacuum].max(initial=0)) > 10 * tolerance:
        warnings.append(f"some levels have not converged, and may be {worst:.0e} Ha too high")
    return values, warnings


def _weigh_levels(run: Mapping[str, Any], checkpoint: Checkpoint, watch: Stopwatch) -> _Found:
    with watch("setup"):
        model = checkpoint.create_model()
        hamiltonian = _set_up(checkpoint, model, 1)
        blocks, _ = checkpoint.read_orbitals(hamiltonian.system.discretisation)
    with watch("dos"):
        weights = [*map(Projector(hamiltonian).weigh, model.channels, blocks)]
        return checkpoint.comm.bcast(report_levels(model, run, weights)), []


def _open_run(comm: MPI.Comm, folder: Path, projected: bool) -> tuple[dict[str, Any], Checkpoint]:
    run = on_root(comm, lambda: read_result(folder))
    is_molecule = not any(run.get("pbc") or ())
    if is_molecule and not ("dipole" in run and run["symbols"]):
        raise InputError(
            f"the run in {folder} has no cell, so it has levels and no bands; give the output "
            "folder of a crystal, a slab or a wire"
        )
    if is_molecule and not projected:
        raise InputError(
            f"the run in {folder} is of a molecule, so it has levels and no bands; --projected "
            "gives the atoms' shares in those"
        )
    checkpoint = open_checkpoint(comm, folder)
    is_done = checkpoint.periodic.converged if checkpoint.periodic else run["converged"]
    if "stopped_by" in run or not is_done:
        raise InputError(
            f"the run in {folder} has not converged, and bands need a self-consistent density; "
            "finish it with --restart"
        )
    checkpoint.require_result(run)
    return run, checkpoint


def _count_bands(run: Mapping[str, Any], empty_states: int | None) -> int:
    held = int(np.any(np.array(run["occupations"]) > 0.01, axis=(0, 1)).sum())
    most = run["n_dofs"] // _UNKNOWNS_PER_BAND - held
    if empty_states and empty_states > max(most, _FEWEST_EMPTY):
        raise InputError(
            f"the run's mesh is too coarse for {empty_states} empty states; ask for up to "
            f"{max(most, _FEWEST_EMPTY)}, or run it with a tighter --accuracy"
        )
    each = 2 if run["input"].get("spin_orbit") else 1  # whole Kramers pairs
    count = held + (empty_states or max(each * _FEWEST_EMPTY, held // _FULL_PER_EMPTY))
    return count + -count % each


def _choose_grid(model: Model, settings: Settings, counts: Sequence[int] | None) -> Sampling:
    lattice, symmetry = model.lattice, model.sampling.symmetry  # the density has no more than that
    if counts:
        return sample_zone(lattice, tuple(counts), True, symmetry)
    length = -_BOHR_PER_DIGIT[lattice.rank] * math.log10(settings.accuracy)
    least = np.array(count_points(lattice, symmetry, length))
    # Band edges tend to lie on the zone's faces, and in a hexagonal sheet on its corners.
    factors = np.where(least > 1, np.where((lattice.rank == 2) & (least > 8), 6, 2), 1)
    return sample_zone(lattice, tuple((-(-least // factors) * factors).tolist()), False, symmetry)


def _set_up(checkpoint: Checkpoint, model: Model, kpoints: int) -> Hamiltonian:
    sampling = Sampling(kpoints=(GAMMA,) * kpoints)  # their number decides the pools
    discretisation = checkpoint.restore_discretisation(model, sampling)
    settings = replace(checkpoint.settings, engine="native")  # whose matrices are the same
    return create_hamiltonian(model, discretisation, settings)


def _write_bands(folder: Path, record: Mapping[str, Any]) -> None:
    from fem_ks.io.plots.bands import draw_bands  # Matplotlib is slow to load

    write_result(folder, record, BANDS_NAME)
    draw_bands(folder, record)

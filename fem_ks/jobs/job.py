"""One Kohn-Sham job from its input to its files: checks, checkpoints, restarts and the result."""

import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import dolfinx
from mpi4py import MPI

from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.electrostatics.own_regions import OwnRegions
from fem_ks.electrostatics.surroundings import add_parts
from fem_ks.io.checkpoint.read import Checkpoint, open_checkpoint
from fem_ks.io.checkpoint.write import write_checkpoint
from fem_ks.io.results import create_record, keep_earlier_result, prepare_output, write_result
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.ground_state import GroundState, create_ground_state, extract_fields
from fem_ks.jobs.heavy_atoms import warn_about_relativity, warn_about_spin_orbit
from fem_ks.jobs.identity import check_same_system, identify_system
from fem_ks.jobs.stated import note_functional, settle_charge_and_spin
from fem_ks.kohn_sham.discrete.discretisation import Discretisation, discretise
from fem_ks.kohn_sham.discrete.forecast import Forecast, forecast_size, is_for_here, refuse_hopeless
from fem_ks.kohn_sham.discrete.own_mesh import fit_into_mesh
from fem_ks.kohn_sham.discrete.resolution import choose_resolution, refuse_low_degree
from fem_ks.kohn_sham.operators.setup import choose_engine
from fem_ks.kohn_sham.problem.model import Model, UserTerm, create_model
from fem_ks.kohn_sham.problem.refusals import Request, refuse_unbuilt
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.solvation import compute_solvation
from fem_ks.kohn_sham.solver import KohnShamSolver, Solution
from fem_ks.kohn_sham.spin_search import SpinSearch, forget_spin_search
from fem_ks.options.checks import check_flag
from fem_ks.options.settings import Settings
from fem_ks.properties.fields import Product
from fem_ks.properties.observables import collect_observables, extract_matrices, search_gap
from fem_ks.properties.warnings import list_failures, list_warnings
from fem_ks.pseudo.choice.automatic import AUTO
from fem_ks.pseudo.choice.built_in import FITTING_GTH
from fem_ks.pseudo.choice.sources import PseudoChoice, is_keyword, resolve_pseudopotentials
from fem_ks.runtime.stopping import StopRequest
from fem_ks.runtime.timing import Stopwatch
from fem_ks.xc.dispersion_names import describe_namesake
from fem_ks.xc.functional import create_functional

logger = logging.getLogger(__name__)

_CHECKPOINT_SHARE = 0.05  # of the run time, at most, goes to writing checkpoints


class Job:
    """Its construction, which checks the input, and its methods are collective.

    Args:
        restart: Whether to go on from the checkpoint in ``output``; or another folder to read.
        relaxing: Whether the atoms or the cell will move, so that a restart may name their start.
        task: The kind of linear response that is to follow; see `refuse_unbuilt`.

    Attributes:
        progress: JSON that is saved with each checkpoint, and is back after a restart.
        warnings: About the input.
        stopped_by: Why the job was stopped, if it was.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        structure: Structure,
        settings: Settings,
        *,
        mesh: dolfinx.mesh.Mesh | None = None,
        regions: OwnRegions | None = None,
        terms: Sequence[UserTerm] = (),
        output: str | Path | None = None,
        restart: bool | Path = False,
        stop: StopRequest | None = None,
        relaxing: bool = False,
        task: str = "",
    ) -> None:
        self.comm, self._mesh, self.stop, self.is_restart = comm, mesh, stop, bool(restart)
        self.output = None if output is None else Path(output)
        self._watch, self._is_excited = Stopwatch(), task == "excite"
        if task and settings.smearing == "auto" and not structure.lattice:
            settings = replace(settings, smearing="none")  # fractions would have to respond too
        if not isinstance(restart, Path) and check_flag("restart", restart) and not self.output:
            raise InputError("a restart needs the earlier run's output folder (-o DIR)")
        source = restart if isinstance(restart, Path) else restart and self.output
        dim = 2 if mesh is not None and mesh.topology.dim == 2 and not structure.symbols else 3
        self._checkpoint = open_checkpoint(comm, source) if source else None
        if self._checkpoint and structure.stack and self._checkpoint.lattice.rank == 3:
            structure = structure.stack  # as that run took it
        settings = _settle_pseudo(settings, self._checkpoint)
        choice = on_root(comm, lambda: _choose_pseudopotentials(structure, settings, dim))
        earlier = self._checkpoint.job["system"] if self._checkpoint else None
        structure, settings = settle_charge_and_spin(structure, settings, earlier)
        self.structure, self.settings = structure, replace(settings, xc=choice.xc)
        self._with_zora = list(choice.with_zora)
        self.warnings = [*structure.warnings, *choice.warnings]
        self.warnings += note_functional(structure, settings.xc, choice.xc)
        self.warnings += warn_about_relativity(settings, choice)
        for warning in self.warnings:
            logger.warning("%s", warning)
        with self._watch("atoms"):
            atoms = (structure.symbols, structure.positions, choice.species)
            self.model = create_model(
                comm,
                *atoms,
                self.settings,
                structure.initial_moments,
                terms,
                dim,
                structure.lattice,
                choice.with_zora,
                has_own_mesh=mesh is not None,
                regions=regions,
            )
            surroundings = add_parts(comm, self.model.surroundings, self.settings, regions)
            self.model = replace(self.model, surroundings=surroundings)
        if task:
            self.refuse_unbuilt(task)
            self.model = replace(self.model, will_respond=True)
        if self.model.dispersion and (namesake := describe_namesake(self.model.functional.parts)):
            self.warnings.append(
                f"{namesake}, with the {settings.dispersion} parameters made for it"
            )
            logger.warning("%s", self.warnings[-1])
        self.settings = choose_engine(self.model, self.settings)
        self.progress: dict[str, Any] = {}
        if self._checkpoint:
            check_same_system(self._checkpoint, self._identify(), self.model, relaxing)
            self.progress = self._checkpoint.job["progress"]
            if not self._keeps_mesh():
                forget_spin_search(self.progress)
            if self._checkpoint.has_old_defaults and self.settings.spin != "auto":
                self.progress["keeps_spin"] = True
        if folder := self.output:
            on_root(comm, lambda: prepare_output(folder))
        self.solver = KohnShamSolver(self.settings, self._watch, self.pause, self.progress)
        self.spin_search = SpinSearch(self.solver, self.progress)
        self.stopped_by: str | None = None
        self._next_checkpoint = -math.inf
        self._folder_is_clear, self._checkpoint_id = False, ""
        logger.info("%s", self._describe_model())

    def refuse_unbuilt(self, task: str) -> None:
        """Raise InputError if a task, such as a linear response, is not built for this problem."""
        model = self.model
        pseudos = {each.symbol: each.pseudo for each in model.ions.species}
        request = Request(self.settings, model.lattice, model.functional, (), pseudos, task=task)
        refuse_unbuilt(replace(request, regions=model.surroundings.regions))

    def measure(self, ranks: int | None = None) -> Forecast:
        """Give the problem's size, without solving it; on some ranks, if this job has only one."""
        model, discretisation = self._discretise(is_for_here(ranks))
        return forecast_size(model, self.settings, discretisation, ranks)

    def solve(self) -> Solution:
        """Find the ground state, at the checkpoint's geometry if this is a restart."""
        start = self._checkpoint.start if self._checkpoint and self._keeps_mesh() else None
        return self.spin_search.solve(*self._discretise(), start)

    def describe_input(self, model: Model | None = None) -> dict[str, Any]:
        """Give the input as understood, with the spin that a solution's model has come to."""
        model = model or self.model
        sources = {
            each.symbol: each.pseudo.source if each.pseudo else "all-electron"
            for each in model.ions.species
        }
        sources |= dict.fromkeys(self._with_zora, "all-electron with zora")
        electrons = model.electrons
        spin = "free" if model.free_moment else round(electrons[0] - electrons[-1])
        return asdict(self.settings) | {
            "structure": self.structure.source,
            "spin": "auto" if self.settings.spin == "auto" else spin,
            "electrons": model.count,
            "pseudopotentials": sources,
            "terms": [term.name for term in self.model.terms],
            "own_mesh": self._mesh is not None,
            "ranks": self.comm.size,
        }

    def finish(
        self,
        solution: Solution,
        extra: dict[str, Any] | None = None,
        warnings: Sequence[str] = (),
        products: Mapping[str, Product] | None = None,
    ) -> GroundState:
        """Give the result, with any further keys, warnings and fields, and write the folder."""
        ions = solution.model.ions
        values = collect_observables(solution, self.settings)
        if ions.lattice and not self.stopped_by:
            with self._watch("gap"):
                values["gap"] = search_gap(solution, self.settings, values["gap_on_grid"])
        if self.model.surroundings.solvent and not self.stopped_by:
            values["solvation_energy"], more = self.solvate(solution)
            warnings = [*warnings, *more]
        values |= {
            "symbols": self.structure.symbols,
            "positions": ions.positions * ANGSTROM_PER_BOHR,
            "size": asdict(solution.size),
            "history": self.comm.bcast([asdict(step) for step in solution.state.history]),
            "timings": self.comm.bcast(self._watch.report()),
            **(extra or {}),
        }
        if len(trials := self.spin_search.trials) > 1:
            values["spin_states"] = trials
        warnings = [*warnings, *self.spin_search.list_warnings()]
        if solution.forces is None:
            del values["forces"]
        if self.stopped_by:
            values |= {"converged": False, "stopped_by": self.stopped_by}
            warnings = [f"stopped by {self.stopped_by}, before the end; go on with --restart"]
        else:
            failures = list_failures(solution, self.settings)
            values["converged"] = values["converged"] and not failures
            warnings = [*failures, *list_warnings(solution, self.settings), *warnings]
        for warning in warnings:
            logger.warning("%s", warning)
        if self.output:  # which ties the result to the checkpoint that is to lie beside it
            values["checkpoint_id"] = self._checkpoint_id if self.stopped_by else self._draw_id()
        inputs = self.describe_input(solution.model)
        record = create_record(values, inputs, [*self.warnings, *warnings])
        sampled = replace(extract_fields(solution, self.settings), products=products or {})
        result = create_ground_state(record, sampled, extract_matrices(solution, self.settings))
        if folder := self.output:
            on_root(self.comm, lambda: write_result(folder, record))
            if not self.stopped_by:
                self.save(solution.state, record["checkpoint_id"])
                result.write_paraview(folder)
        return result

    def save(self, state: State, name: str = "") -> None:
        """Write a checkpoint, if there is an output folder."""
        if (folder := self.output) is None:
            return
        if not self._folder_is_clear:
            # Only now, so that a job which fails its checks leaves the folder as it was.
            leave = ("checkpoint.*", "response.npz") if self._checkpoint else ()
            on_root(self.comm, lambda: keep_earlier_result(folder, leave, self.structure.source))
            self._folder_is_clear = True
        started = time.monotonic()
        self._checkpoint_id = name or self._draw_id()
        with self._watch("checkpoints"):
            write_checkpoint(folder, state, self.describe_progress())
        self._next_checkpoint = started + (time.monotonic() - started) / _CHECKPOINT_SHARE

    def describe_progress(self) -> dict[str, Any]:
        """Give what a checkpoint holds of the job."""
        return {
            "id": self._checkpoint_id,
            "system": self._identify(),
            "settings": asdict(self.settings),
            "progress": self.progress,
        }

    def solvate(self, solution: Solution) -> tuple[float | None, list[str]]:
        """Give its solvation energy, if it has one, and any warning."""
        model = solution.model
        is_electrode = model.lattice and (
            model.charge or model.surroundings.fermi_level is not None
        )
        if is_electrode or not solution.state.converged:
            return None, []
        if (energy := compute_solvation(solution, self.settings, self._watch)) is None:
            return None, ["there is no solvation energy, as no state is bound without the solvent"]
        return energy, []

    def _draw_id(self) -> str:
        return self.comm.bcast(os.urandom(8).hex())

    def pause(self, state: State) -> bool:
        """Write a checkpoint if one is due, and give whether the job is to stop."""
        if self.output is None:
            return False
        reason = self.stop.find_reason() if self.stop else None
        votes = self.comm.allgather((reason, time.monotonic() >= self._next_checkpoint))
        self.stopped_by = next((reason for reason, _ in votes if reason), None)
        if self.stopped_by or votes[0][1]:
            self.save(state)
        return self.stopped_by is not None

    def _discretise(self, must_fit: bool = True) -> tuple[Model, Discretisation]:
        with self._watch("mesh"):
            model = self.model
            if self._checkpoint:
                logger.info("Going on from %s", self._checkpoint.path)
                model = self._checkpoint.restore_model(model, self.settings)
                if self._keeps_mesh():
                    restore = self._checkpoint.restore_discretisation
                    return model, restore(model, model.sampling, self.settings)
                logger.info("Its mesh was made for less; making a new one at its geometry")
                if self.settings.spin in (None, "auto") and not self.model.free_moment:
                    model = model.with_least_spin()
            if must_fit:
                refuse_hopeless(self.comm, model)
            resolution = choose_resolution(model, self.settings, self._is_excited)
            if self._mesh is None:
                refuse_low_degree(resolution, self.settings)
            else:
                model = fit_into_mesh(model, self._mesh)
            return model, discretise(self.comm, model, resolution, self._mesh, self.settings)

    def _keeps_mesh(self) -> bool:
        """Whether the checkpoint's mesh was made for as much as is now asked."""
        assert self._checkpoint
        earlier, now = self._checkpoint.settings, self.settings
        needs_room = now.empty_states and not earlier.empty_states
        needs_rules = now.needs_fine_rules and not earlier.needs_fine_rules
        needs_more = needs_room or needs_rules or now.accuracy < earlier.accuracy
        return self._mesh is not None or not needs_more

    def _describe_model(self) -> str:
        inputs = self.describe_input()
        sources = ", ".join(f"{s}: {source}" for s, source in inputs["pseudopotentials"].items())
        start = self.model.electrons[0] - self.model.electrons[-1]
        spin = (
            f"a free moment, from {start:g}" if self.model.free_moment else f"spin {inputs['spin']}"
        )
        if self.settings.spin in (None, "auto") and not self.model.free_moment:
            spin = f"the lowest spin, from {start:g}"
        spin = "spin-orbit coupling" if self.model.spin_orbit else spin
        method = " with ".join(filter(None, [self.settings.xc, self.settings.dispersion]))
        method += f" in {self.settings.solvent}" if self.settings.solvent else ""
        lattice = self.model.lattice
        cell = f" in the cell of a {lattice.kind}" if lattice else ""
        return (
            f"{self.structure.source}: {len(self.model.ions)} atoms{cell}, {inputs['electrons']} "
            f"electrons, {spin}, {method}" + (f"; {sources}" if sources else "")
        )

    def _identify(self) -> dict[str, Any]:
        return identify_system(self.structure, self.model, self.describe_input()) | {
            "with_zora": self._with_zora
        }


def _settle_pseudo(settings: Settings, checkpoint: Checkpoint | None) -> Settings:
    """Fill in the sources. A restart that names none has those that the run was made with."""
    sources = settings.pseudo or (checkpoint.settings.pseudo if checkpoint else (AUTO,))
    if checkpoint and checkpoint.has_old_defaults and not any(map(is_keyword, sources)):
        sources = (*sources, FITTING_GTH)
    return replace(settings, pseudo=sources)


def _choose_pseudopotentials(structure: Structure, settings: Settings, dim: int) -> PseudoChoice:
    if not structure.symbols:
        if settings.dispersion:
            raise InputError(
                f"the dispersion correction {settings.dispersion} acts between atoms, and a "
                "quantum dot has none; leave it out"
            )
        return PseudoChoice({}, create_functional(settings.xc or "lda", dim).name)
    default = FITTING_GTH if settings.spin_orbit else AUTO
    choice = resolve_pseudopotentials(
        structure.symbols, settings.pseudo, settings.xc, settings.dispersion, default
    )
    return replace(choice, warnings=warn_about_spin_orbit(choice, settings.spin_orbit))

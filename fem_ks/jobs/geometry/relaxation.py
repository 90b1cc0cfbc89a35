"""Relaxing a geometry to a minimum or to a transition state, in a way that survives a restart."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.neighborlist import natural_cutoffs, neighbor_list

from fem_ks.core.arrays import Array
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.crystal.lattice import Lattice
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.geometry.energy_surface import EnergySurface
from fem_ks.jobs.geometry.frequencies import (
    UNFINISHED,
    Vibrations,
    analyse_vibrations,
    check_vibrations,
    describe_curvature,
    draw_vibrations,
)
from fem_ks.jobs.geometry.hessian import Unfinished
from fem_ks.jobs.geometry.optimisers import choose_optimiser, has_climbed_too_far, optimise
from fem_ks.jobs.geometry.saddles import find_way_down
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.study import Study
from fem_ks.nuclei.coordinates import Coordinate, constrain
from fem_ks.options.geometry import Relaxing, Vibrating, read_coordinate
from fem_ks.runtime.ase_world import share_ase_world

logger = logging.getLogger(__name__)

STRUCTURE_NAME = "relaxed.xyz"

_FMAX, _FMAX_FOR_MODES = 5e-4, 1e-4  # Ha/bohr; a force's lever bends the curvature of a soft mode
_LEVER = 1.0  # bohr; turns the limit on a force into one on the stress times an atom's volume
_LEAST_GAIN = 1e-5  # Ha
_HARMLESS_STRAIN = 0.01  # changes a mesh's error, which goes as h⁸ or so, by under a tenth
_MOST_REFINEMENTS = 2  # after the forces have gone; some meta-GGAs would never be content
_BONDED = 1.3  # times the covalent radii
_KICK, _MOST_KICKS = 0.3, 3  # bohr, along an imaginary mode


def relax(job: Job, options: Relaxing, vibrating: Vibrating | None = None) -> GroundState:
    """Move the atoms, and any cell, until the forces are gone. Collective.

    The job's structure must have been through `apply_constraints`.
    """
    share_ase_world()
    vibrating = vibrating or Vibrating()
    check_vibrations(job, vibrating)
    has_modes = options.frequencies or options.transition_state
    fmax = options.fmax or (_FMAX_FOR_MODES if has_modes else _FMAX)
    chosen = replace(options, fmax=fmax, optimizer=choose_optimiser(job, options))
    search = _Search(EnergySurface(job), chosen, vibrating)
    surface, warnings = search.surface, []
    try:
        relaxed = search.run()
        warnings = [] if relaxed else [search.describe_shortfall()]
    except Unfinished:
        relaxed, warnings = False, [UNFINISHED] if surface.solution.state.converged else []
    solution = surface.solution
    if solution.state.converged and not job.stopped_by:
        solution = job.spin_search.check_pairing(job.solver.add_estimate(solution))
    values: dict[str, Any] = {"converged": relaxed, "relaxation": search.summarise()}
    if relaxed and (folder := job.output):
        surface.write_frames(folder / STRUCTURE_NAME, surface.frames[-1:])
    if relaxed and (vibrations := search.vibrations):
        wrong = describe_curvature(vibrations, int(options.transition_state))
        values |= vibrations.values | {"converged": not wrong}
        warnings += vibrations.warnings + wrong
        if options.downhill and not wrong:
            values["minima"], more = _go_downhill(search, options)
            values["converged"] = all(each["converged"] for each in values["minima"])
            warnings += more
    return draw_vibrations(job, job.finish(solution, values, warnings))


def apply_constraints(structure: Structure, options: Relaxing, *more: Coordinate) -> Structure:
    """Give the structure with the options' constraints, moved to meet them. Not collective."""
    held = [Coordinate(atoms, *x) for atoms, x in map(read_coordinate, options.hold)] + [*more]
    if not (held or options.freeze):
        return structure
    lattice = structure.lattice
    atoms = Atoms(structure.symbols, structure.positions * ANGSTROM_PER_BOHR, pbc=lattice.pbc)
    atoms.cell = lattice.cell * ANGSTROM_PER_BOHR
    atoms.set_constraint([each.copy() for each in structure.constraints])
    constrain(atoms, [n - 1 for n in options.freeze], held)
    positions = atoms.positions / ANGSTROM_PER_BOHR
    constraints = tuple(each.copy() for each in atoms.constraints)
    return replace(structure, positions=positions, constraints=constraints, stack=None)


class _Search:
    """It optimises, and again from beside any saddle or excited state at which that ends."""

    def __init__(self, surface: EnergySurface, options: Relaxing, vibrating: Vibrating) -> None:
        self.surface, self._options, self.vibrating = surface, options, vibrating
        self.vibrations: Vibrations | None = None

    def run(self) -> bool:
        """Give whether the forces went within the steps allowed."""
        surface, options = self.surface, self._options
        wanted, kicks = int(options.transition_state), 0
        ridge, recalls, reviews = np.inf, True, _MOST_REFINEMENTS
        while optimise(surface, options, self._is_relaxed, recalls):
            if reviews and not surface.review(self._measure_strain() > _HARMLESS_STRAIN):
                reviews -= 1
                continue
            recalls = False
            surface.job.progress.setdefault("first_stop", len(surface.frames))
            if surface.revisit_spin():
                continue
            # If the last step off a ridge has led nowhere, the surface is flat there.
            is_new = surface.solution.free_energy < ridge - _LEAST_GAIN
            ridge, below = surface.solution.free_energy, None
            if is_new and (options.relax_cell or not (options.frequencies or wanted)):
                below = find_way_down(surface, options.relax_cell)
            if not below and (options.frequencies or wanted):
                found = self.vibrations = analyse_vibrations(
                    surface.job, surface.solution, self.vibrating
                )
                if found.imaginary > wanted and is_new and (kicks := kicks + 1) <= _MOST_KICKS:
                    below = self.displace(found.modes.moves[wanted]), surface.lattice
            if not (below and surface.jump(*below)):
                return True
        return False

    def displace(self, mode: Array) -> Array:
        """Give the positions after a step along a mode."""
        positions = self.surface.solution.model.ions.positions
        return positions + _KICK * mode / np.linalg.norm(mode, axis=1).max()

    def summarise(self) -> dict[str, Any]:
        """Give the result's ``relaxation``."""
        options, frames = self._options, self.surface.frames
        summary = {
            "steps": max(len(frames) - 1, 0),
            "first_stop": self.surface.job.progress.get("first_stop"),
            "fmax": options.fmax,
            "optimizer": options.optimizer,
            "transition_state": options.transition_state,
            "freeze": options.freeze,
            "hold": options.hold,
            "free_energies": [frame["energy"] / EV_PER_HARTREE for frame in frames],
        }
        if self.surface.lattice:
            summary |= {"relax_cell": options.relax_cell, "strain": self._measure_strain()}
        return summary

    def describe_shortfall(self) -> str:
        """Give the warning for a search that has run out of steps."""
        surface = self.surface
        if self._options.transition_state and has_climbed_too_far(surface):
            return "no transition state was found, only a wall; start nearer the barrier's top"
        left = f"force is {surface.find_largest_force():.1e} Ha/bohr"
        if self._options.relax_cell:
            left += f" and the largest stress {surface.find_largest_stress():.1e} Ha/bohr^3"
        return (
            f"not relaxed: the largest {left} after {len(surface.frames) - 1} steps; go on with "
            "--restart and more --max-steps"
        )

    def _is_relaxed(self) -> bool:
        surface, left = self.surface, self.surface.find_largest_force()
        if self._options.relax_cell:
            share = surface.lattice.volume / len(surface.job.structure.symbols)
            left = max(left, surface.find_largest_stress() * share / _LEVER)
        return left < (self._options.fmax or _FMAX)

    def _measure_strain(self) -> float:
        """Since the first geometry."""
        lattice, frames = self.surface.lattice, self.surface.frames
        if not (lattice and frames):
            return 0.0
        first = lattice.with_cell(np.array(frames[0]["cell"]) / ANGSTROM_PER_BOHR)
        return first.measure_strain(lattice)


def _go_downhill(search: _Search, options: Relaxing) -> tuple[list[dict[str, Any]], list[str]]:
    """Relax from each side of a transition state. Give those minima, and their warnings."""
    assert search.vibrations
    job, top = search.surface.job, search.surface.solution
    job.save(top.state)
    study, warnings = Study(job.comm, job.output, job.is_restart, job.stop), []
    minima: list[dict[str, Any]] = []
    options = replace(options, transition_state=False, downhill=False)
    for number, sign in ((1, 1), (2, -1)):
        logger.info("Going down to minimum %d", number)
        positions = search.displace(sign * search.vibrations.modes.moves[0])
        start = replace(job.structure, positions=positions, warnings=(), stack=None)
        side = study.create_job(f"minimum_{number}", start, job.settings)
        result = relax(side, options, search.vibrating)
        keys = ("converged", "free_energy", "error_estimate", "positions", "thermochemistry")
        minima.append({key: result.record.get(key) for key in keys})
        minima[-1]["barrier"] = top.free_energy - result.free_energy
        if result.thermochemistry:
            own = search.vibrations.values["thermochemistry"]["gibbs_correction"]
            minima[-1]["free_energy_barrier"] = (
                minima[-1]["barrier"] + own - result.thermochemistry["gibbs_correction"]
            )
        warnings += [f"minimum {number}: {x}" for x in result.warnings if x not in job.warnings]
        if side.stopped_by:
            job.stopped_by = side.stopped_by
            break
    bonds = [_find_bonds(job.structure.symbols, x["positions"], top.model.lattice) for x in minima]
    for minimum, own in zip(minima, bonds, strict=True):
        minimum["own_bonds"] = sorted(own - set.intersection(*bonds))
    return minima, warnings


def _find_bonds(symbols: Sequence[str], positions: Array, lattice: Lattice) -> set[str]:
    """Named as ``C1-H3``. The positions are in Å."""
    atoms = Atoms(symbols, positions, cell=lattice.cell * ANGSTROM_PER_BOHR, pbc=lattice.pbc)
    pairs = zip(*neighbor_list("ij", atoms, natural_cutoffs(atoms, _BONDED)), strict=True)
    return {f"{symbols[i]}{i + 1}-{symbols[j]}{j + 1}" for i, j in pairs if i < j}

"""Relaxing a geometry with one of ASE's optimisers, in a way that survives a restart."""

from collections.abc import Callable
from functools import partial

import ase.optimize
import numpy as np
from ase.filters import FrechetCellFilter

from fem_ks.core.arrays import Array
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.crystal.lattice import Lattice
from fem_ks.jobs.energy_surface import EnergySurface, Frame, Unfinished
from fem_ks.jobs.ground_state import GroundState
from fem_ks.jobs.job import Job
from fem_ks.jobs.saddles import find_way_down
from fem_ks.runtime.ase_world import share_ase_world

OPTIMIZERS = {"bfgs": ase.optimize.BFGS, "lbfgs": ase.optimize.LBFGS, "fire": ase.optimize.FIRE}
STRUCTURE_NAME = "relaxed.xyz"

_LEVER = 1.0  # bohr; turns the limit on a force into one on the stress times an atom's volume
_STRIDE, _STRAIN_STRIDE = 0.2, 0.05  # in one step: ASE's own in Å, and half of what a mesh follows
_LEAST_GAIN = 1e-5  # Ha
_HARMLESS_STRAIN = 0.01  # changes a mesh's error, which goes as h⁸ or so, by under a tenth


def relax(
    job: Job, fmax: float, max_steps: int, optimizer: str = "bfgs", relax_cell: bool = False
) -> GroundState:
    """Move the atoms until no force is above ``fmax``, in Ha/bohr. Collective.

    Args:
        relax_cell: Also strain the periodic axes, until no principal stress times the volume per
            atom is above ``fmax`` times 1 bohr.
    """
    share_ase_world()
    surface = EnergySurface(job)
    try:
        relaxed = _find_minimum(
            surface, partial(_descend, surface, fmax, max_steps, optimizer, relax_cell), relax_cell
        )
    except Unfinished:
        relaxed = False
    solution, steps = surface.solution, max(len(surface.frames) - 1, 0)
    warnings = []
    if solution.state.converged and not job.stopped_by:
        solution = job.spin_search.check_pairing(job.solver.add_estimate(solution))
        if not relaxed:
            left = f"force is {surface.find_largest_force():.1e} Ha/bohr"
            if relax_cell:
                left += f" and the largest stress {surface.find_largest_stress():.1e} Ha/bohr^3"
            warnings.append(
                f"not relaxed: the largest {left} after {steps} steps; go on with --restart and "
                "more --max-steps"
            )
    energies = [frame["energy"] / EV_PER_HARTREE for frame in surface.frames]
    summary = {"steps": steps, "fmax": fmax, "optimizer": optimizer, "free_energies": energies}
    if surface.lattice:
        summary |= {"relax_cell": relax_cell, "strain": _measure_strain(surface)}
    if relaxed and (folder := job.output):
        surface.write_frames(folder / STRUCTURE_NAME, surface.frames[-1:])
    return job.finish(solution, {"converged": relaxed, "relaxation": summary}, warnings)


def _find_minimum(
    surface: EnergySurface, descend: Callable[[bool], bool], relax_cell: bool
) -> bool:
    """Descend, and again from below any saddle or excited state at which that ends."""
    saddle, is_first = np.inf, True
    while descend(is_first):
        if not surface.revisit_spin():
            energy = surface.solution.free_energy
            # If the last step off a ridge has led nowhere, the surface is flat there.
            if energy > saddle - _LEAST_GAIN or not (below := find_way_down(surface, relax_cell)):
                return True
            if not surface.jump(*below):
                return True
            saddle = energy
        is_first = False
    return False


def _descend(
    surface: EnergySurface,
    fmax: float,
    max_steps: int,
    optimizer: str,
    relax_cell: bool,
    recalls: bool,
) -> bool:
    """Give whether the limits were met within the steps allowed.

    Args:
        recalls: Whether the optimiser is to learn from the frames so far.
    """
    present, done = surface.describe_geometry(), len(surface.frames)
    first = (surface.frames or [present])[0]
    create = _free_cell(surface, first) if relax_cell else surface.create_atoms
    moving = create(present)
    (moving.atoms if relax_cell else moving).calc = surface
    stride = min(_STRIDE, _STRAIN_STRIDE * moving.exp_cell_factor) if relax_cell else _STRIDE
    driver = OPTIMIZERS[optimizer](moving, logfile=None, maxstep=stride)
    if recalls and done and optimizer != "fire":  # which has nothing to learn from earlier steps
        moving.get_forces()
        driver.replay_trajectory([create(frame) for frame in surface.frames])

    def is_relaxed() -> bool:
        if relax_cell:
            share = surface.lattice.volume / len(first["positions"])
            if surface.find_largest_stress() * share >= fmax * _LEVER:
                return False
        return surface.find_largest_force() < fmax

    is_reviewed = False
    for _ in driver.irun(0.0, max(max_steps - done, 0)):
        if not is_reviewed and is_relaxed() and _measure_strain(surface) > _HARMLESS_STRAIN:
            surface.review()
            is_reviewed = True
        if is_relaxed():
            return True
    return False


def _free_cell(surface: EnergySurface, first: Frame) -> Callable[[Frame], FrechetCellFilter]:
    """Give what makes a frame's positions, and its strain since the first, the unknowns."""
    lattice = surface.lattice

    def create(frame: Frame) -> FrechetCellFilter:
        atoms = surface.create_atoms(frame, _complete(lattice, frame["cell"]))
        # With √N, the curvature along a strain is about that of a bond, whatever the cell's size.
        return FrechetCellFilter(
            atoms, exp_cell_factor=len(atoms) ** 0.5, orig_cell=_complete(lattice, first["cell"])
        )

    return create


def _complete(lattice: Lattice, cell: Array) -> Array:
    """A cell in Å whose open axes are upright, so that no strain moves them; of the same volume."""
    width = (lattice.volume / lattice.measure) ** (1 / max(3 - lattice.rank, 1))
    return np.where(lattice.is_periodic[:, None], cell, lattice.vectors * width * ANGSTROM_PER_BOHR)


def _measure_strain(surface: EnergySurface) -> float:
    """Since the first geometry."""
    lattice = surface.lattice
    if not (lattice and surface.frames):
        return 0.0
    first = lattice.with_cell(np.array(surface.frames[0]["cell"]) / ANGSTROM_PER_BOHR)
    return first.measure_strain(lattice)

"""One run of an optimiser on an energy surface. Rank 0 alone decides on the steps."""

import warnings
from collections.abc import Callable
from typing import Any

import ase.optimize
import numpy as np
from ase import Atoms, constraints
from ase.calculators.calculator import Calculator
from ase.filters import FrechetCellFilter

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import lead_from_root
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import Lattice
from fem_ks.jobs.geometry.energy_surface import FORCE_UNIT, EnergySurface, Frame, is_free_molecule
from fem_ks.jobs.geometry.hessian import compute_hessian
from fem_ks.jobs.job import Job
from fem_ks.nuclei.springs import create_springs
from fem_ks.options.geometry import Relaxing

_OF_ASE = {"bfgs": ase.optimize.BFGS, "lbfgs": ase.optimize.LBFGS, "fire": ase.optimize.FIRE}
_KNOWN_TO_SELLA = ("FixAtoms", "FixCartesian", "FixCom", "FixBondLengths", "FixInternals")
_STRIDE, _STRAIN_STRIDE = 0.2, 0.05  # in one step: ASE's own in Å, and half of what a mesh follows
_ACROSS, _FLOOR = 0.1, 0.005  # of the springs that precondition
_STEPS_PER_HESSIAN = 10  # the fewest, when a saddle's search has lost its negative curvature
_HIGHEST_CLIMB = 8.0  # eV; above any barrier that a fair guess is below
_CURVATURE_UNIT = FORCE_UNIT / ANGSTROM_PER_BOHR

type Ask = Callable[..., Any]


def choose_optimiser(job: Job, options: Relaxing) -> str:
    """Give its name. Not collective."""
    if options.transition_state and len(job.structure.symbols) == 1 and is_free_molecule(job):
        raise InputError("one free atom has no transition state")
    unknown = [
        x
        for x in job.structure.constraints
        if type(x).__name__ not in _KNOWN_TO_SELLA or getattr(x, "bondcombos", None)
    ]
    if not (options.transition_state or options.optimizer == "sella"):
        return options.optimizer or (
            "sella" if is_free_molecule(job) and not unknown else "model-bfgs"
        )
    if unknown:
        what = "--transition-state" if options.transition_state else "--optimizer sella"
        raise InputError(f"{what} is not built for the constraint {type(unknown[0]).__name__}")
    return "sella"


def optimise(
    surface: EnergySurface, options: Relaxing, is_done: Callable[[], bool], recalls: bool
) -> bool:
    """Take steps until ``is_done`` or none are left, and give which. Collective.

    Args:
        recalls: Whether the optimiser is to learn from the frames so far.
    """
    surface.record()
    if is_done() or len(surface.frames) > options.max_steps:
        return is_done()
    is_sella = options.optimizer == "sella"

    def work(positions: Array, cell: Array, wants_hessian: bool = False) -> Frame | Array:
        frame = surface.move_to(positions, cell)
        if is_sella:  # which would take a torque on a linear molecule for a bend
            frame = surface.remove_torque(frame)
        return (
            compute_hessian(surface.job, surface.solution, True).matrix if wants_hessian else frame
        )

    def drive(ask: Ask) -> bool:
        driver, atoms = (_create_sella if is_sella else _create_ase)(surface, options, ask, recalls)
        while not is_done() and len(surface.frames) <= options.max_steps:
            if options.transition_state and has_climbed_too_far(surface):
                break
            driver.step()
            atoms.get_potential_energy()
        return is_done()

    with warnings.catch_warnings(action="ignore"):  # Sella's are about its own coordinates
        return lead_from_root(surface.job.comm, drive, work)


def has_climbed_too_far(surface: EnergySurface) -> bool:
    """Whether a search for a saddle is pushing atoms into each other. Not collective."""
    return surface.frames[-1]["energy"] - surface.frames[0]["energy"] > _HIGHEST_CLIMB


class _Relay(Calculator):
    """It has all ranks solve."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, ask: Ask) -> None:
        super().__init__()
        self._ask = ask

    def calculate(self, atoms: Atoms, properties: Any = None, system_changes: Any = None) -> None:
        super().calculate(atoms)
        frame = self._ask(atoms.positions, atoms.cell.array)
        self.results = {key: np.array(frame[key]) for key in ("forces", "stress") if key in frame}
        self.results["energy"] = self.results["free_energy"] = frame["energy"]


def _create_sella(
    surface: EnergySurface, options: Relaxing, ask: Ask, _: bool
) -> tuple[Any, Atoms]:
    """In internal coordinates, unless the molecule's place and bearing matter."""
    from sella import Sella

    more: dict[str, Any] = {"logfile": None, "order": int(options.transition_state)}
    atoms = surface.create_atoms(surface.describe_geometry())
    atoms.calc = _Relay(ask)

    def find_hessian(at: Atoms) -> Array:
        matrix = ask(at.positions, at.cell.array, True)
        return (matrix + matrix.T) / 2 * _CURVATURE_UNIT

    if options.transition_state:
        more |= {"hessian_function": find_hessian, "nsteps_per_diag": _STEPS_PER_HESSIAN}
    is_pinned = any(
        isinstance(x, constraints.FixAtoms | constraints.FixCartesian) for x in atoms.constraints
    )
    if is_free_molecule(surface.job):
        more |= {"internal": True, "allow_fragments": True}
    elif surface.job.model.surroundings.is_anchored:
        more |= {"proj_rot": False, "proj_trans": False}
    elif is_pinned or surface.job.model.terms:
        more |= {"proj_rot": False}
    return Sella(atoms, **more), atoms


def _create_ase(
    surface: EnergySurface, options: Relaxing, ask: Ask, recalls: bool
) -> tuple[Any, Any]:
    first, lattice = surface.frames[0], surface.lattice
    create = _free_cell(surface, first) if options.relax_cell else surface.create_atoms
    moving = create(surface.describe_geometry())
    (moving.atoms if options.relax_cell else moving).calc = _Relay(ask)
    stride = (
        min(_STRIDE, _STRAIN_STRIDE * moving.exp_cell_factor) if options.relax_cell else _STRIDE
    )
    driver = _OF_ASE[str(options.optimizer).removeprefix("model-")](
        moving, logfile=None, maxstep=stride
    )
    if options.optimizer == "model-bfgs":
        positions = (
            np.array((first if recalls else surface.frames[-1])["positions"]) / ANGSTROM_PER_BOHR
        )
        springs = create_springs(surface.job.structure.symbols, positions, lattice, _ACROSS, _FLOOR)
        driver.H0[: len(springs), : len(springs)] = springs * _CURVATURE_UNIT
    if recalls and len(surface.frames) > 1 and options.optimizer != "fire":
        moving.get_forces()
        driver.replay_trajectory([create(frame) for frame in surface.frames[:-1]])
    return driver, moving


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

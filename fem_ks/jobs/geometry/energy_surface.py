"""A job's free energy as the atoms move, with a record of every geometry."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixInternals
from ase.stress import full_3x3_to_voigt_6_stress

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import on_root
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.crystal.lattice import Lattice
from fem_ks.io.results import atomic_path
from fem_ks.io.structures.base.constraints import store_constraints
from fem_ks.jobs.geometry.hessian import Unfinished
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.accuracy.kpoint_convergence import survey_given_grid
from fem_ks.kohn_sham.solver import Solution
from fem_ks.nuclei.coordinates import copy_constraint
from fem_ks.nuclei.modes import list_rigid_moves
from fem_ks.properties.observables import is_metal

logger = logging.getLogger(__name__)

TRAJECTORY_NAME = "trajectory.extxyz"

_CLEAR_GAIN = 0.3  # of the accuracy
FORCE_UNIT = EV_PER_HARTREE / ANGSTROM_PER_BOHR
_STRESS_UNIT = EV_PER_HARTREE / ANGSTROM_PER_BOHR**3

type Frame = dict[str, Any]
"""One geometry as JSON, in ASE's units: positions, energy, forces, and any cell and stress."""


def is_free_molecule(job: Job) -> bool:
    """Whether no lattice, field or surroundings tie its energy to its place and bearing."""
    return not (job.model.lattice or job.model.terms or job.model.surroundings.is_anchored)


class EnergySurface:
    """It logs and saves each geometry, in the job's ``progress``. Solving is collective."""

    def __init__(self, job: Job) -> None:
        self.job, self._is_recorded = job, False
        self.field = job.settings.field or (0.0, 0.0, 0.0)
        if job.structure.constraints:
            kinds = sorted({type(each).__name__ for each in job.structure.constraints})
            logger.info("Keeping the structure's constraints: %s", ", ".join(kinds))
        self.frames: list[Frame] = job.progress.setdefault("frames", [])
        self.solution: Solution = job.solve()
        # After a restart, the checkpoint's geometry may be on the list already.
        if self.frames and all(
            np.allclose(self.frames[-1][key], value, 0, 1e-9)
            for key, value in self.describe_geometry().items()
        ):
            self.frames.pop()

    @property
    def lattice(self) -> Lattice:
        return self.solution.model.lattice

    def record(self) -> Frame:
        """Give the present geometry's frame, which is then the last."""
        if not self._is_recorded:
            self._add_frame()
            self._save()
            self._is_recorded = True
        return self.frames[-1]

    def move_to(self, positions: Array, cell: Array) -> Frame:
        """Solve at a geometry in Å, unless that is the present one, and give its frame."""
        lattice, cell, positions = (
            self.lattice,
            cell / ANGSTROM_PER_BOHR,
            positions / ANGSTROM_PER_BOHR,
        )
        strained = lattice.with_cell(np.where(lattice.is_periodic[:, None], cell, lattice.cell))
        moves = np.vstack(
            [positions - self.solution.model.ions.positions, strained.cell - lattice.cell]
        )
        if abs(moves).max() > 1e-9:
            self._start_anew(self.job.solver.follow_atoms(self.solution, positions, strained))
        return self.record()

    def jump(self, positions: Array, lattice: Lattice) -> bool:
        """Go off a ridge, to where another optimiser is to begin; give whether that was done.

        A metal's ridge may be the k-points' doing, so it is left only for a clear gain.
        """
        here, settings = self.solution, self.job.settings
        there = self.job.solver.follow_atoms(here, positions, lattice)
        if lattice and there.state.converged and is_metal(here, settings):
            gain = self._correct_for_grid(here) - self._correct_for_grid(there)
            if gain < _CLEAR_GAIN * min(settings.accuracy, 1e-3) * len(positions):
                return False
        logger.info("This is a saddle; going on down")
        self._start_anew(there)
        return True

    def revisit_spin(self) -> bool:
        """Likewise to a lower electronic state, if there now is one; give whether there is."""
        lower = self.job.spin_search.revisit(self.solution, is_last=True)
        if is_other := lower is not self.solution:
            self._start_anew(lower)
        return is_other

    def probe(self, positions: Array, lattice: Lattice) -> Solution:
        """Solve at a nearby geometry, and come back. Its frame goes before the present one."""
        present = self.solution
        self.solution = self.job.solver.follow_atoms(present, positions, lattice)
        self._add_frame()
        self.frames.insert(-1, self.frames.pop())
        probed, self.solution = self.solution, present
        self._save()
        return probed

    def review(self, is_strained: bool) -> bool:
        """Judge the mesh anew, and in a strained cell the k-points; give whether they will do.

        If not, the present geometry is solved again on finer ones.
        """
        before = self.solution
        if is_strained:
            logger.info("Checking the mesh and the k-points in the strained cell")
            unjudged = before.state.resample(replace(before.model.sampling, errors=None))
            before = replace(before, state=unjudged, estimate=None)
        self.solution = self.job.solver.refine(before)
        if not (will_do := self.solution.energies is before.energies):
            self._start_anew(self.solution)
        return will_do

    def describe_geometry(self) -> Frame:
        """Give the positions, and any cell, of the present solution."""
        ions = self.solution.model.ions
        parts = {"positions": ions.positions} | (
            {"cell": ions.lattice.cell} if ions.lattice else {}
        )
        return {key: (value * ANGSTROM_PER_BOHR).tolist() for key, value in parts.items()}

    def create_atoms(self, frame: Frame, cell: Array | None = None) -> Atoms:
        """Give a frame's atoms, in another cell if need be, with the results that it has."""
        structure = self.job.structure
        atoms = Atoms(structure.symbols, frame["positions"], pbc=self.lattice.pbc)
        atoms.set_constraint([*map(copy_constraint, structure.constraints)])
        if self.lattice:
            atoms.cell = frame["cell"] if cell is None else cell
        results = {key: frame[key] for key in ("energy", "forces", "stress") if key in frame}
        atoms.calc = SinglePointCalculator(atoms, **results)
        return atoms

    def write_frames(self, target: Path, frames: list[Frame]) -> None:
        """Write some frames as extended xyz. Collective."""

        def write() -> None:
            images = [self._state_problem(self.create_atoms(frame)) for frame in frames]
            with atomic_path(target) as path:
                ase.io.write(path, images, format="extxyz", parallel=False)

        on_root(self.job.comm, write)

    def find_largest_force(self) -> float:
        """At the last geometry, of those that the constraints leave; in Ha/bohr."""
        forces = self.create_atoms(self.remove_torque(self.frames[-1])).get_forces()
        return float(np.linalg.norm(forces, axis=1).max()) / FORCE_UNIT

    def remove_torque(self, frame: Frame) -> Frame:
        """Give a free molecule's frame without the faint torque of its mesh, which never goes."""
        is_free = all(isinstance(each, FixInternals) for each in self.job.structure.constraints)
        if not (is_free and is_free_molecule(self.job)):
            return frame
        positions, forces = (
            np.array(frame["positions"]) / ANGSTROM_PER_BOHR,
            np.ravel(frame["forces"]),
        )
        turns = list_rigid_moves(positions, self.lattice, np.zeros(3))
        return frame | {"forces": (forces - turns @ forces @ turns).reshape(-1, 3)}

    def find_largest_stress(self) -> float:
        """Likewise the largest principal stress, in Ha/bohr³."""
        stress = self.create_atoms(self.frames[-1]).get_stress(voigt=False)
        return float(abs(np.linalg.eigvalsh(stress)).max()) / _STRESS_UNIT

    def _state_problem(self, atoms: Atoms) -> Atoms:
        """Add all that a file needs to be read back as the same problem."""
        structure, settings = self.job.structure, self.job.settings
        moments = structure.initial_moments
        if settings.charge:
            atoms.info["charge"] = settings.charge
        if isinstance(settings.spin, int):
            atoms.info["multiplicity"] = abs(settings.spin) + 1
            moments = -moments if settings.spin < 0 and moments is not None else moments
        atoms.set_initial_magnetic_moments(moments)
        atoms.set_masses(structure.masses)
        store_constraints(atoms, structure.constraints)
        atoms.calc = SinglePointCalculator(atoms, **atoms.calc.results)
        return atoms

    def _correct_for_grid(self, solution: Solution) -> float:
        fair = survey_given_grid(solution.state, self.job.settings)
        return solution.free_energy - (fair[2] if fair else 0.0)

    def _start_anew(self, solution: Solution) -> None:
        self.solution, self._is_recorded = solution, False

    def _add_frame(self) -> None:
        solution = self.solution
        if solution.forces is None or not solution.state.converged:
            raise Unfinished
        results = {
            "energy": solution.free_energy * EV_PER_HARTREE,
            "forces": solution.forces * FORCE_UNIT,
        }
        if solution.stress is not None:
            results["stress"] = full_3x3_to_voigt_6_stress(solution.stress) * _STRESS_UNIT
        plain = {key: np.asarray(value).tolist() for key, value in results.items()}
        self.frames.append(self.describe_geometry() | plain)
        logger.info(
            "Geometry %d: free energy %.8f Ha, largest force %.2e Ha/bohr%s",
            *(len(self.frames) - 1, solution.free_energy, self.find_largest_force()),
            f", largest stress {self.find_largest_stress():.2e} Ha/bohr^3" if self.lattice else "",
        )

    def _save(self) -> None:
        if folder := self.job.output:
            self.job.save(self.solution.state)
            self.write_frames(folder / TRAJECTORY_NAME, self.frames)

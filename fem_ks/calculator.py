"""The ASE calculator. As everywhere in ASE, energies are in eV and lengths in Å."""

import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import (
    Calculator,
    PropertyNotImplementedError,
    SCFError,
    all_changes,
    compare_atoms,
)
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.electrostatics.point_charges import create_point_charges
from fem_ks.io.ase_kpts import check_kpts, count_kpts
from fem_ks.io.checkpoint.read import open_checkpoint
from fem_ks.io.structures.base.frame import STATING_KEYS
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.ase_results import EXTRAS, convert_to_ase
from fem_ks.jobs.job import Job
from fem_ks.jobs.response.api import choose_attempt
from fem_ks.jobs.response.outcome import respond
from fem_ks.kohn_sham.discrete.discretisation import MAX_LATTICE_STRAIN
from fem_ks.kohn_sham.problem.model import UserTerm
from fem_ks.kohn_sham.solver import Solution
from fem_ks.options.geometry import take_options
from fem_ks.options.response import Exciting, Responding
from fem_ks.options.settings import Settings, create_settings
from fem_ks.options.surroundings import check_point_charges
from fem_ks.properties.observables import OPEN_SHARE
from fem_ks.properties.warnings import list_failures, list_warnings
from fem_ks.runtime.abort import guard_solver
from fem_ks.runtime.ase_world import share_ase_world

logger = logging.getLogger(__name__)

_TWINS = {"kpts": "kpoints", "multiplicity": "spin"}

share_ase_world()


class FemKS(Calculator, GetOutputsMixin):
    """Kohn-Sham energies, forces and stress. Under MPI, all ranks make the same calls.

    When only the positions and the cell change, the mesh, the orbitals and the k-points move along.
    So a step is cheap, and the forces and the stress are the exact derivatives of a smooth
    ``free_energy``. A copy or a pickle keeps the options and the results, and makes a mesh of its
    own when it next has to solve.

    Args:
        atoms: To attach the calculator to.
        restart: The output folder of a run to go on from, which is only read. Its options become
            the defaults, and `get_atoms` gives its atoms.
        terms, ignore_cell, comm, **options: As for `solve_kohn_sham`, and in its units. The charge
            and the multiplicity are by default those of ``atoms.info``. ASE's ``kpts`` may stand
            for ``kpoints``; its grid is centred on Γ too.
    """

    implemented_properties = [
        "energy",
        "free_energy",
        "forces",
        "stress",
        "dipole",
        "magmom",
        "magmoms",
        "charges",
    ]
    discard_results_on_any_change = True
    ignored_changes = {"cell"}

    def __init__(
        self,
        atoms: Atoms | None = None,
        *,
        restart: str | Path | None = None,
        terms: Sequence[UserTerm] = (),
        ignore_cell: bool = False,
        comm: MPI.Comm | None = None,
        **options: Any,
    ) -> None:
        self._terms, self._ignore_cell, self._comm = terms, ignore_cell, comm or MPI.COMM_WORLD
        self.results: dict[str, Any]
        self._last: tuple[Job, Solution] | None = None
        self._extras: dict[str, Any] = {}  # ASE allows only names of its own in the results
        super().__init__(atoms=atoms, **options)
        if restart is not None:
            self.read(restart)

    @guard_solver()
    def read(self, folder: str | Path) -> None:
        """Take up a stored run's options, atoms and solution."""
        if not isinstance(folder, str | PathLike):
            raise InputError(f"restart must be the output folder of a run, not {folder!r}")
        checkpoint, given = open_checkpoint(self._comm, Path(folder)), {*self.parameters}
        given |= {"forces", "stress", *(_TWINS[name] for name in given & {*_TWINS})}
        self.set(**{k: v for k, v in checkpoint.job["settings"].items() if k not in given})
        system, lattice = checkpoint.job["system"], checkpoint.lattice
        self.atoms = Atoms(
            system["atoms"].split(),
            checkpoint.positions * ANGSTROM_PER_BOHR,
            cell=lattice.cell * ANGSTROM_PER_BOHR,
            pbc=lattice.pbc,
            magmoms=system.get("moments"),
            info={"charge": system["charge"]} if system["charge"] else None,
        )
        structure = load_structure(self._comm, self.atoms)
        settings = self._create_settings(structure)
        job = Job(self._comm, structure, settings, terms=self._terms, restart=Path(folder))
        self._accept(job, job.solve())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The copy shares the communicator and the terms, which may hold DOLFINx's objects."""
        memo[id(self)] = twin = type(self).__new__(type(self))
        shared = {"_comm": self._comm, "_terms": self._terms}
        own = {name: value for name, value in self.__getstate__().items() if name not in shared}
        twin.__dict__ = deepcopy(own, memo) | shared
        return twin

    def set(self, **options: Any) -> dict[str, Any]:
        """Change options, after checking them."""
        for new, old in (("spin", "multiplicity"), ("multiplicity", "spin")):
            if options.get(new) is not None and self.parameters.get(old) is not None:
                options.setdefault(old, None)
        merged = {**self.parameters, **options}
        kpts = merged.pop("kpts", None)
        if kpts is not None and merged.get("kpoints") is not None:
            raise InputError("kpts and kpoints are one option; set one of them to None")
        checked = vars(create_settings(**merged)) | {
            "kpts": None if kpts is None else check_kpts(kpts)
        }
        if merged.get("multiplicity") is not None:
            checked["multiplicity"] = int(merged["multiplicity"])
        # The checked values are plain, so ASE can write them into a trajectory.
        plain = {k: v if v is None else checked[k] for k, v in options.items()}
        if "xc" in options:  # as given, so that a suffix such as -d4 comes and goes with it
            plain["xc"] = options["xc"]
        return super().set(**plain)

    def reset(self) -> None:
        """Forget the results, the mesh and the orbitals."""
        super().reset()
        self._last = None

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """List what has changed since the last calculation. A molecule's cell does not count."""
        ignored = set() if self._is_periodic(atoms) else self.ignored_changes
        changes = compare_atoms(self.atoms, atoms, tol, ignored)
        is_restated = self.atoms is not None and _list_stated(self.atoms) != _list_stated(atoms)
        return [*changes, "info"] if is_restated else changes

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        """Give a property; a molecule's stress is refused before any work."""
        self._offer_properties(self.atoms if atoms is None else atoms)
        if name == "stress" and name not in self.implemented_properties:
            raise PropertyNotImplementedError("a molecule has no cell, and so no stress")
        return super().get_property(name, atoms, allow_calculation)

    @guard_solver()
    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Compute every property at once.

        Raises:
            SCFError: The self-consistent loop did not converge, or not to the accuracy asked for.
        """
        super().calculate(atoms, properties, system_changes)
        self._offer_properties(self.atoms)
        last, self._last, self.results = self._last, None, {}
        structure = load_structure(self._comm, self.atoms, self._ignore_cell)
        if last and set(system_changes) <= {"positions", "cell"} and _is_near(last[0], structure):
            job, rows = last[0], self.parameters.get("point_charges")
            around = (
                {"charges": create_point_charges(rows)} if isinstance(rows, list) and rows else {}
            )
            solution = job.spin_search.revisit(_follow(*last, structure, around))
        else:
            del last  # its memory is needed
            job = Job(self._comm, structure, self._create_settings(structure), terms=self._terms)
            solution = job.solve()
        self._accept(job, solution)

    def _accept(self, job: Job, solution: Solution) -> None:
        for failure in list_failures(solution, job.settings):
            raise SCFError(failure)
        for warning in list_warnings(solution, job.settings):
            logger.warning("%s", warning)
        self._last, self.results = (job, solution), convert_to_ase(job, solution)
        self._extras = {name: self.results.pop(name) for name in EXTRAS if name in self.results}

    def get_fermi_level(self) -> float:
        """Give the chemical potential, with a warning if ASE would count the wrong states below."""
        level, bands = super().get_fermi_level(), self.results
        full = 1 if self.parameters.get("spin_orbit") else 2 / len(bands["occupations"])
        shares = bands["occupations"] / full
        misfits = abs(shares - (bands["eigenvalues"] < level))
        # On more k-points than one, ASE sees for itself that a metal's bands cross the level.
        if shares.shape[1] == 1 and np.any(misfits > OPEN_SHARE):
            logger.warning(
                "the Fermi level does not part full states from empty ones, so there is no gap, "
                "whatever ASE's bandgap finds"
            )
        return level

    def get_bz_k_points(self) -> Array:
        """Give the whole grid of k-points, in fractions of the cell's reciprocal vectors."""
        return self._get("bz_kpoints")

    def get_bz_to_ibz_map(self) -> Indices:
        """Give, for each of those, the index of the irreducible point that stands for it."""
        return self._get("bz_to_ibz_map")

    def get_work_functions(self) -> Array:
        """Give a slab's two: first on the side that its open axis points away from."""
        return self._get("work_functions")

    def get_mbis_charges(self) -> Array:
        """Give those, with the option ``charges``. `get_charges` always gives Hirshfeld's."""
        return self._get("mbis_charges")

    def get_conductors(self) -> dict[str, dict[str, float]]:
        """Give each one's ``potential`` in V, and its ``charge`` and ``induced_charge`` in e."""
        return self._get("conductors")

    def get_electrode_charge(self) -> float:
        """Give that of a slab which is held at a potential, in e."""
        return self._get("charge")

    def get_point_charge_forces(self, atoms: Atoms | None = None) -> Array:
        """Give the forces on those; shape (charges, 3)."""
        self.get_property("forces", atoms)
        return self._get("point_charge_forces")

    @guard_solver()
    def get_solvation_energy(self, atoms: Atoms | None = None) -> float:
        """Give the free energy in the solvent less that without it, at this geometry."""
        job, solution = self._find_last(atoms)
        if not solution.model.surroundings.solvent:
            raise PropertyNotImplementedError("there is no solvent")
        if (energy := job.solvate(solution)[0]) is None:
            raise SCFError("this system has no ground state without its solvent")
        return energy * EV_PER_HARTREE

    def embed(self, charges: Sequence[float]) -> "PointChargePotential":
        """Add point charges, in e, whose places come later. ASE's QM/MM calls this."""
        return PointChargePotential(self, np.array(charges, float))

    def move_point_charges(self, rows: Array) -> None:
        """Set the option ``point_charges``, but keep the mesh and the orbitals."""
        if self.parameters.get("point_charges") is None:
            self.set(point_charges=rows)
        elif (plain := check_point_charges("point_charges", rows)) != self.parameters[
            "point_charges"
        ]:
            self.parameters["point_charges"], self.results = plain, {}

    def get_polarizability(self, atoms: Atoms | None = None, frequency: Any = 0.0) -> Array:
        """Give a molecule's in Å³, a wire's in Å² or a slab's in Å. A plain frequency is in eV."""
        light = frequency if isinstance(frequency, str) else f"{frequency}eV"
        tensor = self._respond(
            atoms, take_options(Responding, {"frequency": light}), "polarizability"
        )
        return tensor * ANGSTROM_PER_BOHR ** (
            3 - self._is_periodic(self.atoms) * self.atoms.pbc.sum()
        )

    def get_dielectric_tensor(self, atoms: Atoms | None = None) -> Array:
        """Give a crystal's, with clamped ions."""
        return self._respond(atoms, Responding(), "dielectric_tensor")

    def get_born_effective_charges(self, atoms: Atoms | None = None) -> Array:
        """Give a cell's; shape (atoms, 3, 3)."""
        return self._respond(atoms, Responding(), "born_charges")

    def get_excitations(self, atoms: Atoms | None = None, **options: Any) -> tuple[Array, Array]:
        """Give a molecule's energies and oscillator strengths, for the options of ``excite``."""
        own = take_options(Exciting, options)
        for name in options:
            raise InputError(f"get_excitations takes states, triplets and tamm_dancoff, not {name}")
        roots = self._respond(atoms, own, "excitations")
        energies, strengths = np.transpose([(x["energy"], x["oscillator_strength"]) for x in roots])
        return energies * EV_PER_HARTREE, strengths

    @guard_solver()
    def _respond(self, atoms: Atoms | None, options: Responding | Exciting, key: str) -> Any:
        """The solution that moves with the atoms stays as it is, on its own mesh."""
        job, solution = self._find_last(atoms)
        job.refuse_unbuilt(options.task)
        rank = job.model.lattice.rank
        if not {
            "dielectric_tensor": rank == 3,
            "born_charges": rank,
            "polarizability": rank < 3,
        }.get(key, True):
            raise PropertyNotImplementedError(f"a {job.model.lattice.kind} has no {key}")
        _, outcome = respond(job, job.solver.add_estimate(solution), choose_attempt(job, options))
        for failure in outcome.failures or (
            [] if outcome.values else ["a finer mesh did not converge"]
        ):
            raise SCFError(failure)
        for warning in outcome.warnings:
            logger.warning("%s", warning)
        return outcome.values[key]

    def _find_last(self, atoms: Atoms | None) -> tuple[Job, Solution]:
        self.get_property("energy", atoms)
        if not self._last:  # in a copy
            self.calculate(self.atoms)
        assert self._last
        return self._last

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results and self.results | self._extras

    def _is_periodic(self, atoms: Atoms | None) -> bool:
        return atoms is not None and atoms.pbc.any() and not self._ignore_cell

    def _offer_properties(self, atoms: Atoms | None) -> None:
        """Scripts ask for all that a calculator lists, so a molecule's list has no stress."""
        names, is_periodic = type(self).implemented_properties, self._is_periodic(atoms)
        self.implemented_properties = [name for name in names if name != "stress" or is_periodic]

    def _create_settings(self, structure: Structure) -> Settings:
        options = {**self.parameters, "forces": True}
        lattice = structure.lattice
        if options.get("stress") is None:  # it may be asked for later, and needs finer rules
            options["stress"] = bool(lattice)
        if kpts := options.pop("kpts", None):
            box = Atoms(cell=lattice.cell * ANGSTROM_PER_BOHR, pbc=lattice.pbc)
            options["kpoints"] = count_kpts(kpts, box)
        return create_settings(**options)


@dataclass(frozen=True, eq=False)
class PointChargePotential:
    """What ASE's ``Embedding`` expects of `FemKS.embed`."""

    calculator: FemKS
    charges: Array

    def set_positions(self, positions: Array) -> None:
        self.calculator.move_point_charges(np.c_[self.charges, positions])

    def get_forces(self, calculator: FemKS) -> Array:
        return calculator.get_point_charge_forces()


def _list_stated(atoms: Atoms) -> dict[str, str]:
    """What their ``info`` says of the problem."""
    keys = (*STATING_KEYS, "occupancy")
    return {key: str(value) for key, value in atoms.info.items() if str(key).lower() in keys}


def _is_near(job: Job, structure: Structure) -> bool:
    """Whether the job's mesh and k-points, which were chosen for its first cell, suit this one."""
    first, now = job.structure.lattice, structure.lattice
    if first.pbc != now.pbc:
        return False
    return first.measure_strain(first.with_cell(now.cell)) <= MAX_LATTICE_STRAIN


def _follow(job: Job, earlier: Solution, structure: Structure, around: dict[str, Any]) -> Solution:
    ions = earlier.model.ions
    if not ions.lattice:
        return job.solver.follow_atoms(earlier, structure.positions, **around)
    lattice = ions.lattice.with_cell(structure.lattice.cell)
    # An atom that was wrapped back into the cell has not moved as far as it seems.
    carried = ions.positions @ ions.lattice.inverse @ lattice.vectors
    positions = carried + lattice.wrap(structure.positions - carried)
    return job.solver.follow_atoms(earlier, positions, lattice)

"""The ASE calculator. As everywhere in ASE, energies are in eV and lengths in Å."""

import logging
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, SCFError, all_changes
from mpi4py import MPI

from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.jobs.api import load_structure
from fem_ks.jobs.job import Job
from fem_ks.kohn_sham.doubts import list_doubts
from fem_ks.kohn_sham.model import UserTerm
from fem_ks.kohn_sham.observables import collect_observables, tabulate_levels
from fem_ks.kohn_sham.settings import create_settings
from fem_ks.kohn_sham.solver import Solution
from fem_ks.runtime.abort import guard_solver
from fem_ks.runtime.ase_world import share_ase_world

logger = logging.getLogger(__name__)

_OPEN_SHARE = 0.1  # a state that is further than this from full and from empty is partly filled

share_ase_world()


class FemKS(Calculator, GetOutputsMixin):
    """Kohn-Sham energies and forces of molecules. Under MPI, all ranks make the same calls.

    When only the positions change, the mesh and the orbitals move with the atoms. So a step is
    cheap, and the forces are the exact derivative of a smooth ``free_energy``. A copy or a pickle
    keeps the options and the results, and makes a mesh of its own when it next has to solve.

    Args:
        atoms: To attach the calculator to.
        terms, ignore_cell, comm, **options: As for `solve_kohn_sham`, and in its units. The charge
            is by default the sum of the atoms' initial charges.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole", "magmom", "magmoms"]
    discard_results_on_any_change = True
    ignored_changes = {"cell"}

    def __init__(
        self,
        atoms: Atoms | None = None,
        *,
        terms: Sequence[UserTerm] = (),
        ignore_cell: bool = False,
        comm: MPI.Comm | None = None,
        **options: Any,
    ) -> None:
        self._terms, self._ignore_cell, self._comm = terms, ignore_cell, comm or MPI.COMM_WORLD
        self._last: tuple[Job, Solution] | None = None
        super().__init__(atoms=atoms, **options)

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
        checked = create_settings(**{**self.parameters, **options})
        # The checked values are plain, so ASE can write them into a trajectory.
        plain = {k: v if v is None else getattr(checked, k) for k, v in options.items()}
        if "xc" in options:  # as given, so that a suffix such as -d4 comes and goes with it
            plain["xc"] = options["xc"]
        return super().set(**plain)

    def reset(self) -> None:
        """Forget the results, the mesh and the orbitals."""
        super().reset()
        self._last = None

    @guard_solver()
    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Compute every property at once.

        Raises:
            SCFError: The self-consistent loop did not converge.
        """
        super().calculate(atoms, properties, system_changes)
        last, self._last, self.results = self._last, None, {}
        structure = load_structure(self._comm, self.atoms, self._ignore_cell)
        if last and set(system_changes) <= {"positions", "cell"}:
            job, solution = last[0], last[0].solver.follow_atoms(last[1], structure.positions)
        else:
            settings = create_settings(**{**self.parameters, "forces": True})
            job = Job(self._comm, structure, settings, terms=self._terms)
            solution = job.solve()
        doubts = list_doubts(solution, job.settings)
        if not solution.state.converged:
            raise SCFError(doubts[0])
        for doubt in doubts:
            logger.warning("%s", doubt)
        self._last, self.results = (job, solution), convert_to_ase(job, solution)

    def get_fermi_level(self) -> float:
        """Give the chemical potential, with a warning if ASE would count the wrong states below."""
        level, bands = super().get_fermi_level(), self.results
        shares = bands["occupations"] * len(bands["occupations"]) / 2
        if np.any(abs(shares - (bands["eigenvalues"] < level)) > _OPEN_SHARE):
            logger.warning(
                "the Fermi level does not part full states from empty ones, so there is no gap, "
                "whatever ASE's bandgap finds"
            )
        return level

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results


def convert_to_ase(job: Job, solution: Solution) -> dict[str, Any]:
    """Give a solution's properties under ASE's names and in its units. Collective."""
    values = collect_observables(solution, job.settings)
    eigenvalues, occupations = tabulate_levels(solution, job.settings)
    return {
        "energy": values["total_energy"] * EV_PER_HARTREE,
        "free_energy": values["free_energy"] * EV_PER_HARTREE,
        "forces": values["forces"] * EV_PER_HARTREE / ANGSTROM_PER_BOHR,
        "dipole": values["dipole"] * ANGSTROM_PER_BOHR,
        "magmom": values["magnetic_moment"],
        "magmoms": values["atomic_moments"],
        "eigenvalues": eigenvalues[:, None] * EV_PER_HARTREE,
        "occupations": occupations[:, None],
        "fermi_level": values["fermi_level"] * EV_PER_HARTREE,
        "ibz_kpoints": np.zeros((1, 3)),
        "kpoint_weights": np.ones(1),
    }

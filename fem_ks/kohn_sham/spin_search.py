"""The lowest state: cheap tests of a solution's stability first, and other solutions if one fails.

All that are compared are solved on one mesh, so that their errors cancel.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.accuracy.kpoint_convergence import estimate_narrowing
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import list_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.solver import KohnShamSolver, Solution
from fem_ks.kohn_sham.stability.orbital_order import find_ordered_start, may_open_gap
from fem_ks.kohn_sham.stability.orbital_rotations import (
    LowerState,
    gather_electrons,
    move_hole,
    part_spins,
    turn_orbitals,
)
from fem_ks.kohn_sham.stability.spin_flip import estimate_flip_energy
from fem_ks.kohn_sham.stability.stoner import find_magnetic_starts
from fem_ks.kohn_sham.states.start import Start, start_from_density, start_from_orbitals

logger = logging.getLogger(__name__)

_HOPELESS = 0.05  # Ha above the lowest; once the energy has risen to this, no higher spin is tried
_FIRST_RESIDUAL = 0.1  # about that of a state whose orbitals have just been turned
_STEPS_TO_A_GAP = 25
_MOST_DESCENTS = 3  # at one spin
_LEAST_GAIN = 0.1  # of the accuracy, by which a state must be lower to take another's place
_NO_MOMENT = 0.02  # ∫ |ρ↑ − ρ↓|; with less, a cell's spins are paired
# bohr, by which a distance between neighbours may change before the state is tested again; and
# the least and the most before a search is made again, as two states' energies part at this slope.
_TEST_AFTER, _SEARCH_AFTER, _STEEPEST = 0.1, (0.02, 0.3), 0.1
_NEIGHBOURS = 6.0  # bohr

type Trial = dict[str, Any]
"""``spin``, ``broken`` (spins apart with no net spin, or opposite moments in a cell),
``free_energy`` and ``converged``; in a cell, also the ``initial_moments``."""


class SpinSearch:
    """Its methods are collective.

    Args:
        progress: JSON that is saved with each checkpoint, and is back after a restart.
    """

    def __init__(self, solver: KohnShamSolver, progress: dict[str, Any]) -> None:
        self._solver, self._settings, self._progress = solver, solver.settings, progress
        self._tested: Model | None = None

    @property
    def trials(self) -> list[Trial]:
        """The states that have been compared; none if the first passed the tests."""
        return self._progress.setdefault("spin_states", [])

    def solve(
        self, model: Model, discretisation: Discretisation, start: Callable[[System], Start] | None
    ) -> Solution:
        """Give the lowest state that the settings allow, to their accuracy."""
        solver = self._solver
        # A search among states that had not converged is made again, now that they may.
        is_void = self._progress.get("spin_is_found") and not all(
            x["converged"] for x in self.trials
        )
        lower = self._search_again if is_void else self._lower
        solution = solver.refine(lower(solver.solve(model, discretisation, start)))
        tested = self._tested.sampling if self._tested else None
        now = solution.model.sampling
        if tested and not self.trials and (now.counts, now.width) != (tested.counts, tested.width):
            solution = solver.refine(self._lower(solution))
        return self.check_pairing(self._open_gap(self._order_orbitals(solution)))

    def revisit(self, solution: Solution, is_last: bool = False) -> Solution:
        """Give a solution that has followed the atoms, or a lower one if there now is one."""
        model, tested = solution.model, self._tested
        limit = _SEARCH_AFTER[0] if is_last else self._find_safe_change()
        if tested and _measure_change(tested, model) < limit:
            return solution
        return self._search_again(solution)

    def _search_again(self, solution: Solution) -> Solution:
        if solution.state.stopped:
            return solution
        has_chosen = bool(self.trials) and self._is_open(solution.model)
        forget_spin_search(self._progress)
        if not (has_chosen and solution.model.spins == 2):
            return self._lower(solution)
        model = solution.model.with_least_spin()
        anew = self._lower(self._solver.solve_once(model, solution.system.discretisation))
        return anew if anew.state.stopped or self._is_lower(anew, solution) else solution

    def check_pairing(self, solution: Solution) -> Solution:
        """Add what parting the spins would gain, if the user has asked for them to be paired."""
        model = solution.model
        if self._is_open(model) or model.lattice or model.spins == 2:
            return solution
        lower = self._test(part_spins, solution)
        return replace(solution, broken_gain=lower.gain) if lower else solution

    def list_warnings(self) -> list[str]:
        """Give one for each state that was passed over without having converged."""
        return [
            f"the state of spin {each['spin']:g} did not converge, so it may yet be the lowest"
            for each in self.trials
            if not each["converged"] and each is not self._find_lowest()
        ]

    def _find_safe_change(self) -> float:
        """By how much the geometry may change, in bohr, before another state may be lower."""
        if not self.trials:
            return _TEST_AFTER
        lowest = self._find_lowest()
        others = [each["free_energy"] for each in self.trials if each["spin"] != lowest["spin"]]
        lead = min(others, default=np.inf) - lowest["free_energy"]
        return float(np.clip(lead / _STEEPEST, *_SEARCH_AFTER))

    def _is_open(self, model: Model) -> bool:
        """Whether it is for the search to choose the spin."""
        has_own_start = model.free_moment and not self._progress.get("has_chosen_moments")
        return self._settings.spin in (None, "auto") and not has_own_start

    def _lower(self, solution: Solution) -> Solution:
        model = self._tested = solution.model
        is_over = solution.state.stopped or solution.state.escaped
        is_found = self._progress.get("spin_is_found") or self._progress.get("keeps_spin")
        if is_over or is_found or not _may_be_unstable(model):
            return solution
        solution = self._order_moments(solution) if model.lattice else self._raise_spin(solution)
        self._progress["spin_is_found"] = bool(self.trials) and not solution.state.stopped
        return solution

    def _raise_spin(self, solution: Solution) -> Solution:
        """Go down at each spin of a molecule, from the solution's up, while that may gain."""
        best: Solution | None = None
        discretisation = solution.system.discretisation
        while True:
            solution = self._settle(solution)
            model = solution.model
            if solution.state.stopped:
                return solution
            goes_on = self._is_open(model) and self._may_go_higher(solution)
            if not (goes_on or self.trials):
                return solution
            if self._record(solution) is self._find_lowest():
                best = solution
            if not goes_on:
                break
            spin = max(each["spin"] for each in self.trials) + 2
            logger.info("Trying spin %d", spin)
            del solution
            solution = self._solver.solve_once(model.with_spin(spin), discretisation)
        if best is None:  # it was found before the restart
            lowest = model.with_spin(self._find_lowest()["spin"])
            best = self._settle(self._solver.solve_once(lowest, discretisation))
        return best

    def _descend(self, solution: Solution) -> Solution:
        """Follow a molecule's instabilities, at its net spin."""
        for _ in range(_MOST_DESCENTS):
            model, lower = solution.model, None
            if model.spins == 1 and self._is_open(model):
                lower, model = self._test(part_spins, solution), model.with_spin(0, is_broken=True)
            elif model.spins == 2 or model.functional.exchange:
                lower = self._test(turn_orbitals, solution) or self._test(
                    gather_electrons, solution
                )
            if not lower:
                break
            self._record(solution)
            logger.info("This state is unstable; going down from it")
            start = partial(_start_from, lower)
            other = self._solver.solve_once(model, solution.system.discretisation, start)
            if not (other.state.stopped or self._is_lower(other, solution)):
                break
            solution = other
        return solution

    def _order_orbitals(self, solution: Solution) -> Solution:
        """Follow a cell's instabilities under +U. A finer mesh starts anew, so this comes last."""
        for _ in range(_MOST_DESCENTS):
            if not (start := find_ordered_start(solution.state, self._settings)):
                break
            logger.info("Trying whole occupations of the orbitals that have a U")
            other = _solve_beside(self._solver, solution, start)
            if other.state.stopped:
                return other
            if not (other.state.converged and self._is_lower(other, solution)):
                break
            solution = self._solver.refine(other)
        return solution

    def _open_gap(self, solution: Solution) -> Solution:
        """Fill bands that touch with whole electrons, and keep that if U then parts them."""
        if solution.state.stopped or not may_open_gap(solution.state, self._settings):
            return solution
        logger.info("Trying whole bands, between which U may open a gap")
        whole = replace(self._settings, smearing="none", max_iterations=_STEPS_TO_A_GAP)
        blocks = [each.vectors for each in solution.state.orbitals]
        variables = solution.system.compute_variables(list_occupied(solution.state.orbitals))
        start = Start(blocks, solution.state.density, _FIRST_RESIDUAL, variables=variables)
        other = _solve_beside(replace(self._solver, settings=whole), solution, start)
        if other.state.stopped:
            return other
        # The smearing's −TS stands for a Fermi surface, which bands that only touch do not have.
        shared = solution.free_energy - solution.energies.get("smearing", 0.0)
        has_gap = other.state.converged and not may_open_gap(other.state, self._settings)
        return self._solver.refine(other) if has_gap and other.free_energy < shared else solution

    def _settle(self, solution: Solution) -> Solution:
        """Go down a molecule's instabilities and move its holes, until neither gains."""
        for _ in range(_MOST_DESCENTS):
            stable = self._descend(solution)
            if (solution := self._move_hole(stable)) is stable or solution.state.stopped:
                break
        return solution

    def _move_hole(self, solution: Solution) -> Solution:
        with self._solver.watch("stability"):
            starts = move_hole(solution.state) if solution.state.converged else []
        for each in starts:
            logger.info("Trying the hole in another orbital")
            start = partial(_start_from, each)
            other = self._solver.solve_once(solution.model, solution.system.discretisation, start)
            if other.state.stopped:
                return other
            if other.state.converged and self._is_lower(other, solution):
                solution = other
            else:
                logger.info("That is no lower")
        return solution

    def _test(
        self, test: Callable[..., LowerState | None], solution: Solution
    ) -> LowerState | None:
        if not (solution.state.converged and _may_be_unstable(solution.model)):
            return None
        with self._solver.watch("stability"):
            return test(solution.state, min(self._settings.accuracy, 1e-3))

    def _may_go_higher(self, solution: Solution) -> bool:
        model, energy = solution.model, solution.free_energy
        spin = _name(solution)["spin"]
        rise = energy - min([energy, *(each["free_energy"] for each in self.trials)])
        if spin + 2 > sum(model.electrons):
            return False
        if self._settings.spin == "auto":
            return rise < _HOPELESS
        with self._solver.watch("stability"):
            return rise + estimate_flip_energy(solution.state) < 0

    def _order_moments(self, solution: Solution) -> Solution:
        """Solve a cell from each magnetic start that Stoner's criterion suggests."""
        best = solution
        model, discretisation = solution.model, solution.system.discretisation
        if "magnetic_starts" not in self._progress:
            if self._settings.spin not in (None, "auto", "free") or _is_magnetic(solution):
                return solution
            with self._solver.watch("stability"):
                starts = find_magnetic_starts(solution.state, self._settings)
            if not starts.moments:
                return solution
            model = model.with_sampling(replace(model.sampling, width=starts.width, errors=None))
            trial: Trial = self._record(solution) | {"initial_moments": None}
            trial["free_energy"] += estimate_narrowing(solution.state, self._settings, starts.width)
            self.trials[:] = [trial]
            self._progress["magnetic_starts"] = [each.tolist() for each in starts.moments]
            self._progress["has_chosen_moments"] = self._is_open(solution.model)
        elif self._progress["magnetic_starts"]:  # the restart has finished the first of them
            self._record(solution, self._progress["magnetic_starts"].pop(0))
        else:
            return solution
        held = self.trials[-1]
        while pending := self._progress["magnetic_starts"]:
            logger.info("Trying the initial moments %s", " ".join(f"{m:g}" for m in pending[0]))
            solution = self._solver.solve_once(model.with_moments(pending[0]), discretisation)
            if solution.state.stopped:
                return solution
            if (trial := self._record(solution, pending.pop(0))) is self._find_lowest():
                best, held = solution, trial
        if (lowest := self._find_lowest()) is held:
            return best
        return self._solver.solve_once(
            model.with_moments(lowest["initial_moments"]), discretisation
        )

    def _record(self, solution: Solution, moments: list[float] | None = None) -> Trial:
        """A molecule has one entry for each name, and a cell one for each start."""
        name = _name(solution) | ({"initial_moments": moments} if moments else {})
        trial = name | {"free_energy": solution.free_energy, "converged": solution.state.converged}
        self.trials[:] = [
            *(each for each in self.trials if not name.items() <= each.items()),
            trial,
        ]
        return trial

    def _find_lowest(self) -> Trial:
        lowest = self.trials[0]
        for each in self.trials:
            if each["free_energy"] < lowest["free_energy"] - _LEAST_GAIN * self._settings.accuracy:
                lowest = each
        return lowest

    def _is_lower(self, solution: Solution, other: Solution) -> bool:
        return solution.free_energy < other.free_energy - _LEAST_GAIN * self._settings.accuracy


def forget_spin_search(progress: dict[str, Any]) -> None:
    """Clear a job's progress of all that a search has found."""
    for key in ("spin_states", "spin_is_found", "magnetic_starts"):
        progress.pop(key, None)


def _may_be_unstable(model: Model) -> bool:
    """Only exchange makes it so, and spinors are built for paired spins alone."""
    return bool(model.functional.parts) and not model.spin_orbit


def _solve_beside(solver: KohnShamSolver, solution: Solution, start: Start) -> Solution:
    """Solve for a cell's other state, whose orbitals need not have the atoms' symmetry.

    It has the same mesh and grid of k-points, whose error it is to judge anew.
    """
    model = solution.model.without_symmetry()
    unjudged = model.with_sampling(replace(model.sampling, errors=None))

    def begin(system: System) -> Start:
        if model.sampling.kpoints == solution.model.sampling.kpoints:
            return start
        return replace(start, blocks=start_from_density(system, start.density, 0).blocks)

    return solver.solve_once(unjudged, solution.system.discretisation, begin)


def _start_from(lower: LowerState, system: System) -> Start:
    blocks, held = [o.vectors for o in lower.orbitals], [o.occupations for o in lower.orbitals]
    return start_from_orbitals(system, blocks, held, _FIRST_RESIDUAL, True)


def _name(solution: Solution) -> Trial:
    model, orbitals = solution.model, solution.state.orbitals
    moment = (model.spins - 1) * sum(
        (1 - 2 * o.channel.spin) * o.occupations.sum() for o in orbitals
    )
    if model.lattice:
        is_opposed = model.moments is not None and model.moments.min() < 0 < model.moments.max()
        return {"spin": round(float(moment), 2) + 0.0, "broken": bool(is_opposed)}
    return {"spin": round(moment), "broken": round(moment) == 0 and model.spins == 2}


def _is_magnetic(solution: Solution) -> bool:
    density = solution.state.density
    size = solution.system.quadrature.integrate(abs(density[0, 0] - density[-1, 0]))
    return solution.system.pools.agree(size > _NO_MOMENT)


def _measure_change(before: Model, after: Model) -> float:
    """The most by which a distance between neighbours, or a lattice vector's length, differs."""

    def list_distances(model: Model) -> Array:
        positions, lattice = model.ions.positions, model.lattice
        rows = [lattice.measure_distances(positions - each) for each in positions]
        return np.minimum(np.concatenate([*rows, lattice.lengths]), _NEIGHBOURS)

    return float(abs(list_distances(after) - list_distances(before)).max(initial=0))

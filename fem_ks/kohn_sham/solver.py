"""A ground state to the accuracy asked for: solve, estimate the error, and refine if need be."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.lattice import Lattice
from fem_ks.kohn_sham.accuracy.estimate import ErrorEstimate, estimate_error, estimate_symmetrising
from fem_ks.kohn_sham.accuracy.kpoint_convergence import choose_sampling, cover_fermi_surface
from fem_ks.kohn_sham.accuracy.transfer import Transfer
from fem_ks.kohn_sham.discrete.discretisation import Discretisation, discretise
from fem_ks.kohn_sham.discrete.forecast import Size, measure_size
from fem_ks.kohn_sham.discrete.resolution import Resolution
from fem_ks.kohn_sham.electrode import hold_fermi_level
from fem_ks.kohn_sham.operators.energy import compute_energies, differentiate
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.setup import create_hamiltonian
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import find_highest_occupied, list_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.scf.loop import State, iterate
from fem_ks.kohn_sham.states.start import Start, start_from_density
from fem_ks.options.settings import Settings
from fem_ks.runtime.timing import Stopwatch
from fem_ks.terms.hartree import Hartree

logger = logging.getLogger(__name__)

type Monitor = Callable[[State], bool]
"""Sees each step of the loop, and may end it by returning True on all ranks."""

type Trail = tuple[tuple[Array, Array], ...]
"""The last few geometries on one mesh, each with its density less the neutral atoms'."""

_TOO_SHARP = "The density is too sharp to be made symmetric; taking all k-points"
_TRAIL_LENGTH = 4
_RESIDUAL_PER_BOHR = 0.2  # of the density, after the atoms have moved; as measured on water
_MAX_REFINEMENTS = 3
_TELLING_RESIDUAL, _OUTGROWN = 0.02, 1.2  # the estimate is then good to about a tenth
_AIM = 0.5  # a refinement aims at this fraction of the error allowed
_SIZE_FACTORS, _VACUUM_FACTOR, _GRID_FACTOR = (0.6, 0.95), 1.6, 0.7  # in one refinement


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of the loop at one geometry.

    Attributes:
        energies: By term, in Ha; none if the problem has outgrown its mesh.
        forces: In Ha/bohr, if they were asked for.
        stress: In Ha/bohr³; it comes with the forces if there is a lattice.
        estimate: None after `follow_atoms`, which has no use for one.
        broken_gain: By how much a state with the spins apart is lower, if they were held paired.
    """

    state: State
    size: Size
    energies: dict[str, float]
    forces: Array | None
    estimate: ErrorEstimate | None = None
    broken_gain: float = 0.0
    trail: Trail = ()
    stress: Array | None = None

    @property
    def system(self) -> System:
        return self.state.system

    @property
    def model(self) -> Model:
        return self.state.model

    @property
    def total_energy(self) -> float:
        return sum(self.energies.values())

    @property
    def free_energy(self) -> float:
        return self.total_energy + self.state.filling.entropy_term


class _Stopped(Exception):
    """The monitor has ended the choice of k-points."""


@dataclass(frozen=True)
class KohnShamSolver:
    """Its methods are collective. Its ``progress`` is JSON that is back after a restart."""

    settings: Settings
    watch: Stopwatch
    monitor: Monitor = lambda *_: False
    progress: dict[str, Any] = field(default_factory=dict)

    def solve(
        self,
        model: Model,
        discretisation: Discretisation,
        start: Callable[[System], Start] | None = None,
    ) -> Solution:
        """Solve on a mesh that is fine enough, and on k-points that show which state is lowest."""
        solution = self._refine_mesh(
            self.solve_once(model, discretisation, start, may_outgrow=True)
        )
        if self._is_unjudged(solution) and (
            denser := cover_fermi_surface(solution.state, self.settings)
        ):
            del solution
            return self._resample(*denser)
        return solution

    def refine(self, solution: Solution) -> Solution:
        """Add the estimate, and solve again on finer meshes and k-points until it is small enough.

        Keep no other reference to the solution: its memory is needed.
        """
        held = [solution]
        del solution
        solution = self._refine_mesh(held.pop())
        while self._is_unjudged(solution):
            assert solution.estimate
            pause = partial(self._pause, solution.state)
            try:
                with self.watch("kpoints"):
                    hamiltonian, first = choose_sampling(
                        solution.state, self.settings, solution.estimate.total, self.progress, pause
                    )
            except _Stopped:
                return replace(solution, state=replace(solution.state, stopped=True), estimate=None)
            if first is None:
                estimate = solution.estimate.with_sampling(hamiltonian.model.sampling)
                return replace(
                    solution,
                    state=replace(solution.state, hamiltonian=hamiltonian),
                    estimate=estimate,
                )
            del solution, pause
            solution = self.add_estimate(self._resample(hamiltonian, first))
        return solution

    def _pause(self, state: State) -> None:
        if self.monitor(state):
            raise _Stopped

    def _refine_mesh(self, solution: Solution) -> Solution:
        before = np.inf
        for left in reversed(range(_MAX_REFINEMENTS)):
            solution = self.add_estimate(solution)
            if (resolution := self._refine(solution, before)) is None:
                break
            comm, model = solution.system.pools.world, solution.model
            needs_grid = resolution.grid < solution.system.discretisation.resolution.grid
            if needs_grid and (model.functional.is_meta or before < np.inf):
                logger.info(_TOO_SHARP)
                model = model.without_symmetry()
            before = solution.estimate.bound if solution.estimate else np.inf
            start = self._recall(solution)
            del solution
            with self.watch("mesh"):
                discretisation = discretise(comm, model, resolution, settings=self.settings)
            solution = self.solve_once(model, discretisation, start, may_outgrow=left > 0)
        return self.add_estimate(solution)

    def solve_finer(self, solution: Solution, resolution: Resolution) -> Solution:
        """Solve a molecule again on a new mesh, from its orbitals."""
        comm, model = solution.system.pools.world, solution.model
        with self.watch("mesh"):
            discretisation = discretise(comm, model, resolution, settings=self.settings)
        finer = self.solve_once(model, discretisation, Transfer(solution.state))
        return replace(self.add_estimate(finer), broken_gain=solution.broken_gain)

    def solve_once(
        self,
        model: Model,
        discretisation: Discretisation,
        start: Callable[[System], Start] | None = None,
        earlier: Solution | None = None,
        may_outgrow: bool = False,
    ) -> Solution:
        """Solve on a discretisation, which may be that of an ``earlier`` solution, moved.

        Args:
            may_outgrow: Whether a hard problem is left unfinished once the mesh is seen to be far
                too coarse. Its errors would make false hills and dales for the minimiser.
        """
        size = earlier.size if earlier else measure_size(model, self.settings, discretisation)
        if not earlier:
            logger.info("%s", size)
        with self.watch("setup"):
            before = earlier.state.hamiltonian if earlier else None
            hamiltonian = create_hamiltonian(model, discretisation, self.settings, before)
            first = start(hamiltonian.system) if start else None
        return self._run_loop(hamiltonian, size, first, may_outgrow)

    def _is_unjudged(self, solution: Solution) -> bool:
        """Whether the error of its k-points is still to be found."""
        is_usable = solution.state.converged and not solution.state.stopped
        return solution.model.sampling.errors is None and is_usable

    def _resample(self, hamiltonian: Hamiltonian, first: Start | None) -> Solution:
        size = measure_size(hamiltonian.model, self.settings, hamiltonian.system.discretisation)
        return self._run_loop(hamiltonian, size, first)

    def _run_loop(
        self, hamiltonian: Hamiltonian, size: Size, first: Start | None, may_outgrow: bool = False
    ) -> Solution:
        model, discretisation = hamiltonian.model, hamiltonian.system.discretisation
        if model.domain.has_bands:
            logger.info("%s", model.sampling)
        logger.info("step     free energy (Ha)   residual  seconds")
        watcher = _Watcher(self, may_outgrow, is_new=not (first and first.mixer))
        state = iterate(hamiltonian, self.settings, self.watch, first, watcher)
        if watcher.is_too_sharp:
            logger.info(_TOO_SHARP)
            del state
            with self.watch("setup"):
                bare = create_hamiltonian(model.without_symmetry(), discretisation, self.settings)
            return self._resample(bare, first and start_from_density(bare.system, first.density, 1))
        if model.surroundings.fermi_level is not None:
            state = hold_fermi_level(
                state,
                self.settings.accuracy,
                lambda other, start: iterate(other, self.settings, self.watch, start, watcher),
            )
        if watcher.outgrown:
            return Solution(state, size, {}, None, watcher.outgrown)
        orbitals = [each.in_double() for each in state.orbitals]
        return self._finish(replace(state, orbitals=orbitals, stopped=watcher.is_stopped), size)

    def _finish(self, state: State, size: Size) -> Solution:
        """Find the energies, and any forces."""
        with self.watch("potential"):
            evaluation = state.hamiltonian.evaluate(state.density)
            energies = compute_energies(evaluation, state.orbitals, state.density)
        state, model = replace(state, hamiltonian=evaluation.hamiltonian), state.model
        if self.settings.smearing == "auto" and state.filling.smearing:
            # With this smearing, it is the free energy that stands for zero temperature.
            energies["smearing"] = state.filling.entropy_term
            state = replace(state, filling=replace(state.filling, entropy_term=0.0))
        if (held := model.surroundings.fermi_level) is not None:
            energies["reservoir"] = held * model.charge  # so that the sum is the grand potential
        forces = stress = None
        if self.settings.forces and len(model.ions) and not state.stopped:
            with self.watch("forces"):
                forces, stress = differentiate(evaluation, state.orbitals, state.density)
        return Solution(state, size, energies, forces, stress=stress)

    def follow_atoms(
        self, earlier: Solution, positions: Array, lattice: Lattice | None = None, **around: Any
    ) -> Solution:
        """Solve at a nearby geometry, carrying the mesh, the orbitals and the k-points along.

        Args:
            lattice: The earlier one after a strain, from `Lattice.with_cell`.
            **around: Any point ``charges`` that have moved too.
        """
        old = earlier.system
        model = old.model.moved_to(positions, lattice).with_surroundings(**around)
        with self.watch("mesh"):
            moved = old.discretisation.moved_to(model.ions.positions, lattice)
        if moved is None:
            logger.info("The atoms have moved too far for the mesh to follow; making a new one")
            with self.watch("mesh"):
                resolution = old.discretisation.resolution
                fresh = discretise(old.pools.world, model, resolution, settings=self.settings)
            return self.solve_once(model, fresh, self._recall(earlier))

        state = earlier.state
        held = np.reshape([f.sum() for f in state.filling.occupations], (model.spins, -1))
        shares = held.sum(axis=1) / model.ions.charges.sum()
        # Under a strain, each cell keeps what it has of this charge.
        bonding = (
            state.density - shares[:, None, None] * old.reference
        ) * old.model.lattice.measure
        trail = (*earlier.trail, (_describe_geometry(old.model), bonding))[-_TRAIL_LENGTH:]

        def carry_along(new: System) -> Start:
            density, distance = _extrapolate(trail, _describe_geometry(model))
            density /= model.lattice.measure
            density += shares[:, None, None] * new.reference
            residual = max(_RESIDUAL_PER_BOHR * distance, state.history[-1].residual)
            if model.sampling.kpoints != old.model.sampling.kpoints:  # the symmetry has changed
                variables = old.compute_variables(list_occupied(state.orbitals))
                return start_from_density(new, density, residual, variables)
            return replace(state.restart(residual), density=density)

        return replace(self.solve_once(model, moved, carry_along, earlier), trail=trail)

    def _recall(self, solution: Solution) -> Transfer | None:
        """The start on a new mesh, unless the free atoms are sure to lead to the same state."""
        model = solution.model
        has_exchange = model.functional.exchange  # which takes many steps
        if (
            solution.state.is_minimised
            or has_exchange
            or (model.spins == 2 and not model.domain.has_bands)
        ):
            return Transfer(solution.state)
        return None

    def add_estimate(self, solution: Solution) -> Solution:
        """Give the solution with its error estimate."""
        if solution.estimate or solution.state.stopped or solution.state.escaped:
            return solution
        with self.watch("error_estimate"):
            return replace(solution, estimate=estimate_error(solution.state))

    def _refine(self, solution: Solution, before: float) -> Resolution | None:
        """Give a finer resolution if the estimate is too large, and if that can help.

        Args:
            before: The estimate's bound on the mesh before.
        """
        discretisation, estimate = solution.system.discretisation, solution.estimate
        is_trusted = solution.state.converged or not solution.energies
        if not (estimate and is_trusted and discretisation.generated):
            return None
        allowed = self.settings.accuracy * len(estimate.by_atom)
        estimate = replace(estimate, kpoints=0.0, smearing=0.0, core=0.0)
        edge = (
            solution.state.hamiltonian.find_term(Hartree).stripped.edge if solution.energies else 0
        )
        if find_highest_occupied(solution.state.orbitals) >= (edge or 0):
            estimate = replace(estimate, domain=0.0)  # none is large enough for an unbound state
        if estimate.bound <= allowed:
            return None
        if solution.model.functional.is_meta and estimate.bound > before:
            return None  # some reward ever finer ripples in the orbitals, and have no limit
        logger.info("The error may be %.1e Ha, above %.1e; refining", estimate.bound, allowed)
        resolution = discretisation.resolution
        excess = np.maximum(estimate.by_atom / (_AIM * self.settings.accuracy), 1)
        # On meshes this coarse, the error falls a little more slowly than the asymptotic h^2p.
        factors = np.clip(excess ** (-1 / (2 * resolution.degree - 1)), *_SIZE_FACTORS)
        vacuum = _VACUUM_FACTOR if estimate.domain > _AIM * allowed / 2 else 1.0
        grid = _GRID_FACTOR if abs(estimate.symmetry) > _AIM * allowed / 2 else 1.0
        if discretisation.field and abs(estimate.surroundings) > _AIM * allowed / 2:
            resolution = resolution.with_finer_field()
        return resolution.refined(factors, vacuum, grid)


@dataclass
class _Watcher:
    """It sees each step of a loop, and ends the loop if that is of no more use. Collective.

    Attributes:
        is_new: Whether the problem is more than a small move from one that has been solved.
        is_too_sharp: Whether making τ symmetric spoils a meta-GGA, as it does with a hard atom.
        outgrown: The estimate of an unfinished state, if the mesh's part is far above the request.
    """

    solver: KohnShamSolver
    may_outgrow: bool
    is_new: bool
    is_stopped: bool = False
    is_too_sharp: bool = False
    outgrown: ErrorEstimate | None = None

    def __call__(self, state: State) -> bool:
        model, watch = state.model, self.solver.watch
        allowed = self.solver.settings.accuracy * len(model.ions)
        if self.is_new and model.functional.is_meta and len(state.history) == 1:
            with watch("error_estimate"):
                self.is_too_sharp = state.system.pools.agree(estimate_symmetrising(state) > allowed)
            if self.is_too_sharp:
                return True
        self.is_stopped = self.solver.monitor(state)
        is_over = self.is_stopped or state.converged or state.escaped
        is_telling = state.is_minimised and state.history[-1].residual < _TELLING_RESIDUAL
        if self.may_outgrow and is_telling and not is_over:
            self.may_outgrow = False
            if state.system.discretisation.generated and find_highest_occupied(state.orbitals) < 0:
                with watch("error_estimate"):
                    evaluated = state.hamiltonian.evaluate(state.density).hamiltonian
                    estimate = replace(estimate_error(replace(state, hamiltonian=evaluated)), scf=0)
                self.outgrown = estimate if estimate.bound > _OUTGROWN * allowed else None
        return self.is_stopped or self.outgrown is not None


def _describe_geometry(model: Model) -> Array:
    """The atoms' positions, and then any lattice vectors."""
    return np.vstack([model.ions.positions, model.lattice.vectors[model.lattice.is_periodic]])


def _extrapolate(trail: Trail, positions: Array) -> tuple[Array, float]:
    """Combine the trail's densities as its geometries best combine to a new one.

    Returns:
        The density, and by how much the combined geometry misses the new one, in bohr.
    """
    last, density = trail[-1][0], trail[-1][1].copy()
    moves = np.reshape([earlier - last for earlier, _ in trail[:-1]], (-1, last.size))
    move = (positions - last).ravel()
    # The damping keeps nearly parallel moves from getting large weights of opposite sign.
    gram = moves @ moves.T
    weights = np.linalg.solve(gram + np.diag(1e-3 * gram.diagonal() + 1e-12), moves @ move)
    for weight, (_, other) in zip(weights, trail, strict=False):
        density += weight * (other - trail[-1][1])
    return density, float(np.linalg.norm(move - weights @ moves) + 0.1 * np.linalg.norm(move))

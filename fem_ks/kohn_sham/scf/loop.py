"""The self-consistent loop: ρ → H[ρ] → orbitals → ρ.

It mixes densities. Once a molecule's gap closes or mixing stalls, the `Minimiser` chooses the
occupations and `Descent` the densities, and both only ever lower the energy. A cell has the second.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import Mixer
from fem_ks.crystal.kpoints import Sampling
from fem_ks.kohn_sham.minimise.descent import Descent
from fem_ks.kohn_sham.minimise.minimiser import Minimiser, Output
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Orbitals, list_occupied, sum_levels
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.scf.exchange_cycle import ExchangeCycle
from fem_ks.kohn_sham.scf.mixing import MIXINGS
from fem_ks.kohn_sham.states.convergence import (
    Step,
    count_escaped,
    find_tolerance,
    has_stalled,
    is_on_plateau,
)
from fem_ks.kohn_sham.states.orbital_solver import OrbitalSolver
from fem_ks.kohn_sham.states.start import Start, start_from_atoms
from fem_ks.linalg.blocks.products import to_double, to_single
from fem_ks.occupations.smearing import Filling
from fem_ks.options.settings import Settings
from fem_ks.runtime.timing import Stopwatch
from fem_ks.terms.base import HeldTerm

logger = logging.getLogger(__name__)

# A diffuse change of the density has a small norm, but its potential still moves the eigenvalues,
# and its dipole may swing.
_SHIFT_PER_ACCURACY, _SWING_PER_ACCURACY = 2.5, 35
_CLOSED_GAP = 0.02  # Ha; below this, whole electrons jump between levels from step to step
_PATIENCE, _LONG_PATIENCE = 3, 8  # steps; the second with a smearing, or in a cell
_NEAR = 0.02  # a residual from which mixing can go on
_LEAKING_STEPS = 4  # in a row; a bound anion may leak at first, before its orbitals have spread


@dataclass(frozen=True, eq=False)
class State:
    """The orbitals after a step, and the density that they give.

    Attributes:
        hamiltonian: The one in which they were found.
        orbitals: Their vectors may be in single precision.
        dipole: Once converged, that of the next input, which is several times nearer the limit.
        is_minimised: Whether the minimiser has taken over.
        escaped: The electrons that have left the atoms, if the loop ended for that reason.
    """

    hamiltonian: Hamiltonian
    orbitals: list[Orbitals]
    filling: Filling
    density: Array
    history: tuple[Step, ...]
    dipole: Array
    mixer: Mixer
    is_minimised: bool
    converged: bool = False
    escaped: float = 0.0
    stopped: bool = False

    @property
    def system(self) -> System:
        return self.hamiltonian.system

    @property
    def model(self) -> Model:
        return self.hamiltonian.model

    def restart(self, residual: float) -> Start:
        """Give the start of a similar problem on the same mesh, about so far from its solution."""
        blocks, occupations = [each.vectors for each in self.orbitals], self.filling.occupations
        return Start(blocks, self.density, residual, occupations, self.is_minimised, self.mixer)

    def resample(self, sampling: Sampling) -> "State":
        """Give the same state with what is now known of its k-points' errors."""
        return replace(self, hamiltonian=self.hamiltonian.resample(sampling))


def iterate(
    hamiltonian: Hamiltonian,
    settings: Settings,
    watch: Stopwatch,
    start: Start | None,
    is_over: Callable[[State], bool],
) -> State:
    """Give the last step's state, once it is self-consistent or the caller ends it. Collective."""
    start = start or start_from_atoms(hamiltonian.system, settings)
    loop = _Loop(hamiltonian, settings, watch, start)
    del start
    while True:
        state = loop.take_step()
        is_last = len(state.history) >= settings.max_iterations
        if is_over(state) or state.converged or state.escaped or is_last:
            return state
        del state  # the next step needs its memory


@dataclass(frozen=True, eq=False)
class _Pass:
    """One step. Its input, and its output's change from that, are as `System.pack` gives.

    Attributes:
        linear_energy: The output's, less that of the field terms and the dependent ones; only if it
            is the best step of mixing.
    """

    input: Array
    change: Array
    residual: float
    orbitals: list[Orbitals]
    linear_energy: float = 0.0


class _Loop:
    """What passes from one step to the next."""

    def __init__(
        self, hamiltonian: Hamiltonian, settings: Settings, watch: Stopwatch, start: Start
    ) -> None:
        self._hamiltonian, self._settings, self._watch = hamiltonian, settings, watch
        self._system = system = hamiltonian.system
        widths = [block.shape[1] if start.occupations else 0 for block in start.blocks]
        self._solver = OrbitalSolver(hamiltonian, settings, widths)
        self._inner, self._domain = system.create_inner_product(), system.model.domain
        with watch("mixing"):
            kind = MIXINGS[self._domain.screening]
            self._mixing = kind(system, settings.mixer, self._inner, self._solver, start)
        self._descent: Descent | None = None
        self._minimiser: Minimiser | None = None
        self._must_minimise = start.is_minimised
        self._starts: Sequence[Array | Orbitals] = start.blocks
        self._held = list(zip(start.blocks, start.occupations or (), strict=False))
        self._input = system.pack(start.density, self._held)
        if start.variables is not None:
            self._input[start.density.size :] = start.variables.ravel()
        self._residual, self._leaks = start.residual, 0
        self._history: tuple[Step, ...] = ()
        self._closest: _Pass | None = None
        costly = hamiltonian.find_terms(HeldTerm)
        self._cycle = ExchangeCycle(system, settings, costly[0].strength) if costly else None
        self._is_exchange_due, self._lag = bool(costly and self._held), 0.0
        self._fresh = 0  # the steps before mixing last began
        self._recent: tuple[Step, ...] = ()  # since the operators last changed, without the lag

    def take_step(self) -> State:
        system, watch = self._system, self._watch
        if self._cycle and self._is_exchange_due:
            with watch("exchange"):
                self._rebuild_exchange(self._cycle)
        if self._minimiser and self._minimiser.stands_in and self._history[-1].residual < _NEAR:
            self._minimiser = self._descent = None
            self._must_minimise, self._fresh = False, len(self._history)
        with watch("potential"):
            nonlinear, potential, slopes = self._linearise(self._input)
        with watch("matrices"):
            self._hamiltonian = at_input = self._hamiltonian.with_potential(potential, slopes)
        orbitals, filling, density, energy = self._find_output(nonlinear)
        change = system.pack(density, list_occupied(orbitals)) - self._input
        agree = system.pools.agree
        energy, residual = agree((energy, float(np.sqrt(self._inner(change, change)))))
        last = _Pass(self._input, change, residual, orbitals)
        with watch("mixing"):
            is_kept = self._descend(last, energy) if self._descent else self._mix(last)
            is_kept, self._input = agree((is_kept, self._input))
        if is_kept:
            self._go_on_from(last)
        step = Step(len(self._history) + 1, energy + at_input.offset, last.residual, watch.elapsed)
        self._recent += (step,)
        if self._cycle:
            self._lag = self._cycle.measure_lag(self._held)
            self._is_exchange_due = self._cycle.is_due(self._residual, self._lag, len(self._recent))
            step = replace(step, residual=max(step.residual, self._lag))
        self._history += (step,)
        remark = "" if is_kept else "  higher; undone"
        logger.info("%4d %20.9f %10.2e %8.2f%s", *astuple(step), remark)

        dipole, mixer = system.compute_dipole(last.input + change), self._mixing.mixer
        parts = orbitals, filling, density, self._history, dipole, mixer
        state = State(at_input, *parts, is_minimised=self._minimiser is not None)
        is_done = self._solver.make_room(filling) and is_kept
        is_done = agree(is_done and self._is_consistent(state, last.input))
        state = replace(state, hamiltonian=self._hamiltonian)
        escaped = agree(count_escaped(at_input, orbitals, density))
        self._leaks = self._leaks + 1 if escaped else 0
        if escaped and (is_done or self._leaks >= _LEAKING_STEPS):
            return replace(state, escaped=escaped)
        if is_done:
            with watch("eigensolver"):
                orbitals = self._solver.sharpen(at_input, orbitals)
            dipole = system.compute_dipole(self._input)
            return replace(state, orbitals=orbitals, converged=True, dipole=dipole)
        return state

    def _linearise(self, packed: Array) -> tuple[float, Array, Array]:
        """The energy of the field terms and the dependent ones, their potential and slopes."""
        density, variables = self._system.unpack(packed)
        evaluation = self._hamiltonian.evaluate(density)
        self._hamiltonian = evaluation.hamiltonian
        energy, slopes = self._system.evaluate_dependent(variables)
        return evaluation.energy + energy, evaluation.potential, slopes

    def _rebuild_exchange(self, cycle: ExchangeCycle) -> None:
        if not cycle.has_begun:
            self._fresh = len(self._history)
            self._minimiser = self._descent = None  # exchange opens the gap
        energy = self._history[-1].energy if self._history else np.inf
        term = self._hamiltonian.find_term(HeldTerm)
        self._hamiltonian = self._hamiltonian.replace_terms({term: term.release()})
        del term  # the new one needs its memory
        with_spare_states = bool(self._minimiser)
        self._hamiltonian = cycle.rebuild(self._hamiltonian, self._held, with_spare_states, energy)
        self._mixing.mixer = self._mixing.mixer.retarget()
        if self._descent:
            self._descent.retarget()
        self._residual = max(self._residual, self._lag / 2)
        self._recent, self._closest = (), None

    def _find_output(self, nonlinear: float) -> Output:
        """Solve for the Hamiltonian's states and occupy them."""
        system, watch, solver = self._system, self._watch, self._solver
        with watch("eigensolver"):
            self._starts = solver.narrow(self._hamiltonian, self._starts)
            states, filling = solver.solve(self._hamiltonian, self._starts, self._residual)
        if not self._minimiser and self._needs_minimiser(states):
            self._hand_over()
        elif not (self._descent or self._domain.minimises_occupations) and (
            self._must_minimise or self._is_lost
        ):
            self._begin_descent()
        if self._minimiser:
            with watch("eigensolver"):
                states, windows = solver.cover_windows(self._hamiltonian, states, self._residual)
            with watch("occupations"):
                self._hamiltonian, output = self._minimiser.occupy(
                    self._hamiltonian, states, windows, self._held, self._residual
                )
                return system.pools.agree(output)
        with watch("mixing"):
            self._mixing.follow(states, filling)
        with watch("density"):
            density = system.compute_density(states)
        packed = self._input
        if self._descent:  # which needs the orbitals' own energy, as that is an upper bound
            packed = system.pack(density, list_occupied(states))
            nonlinear = self._linearise(packed)[0]
        energy = sum_levels(states) + nonlinear - self._hamiltonian.compute_linear_energy(packed)
        return Output(states, filling, density, energy + filling.entropy_term)

    @property
    def _is_lost(self) -> bool:
        return has_stalled(self._history[self._fresh :], _LONG_PATIENCE)

    def _needs_minimiser(self, states: Sequence[Orbitals]) -> bool:
        if not self._domain.minimises_occupations:
            return False
        if self._must_minimise:
            return True
        filler = self._solver.filler
        if filler.smearing:
            return self._is_lost
        return filler.find_gap(states) < _CLOSED_GAP or has_stalled(self._recent, _PATIENCE)

    def _hand_over(self) -> None:
        """Start the minimiser, with the best step of mixing to go back to."""
        settings = self._settings
        self._mixing.give_up()
        if self._cycle and not self._cycle.has_begun:
            # Exchange made of evenly shared electrons would keep them so, on a saddle.
            settings = replace(settings, smearing="none")
        self._minimiser = Minimiser(self._system, settings, self._residual)
        descent = self._begin_descent()
        if closest := self._closest:
            before, change = to_double(closest.input), to_double(closest.change)
            nonlinear = self._linearise(before + change)[0]
            descent.judge(before, change, closest.linear_energy + nonlinear)
            self._go_on_from(closest)
            self._closest = None

    def _begin_descent(self) -> Descent:
        if self._history:
            logger.info("Minimising the energy, as mixing alone will not do")
        self._hamiltonian = self._hamiltonian.tighten()
        self._descent = Descent(self._inner)
        return self._descent

    def _mix(self, last: _Pass) -> bool:
        hamiltonian = self._hamiltonian
        may_go_back = self._domain.minimises_occupations and not self._solver.filler.smearing
        if may_go_back and (not self._closest or last.residual < self._closest.residual):
            linear = hamiltonian.compute_linear_energy(last.input + last.change)
            kept = to_single(last.input), to_single(last.change)  # it is seldom gone back to
            self._closest = _Pass(
                *kept, last.residual, last.orbitals, sum_levels(last.orbitals) - linear
            )
        self._input = self._mixing.mix(last.input, last.change)
        return True

    def _descend(self, last: _Pass, energy: float) -> bool:
        assert self._descent
        if self._minimiser and self._minimiser.has_changed_aim:
            self._descent.retarget()
        is_kept = self._descent.judge(last.input, self._mixing.precondition(last.change), energy)
        self._input = self._descent.propose()
        return is_kept

    def _go_on_from(self, step: _Pass) -> None:
        self._starts, self._residual = step.orbitals, step.residual
        self._held = list_occupied(step.orbitals)

    def _is_consistent(self, state: State, last_input: Array) -> bool:
        """The state's Hamiltonian is as it was made from that input."""
        settings, atoms = self._settings, len(self._system.model.ions)
        tolerance = find_tolerance(settings, self._system.model)
        residual = state.history[-1].residual
        if self._cycle and not self._cycle.has_settled_levels:
            self._is_exchange_due |= residual < tolerance
            return False
        if residual > tolerance and not is_on_plateau(
            state.history, settings, self._system.model, state.is_minimised
        ):
            return False
        if self._minimiser and (self._minimiser.is_biased or self._minimiser.stands_in):
            return False
        swing = np.linalg.norm(state.dipole - self._system.compute_dipole(last_input))
        if atoms and swing > _SWING_PER_ACCURACY * settings.accuracy * np.sqrt(atoms):
            return False
        if not all(self._solver.is_settled(o, max(tolerance, residual)) for o in state.orbitals):
            return False
        likeliest = self._find_likeliest(state)
        self._hamiltonian, shift = self._hamiltonian.measure_shift(likeliest, state.hamiltonian)
        return shift < _SHIFT_PER_ACCURACY * settings.accuracy

    def _find_likeliest(self, state: State) -> Array:
        if self._descent or not self._mixing.extrapolates:
            return state.density
        return self._input[: state.density.size].reshape(state.density.shape)

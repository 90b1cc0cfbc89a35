"""The loop's eigenproblems: how many states to solve for, and how well."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import shared_errors
from fem_ks.kohn_sham.discrete.pool_count import MANY_STATES, takes_batches
from fem_ks.kohn_sham.discrete.pools import SpinPools
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.setup import create_eigensolver
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Channel, Orbitals, occupy
from fem_ks.kohn_sham.problem.filling import EMPTY, Filler, count_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.states.batched import BatchedChannels
from fem_ks.kohn_sham.states.convergence import find_tolerance
from fem_ks.kohn_sham.states.guess import guess_tight_shells, widen_with_guess
from fem_ks.linalg.blocks.pencil import Eigenpairs, find_quotients
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.linalg.eigen.jacobi_davidson import JacobiDavidson
from fem_ks.occupations.smearing import Filling
from fem_ks.options.settings import Settings
from fem_ks.terms.base import HeldTerm

# The orbitals' error may be this share of the density's; at 0.1 water takes twice the steps.
_INEXACTNESS, _BATCHED_INEXACTNESS = 0.035, 0.06
_SINGLE_RESIDUAL = 20  # over the tolerance; until then, many orbitals may be in single precision
_DEEPEST_SINGLE = -8.0  # Ha; single precision blurs a level in proportion, so no core may have it
_SLACK = 10.0  # with many states, a few that lag are not worth a step of their own
_EIGENSTEPS = 6  # the most in one pass of the loop
_EMPTY_TOLERANCE, _SPARE_TOLERANCE = 1e-6, 1e-3  # Ha; for empty states asked for, and the others
_FAINT_TOLERANCE = 1e-5  # Ha; for states that hold a tiny part of an electron
_NEARLY_OCCUPIED = 0.01  # Ha; at zero temperature, a state this far above the others may be next
_FOR_SOFT_MODES = 0.05  # the minimiser's share of that tolerance; it has fainter slopes to follow
_FIRST_SEARCH, _SEARCH_INTERVAL = 0.1, 10  # the residual, and its fall from one to the next


class OrbitalSolver:
    """Its methods are collective.

    Args:
        widths: The states that each channel has already.

    Attributes:
        counts: The states that each channel is to have.
        has_many: Whether they make this a large problem.
    """

    def __init__(self, hamiltonian: Hamiltonian, settings: Settings, widths: Sequence[int]) -> None:
        system, model, domain = hamiltonian.system, hamiltonian.model, hamiltonian.model.domain
        self._system, self._settings, self.filler = system, settings, Filler(model, settings)
        self._is_minimising, self._per_orbital = False, model.states_per_orbital
        self._next_search = _FIRST_SEARCH
        self.counts = [max(pair) for pair in zip(self.filler.count_states(), widths, strict=True)]
        self.has_many = max(self.counts) >= MANY_STATES
        is_lean = takes_batches(model, settings, max(self.counts))
        is_batched, self._is_rough = is_lean and settings.eigensolver == "block", False
        self._batched = BatchedChannels(system.pools, model.spins) if is_batched else None
        needs_double = bool(hamiltonian.find_terms(HeldTerm))
        self._may_stay_single = not (domain.ends_in_single or needs_double)
        self._inexactness = _BATCHED_INEXACTNESS if is_lean else _INEXACTNESS
        tolerance = find_tolerance(settings, model)
        self._early_residual = _SINGLE_RESIDUAL * tolerance if is_lean else np.inf
        self._least_error = domain.least_orbital_error * tolerance
        self._single_error = _find_single_error(
            model, tolerance, self.has_many and not needs_double
        )

    def narrow(
        self, hamiltonian: Hamiltonian, starts: Sequence[Array | Orbitals]
    ) -> Sequence[Array | Orbitals]:
        """Give as good starts for `solve` that take less memory: a guess is twice as wide."""
        if not (batched := self._batched):
            return starts
        parts = zip(self._system.model.channels, starts, self.counts, strict=True)
        return [
            x if isinstance(x, Orbitals) else batched.narrow(hamiltonian, c, x, n)
            for c, x, n in parts
        ]

    def solve(
        self, hamiltonian: Hamiltonian, starts: Sequence[Array | Orbitals], residual: float
    ) -> tuple[list[Orbitals], Filling]:
        """Improve each channel's states as far as the density's own error makes worth while.

        Args:
            starts: The last step's orbitals, or blocks whose span holds rough ones.
        """
        channels = self._system.model.channels
        self._is_rough = self._find_error(residual) > self._single_error and not self._is_minimising
        parts = zip(channels, starts, self.counts, strict=True)
        tasks = [partial(self._solve_channel, hamiltonian, *each, residual) for each in parts]
        if self._system.shares_states:
            pairs = SpinPools(self._system.pools, len(tasks)).run(tasks)
        else:
            pairs = solve_in_pools(self._system, tasks)
        filling = self.filler.fill([each.values for each in pairs])
        states = occupy(channels, pairs, filling.occupations)
        return states if self._may_stay_single else [each.in_double() for each in states], filling

    def cover_windows(
        self, hamiltonian: Hamiltonian, states: list[Orbitals], residual: float
    ) -> tuple[list[Orbitals], list[slice]]:
        """Add states until there is one beyond each window near the Fermi level; give those too."""
        self._is_minimising = True
        if self._is_rough:  # the minimiser compares energies
            states, _ = self.solve(hamiltonian, states, residual)
        if residual < self._next_search:
            self._next_search = residual / _SEARCH_INTERVAL
            states = self._search_shells(hamiltonian, states, residual)
        while True:
            windows = self.filler.find_windows(states, residual)
            pairs = zip(windows, self.counts, strict=True)
            if not any(is_short := [window.stop == count for window, count in pairs]):
                return states, windows
            self.counts = (self.counts + 3 * self._per_orbital * np.array(is_short)).tolist()
            states, _ = self.solve(hamiltonian, states, residual)

    def make_room(self, filling: Filling) -> bool:
        """Ask for more states if the highest hold electrons; say whether there were enough."""
        before, self.counts = self.counts, self.filler.count_states(filling)
        return all(new <= old for new, old in zip(self.counts, before, strict=True))

    def is_settled(self, orbitals: Orbitals, residual: float) -> bool:
        """Whether the states are good enough for their density's residual to be believed."""
        if self._is_rough and not self._system.model.domain.ends_in_single:
            return False
        allowed = _share_tolerance(residual**2, orbitals.per_band)
        occupied, empty = np.split(orbitals.errors, [len(allowed)])
        wanted = empty[: self._settings.empty_states]
        return bool(np.all(occupied < allowed) and np.all(wanted < _EMPTY_TOLERANCE))

    def sharpen(self, hamiltonian: Hamiltonian, orbitals: list[Orbitals]) -> list[Orbitals]:
        """Give the last states, with their levels in double precision if they were in single."""
        if not self._is_rough:
            return orbitals
        pairs = solve_in_pools(self._system, [partial(_measure, hamiltonian, o) for o in orbitals])
        return [replace(o, values=new.values) for o, new in zip(orbitals, pairs, strict=True)]

    def _find_error(self, residual: float) -> float:
        """What the orbitals' error may be, given the density's."""
        error = max(self._inexactness * residual, self._least_error)
        is_early = residual > self._early_residual and not self._is_minimising
        return error * self._system.model.domain.early_loosening if is_early else error

    def _search_shells(
        self, hamiltonian: Hamiltonian, states: list[Orbitals], residual: float
    ) -> list[Orbitals]:
        """Look for empty states of d and f shells, which the eigensolver cannot see from afar.

        A rough potential can lift them above the diffuse states, which then take their place.
        """
        shells = guess_tight_shells(self._system)
        if not shells.shape[1]:
            return states
        starts = [replace(each, vectors=np.hstack([each.vectors, shells])) for each in states]
        more = self._system.model.round_up_states(shells.shape[1] // 2)
        self.counts = [count + more for count in self.counts]
        states, _ = self.solve(hamiltonian, starts, residual)
        windows = self.filler.find_windows(states, residual)
        least, spare = self.filler.count_states(), 2 * self._per_orbital
        self.counts = [
            min(max(w.stop + spare, n), c)
            for w, n, c in zip(windows, least, self.counts, strict=True)
        ]
        return [each.truncate(n) for each, n in zip(states, self.counts, strict=True)]

    def _solve_channel(
        self,
        hamiltonian: Hamiltonian,
        channel: Channel,
        start: Array | Orbitals,
        count: int,
        residual: float,
    ) -> Eigenpairs:
        system, empty = self._system, self._settings.empty_states
        # Atomic orbitals are a good start for occupied states. Any others have all the way to go.
        is_far = empty > 0 or not (isinstance(start, Orbitals) or system.guess.is_close)
        if isinstance(start, Orbitals):
            block, occupations = start.vectors, start.per_band
            if not self.filler.smearing:
                highest = start.values[: count_occupied(occupations)].max(initial=-np.inf)
                occupations = 1.0 * (start.values <= highest + _NEARLY_OCCUPIED)
        else:
            block, occupations = start, np.ones(channel.bands)
        block = widen_with_guess(system, block, count, channel)
        occupations = occupations[:count]  # a state that was nearly occupied may have been dropped
        occupied = count_occupied(occupations)
        tolerances = np.full(count, _SPARE_TOLERANCE)
        tolerances[occupied : occupied + empty] = max(0.01 * residual**2, _EMPTY_TOLERANCE / 10)
        error = self._find_error(residual)
        tolerances[:occupied] = _share_tolerance(error**2 / max(occupied, 1), occupations)
        if self._is_minimising:
            tolerances[:occupied] *= _FOR_SOFT_MODES
            tolerances[occupied:] = np.minimum(tolerances[occupied:], residual**2)
        options = _EIGENSTEPS * (5 if is_far else 1), self._is_rough, _SLACK if self.has_many else 1
        pencil = hamiltonian.create_pencil(channel)
        if self._batched:
            return self._batched.solve(JacobiDavidson(*options), pencil, channel, block, tolerances)
        solver = create_eigensolver(hamiltonian.model, self._settings, Davidson(*options))
        return solver.solve(pencil, block, tolerances)


def solve_in_pools(
    system: System,
    tasks: Sequence[Callable[[], Eigenpairs]],
    pause: Callable[[], None] | None = None,
) -> list[Eigenpairs]:
    """Run each channel's task in its own pool. The others get no rows of it. Collective.

    Args:
        pause: All ranks call it together, after each task.
    """
    across, mine = system.pools.across, system.select(range(len(tasks)))
    own: dict[int, Eigenpairs] = {}
    rounds = [mine[i : i + 1] for i in range(across.allreduce(len(mine), max))] if pause else [mine]
    for some in rounds:
        with shared_errors(across):  # a pool's ranks fail together
            own |= {index: tasks[index]() for index in some}
        if pause:
            pause()
    if across.size > 1:
        bare = {index: replace(each, vectors=each.vectors[:0]) for index, each in own.items()}
        own = {i: each for part in across.allgather(bare) for i, each in part.items()} | own
    return [own[index] for index in range(len(tasks))]


def _measure(hamiltonian: Hamiltonian, states: Orbitals) -> Eigenpairs:
    values = find_quotients(hamiltonian.create_pencil(states.channel), states.vectors)
    return Eigenpairs(np.sort(values), states.vectors, states.errors)


def _find_single_error(model: Model, tolerance: float, is_large: bool) -> float:
    """The orbitals' error above which they may be found in single precision."""
    if not len(model.ions) or model.ions.deepest_level < _DEEPEST_SINGLE:
        return np.inf
    if for_one_atom := model.domain.single_error:
        return for_one_atom * float(np.sqrt(len(model.ions)))
    return _BATCHED_INEXACTNESS * _SINGLE_RESIDUAL * tolerance if is_large else np.inf


def _share_tolerance(tolerance: float, occupations: Array) -> Array:
    """Give each occupied state's tolerance. Smearing's faint states hardly touch the density."""
    held = np.maximum(abs(occupations[: count_occupied(occupations)]), EMPTY)
    loosest = max(tolerance, _FAINT_TOLERANCE)
    return np.minimum(tolerance * (held.max(initial=0) / held) ** 2, loosest)

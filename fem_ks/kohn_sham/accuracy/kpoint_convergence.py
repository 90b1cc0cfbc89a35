"""The k-points, and a metal's smearing, that an accuracy needs.

The free energy is stationary in the density. So what a finer grid or a narrower smearing would do
to it is, to first order, what they do to the bands' free energy in a fixed potential. That needs
no loop. Ever finer grids are surveyed in this way, until one agrees with the next.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import Sampling, count_points
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.setup import leave_gamma
from fem_ks.kohn_sham.problem.channels import Channel, Orbitals, list_occupied, occupy
from fem_ks.kohn_sham.problem.filling import Filler, create_cold_smearing
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.states.guess import guess_orbitals
from fem_ks.kohn_sham.states.orbital_solver import solve_in_pools
from fem_ks.kohn_sham.states.start import Start, start_from_density
from fem_ks.linalg.blocks.pencil import Eigenpairs
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.occupations.smearing import SMEARINGS, Smearing, find_chemical_potential
from fem_ks.options.checks import MOST_KPOINTS
from fem_ks.options.settings import Settings

logger = logging.getLogger(__name__)

type Pause = Callable[[], None] | None

_GROWTH = 1.35  # of the counts, from one grid to the next
_METAL_LENGTH = 11.0  # bohr for each digit of accuracy; a coarser grid misplaces a metal's bands
# Likewise with a free moment, which errs far more than the energy: nickel's by 0.1 at 40 bohr.
_MAGNET_LENGTH, _ENOUGH_FOR_A_MOMENT = 17.0, 56.0
_FAIR_LENGTH = 34.0  # bohr; enough to tell whether a metal is stable, and what smearing it takes
# A grid thinner than this, in bohr, may err as much as the one that it judges. Then only this share
# of the budget will do.
_TRUSTED_LENGTH, _DISTRUST = 24.0, 0.2
_LONGEST = 600.0  # bohr; no supercell beyond this is tried
_NARROWING, _NARROWINGS = 1.4, 14  # of the smearing, and how often
# Of its error: 4 if the density of states is smooth, 3 at a Dirac point, and 1 on a flat band.
_SMEARING_ORDER, _FLAT = 3, (0.5, 0.8)  # the last is known by the ratio of one step to the next
# An insulator's error falls exponentially, so the ratio of two steps goes to the power of _GROWTH.
_STEADY, _QUICKENING, _DOUBT = (0.02, 0.3), 1.25, 2.0
_MOSTLY_SMEARING = 1.5  # the whole error over the smearing's
_BUDGETS = (0.3, 0.6)  # the least and the most of the error allowed, by what the mesh leaves
_LEVELS_SHARE = 0.02  # of the error allowed, for that of the surveyed levels
_ROUGH, _ROUGH_STEPS, _MOST_STEPS = 1e-4, 2, 40  # Ha, for levels that hold no electrons
_SPARE = 1e-2  # Ha, for states that only speed the others up
_SINGLE = 1e-7  # Ha; levels that may err by more are found in single precision
_NEARLY_HELD = 0.03  # Ha; on another grid, levels may fill this far above the highest so far
_RESIDUAL = 0.003  # for one atom; about what a finer grid does to the density


@dataclass(frozen=True, eq=False)
class _Survey:
    """The bands on one grid, in the fixed potential."""

    hamiltonian: Hamiltonian
    filler: Filler
    pairs: list[Eigenpairs]

    @property
    def model(self) -> Model:
        return self.hamiltonian.model

    @property
    def levels(self) -> list[Array]:
        return [each.values for each in self.pairs]

    def sum_bands(self, smearing: Smearing | None) -> float:
        """Give Σ f ε − TS."""
        filling = self.filler.fill_with(self.levels, smearing)
        return float(np.vdot(filling.occupations, self.levels)) + filling.entropy_term

    def sum_grand(self, smearing: Smearing, potentials: Array) -> Array:
        """Give Σ f (ε − μ) − TS at some μ."""
        x = (potentials[:, None, None] - np.array(self.levels)) / smearing.width
        f, entropy = SMEARINGS[smearing.kind](x)
        return -smearing.width * np.sum(f * x + entropy, axis=2) @ self._weights

    def find_fermi_level(self, smearing: Smearing) -> float:
        filling = self.filler.fill_with(self.levels, smearing)
        return find_chemical_potential(self.levels, filling, self._weights)

    @property
    def _weights(self) -> list[float]:
        return [each.weight for each in self.model.channels]


@dataclass(frozen=True, order=True)
class _Verdict:
    """On one grid and one smearing. The bound does not rely on errors that happen to cancel."""

    bound: float
    width: float
    errors: tuple[float, float]
    is_narrowest: bool = False


def cover_fermi_surface(state: State, settings: Settings) -> tuple[Hamiltonian, Start] | None:
    """Give a metal the coarsest grid from which it can be judged, unless it has one. Collective."""
    model, sampling = state.model, state.model.sampling
    digits = -math.log10(settings.accuracy)
    lengths = [_METAL_LENGTH * digits]
    if model.free_moment:  # only later, as a magnet may turn out to have a gap
        lengths.append(min(_MAGNET_LENGTH * digits, _ENOUGH_FOR_A_MOMENT))
    grids = (
        np.maximum(count_points(model.lattice, model.symmetry, x), sampling.counts) for x in lengths
    )
    least = next((each for each in grids if np.any(each != sampling.counts)), None)
    if sampling.is_given or not state.filling.smearing or least is None:
        return None
    if Filler(model, settings).is_insulating([each.values for each in state.orbitals]):
        return None
    return _restart(state, model.regrid(tuple(least.tolist())))


def choose_sampling(
    state: State, settings: Settings, mesh_error: float, progress: dict[str, Any], pause: Pause
) -> tuple[Hamiltonian, Start | None]:
    """Judge the sampling of a converged state. Collective.

    Args:
        progress: JSON, in which it notes how far it has come; a restart goes on from that grid.
        pause: Is called after each k-point, and may raise.

    Returns:
        A Hamiltonian with the sampling to use, and a start if it has to be solved again. If that
        sampling has no errors, it is only a better place to judge from.
    """
    if denser := cover_fermi_surface(state, settings):
        return denser
    model, sampling = state.model, state.model.sampling
    reached = progress.get("grid", sampling.counts)
    if not sampling.is_given and math.prod(reached) > math.prod(sampling.counts):
        return _restart(state, model.regrid(tuple(reached)))
    allowed = settings.accuracy * len(model.ions)
    current = first = _own(state, settings)
    is_metal = state.filling.smearing is not None
    budget = np.clip(0.9 - mesh_error / allowed, *_BUDGETS) * allowed
    steps: list[float] = []
    if sampling.is_given and settings.smearing == "auto":
        # A few levels say nothing of what a smearing does to a Fermi surface.
        current = first = _survey_fairly(state, settings, pause) or first
    while True:
        counts = None if sampling.is_given else find_next_grid(current.model)
        finer = _survey(state, settings, model.regrid(counts), pause) if counts else current
        is_metal |= not finer.filler.is_insulating(finer.levels)
        verdict = state.system.pools.agree(_judge(current, finer, settings, is_metal, budget))
        if counts:
            logger.info("%s: an error of up to %.1e Ha", current.model.sampling, verdict.bound)
        # A finer grid is of no use against what the narrowest smearing leaves.
        floor = _MOSTLY_SMEARING * abs(verdict.errors[1]) * verdict.is_narrowest
        is_thin = measure_thickness(finer.model) < _TRUSTED_LENGTH
        is_done = verdict.bound <= max(budget * (_DISTRUST if is_thin else 1), floor)
        if not counts or is_done or not find_next_grid(finer.model):
            break
        current, progress["grid"] = finer, counts
        steps.append(verdict.errors[0])
        if not is_metal and abs(rest := _extrapolate(steps)) * _DOUBT <= budget:
            verdict = replace(verdict, errors=(rest, 0.0))
            break
    progress.pop("grid", None)
    chosen = replace(
        sampling if sampling.is_given else current.model.sampling,
        width=verdict.width,
        errors=verdict.errors,
    )
    if current is first and (chosen.width == sampling.width or not state.filling.smearing):
        return state.hamiltonian.resample(chosen), None
    other, start = _restart(state, chosen)
    if current is first:
        current = _own(state, settings)
    occupations = current.filler.fill(current.levels).occupations
    return other, replace(
        start, blocks=[each.vectors for each in current.pairs], occupations=occupations
    )


def survey_given_grid(
    state: State, settings: Settings
) -> tuple[Hamiltonian, list[Orbitals], float] | None:
    """Look past a metal's grid, if the user has named one too coarse for its Fermi surface.

    Such a grid has instabilities that the metal has not. Collective.

    Returns:
        A Hamiltonian on a fair grid, its bands, and the coarse grid's error in the free energy.
    """
    if not (fair := _survey_fairly(state, settings)):
        return None
    own, smearing = _own(state, settings), state.filling.smearing
    held = fair.filler.fill_with(fair.levels, smearing).occupations
    error = state.system.pools.agree(own.sum_bands(smearing) - fair.sum_bands(smearing))
    return (fair.hamiltonian, occupy(fair.model.channels, fair.pairs, held), error)


def estimate_narrowing(state: State, settings: Settings, width: float) -> float:
    """Give what a state's free energy would gain if its automatic smearing had another width."""
    if settings.smearing != "auto" or not state.filling.smearing:
        return 0.0
    bands, narrow = _own(state, settings), create_cold_smearing(width)
    return bands.sum_bands(narrow) - bands.sum_bands(state.filling.smearing)


def solve_bands(
    hamiltonian: Hamiltonian,
    count: int,
    tolerance: float,
    ceiling: float = math.inf,
    wanted: int | None = None,
    pause: Pause = None,
) -> list[Eigenpairs]:
    """Solve for each channel's lowest states in the present potential. Collective.

    Args:
        tolerance: In Ha, for the levels below the ceiling. The others stay rough.
        wanted: The lowest so many need the tolerance; by default, all.
    """
    count = hamiltonian.model.round_up_states(count)

    def solve(channel: Channel) -> Eigenpairs:
        pencil = hamiltonian.create_pencil(channel)
        start = guess_orbitals(hamiltonian.system, count, channel)
        is_rough = tolerance > _SINGLE
        pairs = Davidson(_ROUGH_STEPS, is_rough).solve(pencil, start, np.full(count, tolerance))
        tolerances = np.where(pairs.values - 10 * pairs.errors < ceiling, tolerance, _ROUGH)
        tolerances[wanted or count :] = _SPARE
        if np.all(pairs.errors <= tolerances):
            return pairs
        return Davidson(_MOST_STEPS, is_rough).solve(pencil, pairs.vectors, tolerances)

    return solve_in_pools(
        hamiltonian.system, [partial(solve, each) for each in hamiltonian.model.channels], pause
    )


def _restart(state: State, sampling: Sampling) -> tuple[Hamiltonian, Start]:
    variables = state.system.compute_variables(list_occupied(state.orbitals))
    other, residual = state.hamiltonian.resample(sampling), _RESIDUAL * len(state.model.ions) ** 0.5
    return other, start_from_density(other.system, state.density, residual, variables)


def _own(state: State, settings: Settings) -> _Survey:
    return _Survey(state.hamiltonian, Filler(state.model, settings), list(state.orbitals))


def _survey(state: State, settings: Settings, sampling: Sampling, pause: Pause) -> _Survey:
    other, model = leave_gamma(state.hamiltonian, settings).resample(sampling), state.model
    logger.info("Comparing with the bands on a %s", sampling)
    tolerance = _LEVELS_SHARE * settings.accuracy * len(model.ions) / sum(model.electrons)
    ceiling = max(o.values[abs(o.per_band) > 1e-3].max(initial=-np.inf) for o in state.orbitals)
    count = len(state.orbitals[0].values) + bool(state.filling.smearing)
    pairs = solve_bands(other, count, tolerance, float(ceiling) + _NEARLY_HELD, pause=pause)
    return _Survey(other, Filler(other.model, settings), pairs)


def _survey_fairly(state: State, settings: Settings, pause: Pause = None) -> _Survey | None:
    """The bands on a fair grid, if they are a metal's and the user's grid is far coarser."""
    model, sampling = state.model, state.model.sampling
    counts = count_points(model.lattice, model.symmetry, _FAIR_LENGTH)
    if not (sampling.is_given and state.filling.smearing) or 2 * math.prod(
        sampling.counts
    ) >= math.prod(counts):
        return None
    if Filler(model, settings).is_insulating([each.values for each in state.orbitals]):
        return None
    grid = replace(sampling, is_given=False).regrid(model.lattice, counts, model.symmetry)
    return _survey(state, settings, grid, pause)


def find_next_grid(model: Model) -> tuple[int, ...] | None:
    """One that is finer along every axis that is not far finer than the others already."""
    lattice, counts = model.lattice, np.array(model.sampling.counts)
    length = _GROWTH * measure_thickness(model)
    finer = np.maximum(counts, count_points(lattice, model.symmetry, length))
    return None if length > _LONGEST or finer.prod() > MOST_KPOINTS else tuple(finer.tolist())


def measure_thickness(model: Model) -> float:
    """The least, in bohr, of the supercell that its grid stands for."""
    thicknesses = model.sampling.counts / np.linalg.norm(model.lattice.inverse, axis=0)
    return float(thicknesses[model.lattice.is_periodic].min())


def _extrapolate(steps: list[float]) -> float:
    """The last grid's error, if an insulator's steps from grid to grid fall steadily."""
    ratios = [after / (before or math.inf) for before, after in pairwise(steps[-3:])]
    if len(ratios) < 2 or not all(_STEADY[0] < each < _STEADY[1] for each in ratios):
        return math.inf
    return steps[-1] * max(ratios) ** _QUICKENING


def _judge(
    grid: _Survey, finer: _Survey, settings: Settings, is_metal: bool, budget: float
) -> _Verdict:
    """Give the verdict on the widest smearing that is good enough, or else on the best."""
    width = grid.model.sampling.width
    if settings.smearing != "auto" or not is_metal:
        error, bound = _compare(
            grid, finer, grid.filler.smearing if settings.smearing != "auto" else None
        )
        return _Verdict(bound, width, (math.copysign(bound, error), 0.0))
    verdicts = []
    for step in range(_NARROWINGS):
        wide, *narrower = (
            create_cold_smearing(round(width / _NARROWING**n, 5)) for n in range(step, step + 3)
        )
        first, second = -np.diff([finer.sum_bands(each) for each in (wide, *narrower)])
        is_flat = _FLAT[0] * first**2 < first * second < _FLAT[1] * first**2
        rest = float(first) / (1 - _NARROWING ** -(1 if is_flat else _SMEARING_ORDER))
        own = wide if not grid.filler.is_insulating(grid.levels) else None
        error, bound = _compare(grid, finer, wide)
        # A grid that misses the point where bands touch will be filled as an insulator.
        missed = grid.sum_bands(own) - grid.sum_bands(wide)
        bound = max(bound, abs(error + missed)) + abs(rest)
        verdicts.append(
            _Verdict(bound, wide.width, (error + missed, rest), step == _NARROWINGS - 1)
        )
        if bound <= budget:
            return verdicts[-1]
    return min(verdicts)


def _compare(grid: _Survey, finer: _Survey, smearing: Smearing | None) -> tuple[float, float]:
    """A grid's error, and its size at nearby Fermi levels too, since a metal's swings with that."""
    error = grid.sum_bands(smearing) - finer.sum_bands(smearing)
    if not smearing or finer.filler.is_insulating(finer.levels):
        return error, abs(error)
    potentials = finer.find_fermi_level(smearing) + smearing.width * np.linspace(-1.5, 1.5, 7)
    nearby = grid.sum_grand(smearing, potentials) - finer.sum_grand(smearing, potentials)
    return error, max(abs(error), float(np.sqrt(np.mean(nearby**2))))

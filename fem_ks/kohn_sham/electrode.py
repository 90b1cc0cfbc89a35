"""The charge that puts a slab's Fermi level where it is held. Collective."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_ks.electrostatics.immersed import Immersed
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.states.start import Start
from fem_ks.occupations.smearing import find_chemical_potential
from fem_ks.terms.base import total_density
from fem_ks.terms.hartree import Hartree

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 25
_REDUCTION = 0.01
_OTHER_FERMI_SURFACE = 2e-3  # e; after a larger step, the k-points are judged again


def hold_fermi_level(
    state: State, tolerance: float, solve: Callable[[Hamiltonian, Start], State]
) -> State:
    """Solve at other charges, by the secant method, until the level is within a tolerance."""
    target, tried = state.model.surroundings.fermi_level, list[tuple[float, float]]()
    assert target is not None
    while state.converged:
        lowest, highest = _find_fermi_levels(state)
        charge, miss = state.model.charge, float(np.clip(target, lowest, highest)) - target
        logger.info("With a charge of %.6f, the Fermi level is %.1e Ha off", charge, miss)
        if abs(miss) < tolerance:
            break
        if len(tried) == _MOST_ROUNDS:
            return replace(state, converged=False)
        tried.append((charge, miss))
        charge = state.system.pools.agree(_propose(tried, _estimate_capacitance(state)))
        start = state.restart(max(abs(charge - tried[-1][0]), state.history[-1].residual))
        hamiltonian = _recharge(state.hamiltonian, charge)
        density = start.density * (hamiltonian.model.count / state.model.count)
        state = solve(hamiltonian, replace(start, density=density))
    return state


def _recharge(hamiltonian: Hamiltonian, charge: float) -> Hamiltonian:
    term = hamiltonian.find_term(Hartree)
    assert isinstance(term.electrostatics, Immersed)
    other = replace(term, electrostatics=term.electrostatics.with_charge(charge))
    model = hamiltonian.model
    if abs(charge - model.charge) > _OTHER_FERMI_SURFACE:
        model = model.with_sampling(replace(model.sampling, errors=None))
    return hamiltonian.with_model(model.with_charge(charge)).replace_terms({term: other})


def _find_fermi_levels(state: State) -> tuple[float, float]:
    """The lowest and the highest that give its filling; they differ across a gap."""
    levels = [each.values for each in state.orbitals]
    if state.filling.smearing:
        weights = [each.channel.weight for each in state.orbitals]
        return (find_chemical_potential(levels, state.filling, weights),) * 2
    values, f = np.concatenate(levels), np.concatenate(state.filling.occupations)
    return values[f > 0].max(), values[f == 0].min(initial=np.inf)


def _estimate_capacitance(state: State) -> float:
    """For a charge that is spread like the electrons, with nothing for their own levels' rise."""
    solver = state.hamiltonian.find_term(Hartree).electrostatics
    shape = total_density(state.density) / state.model.count
    return 1 / state.system.quadrature.integrate(shape * solver.respond(shape, _REDUCTION))


def _propose(tried: list[tuple[float, float]], capacitance: float) -> float:
    """The next charge, from each so far with the height of its level above the target."""
    (before, earlier), (last, miss) = tried[-2:][0], tried[-1]
    if (last - before) * (earlier - miss) > 0:
        capacitance = (last - before) / (earlier - miss)
    low = max((charge for charge, miss in tried if miss > 0), default=-np.inf)
    high = min((charge for charge, miss in tried if miss < 0), default=np.inf)
    charge = last + capacitance * miss
    if not low < charge < high:
        charge = (low + high) / 2 if low < high else last + capacitance * miss / 2
    is_past_neutral = charge * last < 0 and all(abs(each) > 1e-9 for each, _ in tried)
    return 0.0 if is_past_neutral else charge  # where the level may jump across a gap

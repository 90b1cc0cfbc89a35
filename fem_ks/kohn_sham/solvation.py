"""A solution's free energy less that with no solvent, on the same mesh. Collective."""

import logging
from dataclasses import replace

from fem_ks.electrostatics.immersed import Immersed
from fem_ks.kohn_sham.scf.loop import State, iterate
from fem_ks.kohn_sham.solver import Solution
from fem_ks.options.settings import Settings
from fem_ks.runtime.timing import Stopwatch
from fem_ks.terms.hartree import Hartree

logger = logging.getLogger(__name__)

_FIRST_RESIDUAL = 0.05  # about what taking water away does to a polar molecule's density
_SHARE = 0.025  # of the error allowed; the energy's error is about the square of the residual


def compute_solvation(solution: Solution, settings: Settings, watch: Stopwatch) -> float | None:
    """Give it for the same spin, geometry and conductors; None if there is no such state."""
    state, model = solution.state, solution.model
    term, dry = state.hamiltonian.find_term(Hartree), model.with_surroundings(solvent=None, kappa=0)
    assert isinstance(term.electrostatics, Immersed)
    guess, gain = term.stripped.bare, term.stripped.energies["hartree"]
    if dry.surroundings.polarises:  # then both are in the field's space
        guess, gain = term.potential, 0.0
    bare = replace(term, electrostatics=term.electrostatics.within(dry.surroundings), last=guess)
    hamiltonian = state.hamiltonian.with_model(dry).replace_terms({term: bare})

    allowed = _SHARE * settings.accuracy * len(model.ions)

    def is_near(state: State) -> bool:
        return state.history[-1].residual ** 2 < allowed and not state.is_minimised

    logger.info("The same without the solvent:")
    start = replace(state.restart(_FIRST_RESIDUAL), mixer=None)
    state = iterate(hamiltonian, replace(settings, forces=False), watch, start, is_near)
    if state.escaped or not (state.converged or is_near(state)):
        return None
    return solution.free_energy - state.history[-1].energy - gain

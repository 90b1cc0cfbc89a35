"""Whether a metal with +U would rather order its orbitals. Collective.

U favours whole occupations. Yet electrons that are shared evenly among a shell's orbitals are
self-consistent too, and mixing is drawn to that saddle.
"""

import numpy as np

from fem_ks.kohn_sham.problem.filling import Filler
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.states.start import Start
from fem_ks.options.settings import Settings
from fem_ks.terms.pseudo.hubbard import Hubbard

_RESIDUAL = 0.1  # about that of a state whose orbitals have just been turned


def find_ordered_start(state: State, settings: Settings) -> Start | None:
    """Give a start with whole occupations, if a cell's bands leave some orbitals partly filled."""
    model, system = state.model, state.system
    if state.stopped or not (model.hubbard and model.domain.has_bands and state.converged):
        return None
    if Filler(model, settings).is_insulating([each.values for each in state.orbitals]):
        return None
    parts = state.hamiltonian.measure_variables(state.orbitals)
    hubbard = state.hamiltonian.find_term(Hubbard)
    if (ordered := system.pools.agree(hubbard.polarise(parts[hubbard]))) is None:
        return None
    blocks = [each.vectors for each in state.orbitals]
    variables = np.hstack([*(parts | {hubbard: ordered}).values()])
    return Start(blocks, state.density, _RESIDUAL, is_minimised=True, variables=variables)


def may_open_gap(state: State, settings: Settings) -> bool:
    """Whether a smearing that was not asked for shares electrons among bands that only touch."""
    if not (state.converged and state.model.hubbard and settings.smearing == "auto"):
        return False
    filler, levels = Filler(state.model, settings), [each.values for each in state.orbitals]
    is_smeared = state.model.domain.has_bands and not filler.is_insulating(levels)
    return is_smeared and filler.is_insulating(levels, 0.0)

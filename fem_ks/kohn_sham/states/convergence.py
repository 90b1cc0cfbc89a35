"""When the self-consistent loop is done, stalled, or hopeless."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals, find_highest_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.options.settings import Settings
from fem_ks.terms.base import total_density

# Residuals, for one atom. With these, eigenvalues and dipoles err by less than the mesh makes them,
# and forces by under 1e-5 Ha/bohr.
_MOST_RESIDUAL, _MOST_WITH_FORCES = 1e-3, 3e-5
_FOR_RESPONSE = 0.25  # of the usual one
_PLATEAU_STEPS, _LOOSEST_PLATEAU = 4, 1e-3
_VACUUM = 1e-6  # bohr⁻³; where the neutral atoms have less density, nothing is bound to them
# Electrons out there that are still a tail. Self-interaction alone gives H⁻ 0.2, but real ions of
# a higher charge hold their electrons behind a barrier, or not at all.
_LONGEST_TAIL, _BEHIND_A_BARRIER = 0.3, 0.05


@dataclass(frozen=True)
class Step:
    """One pass of the loop.

    Attributes:
        energy: In Ha: Harris and Foulkes's free energy, or under the minimiser the orbitals' own.
        residual: The norm of the density's change; see `find_tolerance`.
        seconds: Since the calculation began.
    """

    iteration: int
    energy: float
    residual: float
    seconds: float


def find_tolerance(settings: Settings, model: Model) -> float:
    """The residual √∫ Δρ²/(1 + ρ⁰) at which to stop.

    The energy's error is about its square, but eigenvalues, dipoles and forces err in proportion.
    """
    per_atom = model.domain.residual_per_accuracy * settings.accuracy
    if model.will_respond:
        per_atom = _FOR_RESPONSE * min(per_atom, _MOST_RESIDUAL)
    return float(
        min(per_atom, _MOST_WITH_FORCES if settings.forces else _MOST_RESIDUAL)
        * np.sqrt(max(len(model.ions), 1))
    )


def is_on_plateau(
    history: Sequence[Step], settings: Settings, model: Model, is_minimised: bool
) -> bool:
    """Whether all that still changes is something that costs no energy.

    A hole in a degenerate shell may point any way, so only the mesh's tiny anisotropy turns it.
    That holds the residual at a small value for hundreds of steps, to no purpose.
    """
    recent = history[-_PLATEAU_STEPS:]
    residuals, energies = [step.residual for step in recent], [step.energy for step in recent]
    residual = residuals[-1] / math.sqrt(max(len(model.ions), 1))
    if len(recent) < _PLATEAU_STEPS or residuals[-1] < residuals[0] / 2:
        return False
    if is_minimised and not settings.forces:
        return residual < 10 * settings.accuracy and find_drift(history) < 0.03 * settings.accuracy
    # It may be the mixer that has stalled, near a saddle; and in a cell, the forces would be off.
    loosest = model.domain.plateau_with_forces if settings.forces else _LOOSEST_PLATEAU
    level = min(settings.accuracy, loosest)
    stillness = min(settings.accuracy, _LOOSEST_PLATEAU) if settings.forces else settings.accuracy
    return bool(residual < 4 * level and np.ptp(energies) < 0.003 * stillness)


def find_drift(history: Sequence[Step]) -> float:
    """Give what the minimiser's last few steps have gained, in Ha."""
    energies = [step.energy for step in history]
    return abs(energies[-1] - min(energies[-2 * _PLATEAU_STEPS : 1 - _PLATEAU_STEPS] or energies))


def has_stalled(history: Sequence[Step], patience: int) -> bool:
    """Whether mixing has failed to halve the residual in so many steps."""
    residuals = [step.residual for step in history]
    before, recent = residuals[:-patience], residuals[-patience:]
    return bool(before) and min(recent) > min(before) / 2


def count_escaped(hamiltonian: Hamiltonian, orbitals: Sequence[Orbitals], density: Array) -> float:
    """Count the electrons in the vacuum, if they are more than the tails of states. Collective."""
    system, model = hamiltonian.system, hamiltonian.model
    may_escape = model.charge < 0 or model.terms or model.surroundings.is_anchored
    if not (len(model.ions) and model.domain.has_vacuum and may_escape):
        return 0.0
    is_far = system.reference[0] < _VACUUM
    floor = system.comm.allreduce(hamiltonian.potential[0, 0, is_far].min(initial=np.inf), min)
    escaped = system.quadrature.integrate(is_far * total_density(density))
    tail = _BEHIND_A_BARRIER if model.charge < -1 else _LONGEST_TAIL
    return escaped if escaped > tail and find_highest_occupied(orbitals) > floor else 0.0

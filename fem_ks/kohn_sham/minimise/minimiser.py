"""The occupations that minimise a molecule's free energy, by a trust region.

Aufbau occupations jump when levels cross, and the density with them. Here the states near the Fermi
level get the density matrix γ that lowers the true energy most. So their mutual repulsion is seen
at once, and what is left to mix is as tame as an insulator. At self-consistency γ obeys the aufbau
principle, and has fractions only among degenerate levels; or it has those of the smearing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_ks.core.arrays import Array, join_diagonal
from fem_ks.core.parallel import on_root
from fem_ks.kohn_sham.minimise.active_space import ActiveSpace, Point
from fem_ks.kohn_sham.minimise.kramers_space import KramersSpace
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.system import Occupied, System
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.filling import Filler
from fem_ks.occupations.ensembles import Ensembles
from fem_ks.occupations.entropy import Entropy
from fem_ks.occupations.smearing import Filling, Smearing
from fem_ks.options.settings import Settings

_MOST_TRIALS = 4  # true energies in one step of the loop
_LEAST_DAMPING = 5e-4  # Ha; the curvature added to every mode
# A step of γ below this share of the residual, within these limits, is taken on the model's word.
_TRUSTED_SHARE, _TRUSTED_STEPS = 0.3, (3e-3, 3e-2)
# The other orbitals relax around a broken symmetry, which γ alone cannot foresee. So far from
# self-consistency it leans to whole occupations by about that much, in Ha.
_BIAS, _BIASED_RESIDUAL = 0.02, 0.05
_SAME_SPAN = 0.8  # the least cosine between two steps' states with which the curvature is kept


class Output(NamedTuple):
    """What a step of the loop finds; the energy is the free one."""

    orbitals: list[Orbitals]
    filling: Filling
    density: Array
    energy: float


class Minimiser:
    """It learns the energy's curvature from step to step. Its methods are collective.

    Args:
        residual: Of the density that it starts from.

    Attributes:
        stands_in: Whether it takes a Gaussian smearing for a cold one, which has no minimum.
        is_biased: Whether the last occupations leaned to whole ones.
        has_changed_aim: Whether they were the first that did not.
    """

    def __init__(self, system: System, settings: Settings, residual: float) -> None:
        self._system, self._whole = system, settings.smearing == "none"
        self._filler = Filler(system.model, settings)
        smearing, weight = self._filler.smearing, system.model.channels[0].weight
        self.stands_in = bool(smearing and smearing.is_cold)
        if smearing and smearing.is_cold:
            self._filler.smearing = smearing = Smearing("gaussian", smearing.width)
        self._entropy = Entropy(smearing, weight) if smearing else None
        self.is_biased = not self._whole and residual > _BIASED_RESIDUAL
        self.has_changed_aim = False
        self._blocks: list[Array] = []
        self._curvature: Array = np.empty((0, 0))

    def occupy(
        self,
        hamiltonian: Hamiltonian,
        states: Sequence[Orbitals],
        windows: Sequence[slice],
        held: Occupied,
        residual: float,
    ) -> tuple[Hamiltonian, Output]:
        """Give the Hamiltonian after its last evaluation, and the best orbitals in a span.

        Args:
            held: The last step's orbitals, if there are any.
        """
        self.has_changed_aim = self.is_biased and residual < _BIASED_RESIDUAL
        self.is_biased &= not self.has_changed_aim
        kind = KramersSpace if self._system.model.spin_orbit else ActiveSpace
        first = self._filler.fill([each.values for each in states])
        states = [o.in_double().occupy(f) for o, f in zip(states, first.occupations, strict=True)]
        space = kind(hamiltonian, states, windows, self._whole, self._entropy)
        point = space.evaluate(space.carry_over(held))
        if len(point.gamma):
            self._update_curvature(space, point)
            point = self._descend(space, point, residual)
        orbitals = space.find_orbitals(point.gamma)
        shares = np.concatenate([each.occupations / each.channel.weight for each in orbitals])
        entropy_term = self._entropy(shares) if self._entropy else 0.0
        filling = Filling([each.occupations for each in orbitals], first.smearing, entropy_term)
        output = Output(orbitals, filling, point.density, point.energy + entropy_term)
        return space.hamiltonian, output

    def _update_curvature(self, space: ActiveSpace, point: Point) -> None:
        """Turn it into the new states' terms, or make it anew if they span something else."""
        before, self._blocks, turns = self._blocks, space.blocks, []
        for new, old in zip(self._blocks, before, strict=False):
            left, cosines, right = np.linalg.svd(self._system.overlap(new, old), False)
            if len(cosines) == new.shape[1] and cosines.min(initial=1) > _SAME_SPAN:
                turns.append(space.ensembles.represent(left @ right))
        if len(turns) < len(self._blocks):
            self._curvature = space.estimate_curvature(point.gamma)
            return
        turn = join_diagonal(turns)
        self._curvature = turn @ self._curvature @ turn.T

    def _descend(self, space: ActiveSpace, point: Point, residual: float) -> Point:
        damping, bias = _LEAST_DAMPING, _BIAS * self.is_biased
        for _ in range(_MOST_TRIALS):
            step = self._propose(space.ensembles, point, damping)
            gamma = point.gamma + step
            expected = -float(step @ (point.slope + self._curvature @ step / 2))
            if np.linalg.norm(step) < np.clip(_TRUSTED_SHARE * residual, *_TRUSTED_STEPS):
                density = space.compute_density(gamma)
                return Point(gamma, point.energy - expected, point.slope, density)
            new = space.evaluate(gamma)
            self._learn(step, new.slope - point.slope)
            before, after = map(space.ensembles.find_entropy_term, (point.gamma, gamma))
            leaning = bias * float(step @ (gamma + point.gamma)) + before - after
            gained, expected = point.energy - new.energy + leaning, expected + leaning
            if gained > 0:
                point = new
            if gained < expected / 4:
                damping = max(4 * damping, 2 * expected / float(step @ step))
        return point

    def _propose(self, ensembles: Ensembles, point: Point, damping: float) -> Array:
        """The step to the minimum of the damped quadratic model."""
        bias, gamma = _BIAS * self.is_biased, point.gamma
        slope = point.slope - 2 * bias * gamma
        curvature = self._curvature + (damping - 2 * bias) * np.eye(len(gamma))
        comm = self._system.comm
        return on_root(comm, lambda: ensembles.minimise(gamma, slope, curvature)) - gamma

    def _learn(self, step: Array, change: Array) -> None:
        """Powell's symmetric update: the least that makes the curvature fit a step."""
        miss = (change - self._curvature @ step) / (step @ step)
        update = np.outer(miss - step * (miss @ step) / (2 * step @ step), step)
        self._curvature = self._curvature + update + update.T

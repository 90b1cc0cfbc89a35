"""Levels, ghosts and scattering of a solved pseudo-atom, beside the all-electron atom's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom
from fem_ks.pseudo.free_atom.scattering import find_potential, scatter_off_atom, solve_regular
from fem_ks.pseudo.generator.limits import NOTICEABLE, limit_level, limit_splitting
from fem_ks.pseudo.spin_orbit import find_kappa, spell_channel
from fem_ks.pseudo.tables import find_reach
from fem_ks.radial.atom import Atom
from fem_ks.radial.configuration import LETTERS
from fem_ks.radial.equation import Level, RadialEquation, choose_speed_of_light

type Channel = tuple[int, float | None]
"""An l, and with spin-orbit coupling a j."""

# Ha. Shallower states are held by the box as much as by the atom.
_BOUND = -5e-3
_SPARE_STATES = 4
# Ha, and a share of the true level. So far off, a level is a poor one and not yet a ghost.
_NEAR, _NEAR_SHARE = 0.02, 0.25
_ENERGY_POINTS = 161


@dataclass(frozen=True)
class Comparison:
    """An eigenvalue or an excitation energy in both atoms, and the largest error allowed; Ha."""

    label: str
    all_electron: float
    pseudo: float
    limit: float = NOTICEABLE

    @property
    def error(self) -> float:
        """The pseudo-atom's value minus the all-electron one."""
        return self.pseudo - self.all_electron

    @property
    def is_within_limit(self) -> bool:
        """Whether the error is one that a sound pseudopotential may have."""
        return abs(self.error) <= self.limit


@dataclass(frozen=True)
class Ghost:
    """A bound state of the pseudo-atom that the all-electron atom does not have; energy in Ha."""

    l: int
    energy: float
    j: float | None = None


@dataclass(frozen=True, eq=False)
class LogDerivatives:
    """d ln P/dr (1/bohr) at ``radius`` (bohr); shape (channels, energies).

    The channels are l = 0, 1, ..., with spin-orbit coupling for each j; ``labels`` names them.
    """

    radius: float
    energies: Array = field(repr=False)
    all_electron: Array = field(repr=False)
    pseudo: Array = field(repr=False)
    labels: tuple[str, ...]


def compare_levels(pseudo: Pseudopotential, true: Atom, smooth: FreeAtom) -> list[Comparison]:
    """Give a row for each orbital. One without a j is set beside the mean of Dirac's levels."""
    rows = []
    for state in smooth.orbitals:
        own = [orbital for orbital in true.orbitals if (orbital.n, orbital.l) == (state.n, state.l)]
        own = [orbital for orbital in own if state.j in (None, orbital.j)]
        mean = np.average([o.eigenvalue for o in own], weights=[abs(o.kappa or 1) for o in own])
        limit = limit_level(pseudo, smooth, state, float(mean))
        label = f"{state.n}{spell_channel(state.l, state.j)}"
        rows.append(Comparison(label, float(mean), state.eigenvalue, limit))
    return rows


def compare_splittings(true: Atom, smooth: FreeAtom) -> list[Comparison]:
    """Give ε(l + ½) − ε(l − ½) of each shell that the pseudo-atom has for both j."""
    levels, rows = {(o.n, o.l, o.j): o.eigenvalue for o in true.orbitals}, []
    for lower, upper in pairwise(smooth.orbitals):
        if (n := lower.n, l := lower.l) == (upper.n, upper.l):
            gap, pseudo_gap = (
                levels[n, l, upper.j] - levels[n, l, lower.j],
                upper.eigenvalue - lower.eigenvalue,
            )
            rows.append(Comparison(f"{n}{LETTERS[l]}", gap, pseudo_gap, limit_splitting(gap)))
    return rows


def find_ghosts(true: Atom, smooth: FreeAtom, channel: Channel, lowest_n: int) -> list[Ghost]:
    """A ghost is a bound state that the all-electron valence states do not span."""
    l, j = channel
    kappa = None if j is None else find_kappa(l, j)
    energies, states = smooth.ion.solve(l, smooth.scf.potential[0], j)
    bound = energies < _BOUND
    levels = [Level(lowest_n + i, l, kappa) for i in range(np.count_nonzero(bound) + _SPARE_STATES)]
    equation = RadialEquation(true.basis, levels, choose_speed_of_light(true.relativity))
    equation.solve(find_potential(true))
    if l in smooth.ion.augmented:  # Its states lack too much of their norm to be compared.
        return [Ghost(l, e, j) for e in _find_unmatched(energies[bound], equation.eigenvalues)]
    values = smooth.basis.evaluate(states[bound], true.basis.r)
    spanned = (((values * true.basis.weights) @ equation.large.T) ** 2).sum(axis=1)
    # A ghost that mixes with a true state leaves half of each unspanned: count them together.
    count = max(np.count_nonzero(spanned < 0.5), int((1 - spanned).sum() + 0.25))
    return [Ghost(l, float(energies[i]), j) for i in sorted(np.argsort(spanned)[:count])]


def _find_unmatched(levels: Array, true_levels: Array) -> list[float]:
    """The levels that are left when each true one has taken the nearest that is close enough."""
    gaps = abs(levels[:, None] - true_levels)
    gaps[gaps > _NEAR + _NEAR_SHARE * abs(true_levels)] = np.inf
    is_left = np.ones(len(levels), dtype=bool)
    while np.isfinite(gaps).any():
        own, true = np.unravel_index(np.argmin(gaps), gaps.shape)
        is_left[own], gaps[own], gaps[:, true] = False, np.inf, np.inf
    return levels[is_left].tolist()


def compare_scattering(
    pseudo: Pseudopotential,
    true: Atom,
    smooth: FreeAtom,
    channels: Sequence[Channel],
    levels: Sequence[Comparison],
) -> LogDerivatives:
    """Give both atoms' logarithmic derivatives, from below the lowest of the levels."""
    has_j = any(j for _, j in channels)
    projectors = [
        row
        for channel in (pseudo.j_channels if has_j else pseudo.channels)
        for row in channel.projectors
    ]
    tables = [*projectors, pseudo.local + pseudo.z_valence / np.maximum(pseudo.r, pseudo.r[1])]
    radius = round(max(find_reach(pseudo.r, tables, 1e-2), 1.0) + 0.25, 1)
    reach = max(find_reach(pseudo.r, projectors), radius + 0.01)
    lowest = min(level.all_electron for level in levels)
    energies = np.linspace(min(lowest - 0.5, -1.0), 1.0, _ENERGY_POINTS)
    basis, curves = smooth.basis, []
    for l, j in channels:
        hamiltonian, overlap = smooth.hamiltonian(l, j), smooth.overlap(l)
        exact = [scatter_off_atom(true, l, e, radius + 0.01, j) for e in energies]
        approximate = [solve_regular(basis, hamiltonian - e * overlap, reach) for e in energies]
        curves.append(
            [
                b.evaluate(np.array(states), radius, 1) / b.evaluate(np.array(states), radius)
                for b, states in ((true.basis, exact), (basis, approximate))
            ]
        )
    all_electron, ours = np.swapaxes(curves, 0, 1)
    labels = tuple(spell_channel(*channel) for channel in channels)
    return LogDerivatives(radius, energies, all_electron, ours, labels)

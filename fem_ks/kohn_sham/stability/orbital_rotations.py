"""Whether a molecule's solution is a saddle, from which turning its orbitals leads down.

Turning an occupied orbital toward an empty one costs the difference of their levels and some
Hartree energy, and gains exchange (Bauernschmitt and Ahlrichs, J. Chem. Phys. 104, 9047 (1996)).
Slater's exchange, which overrates that gain, picks the softest such mode among the states near the
Fermi level. The true energy along it then decides. All of it is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array, Indices, join_diagonal
from fem_ks.core.parallel import on_root, sum_over_ranks
from fem_ks.kohn_sham.minimise.active_space import ActiveSpace, Point
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.filling import count_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.occupations.ensembles import join
from fem_ks.terms.base import total_density
from fem_ks.terms.exchange.term import ExactExchange
from fem_ks.terms.hartree import Hartree

WIDEST = 0.15  # Ha; semilocal exchange never makes up for a larger difference of levels
_OPENING = 0.3  # Ha; about what all of exact exchange adds to that difference
# Between two states that differ only in the signs of their parts, it adds up to a whole atom's
# Coulomb repulsion. Then an open shell's hole may gather on one of those parts.
_OPENING_IF_ALIKE, _ALIKE = 1.1, 0.8  # Ha; and the least ∫ |ψ ψ′|
_MOST_ON_A_SIDE = 6  # of the Fermi level
_AMPLITUDES = (0.1, 0.4, 1.5)  # the tangent of twice the angle, over 2
_SPREAD, _P_SHELL = 0.4, 3  # more states than these, so near to half full, are worth gathering
# A hole may move to a level this far below it, in Ha, plus the second with all of exact exchange.
_NEAREST, _OPENING_FOR_A_HOLE, _DEEPEST_HOLE, _MOST_HOLES = 0.06, 0.6, 4, 2
_AROUND_A_HOLE = 0.02, 0.04  # Ha; likewise what relaxing gains after that
# A d or f shell shrinks when an electron leaves it. That gains about this share of the moved
# charge's exchange with itself, as in cobalt's 3d⁸4s → 3d⁷4s².
_BREATHING = 0.5
_POINTS_AT_ONCE = 4096
_OPEN = 0.02  # the least share that a state must have to give, or room to take
# The other orbitals relax around a charge that has moved. That gains up to this share of its
# Hartree energy; in He₂⁺ it is a tenth. Turning a hole within one atom gains up to the second.
_SCREENED, _WITHIN_AN_ATOM = 0.2, 0.005
# Around spins that part, relaxing wins back up to this share of the levels' cost; in BH, an eighth.
_RELAXED = 0.2


@dataclass(frozen=True, eq=False)
class LowerState:
    """Each channel's orbitals in a state that is lower by ``gain``, in Ha; with 0, it may be."""

    gain: float
    orbitals: list[Orbitals]


@dataclass(frozen=True, eq=False)
class _Turns:
    """The pairs of one channel's states that may turn into each other.

    Attributes:
        window: The states that ``gives`` and ``takes`` count from.
        values: Those at the points.
        costs: The differences of their levels.
        hessian: For one spin, without the Hartree energy.
        integrals: Their (ij|kl) of exact exchange.
    """

    window: slice
    gives: Indices
    takes: Indices
    values: Array
    costs: Array
    hessian: Array
    integrals: Array

    def fill(self, mode: Array) -> Array:
        """Give the change of the density matrix along a mode."""
        turn = np.zeros((len(self.values),) * 2)
        turn[self.gives, self.takes] = turn[self.takes, self.gives] = mode
        return turn


def part_spins(state: State, least_gain: float) -> LowerState | None:
    """Look below a paired state, for one in which the two spins have different orbitals."""
    (paired,) = state.orbitals
    turns = _list_turns(state, paired)
    hessian = turns.hessian - _RELAXED * np.diag(turns.costs)
    if not len(hessian) or (mode := _find_soft_mode(state.hamiltonian, hessian)) is None:
        return None
    # Modes that are about as soft, such as the bonds of a stretched triple bond, come later.
    twin = state.hamiltonian.tighten().polarise()
    halves = [
        replace(paired.occupy(paired.occupations / 2), channel=c) for c in twin.model.channels
    ]
    return _follow(twin, halves, [turns] * 2, [mode, -mode], least_gain, _RELAXED)


def turn_orbitals(state: State, least_gain: float) -> LowerState | None:
    """Look for a lower state that has the same channels."""
    turns = [_list_turns(state, each) for each in state.orbitals]
    hessian = join_diagonal([each.hessian for each in turns])
    if not len(hessian) or _find_soft_mode(state.hamiltonian, hessian) is None:
        return None  # the Hartree energy can only stiffen it
    products = np.vstack([each.values[each.gives] * each.values[each.takes] for each in turns])
    repulsion = 2 * state.model.electrons_per_state * (1 - _find_screened(state.model))
    hessian += repulsion * state.hamiltonian.find_term(Hartree).electrostatics.interact(products)
    if (mode := _find_soft_mode(state.hamiltonian, hessian)) is None:
        return None
    modes = np.split(mode, np.cumsum([len(each.gives) for each in turns])[:-1])
    return _follow(state.hamiltonian.tighten(), state.orbitals, turns, modes, least_gain)


def move_hole(state: State) -> list[LowerState]:
    """Give the states with an open shell's hole in another orbital, if they may be lower.

    Exact exchange deepens whichever orbitals are full, and so puts a barrier before each of those.
    """
    model, exact = state.model, find_exact_share(state.model)
    is_plain_atom = len(model.ions) == 1 and not model.ions.species[0].magnetic_shell
    if not (exact and model.spins == 2) or is_plain_atom:  # whose p holes are all alike
        return []
    windows = []
    for each in state.orbitals:
        top = count_occupied(each.occupations.round())
        lowest = each.values[top] - _NEAREST - _OPENING_FOR_A_HOLE * exact
        first = max(int(np.searchsorted(each.values, lowest)), top - _DEEPEST_HOLE)
        windows.append(slice(first, top + 1) if first < top else slice(0, 0))
    if not any(sizes := [each.stop - each.start for each in state.system.pools.agree(windows)]):
        return []
    term, pairs = (
        state.hamiltonian.find_term(ExactExchange),
        zip(state.orbitals, windows, strict=True),
    )
    integrals = [
        term.compute_integrals(o.vectors[:, w]) if w.stop else np.zeros((0,) * 4) for o, w in pairs
    ]
    trial, found = _Trial(state.hamiltonian.tighten(), state.orbitals, windows, integrals), []
    breathing = _BREATHING * any(each.magnetic_shell for each in model.ions.species)
    for spin, size in enumerate(sizes):
        for hole in range(size - 1):
            changes = [np.zeros((n, n)) for n in sizes]
            changes[spin][hole, hole], changes[spin][-1, -1] = -1, 1
            point = trial.evaluate(join(changes))
            g = integrals[spin]
            moved = (g[hole, hole, hole, hole] + g[-1, -1, -1, -1]) / 2 - g[hole, hole, -1, -1]
            found.append((trial.find_gain(point) + breathing * moved, point.gamma))
    best = sorted(state.system.pools.agree(found), key=lambda each: -each[0])[:_MOST_HOLES]
    relaxation = _AROUND_A_HOLE[0] + _AROUND_A_HOLE[1] * exact
    return [LowerState(0.0, trial.space.find_orbitals(x)) for gain, x in best if gain > -relaxation]


def gather_electrons(state: State, _: float) -> LowerState | None:
    """Give whole occupations to start from, if a smearing has spread electrons over a shell.

    Mixing is as content with a saddle as with a minimum, and fewer states may hold them better:
    in a d or f shell, and with exact exchange in any.
    """
    shares = [each.occupations / each.channel.weight for each in state.orbitals]
    most = 1 if state.model.functional.exchange else _P_SHELL
    if not (state.filling.smearing and any(np.sum(abs(f - 0.5) < _SPREAD) > most for f in shares)):
        return None
    whole = [np.clip(f.sum() - np.arange(len(f)), 0, 1) for f in shares]
    pairs = zip(state.orbitals, whole, strict=True)
    return LowerState(0.0, [each.occupy(each.channel.weight * f) for each, f in pairs])


def find_exact_share(model: Model) -> float:
    """Give about the share of exact exchange between an electron and its own hole."""
    kernel = model.functional.exchange
    return kernel.fraction + max(kernel.long_range, 0) / 2 if kernel else 0.0


def find_slater_factor(dim: int) -> float:
    """Give the C of one spin's local exchange, −C ρ^(1 + 1/dim)."""
    return float(0.75 * (6 / np.pi) ** (1 / 3) if dim == 3 else 8 / (3 * np.sqrt(np.pi)))


def find_slater_kernel(density: Array, dim: int = 3) -> Array:
    """Give its second derivative, for one spin's density."""
    power = 1 + 1 / dim
    return -find_slater_factor(dim) * power / dim * np.maximum(density, 1e-8) ** (power - 2)


def _list_turns(state: State, orbitals: Orbitals) -> _Turns:
    model, shares = state.model, orbitals.occupations / orbitals.channel.weight
    gives, takes = _choose_pairs(state, orbitals)
    window = slice(gives.min(), takes.max() + 1) if len(gives) else slice(0, 0)
    psi = state.system.evaluate_states(orbitals.vectors[:, window], components=1)[:, 0]
    i, j = gives - window.start, takes - window.start
    integrals: Array = np.zeros((len(psi),) * 4)
    if not len(gives):
        return _Turns(window, i, j, psi, np.zeros(0), np.zeros((0, 0)), integrals)
    own = state.density[orbitals.channel.spin, 0] / orbitals.channel.weight
    weights = state.system.quadrature.weights * find_slater_kernel(own, model.dim)
    local = sum_over_ranks(state.system.comm, _integrate_pairs(psi, i, j, weights))
    if kernel := model.functional.exchange:
        local *= 1 - kernel.fraction
        term = state.hamiltonian.find_term(ExactExchange)
        integrals = term.compute_integrals(orbitals.vectors[:, window])
    exact = integrals[i[:, None], i, j[:, None], j] + integrals[i[:, None], j, j[:, None], i]
    costs = orbitals.values[takes] - orbitals.values[gives]
    costs /= np.maximum(shares[gives] - shares[takes], 0.1)
    return _Turns(window, i, j, psi, costs, np.diag(costs) + 2 * local - exact, integrals)


def _choose_pairs(state: State, orbitals: Orbitals) -> tuple[Indices, Indices]:
    """The states that have electrons to give, each with one above it that has room."""
    shares, exact = (orbitals.occupations / orbitals.channel.weight, find_exact_share(state.model))
    top = count_occupied(shares.round() if state.filling.smearing else shares)
    near = np.arange(len(shares))[max(top - _MOST_ON_A_SIDE, 0) : top + _MOST_ON_A_SIDE]
    f, steps = shares[near], orbitals.values[near] - orbitals.values[near, None]
    may_turn = np.triu(np.outer(f > _OPEN, f < 1 - _OPEN), 1)
    if state.filling.smearing and state.model.spins == 2:
        may_turn &= f[:, None] - f > 0.5  # the energy below leaves the entropy out
    is_near = steps < WIDEST + _OPENING * exact
    may_be_alike = may_turn & ~is_near & (steps < WIDEST + _OPENING_IF_ALIKE * exact)
    if state.model.spins == 2 and may_be_alike.any():
        sizes = abs(state.system.evaluate_states(orbitals.vectors[:, near], components=1)[:, 0])
        overlaps = sum_over_ranks(
            state.system.comm, sizes * state.system.quadrature.weights @ sizes.T
        )
        is_near |= may_be_alike & (overlaps > _ALIKE)
    gives, takes = near[np.argwhere(may_turn & is_near).T]
    return gives, takes


def _find_soft_mode(hamiltonian: Hamiltonian, hessian: Array) -> Array | None:
    curvatures, modes = on_root(hamiltonian.system.pools.world, lambda: np.linalg.eigh(hessian))
    return None if curvatures[0] > 0 else modes[:, 0] / abs(modes[:, 0]).max()


def _find_screened(model: Model) -> float:
    """Semilocal exchange spreads a charge, so only exact exchange lets relaxation trap one."""
    return _SCREENED if model.functional.exchange else 0.0


def _follow(
    hamiltonian: Hamiltonian,
    states: Sequence[Orbitals],
    turns: Sequence[_Turns],
    modes: Sequence[Array],
    least_gain: float,
    relaxed: float = 0.0,
) -> LowerState | None:
    """Take the true energy at a few steps along a mode, and give the lowest if it may gain.

    Args:
        relaxed: The share of the levels' cost that the other orbitals may win back.
    """
    windows, integrals = [each.window for each in turns], [each.integrals for each in turns]
    trial = _Trial(hamiltonian, states, windows, integrals)
    turn = join([*map(_Turns.fill, turns, modes)])
    others = [trial.evaluate(t * turn) for t in _AMPLITUDES]
    levels = join([np.diag(o.values[w]) for o, w in zip(states, windows, strict=True)])
    gains = np.array([*map(trial.find_gain, others)])
    hopes = gains + relaxed * np.array(
        [levels @ (each.gamma - trial.start.gamma) for each in others]
    )
    gains, hopes = hamiltonian.system.pools.agree((gains, hopes))
    if hopes.max() < least_gain:
        return None
    gain, best = float(gains.max() * (gains.max() > least_gain)), int(hopes.argmax())
    return hamiltonian.system.pools.agree(
        LowerState(gain, trial.space.find_orbitals(others[best].gamma))
    )


class _Trial:
    """The true energy of other density matrices, within a window of each channel's states.

    Args:
        integrals: Each window's (ij|kl) of exact exchange.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        states: Sequence[Orbitals],
        windows: Sequence[slice],
        integrals: Sequence[Array],
    ) -> None:
        self._hamiltonian, self._integrals = hamiltonian, integrals
        self.space = ActiveSpace(hamiltonian, states, windows, whole=False)
        held = [o.occupations[w] / o.channel.weight for o, w in zip(states, windows, strict=True)]
        self._gamma = join([*map(np.diag, held)])
        self.start = self.evaluate(0 * self._gamma)

    def evaluate(self, change: Array) -> Point:
        """Give the allowed point that is nearest to a change of the density matrix."""
        return self.space.evaluate(self.space.ensembles.project(self._gamma + change))

    def find_gain(self, point: Point) -> float:
        """Give by how much it is lower than the start."""
        model, gain = self._hamiltonian.model, self.start.energy - point.energy
        if not model.functional.exchange:
            return gain
        # The levels hold exact exchange to first order, and this is the rest of it.
        changes = self.space.ensembles.split(point.gamma - self.start.gamma)
        for change, integrals in zip(changes, self._integrals, strict=True):
            rest = np.einsum("ij,kl,ikjl->", change, change, integrals)
            gain += model.electrons_per_state * float(rest) / 2
        moved = total_density(point.density - self.start.density)
        hartree = (
            self._hamiltonian.find_term(Hartree).electrostatics.interact(moved[None]).item() / 2
        )
        return gain + max(_SCREENED * hartree - _WITHIN_AN_ATOM, 0.0)


def _integrate_pairs(psi: Array, i: Indices, j: Indices, weights: Array) -> Array:
    """The weighted sums over the points of ψᵢψⱼ times another such pair."""
    sums = np.zeros((len(i), len(i)))
    for first in range(0, len(weights), _POINTS_AT_ONCE):
        some = slice(first, first + _POINTS_AT_ONCE)
        products = psi[i, some] * psi[j, some]
        sums += products * weights[some].astype(psi.dtype) @ products.T
    return sums

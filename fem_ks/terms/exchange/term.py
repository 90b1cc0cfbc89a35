"""Exact exchange: E = −½ Σ fᵢ fⱼ (ij|ij) over each spin's orbitals, and K φᵢ = −Σ fⱼ Vᵢⱼ φⱼ.

K is only ever needed on a few states Φ. So it is compressed to W (ΦᵀW)⁻¹ Wᵀ with W = KΦ, which is
exact on them, and too high on any other (Lin, J. Chem. Theory Comput. 12, 2242 (2016)).
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import on_root, sum_over_ranks
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.linalg.blocks.pencil import Matrix
from fem_ks.linalg.blocks.products import Columns, LowRank
from fem_ks.terms.base import FULL, HeldTerm, Image, States
from fem_ks.terms.exchange.kernel import ExchangeKernel
from fem_ks.terms.exchange.localisation import localise
from fem_ks.terms.exchange.pairs import Pairs
from fem_ks.terms.exchange.potentials import PairPotentials
from fem_ks.terms.exchange.stand_in import StandIn

_NO_EXCHANGE = -1e-7  # Ha; a state with less than this is rounding error to the compression
_SCREENING_SHARE = 0.01  # of the error allowed
_MOST_KEPT = 64  # states; their pairs' potentials then take less room than the trial vectors
_FAINT_SHARE = 0.1  # of that for one state, in the kernel
_SAMPLES, _FAINT_PAIR = 8, 1e-5  # for the error estimate; a pair's energy, in Ha


@dataclass(frozen=True, eq=False)
class Operator:
    """One spin's K.

    Attributes:
        members, repulsions: Each pair, and its (ij|ij).
        energy: That of the orbitals it was made of, for one electron in a full state.
    """

    update: LowRank
    members: Indices
    repulsions: Array
    energy: float


@dataclass(frozen=True, eq=False)
class _Fields:
    """What one spin's K was made of, and K φ for each of those orbitals, at the points."""

    pairs: Pairs
    images: Array


class ExactExchange(HeldTerm):
    """Before the first `rebuild`, its operator is 0.

    Args:
        allowed: The error allowed in the whole energy, in Ha.

    Attributes:
        operators: By spin.
        weight: The electrons in a full state.
    """

    name = "exact_exchange"

    def __init__(
        self,
        basis: EnrichedBasis,
        mass: Matrix,
        potentials: PairPotentials,
        spins: int,
        allowed: float,
    ) -> None:
        self._basis, self._mass, self.potentials, self.weight = basis, mass, potentials, 2 / spins
        kernel = potentials.kernel
        self.stand_in = StandIn(basis.quadrature, kernel)
        # What the compression misses is mostly the long range.
        self.strength = abs(kernel.fraction) + max(kernel.long_range, 0) / 3
        self._largest_share = max(abs(kernel.full), abs(kernel.full + kernel.long_range))
        self._tolerance = _SCREENING_SHARE * allowed / self._largest_share
        self.operators: dict[int, Operator] = {}
        self._fields: dict[int, _Fields] = {}

    @property
    def offset(self) -> float:
        """K counts each pair twice. With this, the energy is right to first order in the change."""
        return -self.weight * sum(each.energy for each in self.operators.values())

    def localise(self, block: Array) -> Array:
        """They are the most compact ones."""
        basis, loads = self._basis, self._mass @ np.ascontiguousarray(block)
        nodes = basis.space.locate_nodes(basis.quadrature)[:, :, None]
        rows = slice(basis.space.size)
        # The polynomials' part of x ψ is near enough.
        half = sum_over_ranks(basis.comm, [loads[rows].T @ (x * block[rows]) for x in nodes])
        return block @ on_root(basis.comm, lambda: localise(half + half.swapaxes(1, 2)))

    def rebuild(self, spin: int, block: Array, shares: Array, is_like_last: bool) -> Self:
        pairs = self._pair(block, shares, self.operators[spin].members if is_like_last else None)
        other = copy(self)
        operator, images = self._build(pairs, block)
        other.operators = self.operators | {spin: operator}
        other._fields = self._fields | {spin: _Fields(pairs, images)}
        return other

    def linearise(self, block: Array, is_for_many: bool = False) -> ExchangeKernel:
        faint = _FAINT_SHARE * self._tolerance / max(block.shape[1], 1)
        kernel = ExchangeKernel(self._basis, self._mass, self.potentials, block, faint)
        if is_for_many and block.shape[1] <= _MOST_KEPT:
            kernel.keep_potentials()
        return kernel

    def release(self) -> Self:
        other = copy(self)
        other._fields = {}
        return other

    def describe(self) -> str:
        pairs = sum(len(each.members) for each in self.operators.values())
        return f"Exact exchange from {pairs} pairs of orbitals"

    def get_operator(self, spin: int, kpoint: KPoint = GAMMA) -> LowRank:
        if spin not in self.operators:
            return LowRank(self._basis.comm, [])
        return self.operators[spin].update

    def add_sensitivity(self, channels: Sequence[States], sensitivity: Sensitivity) -> None:
        for states in channels:
            self._add_sensitivity(states.block, states.occupations, sensitivity)

    def _add_sensitivity(self, block: Array, occupations: Array, sensitivity: Sensitivity) -> None:
        shares = occupations / self.weight
        is_full, is_partial = shares > FULL, (shares <= FULL) & (abs(shares) > 1 - FULL)
        if not (is_full.any() or is_partial.any()):
            return
        block = np.hstack([self.localise(block[:, is_full]), block[:, is_partial]])
        pairs = self._pair(block, np.r_[np.ones(is_full.sum()), shares[is_partial]])
        values, occupations = pairs.values, self.weight * pairs.shares
        _, images = self._build(pairs, block)
        sensitivity.add_energy_density(np.einsum("n,np,np->p", occupations, values, images))
        sensitivity.add_values(2 * block * occupations, images)
        batches = (
            (batch.multiply(values), batch.load(), -self.weight / 2 * batch.weights)
            for batch in pairs
        )
        self.potentials.add_sensitivity(batches, sensitivity)

    def add_image(self, block: Array, image: Image) -> None:
        if operator := self.operators.get(image.spin):
            (coupling,), (overlaps,) = operator.update.couplings, operator.update.project(block)
            factors = (overlaps.T @ coupling).astype(np.float32)
            image.fields[:, 0] += factors @ self._fields[image.spin].images

    def estimate_screening(self) -> float:
        """Give by how much the energy is too high for the pairs and cells that were left out."""
        left_out = 0.0
        for spin, K in self.operators.items():
            pairs = self._fields[spin].pairs
            left_out += pairs.estimate_dropped(K.members, K.repulsions)
            left_out += self._largest_share * pairs.estimate_skipped()
        return self.weight / 2 * left_out

    def sample_pairs(self) -> Array:
        """Give a few sums of the pair densities, whose ∫ρV add up to about minus the energy.

        Random signs make the cross terms cancel (Hutchinson's estimator); the strongest pairs,
        whose cross terms would be largest, go into different sums.
        """
        sums = np.zeros((_SAMPLES, self._basis.quadrature.size), np.float32)
        count, generator = 0, np.random.default_rng(0)
        for spin, K in self.operators.items():
            pairs = self._fields[spin].pairs
            values, weights = pairs.values, self.weight / 2 * abs(pairs.weigh(K.members))
            strengths = weights * abs(K.repulsions)
            for pair in np.argsort(-strengths)[: np.sum(strengths > _FAINT_PAIR)]:
                (i, j), sign = K.members[pair], generator.choice([-1, 1])
                sums[count % _SAMPLES] += (
                    np.float32(sign * np.sqrt(weights[pair])) * values[i] * values[j]
                )
                count += 1
        return sums[:count]

    def compute_integrals(self, block: Array) -> Array:
        """Give all (ij|kl) of a few states."""
        n = block.shape[1]
        pairs = Pairs(self.potentials.basis, self._basis.evaluate_values(block), np.ones(n), 0.0)
        batches, place = list(pairs), np.empty((n, n), dtype=int)
        i, j = np.vstack([batch.members for batch in batches]).T
        place[i, j] = place[j, i] = np.arange(len(i))
        loads = np.hstack([batch.load() for batch in batches])
        integrals = sum_over_ranks(self._basis.comm, loads.T @ self.potentials.solve(loads))
        return integrals.astype(float)[place][:, :, place]

    def _pair(self, block: Array, shares: Array, earlier: Indices | None = None) -> Pairs:
        values = self._basis.evaluate_values(block)
        return Pairs(self.potentials.basis, values, shares, self._tolerance, earlier)

    def _build(self, pairs: Pairs, block: Array) -> tuple[Operator, Array]:
        comm, images = self._basis.comm, np.zeros_like(pairs.values)
        members, repulsions = [np.empty((0, 2), dtype=int)], [np.empty(0)]
        for batch in pairs:
            loads = batch.load()
            potentials = self.potentials.solve(loads)
            batch.apply(potentials, pairs.shares, images)
            members.append(batch.members)
            repulsions.append(np.einsum("ij,ij->j", loads, potentials))
        W = self._basis.load_values(images).astype(float)
        matrix = sum_over_ranks(comm, block.T @ W)
        levels, axes = on_root(comm, lambda: np.linalg.eigh((matrix + matrix.T) / 2))
        kept = levels < _NO_EXCHANGE
        coupling = axes[:, kept] / levels[kept] @ axes[:, kept].T
        operator = Operator(
            LowRank(comm, [Columns(slice(None), W, coupling)]),
            np.vstack(members),
            sum_over_ranks(comm, np.concatenate(repulsions)),
            float(pairs.shares @ matrix.diagonal() / 2),
        )
        return operator, images

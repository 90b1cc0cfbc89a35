"""The energy's second derivatives by the full states: Casida's A + B and A − B.

For a change P of each state, (A + B) P = (H − ε) P + δV ψ, where δV is the terms' kernels on
δρ = 2 Σ f ψ P. An imaginary change moves no density, so A − B lacks δV. Exact exchange is in both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals, list_occupied
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.blocks.products import multiply_columns, to_single
from fem_ks.response.occupied import Changes, Occupied
from fem_ks.terms.base import DependentTerm, HeldKernel, HeldTerm

_NOTHING = 1e-12  # of the largest column
_MOST_KEPT = 40  # pencils; those of more k-points are made anew each time, to save memory


@dataclass(frozen=True, eq=False)
class Induced:
    """What a change of the states does to the Hamiltonian, but for exact exchange.

    Attributes:
        potential: Shaped like a density.
        slopes: Of the dependent terms.
    """

    potential: Array
    slopes: Array


class OrbitalHessian:
    """Its construction and its methods are collective.

    Args:
        is_triplet: Whether the two spins of a paired state change in opposite ways.

    Attributes:
        bare: The Hamiltonian without exact exchange, whose operator holds only for the full states.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        orbitals: Sequence[Orbitals],
        density: Array,
        is_triplet: bool = False,
    ) -> None:
        self.system, self.changes = hamiltonian.system, Changes(hamiltonian, orbitals)
        self.exchange = next(iter(hamiltonian.find_terms(HeldTerm)), None)
        self.bare = hamiltonian.replace_terms({self.exchange: None})
        self.density, self.is_triplet = density, is_triplet
        variables = self.system.compute_variables(list_occupied(orbitals))
        self._density, self._variables = self._part(density, 1), self._part(variables, 1)
        self._terms = [term.linearise(self._density) for term in hamiltonian.field_terms]
        self.find_pencil = keep_pencils(self.bare, self.changes)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        """Give A + B and A − B times some vectors, which have no part in the full states."""
        team = self.changes.team
        plus, minus = self.changes.create(len(vectors)), self.changes.create(len(vectors))
        for first in range(0, len(vectors), width := team.comm.size):
            some = slice(first, first + width)
            for index, images in enumerate(team.map(self._apply, [*vectors[some, None]]), first):
                plus[index], minus[index] = images
        return plus, minus

    def apply_mass(self, vectors: Array) -> Array:
        """Give M times some vectors."""
        loads = self.changes.create(len(vectors))
        for each in self.changes:
            block = self.find_pencil(each).mass @ each.unpack(vectors)
            each.pack(each.channel.weight * block, loads)
        return loads

    def induce(self, vector: Array) -> Induced:
        """Give what the change ψ → ψ + P induces, for one vector of shape (1, size)."""
        system, states = self.system, []
        variables: Array = np.zeros((system.model.spins, self._variables.shape[1]))
        for each in self.changes:
            P, channel = each.unpack(vector), each.channel
            states.append(self._pair_up(each, P))
            measured = system.measure(each.single.block, P, channel.kpoint).sum(axis=1)
            variables[channel.spin] += 2 * channel.weight * measured
        if not system.shares_states:
            variables = system.complete_variables(variables)
        change, variables = (self._part(x, -1) for x in (self._sum_density(states), variables))
        potential, slopes = np.zeros(change.shape), [variables[:, :0]]
        for term in self._terms:
            part = term.apply_kernel(self._density, change)
            potential[:, : part.shape[1]] += part
        parts = map(system.split_variables, (self._variables, variables))
        for dependent, *each_own in zip(self.bare.find_terms(DependentTerm), *parts, strict=True):
            slopes.append(dependent.apply_kernel(*each_own))
        return Induced(potential[: system.model.spins], np.hstack(slopes)[: system.model.spins])

    def list_operators(self, induced: Induced) -> list[DependentTerm]:
        """Give the dependent terms with the induced slopes."""
        terms, slopes = (
            self.bare.find_terms(DependentTerm),
            self.system.split_variables(induced.slopes),
        )
        return [term.with_slopes(each) for term, each in zip(terms, slopes, strict=True)]

    def load_induced(self, induced: Induced) -> Callable[[Occupied], Array]:
        """Give what loads δV ψ for any channel."""
        matrices = [*map(self.system.engine.assemble_change, induced.potential)]
        terms = self.list_operators(induced)

        def load(each: Occupied) -> Array:
            spin, kpoint = each.channel.spin, each.channel.kpoint
            loads = matrices[spin](kpoint) @ each.single.block
            for term in terms:
                term.get_operator(spin, kpoint).add_product(each.single.block, loads)  # type: ignore
            return loads

        return load

    def _apply(self, vector: Array) -> tuple[Array, Array]:
        load = self.load_induced(self.induce(vector))
        plus, minus = self.changes.create(1), self.changes.create(1)
        for each in self.changes:
            pencil, P = self.find_pencil(each), each.unpack(vector)
            A, B = pencil.apply(P) - pencil.mass @ P * each.single.levels, load(each) / 2
            A += B
            if self.exchange:
                kernel, turn = self._kernels[each.channel.spin]
                direct, crossed = kernel.apply_kernel(P @ turn)
                A, B = A + direct @ turn.T, B + crossed @ turn.T
            for out, image in ((plus, A + B), (minus, A - B)):
                each.pack(each.channel.weight * each.project_loads(image), out)
        return plus[0], minus[0]

    @cached_property
    def _kernels(self) -> dict[int, tuple[HeldKernel, Array]]:
        """Each spin's at its localised states, and the rotation that makes those."""
        term = self.exchange
        assert term
        blocks = [(each, term.localise(each.block)) for each in self.changes]
        return {
            each.channel.spin: (term.linearise(x, is_for_many=True), each.overlap(x, each.loads).T)
            for each, x in blocks
        }

    def _pair_up(self, each: Occupied, P: Array) -> Orbitals:
        """States whose density is 2 f ψ P: the difference of two squares of like size."""
        own, states = (multiply_columns(each.comm, x, x)[0] for x in (P, each.single.block))
        sizes = np.sqrt(own / states)
        is_moved = sizes > _NOTHING * sizes.max()
        psi, step = (x.compress(is_moved, axis=1) for x in (each.single.block, P))
        step /= to_single(sizes[is_moved])
        f = each.channel.weight / 2 * np.r_[sizes[is_moved], -sizes[is_moved]]
        return Orbitals(0 * f, np.hstack([psi + step, psi - step]), 0 * f, each.channel, f)

    def _sum_density(self, states: Sequence[Orbitals]) -> Array:
        """The system takes all channels, though it reads only this pool's."""
        own, none = {each.channel: each for each in states}, np.zeros(0)
        nothing = np.zeros((self.system.basis.size, 0))
        return self.system.compute_change(
            [
                own.get(c) or Orbitals(none, nothing, none, c, none)
                for c in self.system.model.channels
            ]
        )

    def _part(self, paired: Array, sign: int) -> Array:
        """For a triplet, each spin's half of something."""
        return np.concatenate([paired, sign * paired]) / 2 if self.is_triplet else paired


def keep_pencils(hamiltonian: Hamiltonian, changes: Changes) -> Callable[[Occupied], Pencil]:
    """Give what finds a channel's eigenproblem, and keeps a few of them and the last."""
    kept: dict[Occupied, Pencil] = {}

    def find(each: Occupied) -> Pencil:
        if each not in kept:
            if len(kept) > _MOST_KEPT:
                kept.popitem()
            kept[each] = hamiltonian.create_pencil(each.channel)
        return kept[each]

    return find

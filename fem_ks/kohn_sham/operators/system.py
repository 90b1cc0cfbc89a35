"""The part of a discretised Kohn-Sham problem that does not depend on the density."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import Metric
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.atomic_guess import AtomicGuess, Guess
from fem_ks.kohn_sham.operators.engines.base import Engine
from fem_ks.kohn_sham.problem.channels import Orbitals, list_components
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Matrix, Updated
from fem_ks.linalg.blocks.spinors import OnSpinors
from fem_ks.terms.base import DependentTerm, EnergyTerm, States, total_density
from fem_ks.terms.pseudo.augmentation import AugmentingTerm

_STATES_AT_ONCE = 8
_TAU_METRIC = 0.05  # about (δρ/δτ)² in the valence
_VARIABLES_METRIC = 0.1  # about ∫ ρ²/(1 + ρ⁰) of one d electron

type Occupied = Sequence[tuple[Array, Array]]
"""Each channel's block, and its columns' occupations."""


class System:
    """The basis, the overlap, and the way from orbitals to a density. Its methods are collective.

    This one is for open space, where the orbitals are real functions.

    Attributes:
        reference: The density of the neutral atoms; shape (components, points).
        shape: That of a density or a potential: (spins, components, points).
        augmentation: The term that adds to the overlap and the density, if there is one.
    """

    def __init__(
        self,
        model: Model,
        discretisation: Discretisation,
        engine: Engine,
        terms: Sequence[EnergyTerm],
        reference: Array,
    ) -> None:
        self.model, self.discretisation, self.engine = model, discretisation, engine
        self.comm, self.quadrature = discretisation.comm, discretisation.quadrature
        self.pools, self.basis, self.reference = discretisation.pools, engine.basis, reference
        self.augmentation = next((t for t in terms if isinstance(t, AugmentingTerm)), None)
        self._dependent = [term for term in terms if isinstance(term, DependentTerm)]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.model.spins, self.model.components, self.quadrature.size

    @cached_property
    def guess(self) -> Guess:
        return AtomicGuess(self.basis, self.model.ions, self.discretisation)

    def with_model(self, model: Model) -> Self:
        """Give the same with other spins or other k-points."""
        other = copy(self)
        other.model = model
        return other

    @property
    def shares_states(self) -> bool:
        """Whether there are several pools, and each has all the states."""
        return self.pools.across.size > 1 and self.model.sampling.kpoints == (GAMMA,)

    def share(self, orbitals: Sequence[Orbitals]) -> list[Orbitals]:
        """Give this pool's part of all channels' orbitals, for a sum that `Pools.add_up` ends."""
        if not self.shares_states:
            return self.select(orbitals)
        some = slice(self.pools.across.rank, None, self.pools.across.size)
        return [each.take(some) for each in orbitals if len(each.values[some])]

    def select[T](self, items: Sequence[T]) -> list[T]:
        """Give those of some items, one for each channel, that belong to this rank's pool."""
        pairs = zip(self.model.channels, items, strict=False)
        return [item for channel, item in pairs if self.pools.owns(channel.point)]

    def split_variables(self, variables: Array) -> list[Array]:
        """Give each dependent term its own columns of all their variables, or of their slopes."""
        stops = np.cumsum([term.guess.shape[1] for term in self._dependent], dtype=int)
        return np.hsplit(variables, stops)[:-1]

    def evaluate_dependent(self, variables: Array) -> tuple[float, Array]:
        """Give the dependent terms' energy and slopes."""
        parts = zip(self._dependent, self.split_variables(variables), strict=True)
        results = [term.evaluate(part) for term, part in parts]
        return sum(r[0] for r in results), np.hstack([variables[:, :0], *(r[1] for r in results)])

    def measure(self, left: Array, right: Array, kpoint: KPoint = GAMMA) -> Array:
        """Give `DependentTerm.measure` of all such terms; shape (variables, columns)."""
        parts = [term.measure(left, right, kpoint) for term in self._dependent]
        return np.vstack([np.empty((0, left.shape[1])), *parts])

    def compute_variables(self, occupied: Occupied) -> Array:
        """Give the dependent terms' variables; with no orbitals, those of the free atoms."""
        terms, spins = self._dependent, self.model.spins
        if not (occupied and terms):
            return np.hstack([np.empty((spins, 0)), *(term.guess for term in terms)])
        variables = np.zeros((spins, sum(term.guess.shape[1] for term in terms)))
        for channel, (block, f) in self.select([*zip(self.model.channels, occupied, strict=True)]):
            variables[channel.spin] += self.measure(block, block, channel.kpoint) @ f
        return self.complete_variables(variables)

    def complete_variables(self, variables: Array) -> Array:
        """Give the whole zone's variables, or a change of them, from each pool's sum."""
        variables, sampling = self.pools.add_up(variables), self.model.sampling
        if not (self._dependent and sampling.symmetry and sampling.needs_symmetry):
            return variables
        parts = zip(self._dependent, self.split_variables(variables), strict=True)
        return np.hstack([term.symmetrise(part, sampling.symmetry) for term, part in parts])

    def pack(self, density: Array, occupied: Occupied) -> Array:
        """Give all that H depends on as one vector: a density, and some orbitals' variables."""
        return np.concatenate([density.ravel(), self.compute_variables(occupied).ravel()])

    def unpack(self, packed: Array) -> tuple[Array, Array]:
        """Give views of such a vector's density and variables."""
        density, variables = np.split(packed, [np.prod(self.shape)])
        return density.reshape(self.shape), variables.reshape(self.model.spins, -1)

    def create_inner_product(self) -> Metric:
        """Of such vectors: ∫ a b / (1 + ρ⁰), whose weight keeps cores from drowning the valence."""
        comm, shape, size = self.comm, self.shape, np.prod(self.shape)
        metric = shape[0] * self.quadrature.weights / (1 + self.reference[0])
        roots = {0: np.sqrt(metric)}
        if self.model.functional.is_meta:  # τ goes as ρ^(5/3)
            roots[4] = np.sqrt(_TAU_METRIC * metric / (1 + self.reference[0]) ** (4 / 3))
        variables_root = np.sqrt(shape[0] * _VARIABLES_METRIC / comm.size)  # every rank has them

        def extract(packed: Array) -> Array:
            spins = packed[:size].reshape(shape)
            parts = [root * rho[k] for rho in spins for k, root in roots.items()]
            return np.concatenate([*parts, variables_root * packed[size:]])

        return Metric(extract, lambda a, b: float(sum_over_ranks(comm, a @ b)))

    def compute_dipole(self, packed: Array) -> Array:
        """About the origin, across any periodic axes.

        The neutral atoms have none, so leaving them out spares their error.
        """
        centre = self.discretisation.centre
        charge = self.reference[0] - total_density(self.unpack(packed)[0])
        about_centre = self.quadrature.integrate_moment(charge, centre)
        return (about_centre + self.model.charge * centre) @ self.model.lattice.across

    def compute_density(self, orbitals: Sequence[Orbitals]) -> Array:
        """Give the density of all channels' orbitals."""
        density = np.zeros(self.shape)
        for each in list_components(orbitals):
            density[each.channel.spin] += self.engine.compute_density(each, self.model.components)
            self.augment(density, each.states)
        return density

    def compute_change(self, orbitals: Sequence[Orbitals]) -> Array:
        """Likewise if their occupations add up to nothing. A molecule's pools need not all call."""
        if isinstance(self.basis, EnrichedBasis):
            return self.compute_density_on(self.basis, orbitals)
        return self.compute_density(orbitals)

    def refine_symmetriser(self) -> Self:
        """Give the same with a finer grid on which to make the density symmetric, if it has one."""
        return self

    def augment(self, density: Array, states: States) -> None:
        """Add to a molecule's density what the augmentation adds to one spin's orbitals'."""
        if term := self.augmentation:
            moments = term.measure([states])
            density[states.spin] += term.charges.expand(moments, self.quadrature, density.shape[1])

    def compute_density_on(self, basis: EnrichedBasis, orbitals: Sequence[Orbitals]) -> Array:
        """Likewise at the points of the same basis under other rules."""
        density = np.zeros((*self.shape[:2], basis.quadrature.size))
        for each in list_components(orbitals):
            density[each.channel.spin] += basis.compute_density(
                each.vectors, each.occupations, density.shape[1], np.float32
            )
        return density

    def evaluate_states(self, block: Array, components: int = 4) -> Array:
        """Give each column's field, in single precision; shape (columns, 1 or 4, points)."""
        components = min(self.model.components, components)
        fields = np.empty((block.shape[1], components, self.quadrature.size), np.float32)
        for first in range(0, len(fields), _STATES_AT_ONCE):
            some = slice(first, first + _STATES_AT_ONCE)
            fields[some] = self.basis.evaluate(block[:, some], components)
        return fields

    def overlap(self, left: Array, right: Array) -> Array:
        """Give the inner products of two consistent blocks' columns."""
        if not (left.shape[1] and right.shape[1]):
            return np.zeros((left.shape[1], right.shape[1]))
        return sum_over_ranks(self.comm, (self._mass @ np.ascontiguousarray(left)).conj().T @ right)

    def multiply(self, left: Array, right: Array) -> float:
        """Give the trace of `overlap`."""
        loads = self._mass @ np.ascontiguousarray(left)
        return float(sum_over_ranks(self.comm, np.vdot(loads, right)))

    def orthonormalise(self, block: Array) -> Array:
        """In Gram and Schmidt's way, which changes the first columns least."""
        factor = np.linalg.cholesky(self.overlap(block, block))
        return block @ np.linalg.inv(factor).conj().T

    def collect_derivatives(
        self, sensitivity: Sensitivity, orbitals: Sequence[Orbitals], potential: Array
    ) -> tuple[Array, Array | None]:
        """Give the forces, of shape (atoms, 3), and any stress.

        Args:
            potential: The one in which the orbitals were found.
        """
        return self.pools.agree(-self.discretisation.collect_gradient(sensitivity)), None

    def measure_moments(self, term: AugmentingTerm, channels: Sequence[States], spin: int) -> Array:
        """Give one spin's augmentation, from this pool's channels.

        It is too sharp for the symmetric grid, so any symmetry is imposed here.
        """
        moments = self.pools.add_up(term.measure(each for each in channels if each.spin == spin))
        sampling = self.model.sampling
        if sampling.symmetry and sampling.needs_symmetry:
            return term.charges.symmetrise(moments, sampling.symmetry)
        return moments

    @property
    def scalar_mass(self) -> Matrix:
        """The overlap's matrix at Γ, for functions with no spin."""
        if self.augmentation:
            return Updated(self.engine.mass, self.augmentation.get_overlap())
        return self.engine.mass

    @property
    def _mass(self) -> Matrix:
        return OnSpinors(self.scalar_mass.__matmul__) if self.model.spin_orbit else self.scalar_mass

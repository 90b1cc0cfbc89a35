"""A list of terms on a discretisation: the Kohn-Sham energy and its derivatives."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import Metric
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.base import Engine
from fem_ks.kohn_sham.problem.channels import (
    Channel,
    Orbitals,
    list_components,
    list_occupied,
    sum_levels,
)
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Matrix, Pencil, Updated
from fem_ks.linalg.blocks.spinors import OnSpinors
from fem_ks.terms.base import DependentTerm, FieldTerm, Image, OperatorTerm, States, total_density
from fem_ks.terms.hartree import Hartree
from fem_ks.terms.pseudo.spin_orbit import SpinOrbit
from fem_ks.terms.pseudo.ultrasoft import Ultrasoft

_STATES_AT_ONCE = 8
_THINNEST = 1e-12  # bohr⁻³
_TAU_METRIC = 0.05  # about (δρ/δτ)² in the valence
_VARIABLES_METRIC = 0.1  # about ∫ ρ²/(1 + ρ⁰) of one d electron

type Occupied = Sequence[tuple[Array, Array]]
"""Each channel's block, and its columns' occupations."""


class Hamiltonian:
    """The kinetic energy, which is the engine's, and some terms. Its methods are collective.

    Attributes:
        reference: The density of the neutral atoms; shape (components, points).
        potential: What the matrices now hold; shape (spins, components, points).
        slopes: Likewise for the dependent terms' variables, side by side; shape (spins, variables).
        ultrasoft: The nonlocal term, if it changes the overlap and the density too.
    """

    def __init__(
        self,
        model: Model,
        discretisation: Discretisation,
        engine: Engine,
        terms: Sequence[FieldTerm | OperatorTerm],
        reference: Array,
    ) -> None:
        self.model, self.discretisation, self.engine = model, discretisation, engine
        self.comm, self.quadrature = discretisation.comm, discretisation.quadrature
        self.pools = discretisation.pools
        self.basis, self.terms, self.reference = engine.basis, terms, reference
        self.field_terms = [term for term in terms if isinstance(term, FieldTerm)]
        self.operator_terms = [term for term in terms if isinstance(term, OperatorTerm)]
        self.ultrasoft = next((term for term in terms if isinstance(term, Ultrasoft)), None)
        self.potential: Array = np.zeros((model.spins, model.components, self.quadrature.size))
        self._dependent = [term for term in terms if isinstance(term, DependentTerm)]
        self._guess = np.hstack([np.empty((model.spins, 0)), *(t.guess for t in self._dependent)])
        self._stops = np.cumsum([term.guess.shape[1] for term in self._dependent], dtype=int)
        self.slopes = np.zeros_like(self._guess)

    @property
    def offset(self) -> float:
        """The operator terms' energy that is in no level."""
        return sum(term.offset for term in self.operator_terms)

    def fork(self) -> Self:
        """Give a copy in which to evaluate other densities, leaving this one's potential alone."""
        other = copy(self)
        other.terms = [term.fork() if isinstance(term, Hartree) else term for term in self.terms]
        other.field_terms = [term for term in other.terms if isinstance(term, FieldTerm)]
        return other

    def polarise(self) -> "Hamiltonian":
        """Give a paired Hamiltonian's fork with two spins. It has no matrices, only energies."""
        twin = self.fork()
        twin.model = self.model.with_spin(0, is_broken=True)
        twin.potential, twin.slopes, twin._guess = (
            x.repeat(2, axis=0) for x in (self.potential, self.slopes, self._guess)
        )
        return twin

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

    def find_term[T](self, kind: type[T]) -> T:
        """Give the first term of a class."""
        return next(term for term in self.terms if isinstance(term, kind))

    def evaluate(self, density: Array) -> tuple[dict[FieldTerm, float], Array]:
        """Give the energy of each field term, and their potential."""
        energies, potential = {}, np.zeros_like(self.potential)
        for term in self.field_terms:
            energies[term], part = term.evaluate(density)
            potential[:, : part.shape[1]] += part
        return energies, potential

    def evaluate_dependent(self, variables: Array) -> tuple[float, Array]:
        """Give the dependent terms' energy and slopes."""
        parts = zip(self._dependent, np.hsplit(variables, self._stops), strict=False)
        results = [term.evaluate(part) for term, part in parts]
        return sum(r[0] for r in results), np.hstack([variables[:, :0], *(r[1] for r in results)])

    def measure(self, left: Array, right: Array, kpoint: KPoint = GAMMA) -> Array:
        """Give `DependentTerm.measure` of all such terms; shape (variables, columns)."""
        parts = [term.measure(left, right, kpoint) for term in self._dependent]
        return np.vstack([np.empty((0, left.shape[1])), *parts])

    def compute_variables(self, occupied: Occupied) -> Array:
        """Give the dependent terms' variables; with no orbitals, those of the free atoms."""
        if not (occupied and self._dependent):
            return self._guess
        variables = np.zeros_like(self.slopes)
        for channel, (block, f) in self.select([*zip(self.model.channels, occupied, strict=True)]):
            variables[channel.spin] += self.measure(block, block, channel.kpoint) @ f
        return self.pools.add_up(variables)

    def pack(self, density: Array, occupied: Occupied) -> Array:
        """Give all that H depends on as one vector: a density, and some orbitals' variables."""
        return np.concatenate([density.ravel(), self.compute_variables(occupied).ravel()])

    def create_inner_product(self) -> Metric:
        """Of such vectors: ∫ a b / (1 + ρ⁰), whose weight keeps cores from drowning the valence."""
        comm, shape, size = self.comm, self.potential.shape, self.potential.size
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
        charge = self.reference[0] - total_density(self._unpack(packed)[0])
        about_centre = self.quadrature.integrate_moment(charge, centre)
        return (about_centre + self.model.charge * centre) @ self.model.lattice.across

    def linearise(self, packed: Array) -> tuple[float, Array]:
        """Set the dependent terms' operators; give the nonlinear energy, and the potential."""
        density, variables = self._unpack(packed)
        energies, potential = self.evaluate(density)
        energy, slopes = self.evaluate_dependent(variables)
        self.set_slopes(slopes)
        return sum(energies.values()) + energy, potential

    def set_slopes(self, slopes: Array) -> None:
        """Set the dependent terms' operators."""
        self.slopes = slopes
        for term, own in zip(self._dependent, np.hsplit(slopes, self._stops), strict=False):
            term.set_slopes(own)

    def compute_nonlinear_energy(self, packed: Array) -> float:
        """Give the energy of the field terms and the dependent ones."""
        density, variables = self._unpack(packed)
        return sum(self.evaluate(density)[0].values()) + self.evaluate_dependent(variables)[0]

    def compute_linear_energy(self, packed: Array) -> float:
        """Give what the present matrices hold in its place."""
        density, variables = self._unpack(packed)
        in_field = self.quadrature.integrate(np.einsum("skn,skn->n", self.potential, density))
        return in_field + float(np.vdot(self.slopes, variables))

    def set_potential(self, potential: Array) -> None:
        """Put a potential into the matrices, in place of the one before."""
        self.engine.set_potential(potential, self.potential)
        self.potential = potential
        if self.ultrasoft:
            self.ultrasoft.screen(potential)

    def create_pencil(self, channel: Channel) -> Pencil:
        """Give a channel's eigenproblem, which holds until the next `set_potential`."""
        spin, kpoint = channel.spin, channel.kpoint
        scalar = [term for term in self.operator_terms if not isinstance(term, SpinOrbit)]
        operators = [term.get_operator(spin, kpoint) for term in scalar]
        pencil = self.engine.create_pencil(spin, operators, kpoint)
        if self.ultrasoft:
            return replace(pencil, mass=Updated(pencil.mass, self.ultrasoft.get_overlap(kpoint)))
        if not channel.has_spinors:
            return pencil
        coupling = self.find_term(SpinOrbit).get_operator(spin, kpoint)
        return pencil.for_spinors(coupling, not any(kpoint), channel.is_paired)

    def compute_density(self, orbitals: Sequence[Orbitals]) -> Array:
        """Give the density of all channels' orbitals."""
        density = np.zeros_like(self.potential)
        for each in list_components(orbitals):
            density[each.channel.spin] += self.engine.compute_density(each, self.model.components)
            self.augment(density, each.states)
        return density

    def estimate_symmetrising(self, orbitals: Sequence[Orbitals], density: Array) -> float:
        """Give the energy's error from imposing a symmetry on the orbitals' density."""
        return 0.0

    def augment(self, density: Array, states: States) -> None:
        """Add to a molecule's density what any ultrasoft atoms add to one spin's orbitals'."""
        if term := self.ultrasoft:
            moments = term.measure([states])
            density[states.spin] += term.charges.expand(moments, self.quadrature, density.shape[1])

    def compute_density_on(self, basis: EnrichedBasis, orbitals: Sequence[Orbitals]) -> Array:
        """Likewise at the points of the same basis under other rules."""
        density = np.zeros((*self.potential.shape[:2], basis.quadrature.size))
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

    def compute_energies(
        self, orbitals: Sequence[Orbitals], density: Array
    ) -> tuple[dict[str, float], Array]:
        """Give the energies by name of the present matrices' Ritz pairs, and their potential."""
        packed = self.pack(density, list_occupied(orbitals))
        kinetic = sum_levels(orbitals) - self.compute_linear_energy(packed)
        energies = defaultdict(float, kinetic=kinetic)
        by_term, potential = self.evaluate(density)
        variables = iter(np.hsplit(self._unpack(packed)[1], self._stops))
        for term in self.terms:
            if isinstance(term, FieldTerm):
                shares = term.itemise(by_term[term])
            elif isinstance(term, DependentTerm):
                shares = {term.name: term.evaluate(next(variables))[0]}
            else:
                own = sum(term.compute_energy(each.states) for each in self.share(orbitals))
                energy = float(self.pools.add_up(own))
                shares = {term.name: energy + term.offset, "kinetic": -energy}
            for name, share in shares.items():
                energies[name] += share
        return self.pools.agree(dict(energies)), potential

    def load_residuals(self, orbitals: Orbitals, weights: Array, space: LagrangeSpace) -> Array:
        """Test sums of (H − ε) ψ, one for each column of weights, with another space.

        Returns:
            A partial block of that space. Away from Γ, the test functions are e^(ik·x) times the
            space's, and a sum's real and imaginary parts get a column each.
        """
        spin, kpoint, quadrature = orbitals.channel.spin, orbitals.channel.kpoint, self.quadrature
        block, shifted = (
            orbitals.channel.split(orbitals.vectors @ w)
            for w in (weights, orbitals.values[:, None] * weights)
        )
        fields = self.engine.apply_at_points(block, shifted, self.potential[spin], kpoint)
        image = Image(space, spin, fields, np.zeros((space.size, len(fields))), kpoint)
        for term in self.operator_terms:
            term.add_image(block, image)
        if self.ultrasoft:
            self.ultrasoft.add_overlap_image(-shifted, image)
        if not any(kpoint):
            return image.loads + np.transpose([space.load(quadrature, each) for each in fields])
        k = 2 * np.pi * self.model.lattice.inverse @ kpoint
        fields[:, 0] = fields[:, 0] - 1j * k @ fields[:, 1:]
        fields *= np.exp(-1j * (k @ quadrature.x))
        return np.transpose([space.load(quadrature, each) for each in (*fields.real, *fields.imag)])

    def differentiate(
        self, orbitals: Sequence[Orbitals], density: Array, potential: Array
    ) -> tuple[Array, Array | None]:
        """Give the forces, of shape (atoms, 3), and any stress, after `compute_energies`."""
        sensitivity = self._find_sensitivity(orbitals, density, potential)
        return self.pools.agree(-self.discretisation.collect_gradient(sensitivity)), None

    def _find_sensitivity(
        self, orbitals: Sequence[Orbitals], density: Array, potential: Array
    ) -> Sensitivity:
        sensitivity = self.engine.create_sensitivity()
        own = [*list_components(self.share(orbitals))]
        for spin, felt in enumerate(self.potential):
            self.engine.add_sensitivity(
                [o for o in own if o.channel.spin == spin], felt, sensitivity
            )
        channels = [each.states for each in own]
        if ultrasoft := self.ultrasoft:
            ultrasoft.screen(potential)
        for operator_term in self.operator_terms:
            operator_term.add_sensitivity(channels, sensitivity)
        for part in (sensitivity.atoms, sensitivity.corners, sensitivity.strain):
            part[:] = self.pools.add_up(part)
        if ultrasoft:
            ultrasoft.screen(self.potential)
            for spin, felt in enumerate(potential):
                moments = self._measure_moments(ultrasoft, channels, spin)
                ultrasoft.charges.add_sensitivity(moments, felt, sensitivity)
        for term in self.field_terms:
            term.add_sensitivity(density, sensitivity)
        self._add_unconverged_part(density, potential - self.potential, sensitivity)
        return sensitivity

    def _measure_moments(self, term: Ultrasoft, channels: Sequence[States], spin: int) -> Array:
        """One spin's augmentation, from this pool's channels. It is too sharp for a grid, so any
        symmetry is imposed here.
        """
        moments = self.pools.add_up(term.measure(each for each in channels if each.spin == spin))
        sampling = self.model.sampling
        if sampling.symmetry and sampling.needs_symmetry:
            return term.charges.symmetrise(moments, sampling.symmetry)
        return moments

    @property
    def _mass(self) -> Matrix:
        """The overlap's matrix at Γ."""
        if self.ultrasoft:
            return Updated(self.engine.mass, self.ultrasoft.get_overlap())
        return OnSpinors(self.engine.mass.__matmul__) if self.model.spin_orbit else self.engine.mass

    def _unpack(self, packed: Array) -> tuple[Array, Array]:
        density, variables = np.split(packed, [self.potential.size])
        return density.reshape(self.potential.shape), variables.reshape(self.slopes.shape)

    def _add_unconverged_part(
        self, density: Array, mismatch: Array, sensitivity: Sensitivity
    ) -> None:
        """Add ∫ (V_out − V_in) dρ, which vanishes only at exact self-consistency.

        For dρ, the free atoms' densities move rigidly and each cell keeps the rest of its charge.
        That cuts the loop's error in the forces about tenfold.
        """
        # Each spin moves its own share. Where it has none, a GGA's mismatch means nothing.
        shares = np.maximum(density[:, :1], _THINNEST)
        shares /= shares.sum(axis=0)
        bonding = density - shares * self.reference
        sensitivity.add_energy_density(-np.einsum("skn,skn->n", mismatch, bonding))
        mean = np.sum(shares * mismatch, axis=0)
        for atom, species in enumerate(self.model.ions.species):
            species.cloud.add_sensitivity(atom, mean, sensitivity)

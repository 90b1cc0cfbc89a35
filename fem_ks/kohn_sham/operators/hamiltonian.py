"""H[ρ]: a system's terms at one density. It never changes; each step makes a new one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import Sampling
from fem_ks.kohn_sham.operators.engines.base import Assembled
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Channel, Orbitals, list_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Pencil, Updated
from fem_ks.linalg.blocks.products import LowRank
from fem_ks.terms.base import DependentTerm, EnergyTerm, FieldTerm, OperatorTerm
from fem_ks.terms.pseudo.augmentation import AugmentingTerm


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The kinetic energy, which is the engine's, and some terms. Its methods are collective.

    Attributes:
        terms: The operator terms have this Hamiltonian's operators. The field terms hold what they
            last solved for, which may be for another density; see `FieldTerm.advance`.
        slopes: Of the dependent terms, side by side; shape (spins, variables).
        assembled: None until it has a potential.
    """

    system: System
    terms: tuple[EnergyTerm, ...]
    slopes: Array
    assembled: Assembled | None = None

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def potential(self) -> Array:
        """What its matrices hold; shape (spins, components, points)."""
        assert self.assembled
        return self.assembled.potential

    @property
    def offset(self) -> float:
        """The operator terms' energy that is in no level."""
        return sum(term.offset for term in self.operator_terms)

    @property
    def field_terms(self) -> list[FieldTerm]:
        return [term for term in self.terms if isinstance(term, FieldTerm)]

    @property
    def operator_terms(self) -> list[OperatorTerm]:
        return [term for term in self.terms if isinstance(term, OperatorTerm)]

    def find_terms[T](self, kind: Callable[..., T]) -> list[T]:
        """Give the terms of a class, which may be abstract."""
        return [term for term in self.terms if isinstance(term, kind)]  # type: ignore

    def find_term[T](self, kind: Callable[..., T]) -> T:
        """Give the one term of a class."""
        (term,) = self.find_terms(kind)
        return term

    def replace_terms(self, others: Mapping[Any, EnergyTerm | None]) -> "Hamiltonian":
        """Give the same with some terms in place of others; None leaves one out."""
        terms = (others.get(term, term) for term in self.terms)
        return replace(self, terms=tuple(term for term in terms if term is not None))

    def measure_variables(self, orbitals: Sequence[Orbitals]) -> dict[DependentTerm, Array]:
        """Give each dependent term's variables for some orbitals."""
        parts = self.system.split_variables(self.system.compute_variables(list_occupied(orbitals)))
        return dict(zip(self.find_terms(DependentTerm), parts, strict=True))

    def tighten(self) -> "Hamiltonian":
        """Give one that evaluates well enough to compare the energies of nearby densities."""
        return self.replace_terms({term: term.tighten() for term in self.field_terms})

    def resample(self, sampling: Sampling) -> "Hamiltonian":
        """Give the same at other k-points."""
        return self.with_model(self.model.with_sampling(sampling))

    def with_model(self, model: Model) -> "Hamiltonian":
        """Give the same terms for other k-points, or another number of electrons."""
        return replace(self, system=self.system.with_model(model))

    def polarise(self) -> "Hamiltonian":
        """Give a paired Hamiltonian with two spins. It has no matrices, only energies."""
        system = self.system.with_model(self.model.with_spin(0, is_broken=True))
        slopes, potential = (x.repeat(2, axis=0) for x in (self.slopes, self.potential))
        return Hamiltonian(system, self.terms, slopes, Assembled(potential, ()))

    def evaluate(self, density: Array) -> "Evaluation":
        """Give the field terms' energies and potential at a density."""
        advanced, energies, potential = {}, {}, np.zeros(self.system.shape)
        for term in self.field_terms:
            advanced[term], energy, part = term.advance(density)
            energies[advanced[term]] = energy
            potential[:, : part.shape[1]] += part
        return Evaluation(self.replace_terms(advanced), energies, potential)

    def measure_shift(self, density: Array, earlier: "Hamiltonian") -> tuple["Hamiltonian", float]:
        """Give `FieldTerm.measure_shift` of all its terms, against those of an earlier one."""
        pairs = zip(self.field_terms, earlier.field_terms, strict=True)
        found = {term: term.measure_shift(density, before) for term, before in pairs}
        advanced = self.replace_terms({term: new for term, (new, _) in found.items()})
        return advanced, sum(shift for _, shift in found.values())

    def with_potential(
        self, potential: Array, slopes: Array, screening: Array | None = None
    ) -> "Hamiltonian":
        """Give the Hamiltonian that has a potential, and some slopes of the dependent terms.

        Args:
            screening: That of any augmenting term, in place of the potential's own.
        """
        system = self.system
        pairs = zip(self.find_terms(DependentTerm), system.split_variables(slopes), strict=True)
        others: dict[EnergyTerm, EnergyTerm] = {term: term.with_slopes(x) for term, x in pairs}
        for term in self.find_terms(AugmentingTerm):
            if screening is None:
                screening = term.integrate(potential, system.quadrature)
            others[term] = term.with_screening(screening)
        assembled = system.engine.assemble(potential, self.assembled)
        return replace(self.replace_terms(others), slopes=slopes, assembled=assembled)

    def compute_linear_energy(self, packed: Array) -> float:
        """Give what its operator holds in place of the field terms and the dependent ones."""
        density, variables = self.system.unpack(packed)
        in_field = np.einsum("skn,skn->n", self.potential, density)
        return self.system.quadrature.integrate(in_field) + float(np.vdot(self.slopes, variables))

    def create_pencil(self, channel: Channel) -> Pencil:
        """Give a channel's eigenproblem."""
        assert self.assembled
        spin, kpoint, terms = channel.spin, channel.kpoint, self.operator_terms
        operators = [term.get_operator(spin, kpoint) for term in terms if not term.couples_spins]
        pencil = self.system.engine.create_pencil(self.assembled, spin, operators, kpoint)
        if augmentation := self.system.augmentation:
            pencil = replace(pencil, mass=Updated(pencil.mass, augmentation.get_overlap(kpoint)))
        if not channel.has_spinors:
            return pencil
        (coupling,) = (term.get_operator(spin, kpoint) for term in terms if term.couples_spins)
        assert isinstance(coupling, LowRank)
        return pencil.for_spinors(coupling, not any(kpoint), channel.is_paired)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The field terms at one density.

    Attributes:
        hamiltonian: The same operator, with field terms that have advanced to that density.
        energies: By each of those terms.
    """

    hamiltonian: Hamiltonian
    energies: dict[FieldTerm, float]
    potential: Array

    @property
    def energy(self) -> float:
        return sum(self.energies.values())

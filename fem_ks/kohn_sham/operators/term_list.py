"""Which terms a problem has. Nothing else needs to know of a new one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from fem_ks.core.arrays import Array
from fem_ks.core.team import ALONE, Team
from fem_ks.electrostatics.base import Electrostatics, Potential
from fem_ks.fem.enriched.basis import Basis, EnrichedBasis
from fem_ks.fem.enriched.bloch import BlochBasis
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.base import Engine
from fem_ks.kohn_sham.problem.model import Model, UserTerm
from fem_ks.options.settings import Settings
from fem_ks.terms.background import Background
from fem_ks.terms.base import EnergyTerm, Ions
from fem_ks.terms.calibration import Calibration
from fem_ks.terms.dispersion import Dispersion
from fem_ks.terms.embedding import Embedding
from fem_ks.terms.exchange.potentials import PairPotentials
from fem_ks.terms.exchange.term import ExactExchange
from fem_ks.terms.exchange_correlation import ExchangeCorrelation
from fem_ks.terms.hartree import Hartree
from fem_ks.terms.ion_pairs import IonPairs
from fem_ks.terms.local import Local
from fem_ks.terms.pseudo.hubbard import Hubbard
from fem_ks.terms.pseudo.spin_orbit import SpinOrbit
from fem_ks.terms.pseudo.ultrasoft import create_nonlocal
from fem_ks.terms.user.bilinear_form import BilinearForm, FormTerm
from fem_ks.terms.user.energy_density import DerivedTerm, EnergyDensity
from fem_ks.terms.user.external import External
from fem_ks.terms.vv10 import VV10

if TYPE_CHECKING:
    from fem_ks.kohn_sham.operators.engines.fenics import FenicsEngine

_CLEARANCE = 0.6  # of the vacuum; a point charge's wide core ends so far from the atoms


@dataclass(frozen=True, eq=False)
class Ingredients:
    """What terms are made of.

    Attributes:
        reference: The neutral atoms' density.
        guess: At the potential of the difference from that.
    """

    model: Model
    settings: Settings
    discretisation: Discretisation
    engine: Engine
    reference: Array
    electrostatics: Electrostatics
    guess: Potential | None

    @property
    def ions(self) -> Ions:
        return self.model.ions

    @property
    def quadrature(self) -> Quadrature:
        return self.discretisation.quadrature

    @cached_property
    def basis(self) -> Basis:
        """For projectors. Only a `BlochBasis` adds up an atom's images."""
        if self.model.domain.has_bands and not isinstance(self.engine.basis, BlochBasis):
            return BlochBasis(self.discretisation.enrichment, self.quadrature, self.ions.positions)
        return self.engine.basis

    @property
    def team(self) -> Team:
        """The pools that evaluate together. With the minimiser, each goes its own way."""
        return ALONE if self.model.domain.minimises_occupations else self.discretisation.pools.team


# Each gives a term, a list of them, or anything false. Their order is that of a result's energies.
TERMS: list[Callable[[Ingredients], Any]] = [
    lambda x: Local(x.quadrature, x.ions),
    lambda x: Hartree(x.ions, x.electrostatics, x.reference[0], x.guess),
    lambda x: ExchangeCorrelation(x.quadrature, x.ions, x.model.functional, x.team),
    lambda x: (parameters := x.model.functional.vv10) and VV10(x.quadrature, *parameters),
    lambda x: [_adopt(x, term) for term in x.model.terms],
    lambda x: _embed(x),
    lambda x: not x.model.domain.has_vacuum and Background(x.quadrature, x.ions),
    lambda x: create_nonlocal(x.basis, x.ions),
    lambda x: x.model.spin_orbit and SpinOrbit(x.basis, x.ions),
    lambda x: (
        (U := x.model.hubbard) and Hubbard(x.basis, x.ions, U, x.model.spins, x.model.moments)
    ),
    lambda x: _create_exchange(x),
    lambda x: IonPairs(x.quadrature.comm, x.ions),
    lambda x: Calibration(x.quadrature, x.ions),
    lambda x: (
        (D := x.model.dispersion) and Dispersion(x.quadrature.comm, x.ions, D, x.model.charge)
    ),
]


def create_terms(ingredients: Ingredients) -> tuple[EnergyTerm, ...]:
    """Set up those that a problem has. Collective."""
    terms: list[EnergyTerm] = []
    for create in TERMS:
        if made := create(ingredients):
            terms += made if isinstance(made, list) else [made]
    return tuple(terms)


def _adopt(x: Ingredients, term: UserTerm) -> EnergyTerm:
    forces = x.settings.forces and len(x.ions) > 0
    if isinstance(term, BilinearForm):
        return FormTerm(cast("FenicsEngine", x.engine).assembler, term, forces)
    if isinstance(term, EnergyDensity):
        return DerivedTerm(x.quadrature, x.discretisation.space.V, term, forces)
    return External(x.quadrature, x.ions, term)


def _embed(x: Ingredients) -> Embedding | None:
    charges, resolution = x.model.surroundings.charges, x.discretisation.resolution
    cores = resolution.core, _CLEARANCE * resolution.vacuum
    return Embedding(x.quadrature, x.ions, charges, cores) if charges else None


def _create_exchange(x: Ingredients) -> list[EnergyTerm]:
    discretisation, accuracy, basis = x.discretisation, x.settings.accuracy, x.engine.basis
    kernel, enrichment = x.model.functional.exchange, discretisation.pair_enrichment
    if not (kernel and enrichment):
        return []
    if not isinstance(basis, EnrichedBasis):
        basis = EnrichedBasis(discretisation.enrichment, x.quadrature, x.ions.positions)
    potentials = PairPotentials(
        enrichment, x.quadrature, x.ions, discretisation.anchors, kernel, accuracy
    )
    # The forces do not see that the pairs which are left out change as the atoms move.
    allowed = (min(accuracy, 1e-3) if x.settings.forces else accuracy) * len(x.ions)
    exchange = ExactExchange(basis, x.engine.mass, potentials, x.model.spins, allowed)
    return [exchange.stand_in, exchange]

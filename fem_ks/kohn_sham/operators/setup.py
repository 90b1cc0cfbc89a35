"""Which engine, eigensolver and terms a problem gets."""

from dataclasses import replace
from typing import TYPE_CHECKING

from fem_ks.atoms.cloud import superpose
from fem_ks.core.errors import InputError
from fem_ks.core.team import ALONE
from fem_ks.fem.enriched.basis import Basis, EnrichedBasis
from fem_ks.fem.enriched.bloch import BlochBasis
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.base import Engine
from fem_ks.kohn_sham.operators.engines.bloch import BlochEngine
from fem_ks.kohn_sham.operators.engines.native import NativeEngine
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.periodic import PeriodicHamiltonian
from fem_ks.kohn_sham.problem.model import Model, UserTerm
from fem_ks.kohn_sham.problem.settings import Settings
from fem_ks.linalg.blocks.pencil import Eigensolver
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.linalg.eigen.eps import PRECONDITIONED_METHODS, find_method
from fem_ks.linalg.eigen.lobpcg import Lobpcg
from fem_ks.linalg.eigen.shift_invert import ShiftInvert
from fem_ks.terms.background import Background
from fem_ks.terms.base import FieldTerm, OperatorTerm
from fem_ks.terms.calibration import Calibration
from fem_ks.terms.dispersion import Dispersion
from fem_ks.terms.exchange.potentials import PairPotentials
from fem_ks.terms.exchange.stand_in import StandIn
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
from fem_ks.terms.user.external import External, Term

if TYPE_CHECKING:
    from fem_ks.kohn_sham.operators.engines.fenics import FenicsEngine

# An ion's charge. LOBPCG is slow on xenon's core, and breaks down on radon's.
_HEAVIEST_FOR_EPS = 54


def choose_engine(model: Model, settings: Settings) -> Settings:
    """Fill in the engine and the eigensolver, and refuse those that cannot serve."""
    needs = [f"the UFL term {term.name}" for term in model.terms if not isinstance(term, Term)]
    needs += ["a mesh of triangles"] * (model.dim == 2)
    engine = settings.engine or ("fenics" if needs else "native")
    if engine == "native" and needs:
        raise InputError(f"the native engine cannot take {needs[0]}; use the engine fenics")
    suits_eps = engine == "fenics" and model.ions.charges.max(initial=0) <= _HEAVIEST_FOR_EPS
    eigensolver = settings.eigensolver or ("eps" if suits_eps else "block")
    leaves_gamma = model.lattice and tuple(settings.kpoints or ()) != (1, 1, 1)
    if leaves_gamma and (engine == "fenics" or eigensolver == "eps"):
        choice = "engine fenics" if engine == "fenics" else "eigensolver eps"
        raise InputError(
            f"the {choice} is real, so it is not built for k-points other than Γ; give "
            "--kpoints 1,1,1, or leave it out"
        )
    method = find_method("lobpcg")
    if model.ions.are_ultrasoft and eigensolver == "eps" and method not in PRECONDITIONED_METHODS:
        raise InputError(
            f"-eps_type {method} is not built for ultrasoft pseudopotentials; use one of "
            + ", ".join(PRECONDITIONED_METHODS)
        )
    if (engine, eigensolver) == ("native", "eps") and method not in PRECONDITIONED_METHODS:
        raise InputError(
            f"-eps_type {method} needs assembled matrices; use the engine fenics, or one of "
            + ", ".join(PRECONDITIONED_METHODS)
        )
    return replace(settings, engine=engine, eigensolver=eigensolver)


def create_eigensolver(model: Model, settings: Settings, block_solver: Davidson) -> Eigensolver:
    """Give the block solver, or else the one that the settings ask for."""
    if settings.eigensolver != "eps":
        return block_solver
    # In a plane, factorisations cost next to nothing.
    method = find_method("lobpcg" if model.dim == 3 else "krylovschur")
    return Lobpcg() if method in PRECONDITIONED_METHODS else ShiftInvert()


def create_hamiltonian(
    model: Model,
    discretisation: Discretisation,
    settings: Settings,
    earlier: Hamiltonian | None = None,
) -> Hamiltonian:
    """Set the terms up. ``earlier`` is the same problem before the atoms moved. Collective."""
    engine = _create_engine(model, discretisation, settings, earlier)
    quadrature, ions = discretisation.quadrature, model.ions
    clouds = [(species.cloud, position) for species, position in ions.items()]
    reference = superpose(quadrature, clouds, model.components)
    basis: Basis = engine.basis
    if ions.lattice and not isinstance(basis, BlochBasis):  # which alone adds up an atom's images
        basis = BlochBasis(discretisation.enrichment, quadrature, ions.positions)

    def adopt(term: UserTerm) -> FieldTerm | OperatorTerm:
        forces = settings.forces and len(ions) > 0
        if isinstance(term, BilinearForm):
            assert not isinstance(engine, NativeEngine)
            return FormTerm(engine.assembler, term, forces)
        if isinstance(term, EnergyDensity):
            return DerivedTerm(quadrature, discretisation.space.V, term, forces)
        return External(quadrature, ions, term)

    # A molecule's pools each run the minimiser, and need not ask for equally many energies.
    team = discretisation.pools.team if ions.lattice else ALONE
    terms = [
        Local(quadrature, ions),
        Hartree(quadrature, ions, engine.coulomb, reference[0]),
        ExchangeCorrelation(quadrature, ions, model.functional, team),
        *map(adopt, model.terms),
        *([Background(quadrature, ions)] if ions.lattice.rank == 3 else []),
        create_nonlocal(basis, ions),
        *([SpinOrbit(basis, ions)] if model.spin_orbit else []),
        *(
            [Hubbard(basis, ions, model.hubbard, model.spins, model.moments)]
            if model.hubbard
            else []
        ),
        *_create_exchange(model, discretisation, engine, settings),
        IonPairs(quadrature.comm, ions),
        Calibration(quadrature, ions),
    ]
    if model.dispersion:
        terms.append(Dispersion(quadrature.comm, ions, model.dispersion, model.charge))
    kind = PeriodicHamiltonian if ions.lattice else Hamiltonian
    return kind(model, discretisation, engine, terms, reference)


def leave_gamma(hamiltonian: Hamiltonian, settings: Settings) -> PeriodicHamiltonian:
    """Give a cell's present operator in the engine that takes any k-point. Collective."""
    native = hamiltonian
    if not isinstance(hamiltonian.engine, BlochEngine):
        native = create_hamiltonian(
            hamiltonian.model, hamiltonian.discretisation, replace(settings, engine="native")
        )
        native.set_slopes(hamiltonian.slopes)
        native.set_potential(hamiltonian.potential)
    assert isinstance(native, PeriodicHamiltonian)
    return native


def _create_exchange(
    model: Model, discretisation: Discretisation, engine: Engine, settings: Settings
) -> list[FieldTerm | OperatorTerm]:
    kernel, enrichment = model.functional.exchange, discretisation.pair_enrichment
    if not (kernel and enrichment):
        return []
    quadrature, basis = discretisation.quadrature, engine.basis
    if not isinstance(basis, EnrichedBasis):
        basis = EnrichedBasis(discretisation.enrichment, quadrature, model.ions.positions)
    potentials = PairPotentials(
        enrichment, quadrature, model.ions, discretisation.anchors, kernel, settings.accuracy
    )
    # The forces do not see that the pairs which are left out change as the atoms move.
    per_atom = min(settings.accuracy, 1e-3) if settings.forces else settings.accuracy
    allowed = per_atom * len(model.ions)
    exchange = ExactExchange(basis, engine.mass, potentials, model.spins, allowed)
    return [StandIn(quadrature, kernel), exchange]


def _create_engine(
    model: Model, discretisation: Discretisation, settings: Settings, earlier: Hamiltonian | None
) -> "NativeEngine | FenicsEngine":
    if settings.engine == "fenics":
        from fem_ks.kohn_sham.operators.engines.fenics import FenicsEngine  # it loads SciPy

        return FenicsEngine(model, discretisation)
    before = earlier.engine if earlier and isinstance(earlier.engine, NativeEngine) else None
    return (BlochEngine if model.lattice else NativeEngine)(model, discretisation, before)

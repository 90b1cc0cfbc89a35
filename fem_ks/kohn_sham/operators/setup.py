"""Which engine, eigensolver and electrostatics a problem gets."""

from dataclasses import replace
from typing import TYPE_CHECKING

from fem_ks.atoms.cloud import superpose
from fem_ks.core.errors import InputError
from fem_ks.electrostatics.base import Electrostatics, FormSolver
from fem_ks.electrostatics.immersed import Immersed, Solute, SolverKind
from fem_ks.electrostatics.medium import VACUUM
from fem_ks.electrostatics.multipoles import L_MAX
from fem_ks.electrostatics.poisson import Poisson
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.bloch import BlochEngine
from fem_ks.kohn_sham.operators.engines.native import NativeEngine
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.periodic import PeriodicSystem
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.operators.term_list import Ingredients, create_terms
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Eigensolver
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.linalg.eigen.eps import PRECONDITIONED_METHODS, find_method
from fem_ks.linalg.eigen.lobpcg import Lobpcg
from fem_ks.linalg.eigen.shift_invert import ShiftInvert
from fem_ks.options.settings import Settings
from fem_ks.terms.hartree import Hartree
from fem_ks.terms.user.external import Term

if TYPE_CHECKING:
    from fem_ks.kohn_sham.operators.engines.fenics import FenicsEngine

# An ion's charge. LOBPCG is slow on xenon's core, and breaks down on radon's.
_HEAVIEST_FOR_EPS = 54
# For one atom: a twentieth of the loop's tolerance squared. At ten times that, the loop stalls.
_FIELD_FLOOR, _TIGHT_FIELD_FLOOR = 0.2, 5e-11


def stays_at_gamma(model: Model, settings: Settings) -> bool:
    """Give whether no other k-point is given, or may yet be chosen."""
    return not model.domain.has_bands or settings.kpoints == (1, 1, 1)


def choose_engine(model: Model, settings: Settings) -> Settings:
    """Fill in the engine and the eigensolver, and refuse a method of EPS that cannot serve."""
    needs_forms = model.dim == 2 or not all(isinstance(term, Term) for term in model.terms)
    engine = settings.engine or ("fenics" if needs_forms else "native")
    suits_eps = engine == "fenics" and model.ions.charges.max(initial=0) <= _HEAVIEST_FOR_EPS
    eigensolver = settings.eigensolver or ("eps" if suits_eps else "block")
    method, others = find_method("lobpcg"), "one of " + ", ".join(PRECONDITIONED_METHODS)
    if eigensolver == "eps" and method not in PRECONDITIONED_METHODS:
        name = f"-eps_type {method}"
        if model.ions.are_ultrasoft:
            raise InputError(f"{name} is not built for ultrasoft pseudopotentials; use {others}")
        if not stays_at_gamma(model, settings):
            raise InputError(f"{name} is not built for k-points other than Γ; use {others}")
        if engine == "native":
            raise InputError(f"{name} needs assembled matrices; use the engine fenics, or {others}")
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
    """Set the terms up, with no potential yet. Collective.

    Args:
        earlier: The same problem before the atoms moved, whose solvers are then reused.
    """
    engine = _create_engine(model, discretisation, settings, earlier)
    quadrature, ions = discretisation.quadrature, model.ions
    clouds = [(species.cloud, position) for species, position in ions.items()]
    reference = superpose(quadrature, clouds, model.components)
    before = earlier.find_term(Hartree) if earlier else None
    electrostatics = _create_electrostatics(model, discretisation, settings, before)
    guess = before.last if before else None
    terms = create_terms(
        Ingredients(model, settings, discretisation, engine, reference, electrostatics, guess)
    )
    kind = PeriodicSystem if model.domain.has_bands else System
    system = kind(model, discretisation, engine, terms, reference)
    return Hamiltonian(system, terms, 0 * system.compute_variables([]))


def leave_gamma(hamiltonian: Hamiltonian, settings: Settings) -> Hamiltonian:
    """Give a cell's operator in the engine that takes any k-point. Collective."""
    system = hamiltonian.system
    if isinstance(system.engine, BlochEngine):
        return hamiltonian
    native = replace(settings, engine="native")
    bare = create_hamiltonian(system.model, system.discretisation, native)
    return bare.with_potential(hamiltonian.potential, hamiltonian.slopes)


def _create_electrostatics(
    model: Model, discretisation: Discretisation, settings: Settings, earlier: Hartree | None
) -> Electrostatics:
    space, quadrature, centre = (
        discretisation.space,
        discretisation.quadrature,
        discretisation.centre,
    )
    before = earlier.electrostatics if earlier else None
    if isinstance(before, FormSolver):
        return before.moved_to(quadrature, VACUUM, centre)
    kind: SolverKind = Poisson
    if settings.engine == "fenics":
        # These two load SciPy.
        from fem_ks.electrostatics.assembled_poisson import AssembledPoisson
        from fem_ks.electrostatics.planar_coulomb import PlanarCoulomb

        if space.dim == 2:
            return PlanarCoulomb(space, quadrature, discretisation.resolution.quadrature)
        kind = AssembledPoisson
    if not discretisation.field:
        return kind(space, quadrature, centre, L_MAX, VACUUM)
    potentials = [each.neutral.coulomb for each in model.ions.species]
    floor = _FIELD_FLOOR * min(settings.accuracy, 5e-4) ** 2
    if settings.forces or model.will_respond:
        floor = min(floor, _TIGHT_FIELD_FLOOR)
    solute = Solute(model.ions.positions, potentials, model.spheres, model.charge)
    parts = (
        discretisation.field,
        model.surroundings,
        solute,
        centre,
        kind,
        floor * max(len(model.ions), 1),
    )
    return Immersed(space, quadrature, *parts, before if isinstance(before, Immersed) else None)


def _create_engine(
    model: Model, discretisation: Discretisation, settings: Settings, earlier: Hamiltonian | None
) -> "NativeEngine | FenicsEngine":
    kind = BlochEngine if model.domain.has_bands else NativeEngine
    if settings.engine == "fenics":
        # These two load SciPy.
        from fem_ks.kohn_sham.operators.engines.fenics import FenicsEngine
        from fem_ks.kohn_sham.operators.engines.fenics_bloch import FenicsBlochEngine

        if stays_at_gamma(model, settings):
            return FenicsEngine(model, discretisation)
        kind = FenicsBlochEngine
    before = earlier.system.engine if earlier else None
    return kind(model, discretisation, before if isinstance(before, NativeEngine) else None)

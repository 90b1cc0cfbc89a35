"""A user's own operator, as a UFL form a(u, v): E = Σ f a(ψ, ψ)."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import dolfinx
import numpy as np
import ufl

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.ufl.assembly import AssembledMatrix, assemble_load, require_symmetric
from fem_ks.fem.ufl.pointwise import list_tagged
from fem_ks.terms.base import Image, OperatorTerm, States

if TYPE_CHECKING:
    from fem_ks.fem.ufl.enriched_forms import Assembler

_SPARE_DEGREE = 7  # of a rule, for the form's own factor; UFL's estimate is too low on large cells


class BilinearForm:
    """A term of the Hamiltonian, as a symmetric UFL form. It picks the ``fenics`` engine.

    Wherever it has an integral over the boundary, the orbitals are not held at 0. So
    ``alpha * u * v / 2 * ufl.ds`` makes a Robin wall, ∂ψ/∂n = −α ψ.

    Args:
        form: A function of the trial function, the test function and the position, that gives the
            form, in Ha and bohr. On your own mesh, a form on any scalar space will do too.
        name: Its key among a result's ``energies``.
    """

    def __init__(self, form: Callable[..., ufl.Form] | ufl.Form, name: str = "form") -> None:
        if not callable(form):
            raise InputError(f"the term {name} needs a UFL form, or a function of (u, v, x)")
        self.form, self.name = form, name

    def bind(self, V: dolfinx.fem.FunctionSpace) -> ufl.Form:
        """Give the form on a space, checked."""
        u, v, form = ufl.TrialFunction(V), ufl.TestFunction(V), self.form
        if not isinstance(form, ufl.Form):
            form = form(u, v, ufl.SpatialCoordinate(V.mesh))
        if not isinstance(form, ufl.Form) or [x.ufl_shape for x in form.arguments()] != [(), ()]:
            raise InputError(f"the term {self.name} must be a form in a scalar u and v, times dx")
        if ufl.domain.extract_domains(form) != (V.ufl_domain(),):
            raise InputError(
                f"the term {self.name} belongs to another mesh; give that mesh too, or give the "
                "term as a function of (u, v, x)"
            )
        form = ufl.replace(form, dict(zip(form.arguments(), (v, u), strict=True)))
        if kinds := {each.integral_type() for each in form.integrals()} - {
            "cell",
            "exterior_facet",
        }:
            raise InputError(f"the term {self.name} has {min(kinds)} integrals; use dx and ds only")
        degree = {"quadrature_degree": 2 * V.ufl_element().degree + _SPARE_DEGREE}
        return ufl.Form([x.reconstruct(metadata=degree | x.metadata()) for x in form.integrals()])

    def find_open_facets(self, V: dolfinx.fem.FunctionSpace, exterior: Indices) -> Indices:
        """Give those of the exterior facets that the form integrates over."""
        is_open = np.zeros(len(exterior), dtype=bool)
        for integral in self.bind(V).integrals_by_type("exterior_facet"):
            tagged = list_tagged(integral, f"term {self.name}")
            is_open |= True if tagged is None else np.isin(exterior, tagged)
        return exterior[is_open]


class FormTerm(OperatorTerm):
    """A `BilinearForm` as a term of the Hamiltonian. The enrichment must vanish on the boundary."""

    def __init__(self, assembler: "Assembler", term: BilinearForm, forces: bool) -> None:
        self._basis, self.name = assembler.basis, term.name
        form = term.bind(self._basis.space.V)
        self._on_boundary = ufl.Form(form.integrals_by_type("exterior_facet"))
        self._form = assembler.create_operator(form, f"term {self.name}")
        if forces:
            self._form.integrand.require_position_alone()
            if not self._on_boundary.empty():
                raise InputError(f"forces are not built for the term {self.name}, which has a ds")
        require_symmetric(self._form.matrix.petsc, f"term {self.name}")

    def get_operator(self, spin: int, kpoint: KPoint = GAMMA) -> AssembledMatrix:
        return self._form.matrix

    def add_sensitivity(self, channels: Sequence[States], sensitivity: Sensitivity) -> None:
        for states in channels:
            self._form.add_sensitivity(states.block, states.occupations, sensitivity)

    def add_image(self, block: Array, image: Image) -> None:
        image.fields[:] += self._basis.apply_tensor(self._form.tensor, block)
        image.loads[:] += self._load_boundary(block, image.space.V)

    def estimate_quadrature_error(self, block: Array, occupations: Array) -> float:
        """Compare the form's own rule with the cells' rules."""
        space, products = self._basis.space, self._form.multiply_jets(block, occupations)
        on_boundary = np.sum(
            block[: space.size] * self._load_boundary(block, space.V) * occupations
        )
        energy = self._basis.quadrature.integrate(products * self._form.tensor)
        energy += float(sum_over_ranks(space.comm, on_boundary))
        return self.compute_energy(States(0, block, occupations)) - energy

    def _load_boundary(self, block: Array, tests: dolfinx.fem.FunctionSpace) -> Array | float:
        if self._on_boundary.empty():
            return 0.0
        psi, (v, u) = dolfinx.fem.Function(self._basis.space.V), self._on_boundary.arguments()
        form, loads = ufl.replace(self._on_boundary, {u: psi, v: ufl.TestFunction(tests)}), []
        for column in block.T:
            psi.x.array[:] = column[: self._basis.space.size]
            loads.append(assemble_load(form))
        return np.transpose(loads)

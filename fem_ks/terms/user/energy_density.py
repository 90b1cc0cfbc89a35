"""A user's own E = ∫ e(ρ, ∇ρ, x), as a UFL expression, whose potential UFL derives."""

from collections.abc import Callable
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.ufl.pointwise import Integrand
from fem_ks.terms.base import FieldTerm

# bohr⁻³. Below this a density counts as constant: mixing can take it to 0 with its gradient left.
_FLOOR = 1e-12


class EnergyDensity:
    """A term of the energy, as a UFL expression. It picks the ``fenics`` engine.

    Args:
        expression: A function of ρ (of both spins together), ∇ρ and the position, that gives the
            energy for each unit of volume, in Ha and bohr.
        name: Its key among a result's ``energies``.
    """

    def __init__(
        self, expression: Callable[[Expr, Expr, Expr], Expr], name: str = "energy_density"
    ) -> None:
        if not callable(expression) or isinstance(expression, Expr):
            raise InputError(f"the term {name} needs a function of (rho, grad_rho, x)")
        self.expression, self.name = expression, name


class DerivedTerm(FieldTerm):
    """An `EnergyDensity` as a term of the Hamiltonian."""

    def __init__(
        self,
        quadrature: Quadrature,
        V: dolfinx.fem.FunctionSpace,
        term: EnergyDensity,
        forces: bool,
    ) -> None:
        self._quadrature, self.name = quadrature, term.name
        rho, label = ufl.Coefficient(V), f"term {term.name}"
        variables = (rho, ufl.grad(rho))
        e = term.expression(*variables, ufl.SpatialCoordinate(V.mesh))
        if (
            not isinstance(e, Expr)
            or e.ufl_shape
            or rho not in ufl.algorithms.extract_coefficients(e)
        ):
            raise InputError(f"the {label} must be a scalar UFL expression in rho, with no dx")
        if ufl.domain.extract_domains(e) != (V.ufl_domain(),):
            raise InputError(f"the {label} belongs to another mesh; give that mesh too")
        energy = e * ufl.dx(V.mesh)
        self._energy = Integrand(quadrature, energy, label, variables)
        potential = ufl.derivative(energy, rho, ufl.TestFunction(V))
        self._potential = Integrand(quadrature, potential, label, variables)
        self._form, self._variables, self._label = potential, variables, label
        if forces:
            self._energy.require_position_alone()

    def evaluate(self, density: Array) -> tuple[float, Array]:
        total = self._add_spins(density)
        return self._quadrature.integrate(self._energy(total)), self._potential(total)[None]

    def apply_kernel(self, density: Array, change: Array) -> Array:
        total = self._add_spins(density)
        tensor = self._kernel(total) * (total[0] > _FLOOR)
        return np.einsum("abp,bp->ap", tensor, change[:, :4].sum(axis=0))[None]

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        total = self._add_spins(density)
        sensitivity.add_local_energy(lambda x: self._energy(total, x))

    @cached_property
    def _kernel(self) -> Integrand:
        rho = self._variables[0]
        form = ufl.derivative(self._form, rho, ufl.TrialFunction(rho.ufl_function_space()))
        return Integrand(self._quadrature, form, self._label, self._variables)

    def _add_spins(self, density: Array) -> Array:
        total = density.sum(axis=0)[: self._quadrature.dim + 1]
        total[1:] *= total[0] > _FLOOR
        total[0] = np.maximum(total[0], _FLOOR)
        return total

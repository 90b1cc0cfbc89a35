"""Terms that the user adds: a potential, a uniform field, or any local function of the density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.formula import parse_formula
from fem_ks.core.parallel import shared_errors
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.sampling import evaluate_field, require_finite
from fem_ks.terms.base import FieldTerm, Ions, create_no_potential, total_density

_NUDGES, _THINNEST = (1e-4, -1e-4), 1e-12  # of the density, for a central difference; and bohr⁻³


class Term:
    """An energy ∫ e(x, ρ) dx of your own. Subclass it, and define `energy_density`.

    Attributes:
        name: Its key among a result's ``energies``.
    """

    name = "custom"

    def energy_density(self, x: Array, density: Array) -> tuple[Array, Array]:
        """Give e and ∂e/∂ρ, each of shape (n,), at this rank's points. It must not communicate.

        Args:
            x: Positions in bohr; shape (3, n).
            density: Of both spins together, in bohr⁻³; shape (n,).
        """
        raise NotImplementedError

    def ion_energy(self, charges: Array, positions: Array) -> tuple[float, Array]:
        """Give the ions' own energy in this term, and its gradient (atoms, 3); by default none."""
        return 0.0, np.zeros_like(positions)


class ExternalPotential(Term):
    """A potential energy V(x) of the electrons, in Ha. The ions do not feel it.

    Args:
        potential: A formula such as ``"0.5 * r^2"``, or a function of points of shape (3, n). On
            your own mesh, a UFL expression or a ``Function`` will do too, if no forces are wanted.
        name: Its key among a result's ``energies``.
    """

    def __init__(self, potential: Any, name: str = "external") -> None:
        self.potential = parse_formula(potential) if isinstance(potential, str) else potential
        self.name = name

    def energy_density(self, x: Array, density: Array) -> tuple[Array, Array]:
        if isinstance(self.potential, ufl.core.expr.Expr):
            raise InputError(f"for forces, give the {self.name} potential as a Python function")
        values = evaluate_field(self.potential, x, f"{self.name} potential")
        return values * density, values


class UniformField(ExternalPotential):
    """An electric field F in Ha/(e·bohr), on electrons and ions: E = −F·dipole."""

    def __init__(self, field: Sequence[float]) -> None:
        self.field = np.array(field, dtype=float)
        super().__init__(lambda x: self.field @ x, "field")

    def ion_energy(self, charges: Array, positions: Array) -> tuple[float, Array]:
        return -float(charges @ positions @ self.field), -np.outer(charges, self.field)


class External(FieldTerm):
    """A user's `Term` as a term of the Hamiltonian."""

    def __init__(self, quadrature: Quadrature, ions: Ions, term: Term) -> None:
        self._quadrature, self._term, self.name = quadrature, term, term.name
        self._ion_energy, self._ion_gradient = term.ion_energy(ions.charges, ions.positions)
        self._fixed = None
        if isinstance(term, ExternalPotential):
            self._fixed = quadrature.sample(term.potential, f"{term.name} potential")

    def evaluate(self, density: Array) -> tuple[float, Array]:
        rho = total_density(density)
        if self._fixed is None:
            energy, potential = self._evaluate_at(self._quadrature.x, rho)
        else:
            energy, potential = self._fixed * rho, self._fixed
        return self._quadrature.integrate(energy) + self._ion_energy, potential[None, None]

    def apply_kernel(self, density: Array, change: Array) -> Array:
        if self._fixed is not None:
            return create_no_potential(density)
        rho = np.maximum(total_density(density), _THINNEST)
        more, less = (self._evaluate_at(self._quadrature.x, rho * (1 + h))[1] for h in _NUDGES)
        return ((more - less) / (np.ptp(_NUDGES) * rho) * total_density(change))[None, None]

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        rho = total_density(density)
        sensitivity.add_local_energy(lambda x: self._evaluate_at(x, rho)[0])
        sensitivity.atoms += self._ion_gradient / self._quadrature.comm.size

    def _evaluate_at(self, x: Array, rho: Array) -> tuple[Array, Array]:
        with shared_errors(self._quadrature.comm):
            parts = self._term.energy_density(x, np.maximum(rho, 0))
            energy, potential = (np.broadcast_to(part, rho.shape) for part in parts)
            require_finite(energy + potential, x, f"term {self.name}")
        return energy, potential

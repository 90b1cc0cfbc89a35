"""The weak forms. The Kohn-Sham problem of the ``fenics`` engine is

    kinetic(ψ, v) + potential(ψ, v) + Σ ⟨v|βᵢ⟩ Dᵢⱼ ⟨βⱼ|ψ⟩ = ε mass(ψ, v),
    poisson(V, v) = source(v),

for all v. They are looked up whenever a problem is set up, so a change here changes its solution.
The one-particle solver and `solve_poisson` use them too.
"""

from ufl import Form, FunctionSpace, TestFunction, TrialFunction, dot, dx, grad, pi
from ufl.core.expr import Expr


def kinetic_form(V: FunctionSpace, mass: Expr | float = 1) -> Form:
    """∫ ∇u·∇v / 2m, the weak form of −½ ∇·(∇u / m)."""
    u, v = TrialFunction(V), TestFunction(V)
    return dot(grad(u), grad(v)) / (2 * mass) * dx


def zora_form(V: FunctionSpace, inverse_mass: Expr) -> Form:
    """∫ K ∇u·∇v / 2, which takes the place of `kinetic_form` with ``relativity="zora"``."""
    u, v = TrialFunction(V), TestFunction(V)
    return inverse_mass * dot(grad(u), grad(v)) / 2 * dx


def mass_form(V: FunctionSpace) -> Form:
    """∫ u v."""
    u, v = TrialFunction(V), TestFunction(V)
    return u * v * dx


def potential_form(
    V: FunctionSpace, potential: Expr, flux: Expr | None = None, by_tau: Expr | None = None
) -> Form:
    """∫ potential u v + flux·∇(u v) + by_tau ∇u·∇v / 2.

    The second part is a GGA's potential −∇·flux, and the third has a meta-GGA's ∂e/∂τ.
    """
    u, v = TrialFunction(V), TestFunction(V)
    integrand = potential * u * v
    if flux is not None:
        integrand += dot(flux, grad(u * v))
    if by_tau is not None:
        integrand += by_tau * dot(grad(u), grad(v)) / 2
    return integrand * dx


def poisson_form(V: FunctionSpace) -> Form:
    """∫ ∇u·∇v / 4π, the weak form of −∇²u / 4π."""
    u, v = TrialFunction(V), TestFunction(V)
    return dot(grad(u), grad(v)) / (4 * pi) * dx


def dielectric_form(V: FunctionSpace, permittivity: Expr, screening: Expr | None = None) -> Form:
    """∫ (ε ∇u·∇v + k u v) / 4π, which takes the place of `poisson_form` in any surroundings."""
    u, v = TrialFunction(V), TestFunction(V)
    integrand = permittivity * dot(grad(u), grad(v))
    if screening is not None:
        integrand += screening * u * v
    return integrand / (4 * pi) * dx


def source_form(V: FunctionSpace, density: Expr) -> Form:
    """∫ ρ v."""
    return density * TestFunction(V) * dx

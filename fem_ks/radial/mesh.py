"""Radial meshes for a requested accuracy: a first guess, error estimates, and refinement."""

import math

import numpy as np

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.errors import InputError
from fem_ks.radial.basis import CUSP_RATIO, RadialBasis, close_in_on_cusp, grade_edges
from fem_ks.radial.equation import RadialEquation

FINEST_ACCURACY, COARSEST_ACCURACY = 1e-10, 1e-3

# With these, few ground-state atoms need a second mesh.
_FIRST_WIDTH = 1.5  # in units of 1/Z
_GROWTH = 1.6


def create_basis(
    charge: float, radius: float, speed_of_light: float, accuracy: float
) -> RadialBasis:
    """Make a mesh graded toward a nucleus of this charge, for energies good to ``accuracy`` Ha."""
    if not FINEST_ACCURACY <= accuracy <= COARSEST_ACCURACY:
        raise InputError(
            f"an accuracy of {accuracy:g} Ha is out of range; "
            f"give one from {FINEST_ACCURACY:g} to {COARSEST_ACCURACY:g}"
        )
    if not 1e-3 <= radius <= 1e4:
        raise InputError(f"the radius must be from 0.001 to 10,000 bohr, not {radius}")
    if charge >= speed_of_light:
        raise InputError(
            f"a point charge of {charge:g} has no relativistic ground state; it must be below "
            f"c = {speed_of_light:g}"
        )
    edges = grade_edges(min(_FIRST_WIDTH / max(charge, 1), radius / 4), radius, _GROWTH)
    edges = close_in_on_cusp(edges, charge, speed_of_light, accuracy)
    return RadialBasis(edges, degree=3 + math.ceil(-math.log10(accuracy) - 1e-9))


def estimate_element_errors(equation: RadialEquation, potentials: Array) -> Array:
    """Estimate what each element adds to the error of each eigenvalue; shape (states, elements).

    The estimate is the kinetic energy of P's highest Legendre mode, plus what the quadrature
    misses of VP² where V is not smooth.
    """
    basis = equation.basis
    widths, degree = np.diff(basis.edges), basis.degree
    slopes = basis.expand(basis.at_quadrature(equation.coefficients, 1))[..., degree - 1]
    inverse_mass = basis.expand(equation.find_inverse_mass())[..., 0]
    kinetic = widths * slopes**2 * inverse_mass / (4 * degree - 2)
    return kinetic + estimate_quadrature_errors(basis, potentials * equation.large**2)


def estimate_quadrature_errors(basis: RadialBasis, integrand: Array) -> Array:
    """Estimate what each element misses of an integral, from the highest Legendre modes."""
    return abs(basis.expand(integrand)[..., -2:]).sum(axis=-1) * np.diff(basis.edges) / basis.degree


def estimate_wall_errors(equation: RadialEquation) -> Array:
    """Estimate how far the wall raises each eigenvalue; shape (states,).

    dε/dR = −P′(R)²/2, and the shift falls off no more slowly than a free particle's, as 1/R².
    """
    basis = equation.basis
    return basis.radius / 4 * basis.evaluate(equation.coefficients, basis.radius, 1) ** 2


def refine_basis(basis: RadialBasis, too_coarse: Mask, extend: bool) -> RadialBasis:
    """Split the marked elements, and double the radius if asked to."""
    edges = basis.edges
    cuts = (edges[:-1] + edges[1:]) / 2
    cuts[0] = edges[1] / CUSP_RATIO
    outer = [1.5 * basis.radius, 2 * basis.radius] if extend else []
    return RadialBasis(np.sort(np.concatenate([edges, cuts[too_coarse], outer])), basis.degree)

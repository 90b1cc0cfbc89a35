"""How a free atom's orbitals deform in a molecule: radial functions to enrich a basis with."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.free_atom.atom import FreeAtom, FreeOrbital

_DETUNING = 0.1  # Ha below the orbital, so that no empty level is hit


@dataclass(frozen=True, eq=False)
class RadialState:
    """A function P = rR in the free atom's basis, with its angular momentum."""

    l: int
    coefficients: Array


def evaluate_radial(atom: FreeAtom, coefficients: Array, r: Array, derivative: int = 0) -> Array:
    """Give R = P/r, or R′. Dividing before interpolating keeps the digits near r = 0."""
    basis = atom.basis
    return basis.interpolate(basis.at_quadrature(coefficients) / basis.r, r, derivative)


def measure_radius(atom: FreeAtom, orbital: FreeOrbital) -> float:
    """Give an orbital's mean radius."""
    basis = atom.basis
    return float(basis.weights @ (basis.r * basis.at_quadrature(orbital.coefficients) ** 2))


def polarise(atom: FreeAtom, orbital: FreeOrbital) -> RadialState:
    """Give an orbital's part of l + 1 in a field that levels off outside it.

    This solves Sternheimer's equation (H − εS) x = V P, among the states that are empty.
    """
    basis, l = atom.basis, orbital.l + 1
    potential = basis.r / np.hypot(basis.r, measure_radius(atom, orbital))
    overlap = atom.overlap(l)
    shifted = atom.hamiltonian(l) - (orbital.eigenvalue - _DETUNING) * overlap
    source = basis.load(potential * basis.at_quadrature(orbital.coefficients))
    occupied = np.array([o.coefficients for o in atom.orbitals if o.l == l]).reshape(-1, basis.size)
    constraints = occupied @ overlap
    system = np.block([[shifted, constraints.T], [constraints, np.zeros((len(occupied),) * 2)]])
    response = np.linalg.solve(system, np.r_[source, np.zeros(len(occupied))])[: basis.size]
    return RadialState(l, response / np.sqrt(response @ overlap @ response))

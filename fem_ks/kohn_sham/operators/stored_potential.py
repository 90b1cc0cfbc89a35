"""A periodic run's potential, from a checkpoint before format 5, which did not hold it."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.operators.periodic import PeriodicHamiltonian
from fem_ks.terms.hartree import Hartree

# Of the neutral atoms' density, for each spin. Where one has none, a GGA's potential has spikes.
_LEAST_SHARE = 0.02


def restore_potential(hamiltonian: PeriodicHamiltonian, bonding: Array, hartree: Array) -> Array:
    """Give the potential at the points. Collective.

    Args:
        hartree: The run's own, as a consistent vector. That of the interpolated density would shift
            a slab's levels against the vacuum.
    """
    quadrature, others = hamiltonian.quadrature, hamiltonian.fork()
    others.field_terms = [term for term in others.field_terms if not isinstance(term, Hartree)]
    density, floor = hamiltonian.restore_density(bonding), _LEAST_SHARE * hamiltonian.reference
    _, potential = others.evaluate(np.where(density[:, :1] < floor[0], floor, density))
    potential[:, 0] += hamiltonian.basis.space.evaluate(quadrature, hartree)
    return potential

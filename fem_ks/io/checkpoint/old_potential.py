"""A periodic run's potential, from a checkpoint before format 5, which did not hold it."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.terms.hartree import Hartree

# Of the neutral atoms' density, for each spin. Where one has none, a GGA's potential has spikes.
_LEAST_SHARE = 0.02


def restore_potential(hamiltonian: Hamiltonian, density: Array, hartree: Array) -> Array:
    """Give the potential at the points, from the density that `restore_density` gives. Collective.

    Args:
        hartree: The run's own, as a consistent vector. That of the interpolated density would shift
            a slab's levels against the vacuum.
    """
    system, floor = hamiltonian.system, _LEAST_SHARE * hamiltonian.system.reference
    others = hamiltonian.replace_terms({hamiltonian.find_term(Hartree): None})
    potential = others.evaluate(np.where(density[:, :1] < floor[0], floor, density)).potential
    potential[:, 0] += system.basis.space.evaluate(system.quadrature, hartree)
    return potential

"""A periodic run's potential, in a form that depends on neither the rules nor the ranks.

Most of it follows from the bonding and the Hartree potential, which a checkpoint has anyway. But
the levels belong to the loop's last input, and not to its output. The *rest* makes up for that, and
for the bonding's interpolation. Its shape is (spins, components, cells, nodes). All is collective.
"""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.lagrange import fit_cells, interpolate_cells
from fem_ks.kohn_sham.periodic import PeriodicHamiltonian
from fem_ks.terms.hartree import Hartree

_FAINTEST = 1e-6  # bohr⁻³; the fit is weighted by the spin's ρ, or τ, plus this
# Of the neutral atoms' density, for each spin. Where one has none, a GGA's potential has spikes.
_LEAST_SHARE = 0.02


def measure_rest(hamiltonian: PeriodicHamiltonian, density: Array, bonding: Array) -> Array:
    """Give what `restore_potential` needs, to come to the present matrices' potential."""
    hartree, degree = hamiltonian.engine.coulomb.solution, _find_degree(hamiltonian)
    rest = hamiltonian.potential - restore_potential(hamiltonian, bonding, hartree)
    weights, fits = np.maximum(density, 0) + _FAINTEST, []
    for own, weight in zip(rest, weights, strict=True):
        parts = [(own[:4], weight[0]), *zip(own[4:, None], weight[4:], strict=True)]
        fits.append(np.vstack([fit_cells(hamiltonian.quadrature, degree, *x) for x in parts]))
    return np.array(fits)


def restore_potential(
    hamiltonian: PeriodicHamiltonian, bonding: Array, hartree: Array, rest: Array | None = None
) -> Array:
    """Give the potential at the points.

    Args:
        hartree: The run's own, as a consistent vector. That of the interpolated density would shift
            a slab's levels against the vacuum.
    """
    quadrature, others = hamiltonian.quadrature, hamiltonian.fork()
    others.field_terms = [term for term in others.field_terms if not isinstance(term, Hartree)]
    density, floor = hamiltonian.restore_density(bonding), _LEAST_SHARE * hamiltonian.reference
    _, potential = others.evaluate(np.where(density[:, :1] < floor[0], floor, density))
    potential[:, 0] += hamiltonian.basis.space.evaluate(quadrature, hartree)
    if rest is not None:
        for index in np.ndindex(rest.shape[:2]):
            potential[index] += interpolate_cells(
                quadrature, _find_degree(hamiltonian), rest[index]
            )[0]
    return potential


def _find_degree(hamiltonian: PeriodicHamiltonian) -> int:
    """The rules allow no more than the orbitals', which a meta-GGA's rough potential needs."""
    degree = hamiltonian.basis.space.degree
    return degree if hamiltonian.model.functional.is_meta else min(degree, 3)

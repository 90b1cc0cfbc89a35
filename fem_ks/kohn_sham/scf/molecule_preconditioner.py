"""How a molecule screens a change of its density, as a preconditioner for the mixer.

Its electrons answer a potential V as a Thomas-Fermi gas would, but they are bound, and move only
about a length ℓ. So a residual r calls for the change r − g (V − U), where U is V's local mean:

    −∇²V/4π + g (V − U) = r,    −∇·(g ℓ² ∇U) = g (V − U).

Long waves then see a dielectric constant of 1 + 4π g ℓ², much as in Resta's model of a
semiconductor, Phys. Rev. B 16, 2717 (1977). No charge is gained or lost.
"""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import Metric
from fem_ks.fem.space.lagrange import LagrangeSpace, interpolate_cells
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.scf.metal_preconditioner import create_weighted_mass
from fem_ks.linalg.inverse.mumps import Factors
from fem_ks.linalg.inverse.preconditioners import assemble_blocks
from fem_ks.terms.base import total_density

# g = ρ⁰ / (an excitation energy + a share of the Fermi energy), and ℓ² in bohr². Alkanes, arenes,
# ferrocene and copper clusters take the same steps, within one, if any changes by a third.
_EXCITATION, _FERMI_SHARE, _SQUARED_LENGTH = 0.12, 0.4, 3.0
_FAINTEST = 1e-8  # keeps U defined in the vacuum
_DIPOLE_WEIGHT = 0.15  # without it, C60's dipole lags a step behind the rest


class MoleculePreconditioner:
    """Only long waves need damping, so V and U are linear on each cell. All is collective."""

    def __init__(self, system: System) -> None:
        self._quadrature = quadrature = system.quadrature
        self._space = space = LagrangeSpace(quadrature, 1)
        self._shape = system.shape
        self._states = _find_states(system.reference).astype(np.float32)
        G = create_weighted_mass(space, quadrature, self._states[0])
        K = space.create_matrices(quadrature.cells, 1.0, 0.0).values.reshape(G.shape)
        means = 6 * G.sum(axis=(1, 2)) / quadrature.cells.determinants
        L = (_SQUARED_LENGTH * means + _FAINTEST)[:, None, None] * K
        blocks = np.block([[K / (4 * np.pi) + G, -G], [-G, G + L]])
        numbers, halo = 2 * space.halo.numbers, space.halo  # each vertex has a V, and then a U
        rows = np.hstack([numbers[space.dofs], numbers[space.dofs] + 1])
        sizes = (2 * halo.owned, 2 * halo.total)
        matrix = assemble_blocks(space.comm, sizes, rows, blocks, numbers[space.boundary])
        matrix.setOption(matrix.Option.SPD, True)
        self._factors = Factors(matrix)
        self._factors.update()

    def __call__(self, residual: Array) -> Array:
        """Damp a residual that is as `System.pack` gives."""
        damped, space, halo = residual.copy(), self._space, self._space.halo
        change = damped[: np.prod(self._shape)].reshape(self._shape)
        fields = np.zeros((space.size, 2))
        fields[:, 0] = halo.accumulate(space.load(self._quadrature, total_density(change)[None]))
        fields[space.boundary] = 0
        owned = fields[: halo.owned]
        owned[:] = self._factors.solve(owned.reshape(-1, 1)).reshape(-1, 2)
        nodal = halo.update_ghosts(fields) @ [1, -1] / len(change)
        felt = interpolate_cells(self._quadrature, 1, nodal[space.dofs])
        change[:, : len(self._states)] -= self._states * felt[0]
        if len(self._states) > 1:
            change[:, 1:4] -= self._states[0] * felt[1:]
        return damped


def heed_dipole(metric: Metric, system: System) -> Metric:
    """Add a residual's dipole to a metric, in which so diffuse a change would hardly count."""
    quadrature, shape = system.quadrature, system.shape
    comm, centre = quadrature.comm, system.discretisation.centre

    def extract(residual: Array) -> Array:
        change = total_density(residual[: np.prod(shape)].reshape(shape))
        dipole = quadrature.integrate_moment(change, centre)
        return np.r_[metric.extract(residual), _DIPOLE_WEIGHT / np.sqrt(comm.size) * dipole]

    return replace(metric, extract=extract)


def _find_states(density: Array) -> Array:
    """g, and its gradient if the density has one."""
    rho = np.maximum(density[0], 0)
    fermi = _FERMI_SHARE * np.cbrt(3 * np.pi**2 * rho) ** 2 / 2
    energy = _EXCITATION + fermi
    return np.vstack([rho / energy, (energy - 2 / 3 * fermi) / energy**2 * density[1:4]])

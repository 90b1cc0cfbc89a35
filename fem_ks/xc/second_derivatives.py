"""An LDA's or a GGA's second derivatives at one density, and the kernel that they make."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.xc.functional import Functional, contract_gradients, find_family, find_flux
from fem_ks.xc.libxc import load_libxc, open_functional

_THINNEST = 1e-10  # bohr⁻³, of one spin; a GGA's grow as ρ⁻⁴, and would only magnify rounding


class SecondDerivatives:
    """By the variables u: each spin's ρ, and then each product σ of their gradients.

    Args:
        density: Shape (spins, 1 or 4, points).
    """

    def __init__(self, functional: Functional, density: Array) -> None:
        spins, self._gradient = len(density), density[:, 1:4] if functional.is_gga else None
        rho = np.maximum(density[:, 0].T, 0.0, order="C")
        sigma = np.zeros((len(rho), 0))
        if self._gradient is not None:
            sigma = np.ascontiguousarray(contract_gradients(self._gradient, self._gradient).T)
        size = spins + sigma.shape[1]
        self._by_sigma, self._second = np.zeros(sigma.T.shape), np.zeros((size, size, len(rho)))
        for part in functional.parts:
            self._add(part, rho, sigma)
        is_thick = rho.T > _THINNEST
        kept = np.vstack([is_thick, is_thick[[0, 0, -1]] & is_thick[[0, -1, -1]]])[:size]
        self._by_sigma *= kept[spins:]
        self._second *= kept & kept[:, None]

    def apply(self, change: Array) -> Array:
        """Give the potential's derivative along a change of the density."""
        if (gradient := self._gradient) is None:
            return np.einsum("uvp,vp->up", self._second, change[:, 0])[:, None]
        spins, slope = len(change), change[:, 1:4]
        crossed = contract_gradients(gradient, slope)
        crossed += crossed if spins == 1 else contract_gradients(slope, gradient)
        by_u = np.einsum("uvp,vp->up", self._second, np.vstack([change[:, 0], crossed]))
        potential = np.empty((spins, 4, change.shape[2]))
        potential[:, 0] = by_u[:spins]
        potential[:, 1:] = find_flux(by_u[spins:], gradient) + find_flux(self._by_sigma, slope)
        return potential

    def _add(self, part: str, rho: Array, sigma: Array) -> None:
        if (family := find_family(part)) not in ("LDA", "GGA"):
            return
        (n, spins), products = rho.shape, sigma.shape[1]
        libxc, handle = load_libxc(), open_functional(part, spins)
        places = [np.triu_indices(spins)]
        if family == "GGA":
            mixed = np.indices((spins, products)).reshape(2, -1)
            places += [
                (mixed[0], mixed[1] + spins),
                tuple(np.add(np.triu_indices(products), spins)),
            ]
        values = [np.zeros((n, len(rows))) for rows, _ in places]
        if family == "GGA":
            by_sigma = np.zeros(sigma.shape)
            libxc.xc_gga_vxc_fxc(handle, n, rho, sigma, np.zeros(rho.shape), by_sigma, *values)
            self._by_sigma += by_sigma.T
        else:
            libxc.xc_lda_fxc(handle, n, rho, *values)
        for (rows, columns), each in zip(places, values, strict=True):
            self._second[rows, columns] += each.T
            self._second[columns, rows] = self._second[rows, columns]

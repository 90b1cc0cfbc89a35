"""Nonlocal correlation, against its double integral and against finite differences."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from molecules import assert_forces_are_the_slope, create_job

from fem_ks import InputError, solve_atom, solve_kohn_sham
from fem_ks.terms.vv10 import VV10

B, C = 5.9, 0.0093
BENT = Atoms("SH", [(0.1, 0, 0), (0.7, 0.9, -0.6)])


def find_density(r):
    """Ten electrons; its slope is minus twice as much."""
    return 10 / np.pi * np.exp(-2 * r)


def integrate_sphere():
    """Equations 1 to 13 of J. Chem. Phys. 133, 244103, by Gauss's rule in r, r' and the angle."""
    (t, w), (cosines, angular) = map(np.polynomial.legendre.leggauss, (80, 40))
    r = 6 * (1 + t)
    rho = find_density(r)
    charges = 6 * w * 4 * np.pi * r**2 * rho
    omega = np.sqrt(C * 2**4 + 4 * np.pi * rho / 3)
    kappa = B * (3 * np.pi**2 * rho) ** (2 / 3) / np.sqrt(4 * np.pi * rho)
    squared = (r[:, None] ** 2 + r**2) - 2 * np.outer(r, r) * cosines[:, None, None]
    g = omega * squared + kappa
    kernel = np.tensordot(angular / 2, -3 / (2 * g * g.mT * (g + g.mT)), 1)
    return 10 / 32 * (3 / B**2) ** 0.75 + charges @ kernel @ charges / 2


@pytest.fixture(scope="module")
def sphere():
    system = create_job(Atoms("He"), xc="lda", accuracy=1e-3).solve().system
    x = system.quadrature.x
    r = np.linalg.norm(x, axis=0)
    return system.quadrature, find_density(r) * np.vstack([np.ones_like(r), -2 * x / r])[None]


@pytest.mark.mpi
def test_the_energy_is_the_double_integral_and_the_estimate_is_its_error(sphere):
    quadrature, density = sphere
    term, beta = VV10(quadrature, B, C), (3 / B**2) ** 0.75 / 32
    lost = beta * (10 - quadrature.integrate(density[0, 0]))
    error = term.evaluate(density)[0] + lost - integrate_sphere()
    assert abs(error) < 3e-5
    assert 1 / 3 < quadrature.comm.allreduce(term.estimate_error(density).sum()) / error < 3


@pytest.mark.mpi
@pytest.mark.parametrize("part", [np.s_[:1], np.s_[1:]], ids=["density", "gradient"])
def test_the_potential_is_the_energys_derivative(sphere, part):
    quadrature, density = sphere
    term, change = VV10(quadrature, B, C), np.zeros_like(density)
    change[0, part] = density[0, part] * (1 + np.sin(quadrature.x[0]))
    ahead, behind = (term.evaluate(density + t * change)[0] for t in (0.005, -0.005))
    slope = quadrature.integrate(term.evaluate(density)[1] * change)
    assert slope == pytest.approx((ahead - behind) / 0.01, rel=2e-4)


@pytest.mark.slow
@pytest.mark.mpi
def test_forces_with_vv10():
    assert_forces_are_the_slope(create_job(BENT, xc="vv10", forces=True, accuracy=1e-2))


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["ωB97M-V", "ωB97X-D"])
def test_forces_with_range_separation_and_dispersion(xc):
    pair = Atoms("H4", [(0, 0, 0), (0, 0, 0.7), (2.2, 0.3, 0), (2.9, 0.4, 0.3)])
    assert_forces_are_the_slope(create_job(pair, xc=xc, forces=True, accuracy=1e-3), 0.01)


def test_what_is_not_built_is_refused_by_name():
    with pytest.raises(InputError, match="VV10 .* periodic crystal"):
        solve_kohn_sham(bulk("Si"), xc="b97m-v")
    with pytest.raises(InputError, match="radial atom is not built for VV10"):
        solve_atom("He", xc="wb97x-v")

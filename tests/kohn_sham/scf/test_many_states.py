"""What large molecules get, forced on a small one, against the small ones' own way."""

import numpy as np
import pytest
from molecules import create_job

from fem_ks.kohn_sham.discrete import pool_count
from fem_ks.kohn_sham.scf import molecule_preconditioner
from fem_ks.kohn_sham.scf.molecule_preconditioner import MoleculePreconditioner, heed_dipole
from fem_ks.kohn_sham.states import orbital_solver
from fem_ks.linalg.inverse.deflation import Deflation

pytestmark = pytest.mark.mpi


def solve():
    return create_job("CH3CHO", accuracy=1e-2, forces=True).solve()


@pytest.fixture(scope="module")
def plain():
    return solve()


def test_the_result_is_the_same_after_a_better_first_step(plain, monkeypatch):
    used, improve = [], Deflation.improve
    for module in (orbital_solver, pool_count):
        monkeypatch.setattr(module, "MANY_STATES", 1)
    monkeypatch.setattr(Deflation, "improve", lambda *given: used.append(1) or improve(*given))
    large = solve()
    assert used and large.state.history[1].residual < plain.state.history[1].residual
    assert large.total_energy == pytest.approx(plain.total_energy, abs=1e-7)
    assert large.forces == pytest.approx(plain.forces, abs=2e-5)
    levels = [each.state.orbitals[0].values[:9] for each in (large, plain)]
    assert levels[0] == pytest.approx(levels[1], abs=1e-4)


def test_screening_keeps_a_residuals_charge_and_damps_its_dipole(plain):
    system = plain.system
    quadrature, residual = system.quadrature, np.zeros(system.shape)
    x = quadrature.x[0] - system.discretisation.centre[0]
    residual[0, 0] = x * system.reference[0]
    damped = MoleculePreconditioner(system)(residual.ravel()).reshape(residual.shape)
    charges, dipoles = (
        [quadrature.integrate(weight * each[0, 0]) for each in (residual, damped)]
        for weight in (1, x)
    )
    assert charges[1] == pytest.approx(charges[0], abs=1e-6)
    assert 0.1 < dipoles[1] / dipoles[0] < 0.8


def test_the_mixers_metric_gains_the_square_of_the_dipole_on_any_number_of_ranks(plain):
    system, output = plain.system, plain.state.density
    residual = (output - system.reference).ravel()
    metric = system.create_inner_product()
    gain = heed_dipole(metric, system)(residual, residual) - metric(residual, residual)
    dipole = np.linalg.norm(system.compute_dipole(output.ravel()))
    assert gain == pytest.approx((molecule_preconditioner._DIPOLE_WEIGHT * dipole) ** 2, rel=1e-6)

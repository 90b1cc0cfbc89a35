"""Electrons in a plane. demos/demo_planar_dot.py holds them to a radial solution."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
import ufl

from fem_ks import InputError, load_ground_state, solve_quantum_dot
from fem_ks.electrostatics.planar_coulomb import PlanarCoulomb
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.fem.space.quadrature import Quadrature, read_corners
from fem_ks.fem.space.rules import create_rule

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def square():
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-6, -6], [6, 6]], [10, 10])


def test_a_gaussian_charge_has_its_closed_form_energy(square):
    """ρ = exp(−r²)/π has the energy √(π/8)."""
    corners = read_corners(square)
    quadrature = Quadrature(square, [create_rule(20, 2)] * len(corners), corners)
    coulomb = PlanarCoulomb(LagrangeSpace(quadrature, 4), quadrature, 1e-10)
    density = np.exp(-np.sum((quadrature.x - [[0.7], [-0.4], [0]]) ** 2, axis=0)) / np.pi
    assert coulomb.solve(density).energy == pytest.approx(np.sqrt(np.pi / 8), abs=1e-8)


def test_a_polarised_dot_with_a_gga_obeys_the_virial_theorem(square):
    """Exchange goes as 1/length, like the Hartree term."""
    dot = solve_quantum_dot(square, "r^2 / 2", 4, spin=2, xc="GGA_X_2D_B86_MGC", degree=6)
    e = dot.energies
    assert dot.converged and not dot.warnings
    assert 2 * e["kinetic"] + e["hartree"] + e["xc"] == pytest.approx(2 * e["external"], abs=2e-3)


def test_a_dot_is_stored_loaded_and_restarted(square, shared_tmp_path):
    options = {"potential": "r^2 / 2", "electrons": 2, "output": shared_tmp_path}
    dot = solve_quantum_dot(square, **options)
    assert dot.record["input"]["xc"] == "LDA_X_2D,LDA_C_2D_AMGB"
    assert (shared_tmp_path / "fields.vtm").exists()
    charge = dolfinx.fem.form(load_ground_state(shared_tmp_path).density() * ufl.dx)
    assert square.comm.allreduce(dolfinx.fem.assemble_scalar(charge)) == pytest.approx(2, abs=1e-4)
    again = solve_quantum_dot(square, restart=True, **options)
    assert again.iterations < dot.iterations
    assert again.total_energy == pytest.approx(dot.total_energy, abs=1e-7)


@pytest.mark.parametrize(
    "options, message", [({"xc": "pbe"}, "in a plane"), ({"engine": "native"}, "triangles")]
)
def test_what_needs_three_dimensions_is_refused(square, options, message):
    with pytest.raises(InputError, match=message):
        solve_quantum_dot(square, "r^2", 2, **options)

"""Terms that a user writes in UFL, against closed forms and against libxc."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
import ufl
from scipy.optimize import brentq

from fem_ks import BilinearForm, EnergyDensity, InputError, solve_kohn_sham, solve_quantum_dot

pytestmark = pytest.mark.mpi


def create_square(half, cells=6):
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-half] * 2, [half] * 2], [cells] * 2)


def test_pbe_exchange_in_ufl_is_libxcs():
    def exchange(rho, grad_rho, x):
        kappa, mu = 0.804, 0.2195149727645171
        s2 = ufl.dot(grad_rho, grad_rho) / (4 * (3 * np.pi**2) ** (2 / 3) * rho ** (8 / 3))
        enhancement = 1 + kappa - kappa / (1 + mu * s2 / kappa)
        return -0.75 * (3 / np.pi) ** (1 / 3) * rho ** (4 / 3) * enhancement

    box = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-4] * 3, [4] * 3], [3] * 3)
    options = {"potential": "r^2 / 2", "electrons": 2, "degree": 3}
    own = solve_quantum_dot(box, terms=[EnergyDensity(exchange, "x")], xc="hartree", **options)
    libxc = solve_quantum_dot(box, xc="GGA_X_PBE", **options)
    assert own.record["input"]["engine"] == "fenics"
    assert own.total_energy == pytest.approx(libxc.total_energy, abs=1e-6)
    assert own.energies["x"] == pytest.approx(libxc.energies["xc"], abs=1e-4)


def test_a_robin_wall_gives_its_closed_form():
    """ψ = cos kx cos ky, with k tan ka = α. In so small a box the interaction hardly bends it."""
    a, alpha = 0.002, 700.0
    wall = BilinearForm(lambda u, v, x: alpha * u * v / 2 * ufl.ds, "wall")
    dot = solve_quantum_dot(create_square(a), 0, 1, terms=[wall], xc="hartree", accuracy=1e-2)
    k = brentq(lambda k: k * np.tan(k * a) - alpha, 0, 1.57 / a)
    assert dot.energies["kinetic"] + dot.energies["wall"] == pytest.approx(k**2, rel=1e-5)


@pytest.mark.slow
def test_a_form_on_ones_own_space_may_hold_a_function():
    mesh = create_square(5)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v, trap = ufl.TrialFunction(V), ufl.TestFunction(V), dolfinx.fem.Function(V)
    trap.interpolate(lambda x: (x[0] ** 2 + x[1] ** 2) / 4)
    halves = solve_quantum_dot(mesh, "r^2 / 4", 2, terms=[BilinearForm(trap * u * v * ufl.dx)])
    whole = solve_quantum_dot(mesh, "r^2 / 2", 2)
    assert halves.total_energy == pytest.approx(whole.total_energy, abs=1e-7)
    assert halves.energies["form"] == pytest.approx(halves.energies["external"])


@pytest.mark.parametrize(
    "term, options, message",
    [
        (BilinearForm(lambda u, v, x: u.dx(0) * v * x[0] * ufl.dx), {}, "symmetric"),
        (BilinearForm(lambda u, v, x: u * v), {}, "times dx"),
        (BilinearForm(lambda u, v, x: ufl.avg(u) * ufl.avg(v) * ufl.dS), {}, "dx and ds only"),
        (BilinearForm(lambda u, v, x: u * v * ufl.ds), {"forces": True}, "forces are not built"),
        (BilinearForm(lambda u, v, x: u * v * ufl.dx), {"engine": "native"}, "cannot take"),
        (EnergyDensity(lambda rho, g, x: g), {}, "scalar UFL expression"),
        (EnergyDensity(lambda rho, g, x: rho * ufl.div(g)), {}, "second derivatives"),
    ],
)
def test_what_is_not_built_is_refused_by_name(term, options, message):
    with pytest.raises(InputError, match=message):
        solve_kohn_sham("H2", terms=[term], accuracy=1e-2, **options)

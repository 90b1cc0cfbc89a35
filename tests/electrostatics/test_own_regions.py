"""Conductors and permittivities from DOLFINx's own objects."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
import ufl
from scipy.integrate import quad

from fem_ks import InputError, solve_kohn_sham, solve_quantum_dot

pytestmark = pytest.mark.mpi


def create_box(cells=6):
    return dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-6] * 3, [6] * 3], [cells] * 3)


def find_face(mesh, height):
    return dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[2], height))


def solve_dot(mesh, **options):
    return solve_quantum_dot(mesh, "0.5 * r^2", 1, xc="hartree", degree=4, accuracy=1e-3, **options)


def test_an_ion_in_a_radial_dielectric_has_borns_energy():
    free = solve_kohn_sham("Li", charge=1, solvent=1, accuracy=2e-5)  # for its fine mesh
    mesh = free.space.mesh
    x = ufl.SpatialCoordinate(mesh)
    t = ufl.min_value(ufl.max_value((ufl.sqrt(ufl.dot(x, x)) - 3) / 4, 0), 1)
    profile = lambda t: 1 + 4 * t**3 * (10 - 15 * t + 6 * t**2)  # noqa: E731
    held = solve_kohn_sham(
        "Li", charge=1, mesh=mesh, degree=5, permittivity=profile(t), forces=True
    )
    born = quad(lambda r: (1 / profile(min((r - 3) / 4, 1)) - 1) / (2 * r * r), 3, np.inf)[0]
    assert held.energies["surroundings"] == pytest.approx(born, abs=1e-4)
    assert held.total_energy - free.total_energy == pytest.approx(born, abs=1e-4)
    assert held.forces[0] == pytest.approx([0, 0, 0], abs=1e-4)


def test_tags_and_conditions_shift_a_dot_as_a_uniform_field_does(shared_tmp_path):
    """A harmonic dot moves rigidly. Each plate has half of its charge, and then a little more."""
    mesh = create_box()
    low, high = find_face(mesh, -6), find_face(mesh, 6)
    tags = dolfinx.mesh.meshtags(
        mesh,
        2,
        np.sort(np.r_[low, high]),
        np.where(np.isin(np.sort(np.r_[low, high]), low), 1, 2).astype(np.int32),
    )
    grounded = solve_dot(mesh, facet_tags=tags, conductor={1: 0, 2: 0})
    biased = solve_dot(mesh, facet_tags=tags, conductor={1: -0.6, 2: 0.6})
    assert biased.total_energy - grounded.total_energy == pytest.approx(-0.5 * 0.1**2, rel=0.02)
    assert biased.conductors["2"]["induced_charge"] == pytest.approx(0.5 + 0.1 / 12, abs=1e-3)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    ramp = dolfinx.fem.Function(V)
    ramp.interpolate(lambda x: 0.1 * x[2])
    bcs = [
        dolfinx.fem.dirichletbc(ramp, dolfinx.fem.locate_dofs_topological(V, 2, x))
        for x in (low, high)
    ]
    same = solve_dot(mesh, bcs=bcs)
    assert same.total_energy == pytest.approx(biased.total_energy, abs=1e-6)
    assert same.conductors["bcs[1]"] == pytest.approx(biased.conductors["2"], abs=1e-5)
    with pytest.raises(InputError, match="no facet has this tag; they are 1, 2"):
        solve_dot(mesh, facet_tags=tags, conductor={3: 0})


def test_a_function_screens_a_dots_own_repulsion():
    """In a large permittivity it is a Gaussian's, 1/√(2π), divided by that."""
    mesh = create_box()
    permittivity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    energies = []
    for value in (20, 40):
        permittivity.x.array[:] = value
        energies.append(solve_dot(mesh, permittivity=permittivity).total_energy)
    assert energies[0] - energies[1] == pytest.approx((2 * np.pi) ** -0.5 / 40, rel=0.01)


def test_a_nucleus_in_a_dielectric_is_refused():
    with pytest.raises(InputError, match="atom 1 is inside a dielectric"):
        solve_kohn_sham("He", mesh=create_box(4), permittivity=2.0, accuracy=1e-2)

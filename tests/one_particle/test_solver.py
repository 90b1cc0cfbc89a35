"""`solve_schroedinger` on the user's own mesh. All expected values are closed forms."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from fem_ks import ConvergenceError, InputError, Nucleus, Projectors, solve_schroedinger
from fem_ks.fem.space.compile import compile_form
from fem_ks.mesh.distribute import distribute_mesh

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
WELL = np.pi**2 / 2 * np.arange(1, 6) ** 2
OSCILLATOR = np.arange(5) + 0.5


def create_line(low=0.0, high=1.0, cells=10, comm=COMM):
    return fem.functionspace(mesh.create_interval(comm, cells, [low, high]), ("Lagrange", 8))


def parabola(x):
    return x[0] ** 2 / 2


def ground_state(x):
    return np.pi**-0.25 * np.exp(-(x[0] ** 2) / 2)


@pytest.fixture(scope="module")
def wide():
    return create_line(-9.0, 9.0, 24)


@pytest.fixture
def petsc_options():
    options = PETSc.Options()
    before = set(options.getAll())
    yield options
    for name in set(options.getAll()) - before:
        del options[name]


def test_no_eigenvalue_comes_from_a_dirichlet_row():
    states = solve_schroedinger(create_line(), states=5)
    assert states.eigenvalues == pytest.approx(WELL, rel=1e-9)
    assert states.n_dofs == 10 * 8 - 1
    psi = states.functions[0]
    x = psi.function_space.tabulate_dof_coordinates()[:, 0]
    assert psi.x.array == pytest.approx(np.sqrt(2) * np.sin(np.pi * x), abs=1e-7)


@pytest.mark.parametrize("kind", ["callable", "ufl", "function", "quadrature"])
def test_every_kind_of_potential(wide, kind):
    potential = parabola(ufl.SpatialCoordinate(wide.mesh)) if kind == "ufl" else parabola
    if kind in ("function", "quadrature"):
        rule = basix.ufl.quadrature_element("interval", degree=21)
        potential = fem.Function(wide if kind == "function" else fem.functionspace(wide.mesh, rule))
        potential.x.array[:] = parabola(potential.function_space.tabulate_dof_coordinates().T)
    assert solve_schroedinger(wide, potential, 5).eigenvalues == pytest.approx(OSCILLATOR, rel=1e-9)


def test_functions_and_matrices_agree(wide):
    states = solve_schroedinger(wide, parabola, 3)
    q = states.overlap.createVecRight()
    for energy, psi in zip(states.eigenvalues.tolist(), states.functions, strict=True):
        assert COMM.allreduce(fem.assemble_scalar(compile_form(psi**2 * ufl.dx))) == pytest.approx(
            1
        )
        q.array[:] = psi.x.array[states.free_dofs]
        assert (states.hamiltonian * q - energy * (states.overlap * q)).norm() < 1e-7
        assert q.dot(states.kinetic * q) == pytest.approx(energy / 2)  # the virial theorem


def test_position_dependent_mass():
    """With m = 1/x² on [1, e], ψ = sin(nπ ln x) / √x, and E = (n²π² + ¼) / 2."""
    states = solve_schroedinger(create_line(1.0, np.e), states=5, mass=lambda x: x[0] ** -2)
    assert states.eigenvalues == pytest.approx(WELL + 1 / 8, rel=1e-8)


def test_own_boundary_conditions():
    V = create_line()
    left = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12), V)
    free_ends = solve_schroedinger(V, states=3, bcs=[]).eigenvalues
    assert free_ends == pytest.approx([0, *WELL[:2]], abs=1e-9)
    assert solve_schroedinger(V, bcs=[left]).eigenvalues == pytest.approx([WELL[0] / 4])
    # The Robin condition ψ′ = −2ψ at x = 1 gives k cot k = −2.
    robin = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
    k = brentq(lambda k: k / np.tan(k) + 2, 2, 3)
    assert solve_schroedinger(V, bcs=[left], extra_form=robin).eigenvalues == pytest.approx(
        [k**2 / 2]
    )


@pytest.mark.parametrize(
    ("couplings", "expected"),
    [
        ([2.2, 0], [1.5, 2.5, 2.7, 3.5]),
        ([-50, 100], [-49.5, 2.5, 3.5, 4.5]),
        ([[0, 0.5], [0.5, 0]], [1 - 0.5**0.5, 1 + 0.5**0.5, 2.5, 3.5]),
    ],
)
def test_projectors_move_just_their_own_states(wide, couplings, expected):
    projectors = Projectors([ground_state, lambda x: 2**0.5 * x[0] * ground_state(x)], couplings)
    states = solve_schroedinger(wide, parabola, 4, projectors=projectors)
    assert states.eigenvalues == pytest.approx(expected, rel=1e-8)
    q = states.overlap.createVecRight()
    q.array[:] = states.functions[0].x.array[states.free_dofs]
    assert q.dot(states.hamiltonian * q) == pytest.approx(expected[0])


def test_each_rank_may_solve_its_own_problem():
    width = COMM.rank + 1.0
    states = solve_schroedinger(create_line(0.0, width, comm=MPI.COMM_SELF))
    assert states.eigenvalues == pytest.approx([WELL[0] / width**2])


def test_exact_degeneracy_on_quadrilaterals():
    square = mesh.create_unit_square(COMM, 6, 6, mesh.CellType.quadrilateral)
    energies = solve_schroedinger(square, states=6, degree=3).eigenvalues
    assert energies / WELL[0] == pytest.approx([2, 5, 5, 8, 10, 10], rel=1e-3)
    assert energies[1] == pytest.approx(energies[2], rel=1e-12)


def test_a_nucleus_is_the_same_with_any_boundary_condition():
    """The two cases integrate 1/r in different ways. In 2D, Z = 1 has a level at −2/9."""
    points = mesh.create_rectangle(COMM, [[-16, -16], [16, 16]], [24, 24])
    for bcs in (None, []):
        states = solve_schroedinger(points, states=2, degree=4, nuclei=[Nucleus(1)], bcs=bcs)
        assert states.eigenvalues[1] == pytest.approx(-2 / 9, rel=1e-3)


def test_one_cell_on_any_number_of_ranks():
    """Its one quadratic function, x (1 − x), has the Rayleigh quotient 5."""
    cell = distribute_mesh(COMM, np.array([[0.0], [1.0]]), np.array([[0, 1]]))
    assert solve_schroedinger(cell, degree=2).eigenvalues == pytest.approx([5])
    with pytest.raises(InputError, match="2 states .* only 1 unknown"):
        solve_schroedinger(cell, states=2, degree=2)


@pytest.mark.parametrize(
    "options",
    [{"eps_type": name} for name in ("lobpcg", "gd", "jd", "arnoldi", "lapack")]
    + [{"st_pc_type": "lu", "st_pc_factor_mat_solver_type": "superlu_dist"}],
    ids=str,
)
def test_petsc_options_change_the_method(wide, petsc_options, options, shared_tmp_path):
    report = shared_tmp_path / "view.txt"
    for name, value in {**options, "eps_view": f":{report}"}.items():
        petsc_options[name] = value
    assert solve_schroedinger(wide, parabola, 3).eigenvalues == pytest.approx(OSCILLATOR[:3])
    COMM.barrier()
    assert f"type: {next(iter(options.values()))}" in report.read_text()


@pytest.mark.parametrize(
    "options", [{"eps_type": "lobpcg", "eps_max_it": 1}, {"eps_type": "no_such_method"}], ids=str
)
def test_a_failed_eigensolver_raises(wide, petsc_options, options):
    for name, value in options.items():
        petsc_options[name] = value
    with pytest.raises(ConvergenceError, match="-eps_"):
        solve_schroedinger(wide, parabola, 3)


@pytest.mark.parametrize("option", [("st_type", "shift"), ("eps_target", -3), ("st_shift", -3)])
def test_options_that_contradict_the_factorisation_give_no_wrong_values(
    wide, petsc_options, option
):
    petsc_options[option[0]] = option[1]
    try:
        values = solve_schroedinger(wide, parabola, 3).eigenvalues
    except ConvergenceError as error:
        assert "-eps_" in str(error)
    else:
        assert values == pytest.approx(OSCILLATOR[:3])


def test_arguments_that_could_not_work_are_refused():
    line = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(line, ("Lagrange", 2))
    with pytest.raises(InputError, match=r"bcs=\[\]"):
        solve_schroedinger(V, extra_form=ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds)
    with pytest.raises(InputError, match="Nucleus"):
        solve_schroedinger(V, nuclei=[(1, (0.5,))])
    with pytest.raises(InputError, match="single precision"):
        solve_schroedinger(mesh.create_unit_interval(COMM, 8, dtype=np.float32))


def test_bad_input_is_refused_on_every_rank():
    V = create_line()
    x = ufl.SpatialCoordinate(V.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    end = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12)
    for options, message in [
        ({"potential": lambda x: np.sqrt(0.95 - x[0])}, r"NaN near \(x, y, z\) = \(0.9"),
        ({"potential": ufl.sqrt(x[0] - 0.05)}, r"NaN near \(x, y, z\) = \(0.0"),
        ({"potential": lambda x: x}, "n real numbers"),
        ({"potential": lambda x: 1j * x[0]}, "n real numbers"),
        ({"potential": "x^2"}, "is a str"),
        ({"potential": x}, "must be a scalar"),
        ({"potential": fem.Function(create_line())}, "another mesh"),
        ({"mass": lambda x: x[0] - 0.05}, "must be positive"),
        ({"states": 0}, "number of states"),
        ({"degree": 3}, "its own degree"),
        ({"bcs": [fem.dirichletbc(1.0, end, V)]}, "homogeneous"),
        ({"bcs": [fem.dirichletbc(0.0, end, V.clone())]}, "another space"),
        ({"extra_form": u.dx(0) * v * ufl.dx}, "symmetric"),
        ({"projectors": Projectors([1.0], [1.0, 2.0])}, "1 × 1 matrix"),
        ({"nuclei": [Nucleus(1)]}, "no ground state"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_schroedinger(V, **options)
    with pytest.raises(InputError, match="continuous"):
        solve_schroedinger(fem.functionspace(V.mesh, ("DG", 1)))

"""The Kohn-Sham solver through its Python interface, with no outside files."""

import logging

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
import ufl
from ase import Atoms
from ase.build import molecule
from molecules import create_job

from fem_ks import (
    InputError,
    load_ground_state,
    load_gth,
    solve_atom,
    solve_kohn_sham,
    solve_quantum_dot,
)
from fem_ks.kohn_sham.discrete.resolution import choose_resolution, create_grading
from fem_ks.terms.hartree import Hartree

# Water with GTH-PBE, from PySCF 2.15 with 391 Gaussians; good to 2.5e-5 Ha.
WATER = -17.2248721
ROUGH = {"accuracy": 1e-2, "xc": "lda"}


@pytest.fixture(scope="module")
def water():
    return solve_kohn_sham("H2O", pseudo="gth", forces=True)


@pytest.mark.mpi
def test_water_agrees_with_pyscf(water):
    assert water.converged and not water.warnings and water.smearing == "none"
    assert water.total_energy == pytest.approx(WATER, abs=3e-4)
    assert water.eigenvalues[0] == pytest.approx([-0.93001, -0.48016, -0.34215, -0.2662], abs=5e-4)
    assert water.dipole == pytest.approx([0, 0, -0.71308], abs=3e-3)
    assert water.forces[1] == pytest.approx([0, 0.001398, -0.000571], abs=5e-4)


@pytest.mark.mpi
def test_fields_come_back_as_dolfinx_functions(water):
    def integrate(integrand):
        form = dolfinx.fem.form(integrand * ufl.dx)
        return MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form))

    assert integrate(water.density()) == pytest.approx(8, abs=0.01)
    assert integrate(water.orbital(3) ** 2) == pytest.approx(1, abs=0.002)
    with pytest.raises(InputError, match="no orbital 4"):
        water.orbital(4)


@pytest.mark.mpi
def test_the_potential_is_finite_on_a_pseudo_atom(water):
    deepest = MPI.COMM_WORLD.allreduce(water.potential(2).x.array.min(), MPI.MIN)
    assert load_gth("O", "gth-pbe").local.min() < deepest < -10  # the electrons only raise it


@pytest.mark.mpi
def test_poissons_equation_may_be_solved_again_and_again():
    """Each solve starts from the last, so its residual is soon all rounding."""
    solution = create_job("H2O", accuracy=1e-2, max_iterations=1).solve()
    solver, found = solution.state.hamiltonian.find_term(Hartree).electrostatics, [None]
    for _ in range(4):
        found.append(solver.solve(solution.state.density[0, 0], 1e-6, found[-1]))
    energies = [each.energy for each in found[1:]]
    assert energies == pytest.approx([energies[0]] * 4, rel=1e-10)


def test_moving_and_turning_changes_nothing(water):
    atoms = molecule("H2O")
    atoms.rotate(37, (1, 2, -0.5))
    atoms.translate([31.4, -7.7, 2.2])
    moved = solve_kohn_sham(atoms[[2, 0, 1]], pseudo="gth")  # another order gives another mesh
    assert moved.total_energy == pytest.approx(water.total_energy, abs=1e-4)
    assert np.linalg.norm(moved.dipole) == pytest.approx(np.linalg.norm(water.dipole), abs=2e-3)


def test_the_error_estimate_is_near_the_true_error():
    result = solve_kohn_sham("H2O", pseudo="gth", accuracy=1e-2)
    assert 1 / 3 < result.error_estimate / abs(result.total_energy - WATER) < 3


@pytest.mark.mpi
@pytest.mark.parametrize("symbol", ["He", "Be", "Ne"])
def test_all_electron_atoms_agree_with_the_radial_solver(symbol):
    result, atom = solve_kohn_sham(symbol, xc="lda", pseudo="all-electron"), solve_atom(symbol)
    assert result.total_energy == pytest.approx(atom.total_energy, abs=1e-4)
    for name in ("kinetic", "hartree", "xc"):
        assert result.energies[name] == pytest.approx(atom.energies[name], abs=2e-3)


@pytest.mark.mpi
def test_a_polarised_ion_agrees_with_the_radial_solver():
    """The potential of its charge reaches far beyond the mesh."""
    result = solve_kohn_sham("Be", xc="pbe", pseudo="all-electron", charge=1)
    ion = solve_atom("Be", xc="pbe", charge=1, spin_polarized=True)
    assert result.total_energy == pytest.approx(ion.total_energy, abs=1e-4)
    assert result.magnetic_moment == 1


@pytest.mark.slow
def test_a_mesh_that_misses_the_accuracy_is_refined(caplog):
    with caplog.at_level(logging.INFO, "fem_ks"):
        result = solve_kohn_sham("F2", xc="lda", pseudo="gth", accuracy=3e-4, degree=3)
    assert "refining" in caplog.text
    assert result.error_estimate < 6e-4 and not result.warnings


def test_hard_atoms_get_finer_cells_and_anions_more_room():
    def resolve(name, **options):
        job = create_job(name, **options)
        resolution = choose_resolution(job.model, job.settings)
        return create_grading(job.model, resolution).size[0], resolution.vacuum

    assert resolve("F")[0] < resolve("C")[0] < resolve("Si")[0]
    assert resolve("Cl", charge=-1)[1] > resolve("Cl")[1]


@pytest.mark.mpi
def test_a_named_width_fills_an_open_shell_evenly():
    result = solve_kohn_sham("OH", smearing="fermi-dirac:0.005")
    assert result.converged and result.smearing == "fermi-dirac:0.005" and result.gap == 0
    assert result.occupations[1][:5] == pytest.approx([1, 1, 1, 0.5, 0.5], abs=0.1)
    assert result.total_energy - result.free_energy == pytest.approx(0.005 * np.log(4), rel=0.03)
    assert result.record["error_parts"]["smearing"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name, spin", [("NO", 1), ("C", 2), ("Fe", 4)])
def test_degenerate_shells_converge_untouched(name, spin):
    atoms = molecule(name) if name == "NO" else Atoms(name)
    atoms.set_initial_magnetic_moments(None)
    result = solve_kohn_sham(atoms, accuracy=1e-3)
    assert result.converged and result.free_energy == result.total_energy
    assert result.magnetic_moment == pytest.approx(spin) and not result.warnings  # Hund's rule


def test_a_free_moment_finds_oxygens_triplet():
    atoms = molecule("O2")
    atoms.set_initial_magnetic_moments([0.3, 0.3])
    result = solve_kohn_sham(atoms, **ROUGH)
    assert result.magnetic_moment == pytest.approx(2, abs=1e-3)
    assert result.atomic_moments == pytest.approx([1, 1], abs=0.03)


@pytest.mark.mpi
def test_a_free_moment_finds_hydrogens_singlet_or_doubts_its_triplet():
    free = solve_kohn_sham("H2", spin="free", **ROUGH)
    assert free.magnetic_moment == pytest.approx(0, abs=1e-3) and not free.warnings
    atoms = molecule("H2", magmoms=[1, 1])
    assert "all electrons with one spin" in solve_kohn_sham(atoms, xc="pbe").warnings[0]


def test_an_ion_does_not_inherit_the_named_radicals_moment():
    result = solve_kohn_sham("C", charge=2, **ROUGH)
    assert result.magnetic_moment == 0 and len(result.eigenvalues) == 1


def test_a_structures_own_charge_is_used_unless_an_option_overrides_it():
    atoms = molecule("H2", charges=[1, 0])
    ion, neutral = create_job(atoms, **ROUGH), create_job(atoms, charge=0, **ROUGH)
    assert ion.model.electrons == (1, 0) and not ion.warnings
    assert neutral.model.electrons == (2,) and "charge of +1 is not used" in neutral.warnings[0]


@pytest.mark.mpi
@pytest.mark.parametrize("more", [{"accuracy": 1e-4}, {"empty_states": 1}])
def test_a_restart_that_asks_for_more_gets_a_new_mesh(shared_tmp_path, more):
    solve_kohn_sham("H2", output=shared_tmp_path, **ROUGH)
    restarted = solve_kohn_sham("H2", output=shared_tmp_path, restart=True, **ROUGH | more)
    fresh = solve_kohn_sham("H2", **ROUGH | more)
    assert restarted.n_dofs == fresh.n_dofs
    assert restarted.total_energy == pytest.approx(fresh.total_energy, abs=1e-7)


def test_an_unbound_anion_is_reported():
    result = solve_kohn_sham("H", charge=-1, **ROUGH)
    assert result.eigenvalues[0][0] > 0
    assert any("unbound" in warning for warning in result.warnings)


def test_empty_states_give_the_gap():
    """Beryllium's 2p is bound, and the radial solver knows it."""
    result = solve_kohn_sham("Be", xc="lda", pseudo="all-electron", empty_states=3)
    *_, s, p = solve_atom("Be", configuration="1s2 2s2 2p0").orbitals
    assert result.eigenvalues[0][2:] == pytest.approx([p.eigenvalue] * 3, abs=5e-4)
    assert result.gap == pytest.approx(p.eigenvalue - s.eigenvalue, abs=5e-4)


def test_the_dipole_is_the_derivative_of_the_energy_in_a_field():
    options = {"pseudo": "gth", "accuracy": 1e-3}
    up, down = (solve_kohn_sham("LiH", field=(0, 0, f), **options) for f in (5e-4, -5e-4))
    slope = (up.total_energy - down.total_energy) / 1e-3
    assert -slope == pytest.approx((up.dipole[2] + down.dipole[2]) / 2, abs=3e-3)
    assert up.dipole[2] > down.dipole[2]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "option", [{"eigensolver": "eps"}, *({"mixer": m} for m in ("linear", "adaptive", "broyden"))]
)
def test_other_solvers_reach_the_same_state(option):
    usual, other = (solve_kohn_sham("H2", forces=True, **ROUGH, **each) for each in ({}, option))
    assert other.converged
    assert other.total_energy == pytest.approx(usual.total_energy, abs=1e-7)


@pytest.mark.mpi
def test_a_finished_run_loads_back(shared_tmp_path):
    result = solve_kohn_sham("NH2", output=shared_tmp_path, **ROUGH)
    loaded = load_ground_state(shared_tmp_path)
    assert loaded.record == result.record
    for field in (lambda r: r.orbital(2, spin=1, degree=3), lambda r: r.potential(degree=3)):
        assert np.allclose(field(loaded).x.array, field(result).x.array)


def test_a_run_that_is_cut_short_says_so():
    result = solve_kohn_sham("H2", max_iterations=2, **ROUGH)
    assert not result.converged and "not converged" in result.warnings[0]


@pytest.fixture(scope="module")
def box():
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-1, -1, -1], [1, 1, 1]], [4, 4, 4])
    mesh.geometry.x[:] = 7 * np.sinh(2 * mesh.geometry.x) / np.sinh(2)
    return mesh


@pytest.mark.mpi
def test_a_coarse_mesh_of_ones_own_gets_a_warning_and_a_fair_estimate(box):
    result = solve_kohn_sham("H2", mesh=box, xc="LDA_XC_TETER93", pseudo="gth", degree=2)
    error = abs(result.total_energy + 1.136311)  # PySCF's
    assert "more than" in result.warnings[0]
    assert 1 / 3 < result.error_estimate / error < 3


@pytest.mark.mpi
def test_a_dot_with_two_shells_obeys_the_virial_theorem(box):
    dot = solve_quantum_dot(box, "0.5 * r^2", electrons=8, xc="hartree", degree=6, accuracy=1e-2)
    e = dot.energies
    assert dot.converged and dot.occupations[0] == pytest.approx([2] * 4)
    assert 2 * e["kinetic"] + e["hartree"] == pytest.approx(2 * e["external"], rel=2e-3)


@pytest.mark.mpi
def test_a_dot_that_its_walls_squeeze_says_so():
    small = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[-3, -3, -3], [3, 3, 3]], [3, 3, 3])
    dot = solve_quantum_dot(small, "r^2 / 8", electrons=2, degree=4)
    assert "a larger mesh" in dot.warnings[0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "structure, options, message",
    [
        ("H2O", {"spin": 1}, "spin of 0 or 2, or a charge of -1 or 1"),
        ("H2", {"spin": 6}, "spin of 2"),
        ("H2", {"charge": 2}, "the most is 1"),
        ("H2", {"charge": 0.5}, "whole number"),
        ("H2", {"acuracy": 1e-3}, "did you mean accuracy"),
        ("H2", {"accuracy": 1e-9}, "from 1e-5"),
        ("H2", {"empty_states": 10**6}, "limit of"),
        ("H2", {"empty_states": 3000}, "GB|too many"),
        ("H2", {"terms": [lambda x: x[0]]}, "not a Term"),
        ("H2", {"restart": True}, "output folder"),
    ],
)
def test_impossible_input_is_refused(structure, options, message):
    with pytest.raises(InputError, match=message):
        solve_kohn_sham(structure, **options)


@pytest.mark.mpi
def test_atoms_must_fit_ones_own_mesh(box):
    with pytest.raises(InputError, match="outside the mesh"):
        solve_kohn_sham(Atoms("He", [(9, 0, 0)]), mesh=box)
    with pytest.raises(InputError, match="needs a vertex"):
        solve_kohn_sham("H2", mesh=box, pseudo="all-electron")


def test_a_named_radical_keeps_its_spin():
    """Left free, triplet silylene falls to the singlet."""
    model = create_job("SiH2_s3B1d").model
    assert model.electrons == (9, 7) and not model.free_moment

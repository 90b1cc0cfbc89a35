"""The ``fenics`` engine: that DOLFINx, PETSc and SLEPc do the work, and agree with the kernels."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from petsc4py import PETSc

from fem_ks import FemKS, InputError, solve_kohn_sham
from fem_ks.fem import forms

ROUGH = {"accuracy": 1e-2, "xc": "lda", "pseudo": "gth"}
CASES = {
    "projectors, GGA, spin, charge": ("SH2", {"pseudo": "gth", "charge": 1, "field": (0, 0, 1e-3)}),
    "tau and exact exchange": ("LiH", {"xc": "r2scan0", "pseudo": "gth"}),
    "all electrons": ("LiH", {"xc": "lda", "pseudo": "all-electron"}),
}


@pytest.fixture(scope="module")
def hydrogen():
    return solve_kohn_sham("H2", forces=True, **ROUGH)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("case", CASES)
def test_the_engines_agree(case):
    name, options = CASES[case]
    native, fenics = (
        solve_kohn_sham(name, engine=engine, accuracy=1e-2, forces=True, **options)
        for engine in ("native", "fenics")
    )
    assert fenics.converged and fenics.record["input"]["eigensolver"] == "eps"
    assert fenics.total_energy == pytest.approx(native.total_energy, abs=1e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=1e-5)
    assert fenics.error_estimate == pytest.approx(native.error_estimate, rel=0.02)


@pytest.mark.slow
@pytest.mark.mpi
def test_the_energy_follows_the_kinetic_form(monkeypatch):
    """With exchange alone, every other term goes as 1/length, so T → sT gives E → E/s."""
    options = {"xc": "LDA_X", "pseudo": "all-electron", "engine": "fenics"}
    usual, kinetic_form = solve_kohn_sham("He", **options), forms.kinetic_form
    monkeypatch.setattr(forms, "kinetic_form", lambda V: 1.05 * kinetic_form(V))
    scaled = solve_kohn_sham("He", **options)
    assert scaled.total_energy == pytest.approx(usual.total_energy / 1.05, abs=1e-4)


@pytest.mark.mpi
def test_the_energy_follows_the_poisson_form(monkeypatch, hydrogen):
    poisson_form = forms.poisson_form
    monkeypatch.setattr(forms, "poisson_form", lambda V: 2 * poisson_form(V))
    screened = solve_kohn_sham("H2", engine="fenics", **ROUGH)
    assert screened.total_energy < hydrogen.total_energy - 1e-3


@pytest.mark.mpi
def test_the_matrices_hold_the_eigenproblem():
    result = solve_kohn_sham("LiH", engine="fenics", charge=1, **ROUGH)
    M = result.overlap()
    for spin, levels in enumerate(result.eigenvalues):
        H, q = result.hamiltonian(spin), result.eigenvector(0, spin)
        assert isinstance(H, PETSc.Mat) and H.getSize() == (result.n_dofs,) * 2
        assert q.dot(M * q) == pytest.approx(1)
        assert q.dot(H * q) == pytest.approx(levels[0], abs=1e-9)
        assert (H * q - float(levels[0]) * (M * q)).norm() < 1e-3
    assert len(result.free_dofs) <= result.space.dofmap.index_map.size_local


def test_the_native_engine_says_where_matrices_are_to_be_had(hydrogen):
    with pytest.raises(InputError, match='engine="fenics"'):
        hydrogen.hamiltonian()


@pytest.mark.mpi
@pytest.mark.parametrize("first, second", [("native", "fenics"), ("fenics", "native")])
def test_a_checkpoint_restarts_in_the_other_engine(shared_tmp_path, hydrogen, first, second):
    options = {"output": shared_tmp_path, "forces": True, **ROUGH}
    solve_kohn_sham("H2", engine=first, max_iterations=3, **options)
    restarted = solve_kohn_sham("H2", engine=second, restart=True, **options)
    assert restarted.record["history"][0]["energy"] == pytest.approx(hydrogen.free_energy, abs=1e-4)
    assert restarted.total_energy == pytest.approx(hydrogen.total_energy, abs=1e-7)


@pytest.mark.mpi
def test_the_calculator_moves_atoms_alike_in_both():
    def move(engine):
        atoms = Atoms(molecule("H2"), calculator=FemKS(engine=engine, **ROUGH))
        atoms.get_forces()
        atoms.positions[0, 2] += 0.03
        return np.r_[atoms.get_potential_energy(), atoms.get_forces().ravel()]

    assert move("fenics") == pytest.approx(move("native"), abs=5e-4)


@pytest.mark.parametrize("ranks", [1, 2])
def test_petscs_options_are_obeyed_and_its_log_shows_the_work(run_cli, tmp_path, hydrogen, ranks):
    (tmp_path / "job.toml").write_text('structure = "H2"\nengine = "fenics"\naccuracy = 1e-2\n')
    options = "-eps_type gd -eps_view :eps -poisson_pc_type gamg -poisson_ksp_view :ksp"
    environment = {"PETSC_OPTIONS": options + " -log_view :log"}
    arguments = ("scf", "job.toml", "--xc", "lda", "--pseudo", "gth", "--json")
    run = run_cli(*arguments, ranks=ranks, cwd=tmp_path, env=environment)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["total_energy"] == pytest.approx(hydrogen.total_energy, abs=1e-6)
    assert "type: gd" in (tmp_path / "eps").read_text()
    assert "type: gamg" in (tmp_path / "ksp").read_text()
    log = (tmp_path / "log").read_text()
    assert all(event in log for event in ("EPSSolve", "KSPSolve", "MatAssemblyEnd"))


@pytest.mark.parametrize(
    "engine, options, status, message",
    [
        ("fenics", "-ksp_type none_such", 2, "none_such"),
        ("fenics", "-pc_type none -ksp_max_it 1", 3, "Poisson's equation did not converge"),
        ("native", "-eps_type krylovschur", 2, "use the engine fenics"),
    ],
)
def test_options_that_cannot_work_are_explained(run_cli, engine, options, status, message):
    arguments = ("scf", "H2", "--accuracy", 1e-2, "--engine", engine, "--eigensolver", "eps")
    run = run_cli(*arguments, env={"PETSC_OPTIONS": options})
    assert run.returncode == status and message in run.stderr and "Traceback" not in run.stderr

"""``fem-ks scf`` and ``fem-ks relax`` as a user runs them."""

import json

import ase.io
import numpy as np
import pytest
import pyvista
from ase.build import bulk, molecule
from ase.constraints import FixAtoms
from ase.io.cube import read_cube_data
from ase.units import Bohr

WATER = ("H2O", "--pseudo", "gth")
ROUGH = ("--accuracy", "1e-2", "--xc", "lda")


@pytest.fixture(scope="module")
def water(run_cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("water")
    run = run_cli("scf", *WATER, "-o", folder, "--cube", "density,homo", ranks=2)
    assert run.returncode == 0, run.stderr
    return folder, run.stdout, json.loads((folder / "result.json").read_text())


@pytest.mark.slow
def test_one_two_and_three_ranks_agree(run_cli, water):
    for ranks in (1, 3):
        result = json.loads(run_cli("scf", *WATER, "--json", ranks=ranks).stdout)
        assert result["total_energy"] == pytest.approx(water[2]["total_energy"], abs=1e-6)
        assert result["n_dofs"] == water[2]["n_dofs"]


def test_the_log_has_each_step_once_and_a_summary(water):
    _, log, result = water
    for step in result["history"]:
        assert log.count(f"{step['iteration']:4d} {step['energy']:20.9f}") == 1
    assert f"{result['total_energy']:.8f}" in log and "Converged" in log
    assert result["total_energy"] == pytest.approx(sum(result["energies"].values()))


def test_the_paraview_file_holds_the_electrons_and_the_atoms(water):
    blocks = pyvista.read(water[0] / "fields.vtm")
    fields = blocks["fields"].combine()
    fields["square"] = fields["orbital_004"] ** 2
    integrals = fields.integrate_data()
    assert integrals["density"][0] == pytest.approx(8, rel=5e-3)
    assert integrals["square"][0] == pytest.approx(1, rel=0.02)
    assert fields["potential"].min() < -5
    assert list(blocks["atoms"]["atomic_number"]) == [8, 1, 1]


def test_cube_files_hold_the_electrons_where_the_atoms_are(water):
    density, atoms = read_cube_data(water[0] / "density.cube")
    voxel = atoms.get_volume() / Bohr**3 / density.size
    assert density.sum() * voxel == pytest.approx(8, abs=0.01)
    assert atoms.positions == pytest.approx(molecule("H2O").positions, abs=1e-5)
    homo, _ = read_cube_data(water[0] / "orbital_004.cube")
    assert (homo**2).sum() * voxel == pytest.approx(1, abs=0.002)
    with open(water[0] / "density.cube") as file:
        origin = ase.io.cube.read_cube(file)["origin"] / Bohr
    z = origin[2] + np.arange(density.shape[2]) * atoms.cell[2, 2] / Bohr / density.shape[2]
    dipole = [6, 1, 1] @ atoms.positions[:, 2] / Bohr - density.sum(axis=(0, 1)) @ z * voxel
    assert dipole == pytest.approx(water[2]["dipole"][2], abs=0.01)


@pytest.mark.parametrize(
    "text, options, message",
    [
        (None, [], "no such file"),
        ("1\n\nQq 0 0 0", [], "Qq"),
        ("1\n\nOg 0 0 0", [], "has no Og"),
        ("2\n\nH 0 0 0\nH 0 0 0.01", [], "apart"),
        ("1\n\nH 0 0 0", ["--spin", "0"], "spin of -1 or 1"),
        ("1\n\nH 0 0 0", ["-o", "in.xyz"], "is a file"),
        ("1\n\nH 0 0 0", ["--cube", "density"], "needs an output folder"),
        ("1\n\nHe 0 0 0", ["--cube", "orbital_002", "-o", "new"], "numbered 1 to 1"),
        ("1\n\nH 0 0 0", ["--time-limit", "1:30"], "HH:MM:SS"),
        ("1\n\nH 0 0 0", ["--restart", "-o", "new"], "no checkpoint"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(run_cli, tmp_path, text, options, message):
    if text:
        (tmp_path / "in.xyz").write_text(text)
    run = run_cli("scf", "in.xyz", *options, ranks=2, cwd=tmp_path)
    assert run.returncode == 2
    assert run.stderr.count("\n") == 1 and message in run.stderr


def test_an_unconverged_result_is_written_and_marked(run_cli, tmp_path):
    run = run_cli("scf", "H2", *ROUGH, "--max-iterations", 1, "-o", tmp_path)
    assert run.returncode == 3 and "NOT CONVERGED" in run.stdout
    assert json.loads((tmp_path / "result.json").read_text())["converged"] is False


def test_a_dry_run_gives_the_size_and_leaves_an_earlier_result_alone(run_cli, water):
    folder, _, result = water
    size = json.loads(run_cli("scf", *WATER, "--dry-run", "--json", "-o", folder).stdout)["size"]
    assert size["n_dofs"] == result["n_dofs"] and 1e8 < size["memory"] < 1e9
    assert json.loads((folder / "result.json").read_text()) == result


@pytest.mark.slow
def test_water_relaxes_across_a_restart(run_cli, tmp_path):
    atoms = molecule("H2O")
    atoms.positions[1] += [0, 0.08, -0.06]
    atoms.write(tmp_path / "start.xyz")
    command = ("relax", "start.xyz", "-o", "out", "--json")
    assert run_cli(*command, "--max-steps", 2, cwd=tmp_path, ranks=2).returncode == 3
    run = run_cli(*command, "--restart", cwd=tmp_path)
    result = json.loads(run.stdout)
    assert run.returncode == 0 and result["relaxation"]["steps"] < 15
    assert np.linalg.norm(result["forces"], axis=1).max() < 5e-4
    images = ase.io.read(tmp_path / "out" / "trajectory.extxyz", ":", parallel=False)
    final = ase.io.read(tmp_path / "out" / "relaxed.xyz", parallel=False)
    assert len(images) == result["relaxation"]["steps"] + 1
    assert images[0].positions == pytest.approx(atoms.positions, abs=1e-6)
    assert final.positions == pytest.approx(np.array(result["positions"]), abs=1e-6)
    # All-electron PySCF with aug-cc-pVQZ gives 0.9691 Å.
    assert final.get_distances(0, [1, 2]) == pytest.approx([0.9691] * 2, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "ranks"), [("start.xyz", 2), ("start.traj", 1)])
def test_fixed_atoms_stay_where_they_are(run_cli, tmp_path, name, ranks):
    atoms = molecule("H2O", constraint=FixAtoms([0, 1]))
    atoms.positions[1:] *= 1.1
    ase.io.write(tmp_path / name, atoms, parallel=False)
    command = ("relax", name, *ROUGH, "-o", "out", "--json")
    assert run_cli(*command, "--max-steps", 1, cwd=tmp_path).returncode == 3
    result = json.loads(run_cli(*command, "--restart", cwd=tmp_path, ranks=ranks).stdout)
    assert result["converged"]
    assert result["positions"][:2] == pytest.approx(atoms.positions[:2], abs=1e-7)
    _, strained, free = np.linalg.norm(result["forces"], axis=1)
    assert free < 5e-4 and strained > 0.01
    assert ase.io.read(tmp_path / "out" / "relaxed.xyz", parallel=False).constraints


@pytest.mark.slow
def test_scf_goes_on_from_a_relaxations_last_geometry_only(run_cli, tmp_path):
    (tmp_path / "start.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.8")
    options = (*ROUGH, "-o", "out", "--json")
    relaxed = json.loads(run_cli("relax", "start.xyz", *options, cwd=tmp_path).stdout)
    run = run_cli("scf", "start.xyz", *options, "--restart", cwd=tmp_path)
    assert run.returncode == 2 and "positions" in run.stderr
    run = run_cli("scf", "out/relaxed.xyz", *options, "--restart", cwd=tmp_path, ranks=2)
    assert json.loads(run.stdout)["total_energy"] == pytest.approx(
        relaxed["total_energy"], abs=1e-6
    )
    assert len(list(tmp_path.glob("out/**/relaxed.xyz"))) == 2  # the input is still in its place


def test_a_degree_too_low_for_the_accuracy_is_refused(run_cli):
    run = run_cli("scf", "H2O", "--degree", 1, ranks=2)
    assert run.returncode == 2 and "1000 times the usual vertices" in run.stderr


@pytest.mark.parametrize("job", ["CH4", "si.xyz --kpoints 4,4,4 --pseudo gth"])
def test_a_dry_run_in_one_process_foresees_what_real_ranks_count(run_cli, tmp_path, job):
    bulk("Si").write(tmp_path / "si.xyz")
    command = ("scf", *job.split(), "--accuracy", 1e-2, "--dry-run", "--json")
    alone = json.loads(run_cli(*command, "-n", 3, cwd=tmp_path).stdout)
    real = json.loads(run_cli(*command, ranks=3, cwd=tmp_path).stdout)
    assert alone["memory_by_rank"] == pytest.approx(real["memory_by_rank"], rel=1e-3)
    assert alone["size"] == pytest.approx(real["size"], rel=1e-3)


def test_a_dry_run_may_ask_about_more_ranks_than_would_fit_here(run_cli):
    record = json.loads(run_cli("scf", "H2", *ROUGH, "--dry-run", "--json", "-n", 100_000).stdout)
    assert len(record["memory_by_rank"]) == record["input"]["ranks"] == 100_000
    assert record["suggested_ranks"] == 1

"""Runs stored by release 0.1.0 open and go on. released/runs.json has what it made of them."""

import json
import shutil

import pytest
from compatibility.cases import RELEASED, RUNS, read_recorded, sample_fields
from compatibility.interface import list_keys
from numpy.testing import assert_allclose

import fem_ks

STORED = RELEASED / "runs"
EXPECTED = read_recorded("runs")


@pytest.mark.mpi
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_loads_whole(name):
    stored = json.loads((STORED / name / "result.json").read_text(encoding="utf-8"))
    result = fem_ks.load_ground_state(STORED / name)
    assert {key: result.record[key] for key in stored} == stored
    assert (result.total_energy, result.converged) == (stored["total_energy"], name == "finished")
    assert_allclose(sample_fields(result), EXPECTED[name]["fields"], rtol=1e-8)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_restarts_to_the_released_energy(run_cli, tmp_path, name, ranks):
    folder = shutil.copytree(STORED, tmp_path / "runs")
    upgrade = ["--optimizer", "bfgs"] if name == "relaxing" else []  # the changelog's step
    words = (RUNS[name], f"{name}.toml", "--restart", "--json", *upgrade)
    run = run_cli(*words, ranks=ranks, cwd=folder)
    assert run.returncode == 0, run.stderr
    result, expected = json.loads(run.stdout), EXPECTED[name]
    assert result["n_dofs"] == expected["n_dofs"]
    assert result["total_energy"] == pytest.approx(expected["total_energy"], abs=1e-8)
    assert result["iterations"] <= expected["iterations"]  # so the orbitals were not thrown away
    assert_allclose(result["positions"], expected["positions"], atol=1e-4)
    assert set(expected["keys"]) <= list_keys(result)
    if name == "relaxing":
        stored = json.loads((STORED / name / "result.json").read_text(encoding="utf-8"))
        before, after = (each["relaxation"]["free_energies"] for each in (stored, result))
        assert after[0] == before[0] and len(after) > len(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pictures"),
    [
        ("unfinished", {"convergence"}),
        ("dot", {"convergence", "density", "mesh", "orbitals_cuts", "orbitals_isosurfaces"}),
    ],
)
def test_a_stored_run_is_drawn(run_cli, tmp_path, name, pictures):
    run = run_cli("plot", STORED / name, "-o", tmp_path, "--json", env={"DISPLAY": ""})
    assert run.returncode == 0, run.stderr
    assert {path.stem for path in tmp_path.glob("*.png")} >= pictures
    assert len(json.loads(run.stdout)["pictures"]) >= len(pictures)

"""``fem-ks schroedinger`` and ``fem-ks plot``, as a user runs them."""

import json
import shutil

import numpy as np
import pytest
import pyvista
from matplotlib.image import imread

ONE_TRIANGLE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
3
1 0 0 0
2 1 0 0
3 0 1 0
$EndNodes
$Elements
1
1 2 0 1 2 3
$EndElements
"""


def solve(run_cli, options, *more, status=0, **launch):
    run = run_cli("schroedinger", "--json", *options.split(), *more, **launch)
    assert run.returncode == status, run.stderr
    return json.loads(run.stdout)


def plot(run_cli, *arguments):
    """Give the names of the pictures, each of which must have some colour in it."""
    run = run_cli("plot", "--json", *arguments, env={"DISPLAY": ""})
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr
    pictures = json.loads(run.stdout)["pictures"]
    for picture in pictures:
        assert np.mean(np.ptp(imread(picture)[..., :3], axis=2) > 0.1) > 0.005, picture
    return {picture.rpartition("/")[2].removesuffix(".png") for picture in pictures}


@pytest.mark.slow
def test_table_files_and_picture_in_1d(run_cli, tmp_path):
    run = run_cli("schroedinger", "--dim", 1, "--states", 3, "-o", tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("4.9348022005") == 2  # computed and exact, from one rank only
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["exact"] == pytest.approx(np.pi**2 / 2 * np.array([1, 4, 9]))
    assert result["input"]["box"] == 1 and result["warnings"] == []
    grid = pyvista.read(tmp_path / "fields.vtm")["fields"].combine()
    expected = np.sqrt(2) * np.cos(np.pi * grid.points[:, 0])
    assert np.allclose(grid["state_001"], expected, atol=1e-5)
    assert plot(run_cli, tmp_path) == {"states"}

    assert "the run has 3 states" in run_cli("plot", tmp_path, "--states", "7-9").stderr
    (tmp_path / "fields" / "piece_1.vtu").unlink()
    run = run_cli("plot", tmp_path)
    assert run.returncode == 2 and "missing or damaged" in run.stderr


@pytest.mark.slow
def test_squeezed_ion_and_its_pictures_in_2d(run_cli, tmp_path):
    result = solve(run_cli, "--dim 2 --nucleus 2,0,0 --box 6 --states 2 -o", tmp_path)
    assert result["exact"] == pytest.approx([-8, -8 / 9])
    assert "squeezes state 2," in result["warnings"][0]
    pictures = plot(run_cli, tmp_path, "--states", 1, "-o", tmp_path / "pictures")
    assert pictures == {"states_flat", "states_surfaces", "mesh"}


@pytest.mark.slow
def test_five_states_of_hydrogen_on_two_ranks(run_cli):
    result = solve(run_cli, "--potential hydrogen --states 5", ranks=2)
    exact = [-1 / 2, *4 * [-1 / 8]]
    assert result["eigenvalues"] == pytest.approx(exact, rel=1e-4)
    assert result["warnings"] == []


@pytest.mark.slow
def test_pictures_of_a_molecule(run_cli, tmp_path):
    assert run_cli("scf", "H2", "--accuracy", 1e-2, "-o", tmp_path).returncode == 0
    expected = {"convergence", "orbitals_cuts", "orbitals_isosurfaces", "density", "mesh"}
    assert plot(run_cli, tmp_path) == expected
    shutil.rmtree(tmp_path / "fields")
    (tmp_path / "fields.vtm").unlink()
    assert plot(run_cli, tmp_path) == {"convergence"}


@pytest.mark.slow
def test_more_ranks_than_cells(run_cli, tmp_path):
    """The right isosceles triangle starts at 5π²/2."""
    (tmp_path / "one.msh").write_text(ONE_TRIANGLE)
    result = solve(run_cli, "--mesh one.msh --states 1 -o out", ranks=2, cwd=tmp_path)
    assert result["eigenvalues"] == pytest.approx([5 * np.pi**2 / 2], rel=1e-2)
    assert "refine the mesh" in result["warnings"][0]
    run = run_cli("schroedinger", "--mesh", "one.msh", "--states", 99, ranks=2, cwd=tmp_path)
    assert run.returncode == 2 and run.stderr.count("only 10 unknowns") == 1


def test_a_potential_with_no_ground_state_is_not_converged(run_cli):
    assert not solve(run_cli, "--potential -1/abs(x) --states 1", status=3)["converged"]


@pytest.mark.parametrize(
    ("arguments", "message", "ranks"),
    [
        ("schroedinger --potential (x^2", "cannot parse the formula", 1),
        ("schroedinger --potential oscilator", "oscillator", 1),
        ("schroedinger --nucleus 1;0", "charge and a position", 1),
        ("schroedinger --potential log(x)", "NaN near", 2),
        ("plot nowhere", "finished run", 1),
    ],
)
def test_bad_input_ends_with_one_message(run_cli, tmp_path, arguments, message, ranks):
    run = run_cli(*arguments.split(), ranks=ranks, cwd=tmp_path)
    assert run.returncode == 2
    assert run.stderr.count(message) == 1 and "Traceback" not in run.stderr

"""Band structures and densities of states, from Python and from the command line."""

import json
import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from compatibility.cases import RELEASED
from mpi4py import MPI
from numpy.testing import assert_allclose
from solids import ALUMINIUM, ROUGH, SILICON, count_electrons, create_polar_wire

from fem_ks import InputError, compute_bands, solve_kohn_sham

# From pw.x 6.7 with PseudoDojo's Si.upf at 60 Ry, on a 4×4×4 grid; in Ha from the valence edge.
SILICON_LEVELS = {
    "G": [-0.44008, 0.0, 0.0, 0.0, 0.09326, 0.09326, 0.09326, 0.12298],
    "X": [-0.28768, -0.28768, -0.10531, -0.10531, 0.02540, 0.02540, 0.37053, 0.37053],
    "L": [-0.35431, -0.25671, -0.04431, -0.04431, 0.05593, 0.12188, 0.12188, 0.28365],
}
SILICON_GAP, SILICON_MINIMUM = 0.02031, 0.42  # the latter is at (k, 0, k)
FEW = {"points": 2, "empty_states": 2}


def assert_gamma_is_the_runs(bands, run):
    """The potential has been restored: the full levels at Γ are those of the loop."""
    for levels, own, held in zip(bands.eigenvalues, run.eigenvalues, run.occupations, strict=True):
        count = np.sum(held[0] > 0.1)
        assert_allclose(levels[bands.labels.index("G"), :count], own[0, :count], atol=3e-3)


@pytest.mark.slow
@pytest.mark.mpi
def test_silicon_has_the_bands_of_plane_waves(data_dir, shared_tmp_path):
    options = {"pseudo": data_dir / "pseudo" / "dojo_sr_pbe", "accuracy": 1e-3}
    solve_kohn_sham(SILICON, kpoints=(4, 4, 4), output=shared_tmp_path, **options)
    bands = compute_bands(shared_tmp_path, path="GX,LG", points=15, kpoints=(4, 4, 4))
    top, bottom = bands.record["valence_edge"], bands.record["conduction_edge"]
    for label, expected in SILICON_LEVELS.items():
        levels = bands.eigenvalues[0, bands.labels.index(label), :8]
        assert_allclose(levels - top["energy"], expected, atol=5e-4)
    assert bands.gap == pytest.approx(SILICON_GAP, abs=5e-4) and bands.gap_is_direct is False
    assert top["label"] == "G" and not bands.warnings
    assert_allclose(bottom["kpoint"], [SILICON_MINIMUM, 0, SILICON_MINIMUM], atol=0.04)
    assert count_electrons(bands) == pytest.approx(8, abs=1e-6)
    in_gap = abs(bands.dos["energies"] - bands.fermi_level) < 0.45 * bands.gap
    assert not bands.dos["states"][in_gap].any()


@pytest.mark.mpi
def test_graphenes_bands_touch_in_a_cone_at_k(shared_tmp_path):
    run = solve_kohn_sham(graphene(), kpoints=(6, 6, 1), output=shared_tmp_path, **ROUGH)
    bands = compute_bands(shared_tmp_path, path="KG", points=13, kpoints=(6, 6, 1), empty_states=1)
    assert bands.gap == 0 and bands.record["valence_edge"]["label"] == "K"
    assert bands.fermi_level == pytest.approx(-run.work_functions[0], abs=2e-3)
    splits = np.diff(bands.eigenvalues[0, :, 3:5]).ravel()
    assert splits[2] / bands.distances[2] == pytest.approx(splits[1] / bands.distances[1], 0.07)
    assert count_electrons(bands) == pytest.approx(8, abs=1e-3)
    assert_gamma_is_the_runs(bands, run)


@pytest.mark.mpi
def test_aluminium_is_nearly_a_gas_of_free_electrons(shared_tmp_path):
    run = solve_kohn_sham(ALUMINIUM, kpoints=(4, 4, 4), output=shared_tmp_path, **ROUGH)
    bands = compute_bands(shared_tmp_path, kpoints=(10, 10, 10), path="GX", **FEW)
    assert bands.gap == 0 and bands.gap_is_direct is None
    assert count_electrons(bands) == pytest.approx(3, abs=1e-3)
    # ε_F = (3π² n)^(2/3) / 2
    free = (3 * np.pi**2 * 3 / ALUMINIUM.get_volume() * 0.529177**3) ** (2 / 3) / 2
    assert bands.fermi_level - bands.eigenvalues[0, 0, 0] == pytest.approx(free, rel=0.06)
    assert_gamma_is_the_runs(bands, run)


@pytest.mark.mpi
def test_a_magnetic_chain_has_a_gap_between_its_spins(shared_tmp_path):
    chain = Atoms("H", cell=[0, 3.0, 0], pbc=[False, True, False], magmoms=[1])
    run = solve_kohn_sham(chain, kpoints=(1, 3, 1), output=shared_tmp_path, **ROUGH)
    bands = compute_bands(shared_tmp_path, kpoints=(1, 6, 1), **FEW)
    edges = [bands.record[f"{name}_edge"] for name in ("valence", "conduction")]
    assert [(each["spin"], each["label"]) for each in edges] == [(0, "X"), (1, "G")]
    held = [count_electrons(bands, each) for each in bands.dos["states_by_spin"]]
    assert_allclose(held, [1, 0], atol=1e-6)
    assert_gamma_is_the_runs(bands, run)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (create_polar_wire(), {"xc": "r2scan", "field": (0.003, 0, 0)}),
        (Atoms("Cd", cell=[3.0] * 3, pbc=True), {"hubbard": "Cd=8eV", "smearing": "gaussian:0.03"}),
        (Atoms("Ne", cell=[3, 3, 3], pbc=True), {"pseudo": "all-electron"}),
    ],
    ids=["meta-gga in a field", "hubbard", "all-electron"],
)
def test_every_part_of_the_potential_is_restored(tmp_path, atoms, options):
    grid = np.where(atoms.pbc, 2, 1)
    run = solve_kohn_sham(atoms, kpoints=grid, output=tmp_path, **ROUGH | options)
    bands = compute_bands(tmp_path, path="GX", kpoints=grid, **FEW)
    assert_gamma_is_the_runs(bands, run)
    assert count_electrons(bands) == pytest.approx(run.record["input"]["electrons"], abs=0.02)
    assert len(bands.dos["energies"]) <= 20_000


@pytest.fixture(scope="module")
def aluminium(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aluminium")
    solve_kohn_sham(ALUMINIUM, kpoints=(3, 3, 3), output=folder, comm=MPI.COMM_SELF, **ROUGH)
    return folder


def test_the_command_gives_the_same_on_two_ranks(run_cli, aluminium, tmp_path):
    options = ("--path", "GXL", "--points", "5", "--kpoints", "3,3,3")
    run = run_cli("bands", aluminium, *options, "-o", tmp_path, "--json", "-n", "2")
    assert run.returncode == 0, run.stderr
    record = json.loads(run.stdout)
    assert record == json.loads((tmp_path / "bands.json").read_text())
    assert record["input"]["ranks"] == 2 and {"energies", "states"} <= record["dos"].keys()
    assert {path.name for path in tmp_path.glob("*.png")} == {"bands.png", "dos.png"}
    serial = compute_bands(aluminium, path="GXL", points=5, kpoints=(3, 3, 3))
    assert record["labels"] == serial.labels and record["gap"] == 0
    assert_allclose(record["eigenvalues"], serial.eigenvalues, atol=1e-4)
    assert record["fermi_level"] == pytest.approx(serial.fermi_level, abs=1e-5)


def test_the_summary_names_the_gap(run_cli, tmp_path):
    folder = shutil.copytree(RELEASED.with_name("format_2") / "silicon", tmp_path / "run")
    run = run_cli("bands", folder, "--path", "GL", "--points", "2", "--kpoints", "2,2,2")
    assert "The gap is indirect, from G to" in run.stdout, run.stderr
    assert (folder / "bands.png").is_file()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 1}, "points must be from 2"),
        ({"kpoints": "4,4"}, "three whole numbers"),
        ({"empty_states": 0}, "at least 1"),
        ({"empty_states": 5000}, "too coarse for 5000 empty states"),
    ],
)
def test_bad_options_are_refused(aluminium, options, message):
    with pytest.raises(InputError, match=message):
        compute_bands(aluminium, **options)


def test_only_a_converged_periodic_run_is_taken(tmp_path):
    with pytest.raises(InputError, match="output folder .* of a finished run"):
        compute_bands(tmp_path)
    with pytest.raises(InputError, match="is of a molecule"):
        compute_bands(RELEASED / "runs" / "finished")
    solve_kohn_sham(SILICON, kpoints=(1, 1, 1), max_iterations=1, output=tmp_path, **ROUGH)
    with pytest.raises(InputError, match="has not converged.*--restart"):
        compute_bands(tmp_path)

"""Time-dependent DFT."""

import json

import numpy as np
import pytest
import pyvista
from ase import Atoms
from molecules import diatomic
from mpi4py import MPI

from fem_ks import InputError, QuantumDot, compute_excitations, compute_response


def list_roots(result, key="energy"):
    return np.array([each[key] for each in result.excitations])


@pytest.mark.mpi
def test_hydrogen_has_its_second_shell_and_lymans_strength():
    result = compute_excitations("H", xc="hf", states=4)
    errors = list_roots(result, "error_estimate")
    assert (
        result.converged
        and np.all(abs(list_roots(result) - 0.375) < 2 * errors)
        and errors.max() < 3e-4
    )
    assert list_roots(result, "oscillator_strength").sum() == pytest.approx(2**13 / 3**9, rel=5e-3)


@pytest.mark.mpi
def test_two_electrons_in_a_parabolic_dot_swing_at_the_traps_frequency():
    """Kohn's theorem: whatever their repulsion, that mode has all the strength."""
    import dolfinx

    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-9, -9], [9, 9]], [9, 9])
    dot = QuantumDot(mesh, "0.125 * r^2", 2)
    result = compute_excitations(dot, states=2, degree=5)
    assert list_roots(result) == pytest.approx([0.5, 0.5], abs=3e-4)
    assert list_roots(result, "oscillator_strength") == pytest.approx([2 / 3] * 2, rel=5e-3)
    tensor = compute_response(dot, degree=5, frequency=0.3).polarizability
    assert tensor[:2, :2] == pytest.approx(2 / (0.25 - 0.09) * np.eye(2), abs=0.02)


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("triplets, expected", [(False, 0.77645), (True, 0.72801)])
def test_heliums_rydberg_states_in_tamm_dancoff_are_those_of_cis(triplets, expected):
    """1s → 2s, from PySCF's CIS in even-tempered s functions."""
    result = compute_excitations("He", xc="hf", states=1, triplets=triplets, tamm_dancoff=True)
    assert list_roots(result) == pytest.approx([expected], abs=5e-4)


@pytest.mark.slow
def test_a_closed_shell_with_two_spins_has_its_singlets_and_triplets_together():
    options, atoms = {"xc": "pbe0", "accuracy": 1e-3}, diatomic("H2", 1.0)
    triplets = compute_excitations(atoms, triplets=True, states=2, **options)
    singlet = compute_excitations(atoms, states=1, **options)
    both = compute_excitations(
        diatomic("H2", 1.0, magmoms=[0.5, -0.5]), spin=0, states=3, **options
    )
    assert len(both.eigenvalues) == 2
    assert list_roots(both) == pytest.approx(
        [*list_roots(triplets), *list_roots(singlet)], abs=1e-3
    )
    strengths = [0, 0, singlet.excitations[0]["oscillator_strength"]]
    assert list_roots(both, "oscillator_strength") == pytest.approx(strengths, abs=0.01)


@pytest.mark.slow
def test_nitrogens_triplets_agree_with_psi4(data_dir):
    """The lowest comes from a pair that is not the lowest, and must not be skipped."""
    entries = json.loads((data_dir / "properties.json").read_text())["entries"]
    (entry,) = (each for each in entries if each["id"] == "N2_pbe0")
    atoms = Atoms(entry["symbols"], entry["positions"])
    result = compute_excitations(atoms, xc="pbe0", triplets=True, states=1)
    assert list_roots(result) == pytest.approx(entry["triplets"][:1], abs=0.02 / 27.2)


@pytest.mark.slow
def test_an_unfinished_run_has_status_3_and_goes_on_on_other_ranks(run_cli, run_python, tmp_path):
    (tmp_path / "job.toml").write_text(
        'structure = "H2O"\nstates = 2\naccuracy = 1e-3\npseudo = "gth"\n'
    )
    command = ["excite", "job.toml", "-o", "out", "--json"]
    whole = run_cli(*command, "--cube", "particle_001", cwd=tmp_path)
    assert whole.returncode == 0 and "above this functional's ionisation" in whole.stderr, (
        whole.stderr
    )
    assert (tmp_path / "out" / "spectrum.png").is_file() and (
        tmp_path / "out" / "particle_001.cube"
    ).is_file()
    fields = pyvista.read(tmp_path / "out" / "fields.vtm")["fields"].combine()
    fields["product"] = fields["transition_density_001"] * fields.points[:, 0]
    first, second = json.loads(whole.stdout)["excitations"]
    assert fields.integrate_data()["product"][0] == pytest.approx(
        first["transition_dipole"][0], rel=0.03
    )
    assert [first["above_threshold"], second["above_threshold"]] == [False, True]

    script = "import fem_ks.jobs.response.progress as p; Limits = p.Limits; "
    script += "p.Limits = lambda tolerance, _, see: Limits(tolerance, 1, see); "
    script += "from fem_ks.cli.main import main; main()"  # --max-iterations would cut the SCF too
    short = run_python("-c", script, *command, "--restart", cwd=tmp_path)
    assert short.returncode == 3 and "excitations still change" in short.stderr, short.stderr
    assert (tmp_path / "out" / "response.npz").is_file()
    again = run_cli(*command, "--restart", cwd=tmp_path, ranks=2)
    assert again.returncode == 0 and not (tmp_path / "out" / "response.npz").exists(), again.stderr
    assert json.loads(again.stdout)["excitations"][0]["energy"] == pytest.approx(
        first["energy"], abs=3e-4
    )


def test_triplets_of_an_open_shell_and_cells_are_refused():
    with pytest.raises(InputError, match="--triplets needs a closed shell"):
        compute_excitations("OH", triplets=True)
    with pytest.raises(InputError, match="excite is not built for a periodic wire"):
        compute_excitations(Atoms("He", cell=[0, 0, 3], pbc=(0, 0, 1)))

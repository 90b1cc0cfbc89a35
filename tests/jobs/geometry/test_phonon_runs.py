"""`phonons`, from the structure to its files; and Raman activities."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from molecules import diatomic
from solids import ROUGH, SILICON

from fem_ks import InputError, compute_frequencies, compute_phonons, compute_response


@pytest.mark.mpi
@pytest.mark.slow
def test_aluminium_phosphide_agrees_with_ph_x_and_splits_as_its_charges_say(data_dir):
    entries = json.loads((data_dir / "solid_response.json").read_text())["entries"]
    (entry,) = (each for each in entries if each["id"] == "AlP_phonons")
    atoms = Atoms(entry["symbols"], entry["positions"], cell=entry["cell"], pbc=True)
    options = {"pseudo": data_dir / entry["pseudopotential"], "kpoints": (4, 4, 4)}
    result = compute_phonons(atoms, qpoint=(0, 0, 0), **options)
    assert result.frequencies[0] == pytest.approx([0, 0, 0, *entry["gamma_optical"]], abs=3)
    mass, volume = 1822.888 / np.sum(1 / np.array(entry["masses"])), atoms.get_volume() / 0.148185
    plasma = (
        4
        * np.pi
        * result.born_charges[0, 0, 0] ** 2
        / (result.dielectric_tensor[0, 0] * mass * volume)
    )
    longitudinal = np.hypot(result.frequencies[0, -1], 219474.63 * plasma**0.5)
    assert result.record["dispersion"]["frequencies"][0][-1] == pytest.approx(longitudinal, abs=1)


@pytest.mark.slow
def test_an_even_chain_of_hydrogen_is_reported_unstable_and_restarts_at_once(run_cli, tmp_path):
    """Peierls's theorem: it pairs up."""
    Atoms("H", cell=[0, 0, 1.1], pbc=(0, 0, 1)).write(tmp_path / "chain.xyz", parallel=False)
    (tmp_path / "q.toml").write_text('qpoint = [[0, 0, "1/2"]]')
    command = ["phonons", "chain.xyz", "q.toml", "-o", "out", "--accuracy", "1e-2"]
    command += ["--kpoints", "1,1,12", "--smearing", "gaussian:0.02", "--spin", "0"]
    run = run_cli(*command, cwd=tmp_path, ranks=2)
    assert run.returncode == 0 and "q = 0,0,0.5, so this structure is unstable" in run.stderr, (
        run.stderr
    )
    names = ("phonons.png", "thermal.png", "phonopy_params.yaml", "modes.pvd")
    assert all((tmp_path / "out" / name).is_file() for name in names)
    first = json.loads((tmp_path / "out" / "result.json").read_text())
    again = run_cli(*command, "--restart", "--isotope", "H=2", "--json", cwd=tmp_path)
    assert "Displaced" not in again.stderr and first["frequencies"][0][0] < -300
    expected = np.sqrt(1.008 / 2.0141) * np.array(first["frequencies"])
    assert json.loads(again.stdout)["frequencies"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "atoms, options, words",
    [
        ("H2", {}, "a molecule has no phonons"),
        (SILICON, {"qpoint": "0.5,0"}, "three fractions"),
        (SILICON, {"supercell": (20, 20, 20)}, "16000 atoms"),
        (Atoms("He", cell=[0, 0, 3], pbc=(0, 0, 1)), {"supercell": (2, 1, 2)}, "axis 1"),
    ],
)
def test_bad_input_is_refused(atoms, options, words):
    with pytest.raises(InputError, match=words):
        compute_phonons(atoms, **ROUGH, **options)


@pytest.mark.mpi
@pytest.mark.slow
def test_hydrogens_raman_activity_follows_from_its_polarisability_at_two_lengths():
    options = {"xc": "lda", "accuracy": 1e-4}
    long, short = (
        compute_response(diatomic("H2", d), **options).polarizability for d in (0.79, 0.73)
    )
    across, _, along = (long - short).diagonal() * 0.148185 / 0.06
    mean, anisotropy = (along + 2 * across) / 3, along - across
    result = compute_frequencies(diatomic("H2", 0.76), raman=True, **options)
    assert result.raman_activities == pytest.approx(
        [(45 * mean**2 + 7 * anisotropy**2) / 0.50391], rel=0.02
    )
    ratio = 3 * anisotropy**2 / (45 * mean**2 + 4 * anisotropy**2)
    assert result.record["depolarization_ratios"] == pytest.approx([ratio], abs=0.005)


def test_raman_is_refused_in_a_cell():
    with pytest.raises(InputError, match="--raman is not built for a periodic crystal"):
        compute_frequencies(bulk("Si"), raman=True, **ROUGH)

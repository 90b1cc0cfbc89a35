import json

import numpy as np
import pytest


@pytest.mark.slow
def test_output_folder_has_the_result_a_table_and_a_plot(run_cli, tmp_path):
    done = run_cli("atom", "fe", "--relativity", "dirac", "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "3d5/2" in done.stdout and "-1269.229080" in done.stdout  # NIST
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["converged"] and result["input"]["configuration"] == "[Ar] 3d6 4s2"
    assert [orbital["j"] for orbital in result["orbitals"][2:4]] == [0.5, 1.5]
    names = (tmp_path / "atom.dat").read_text().splitlines()[2].split()[1:]
    table = dict(zip(names, np.loadtxt(tmp_path / "atom.dat").T, strict=True))
    r, norm = table["r"], table["P_2p3/2"] ** 2 + table["Q_2p3/2"] ** 2
    integrals = np.trapezoid([4 * np.pi * r**3 * table["density"], r * norm], np.log(r))
    assert integrals == pytest.approx([26, 1], abs=1e-6)
    assert (tmp_path / "atom.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("ranks", [1, 2])
def test_json_is_printed_once(run_cli, ranks):
    result = json.loads(run_cli("atom", "H", "--spin-polarized", "--json", ranks=ranks).stdout)
    assert result["total_energy"] == pytest.approx(-0.478671, abs=1e-6)  # NIST
    assert [(o["spin"], o["occupation"]) for o in result["orbitals"]] == [("up", 1), ("down", 0)]


@pytest.mark.parametrize("configuration", ["2p7", "1d1"])
def test_an_impossible_configuration_is_status_2(run_cli, configuration):
    done = run_cli("atom", "O", "--configuration", configuration)
    assert done.returncode == 2
    assert f"{configuration} is impossible" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("options", "cause"), [(("--charge", -2), "unbound"), (("--max-iterations", 2), "residual")]
)
def test_a_failed_atom_is_status_3(run_cli, options, cause):
    done = run_cli("atom", "O", *options, "--json")
    assert done.returncode == 3 and cause in done.stderr
    assert json.loads(done.stdout)["converged"] is False


@pytest.mark.slow
def test_a_hybrid_itemises_exact_exchange_and_writes_its_files(run_cli, tmp_path):
    done = run_cli("atom", "H", "--xc", "hf", "--spin-polarized", "-o", tmp_path)
    assert done.returncode == 0 and "exact_exchange" in done.stdout
    energies = json.loads((tmp_path / "result.json").read_text())["energies"]
    assert energies["exact_exchange"] == pytest.approx(-5 / 16, abs=1e-8)  # the closed form
    assert "leave out exact exchange" in (tmp_path / "atom.dat").read_text().splitlines()[1]
    assert np.isfinite(np.loadtxt(tmp_path / "atom.dat")).all()
    assert (tmp_path / "atom.png").read_bytes().startswith(b"\x89PNG")

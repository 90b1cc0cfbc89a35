"""``fem-ks pseudo``, as a user runs it."""

import json

import pseudo_files as files
import pytest


@pytest.mark.slow
def test_generate_then_check(run_cli, tmp_path):
    (tmp_path / "C.upf").write_text("earlier")
    options = ["--xc", "lda", "--radius", "s=1.3", "--radius", "p=1.4", "--local", "p", "--json"]
    run = run_cli("pseudo", "generate", "C", "-o", "C.upf", *options, cwd=tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    made = json.loads(run.stdout)
    assert made["input"]["radii"] == {"s": 1.3, "p": 1.4, "d": 1.4}
    assert (tmp_path / "C.upf~").read_text() == "earlier"

    run = run_cli("pseudo", "check", "C.upf", "-o", "out", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert "Check passed" in run.stdout
    checked = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (checked["passed"], checked["ghosts"], checked["input"]["xc"]) == (True, [], "lda")
    assert checked["total_energy"] == pytest.approx(made["total_energy"], abs=1e-7)
    assert (tmp_path / "out" / "log_derivatives.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_check_says_so(run_cli, tmp_path):
    (tmp_path / "Si").write_text(files.CP2K.replace("2.72701346", "-2.72701346"))
    run = run_cli("pseudo", "check", tmp_path / "Si")
    assert run.returncode == 3
    assert "Check FAILED" in run.stdout
    assert "warning:" in run.stderr


def test_uranium_from_a_table_passes(run_cli):
    words = ["check", "gth-pbe-q14", "--element", "U", "--configuration", "6s2 6p6 5f3 7s2"]
    run = run_cli("pseudo", *words, "--json")
    assert run.returncode == 0, run.stderr
    assert (json.loads(run.stdout)["passed"], json.loads(run.stdout)["z_valence"]) == (True, 14)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["check", "paw.upf"], "paw.upf: this is a PAW"),
        (["check", "gth-pbe"], "--element"),
        (["check", "Si.hgh:q4"], "give --xc"),
        (["generate", "C", "--radius", "1.3", "--radius", "p=1.4"], "one radius for all"),
        (["generate", "C", "-o", "."], "not a plain file"),
    ],
)
def test_bad_input(run_cli, tmp_path, words, cause):
    (tmp_path / "paw.upf").write_text(files.upf_v2(pseudo_type="PAW"))
    (tmp_path / "Si.hgh").write_text(files.HGH_10.replace(" 10 1 ", " 10 0 "))
    run = run_cli("pseudo", *words, cwd=tmp_path)
    assert run.returncode == 2
    assert cause in run.stderr
    assert "Traceback" not in run.stderr

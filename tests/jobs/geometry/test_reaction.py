"""Reactions: their equations, energies and free energies."""

import json

import pytest
from molecules import diatomic

from fem_ks import InputError, compute_reaction
from fem_ks.jobs.geometry.equation import parse_equation


@pytest.mark.parametrize(
    "text, coefficients",
    [
        ("2H2 + O2 -> 2 H2O", {"H2": -2, "O2": -1, "H2O": 2}),
        ("H2 + 1/2 O2 → H2O", {"H2": -1, "O2": -0.5, "H2O": 1}),
        ("2-butyne + H2 + H2 -> a b.xyz + H2", {"2-butyne": -1, "H2": -1, "a b.xyz": 1}),
        ("smiles:[NH4+] -> NH3 + smiles:[H+]", {"smiles:[NH4+]": -1, "NH3": 1, "smiles:[H+]": 1}),
    ],
)
def test_equations_are_read(text, coefficients):
    assert parse_equation(text) == coefficients


@pytest.mark.parametrize(
    "equation, options, message",
    [
        ("H2 + O2 -> H2O", {}, "2 atoms of O on the left, and 1 on the right"),
        ("smiles:[OH-] -> OH", {}, "-1 as the charge on the left, and 0 on the right"),
        ("H2->2H", {}, "one arrow"),
        ("H2 +  -> 2 H", {}, "empty or zero term"),
        ("H2 -> H2", {}, "same on both sides"),
        ("H2 -> 2 H", {"charge": 1}, "its own charge"),
        ("H2 -> 2 Hq", {}, "Hq"),
    ],
)
def test_bad_equations_are_refused(equation, options, message):
    with pytest.raises(InputError, match=message):
        compute_reaction(equation, **options)


@pytest.mark.mpi
@pytest.mark.slow
def test_hydrogen_comes_apart():
    """PBE has 104.6 kcal/mol. Its zero-point energy is 6.17, and JANAF's tables have the rest."""
    result = compute_reaction("H2 -> 2 H", relax=True, frequencies=True, pressure=1e5)
    energy, enthalpy, free = (
        627.5095 * x
        for x in (result.reaction_energy, result.reaction_enthalpy, result.reaction_free_energy)
    )
    assert result.converged and not result.warnings and 0 < result.error_estimate < 6e-5
    assert energy == pytest.approx(104.6, abs=0.15)
    assert [enthalpy - energy, free - enthalpy] == pytest.approx([-5.28, -7.04], abs=0.1)


@pytest.mark.slow
def test_a_job_file_finds_its_species_and_goes_on_after_a_stop(run_cli, tmp_path):
    (tmp_path / "in").mkdir()
    diatomic("H2", 0.75).write(tmp_path / "in" / "h2.xyz")
    (tmp_path / "in" / "job.toml").write_text(
        'equation = "h2.xyz -> smiles:[H-] + smiles:[H+]"\n'
        'xc = "hf"\naccuracy = 1e-3\noutput = "out"'
    )
    assert run_cli("reaction", "in/job.toml", "--time-limit", 0.01, cwd=tmp_path).returncode == 4
    run = run_cli("reaction", "in/job.toml", "--restart", cwd=tmp_path, ranks=2)
    assert run.returncode == 0 and "kJ/mol" in run.stdout and "Going on" in run.stdout, run.stderr
    result = json.loads((tmp_path / "in" / "out" / "result.json").read_text())
    # The Hartree-Fock limits of H⁻, and of H₂ at this length.
    assert result["reaction_energy"] == pytest.approx(-0.48793 + 1.13348, abs=1e-3)
    assert [each["charge"] for each in result["species"]] == [0, -1, 1]

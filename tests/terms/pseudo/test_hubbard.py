"""Dudarev's term against its formula. tests/terms/test_derivatives.py holds its derivatives."""

import json

import numpy as np
import pytest

from fem_ks import InputError, solve_kohn_sham

ION = {"charge": 2, "spin": 5, "xc": "lda", "accuracy": 1e-2, "empty_states": 6}


@pytest.mark.mpi
def test_it_parts_the_full_and_the_empty_half_of_a_shell():
    """Mn²⁺ has n = 1 and n = 0, so its levels move by ∓U/2 and its energy hardly at all."""
    U = 0.05
    plain, corrected = (solve_kohn_sham("Mn", hubbard=each, **ION) for each in (None, {"Mn": U}))
    up, down = (
        new - old for new, old in zip(corrected.eigenvalues, plain.eigenvalues, strict=True)
    )
    assert up[4:9] - up[0] == pytest.approx([-U / 2] * 5, rel=0.1)
    assert down[4:9] - down[0] == pytest.approx([U / 2] * 5, rel=0.1)
    assert 0 < corrected.energies["hubbard"] < 0.1 * U
    change = corrected.total_energy - plain.total_energy
    assert change == pytest.approx(corrected.energies["hubbard"], rel=0.1)


@pytest.mark.mpi
def test_an_evenly_filled_shell_costs_what_the_formula_says():
    """Smearing gives each of the ten d states of Zn⁴⁺ n = 0.8, less a little for their shape."""
    U, options = 0.02, {"smearing": "fermi-dirac:0.02", "xc": "lda", "accuracy": 1e-2}
    result = solve_kohn_sham("Zn", hubbard=f"Zn={U}", charge=4, spin=0, **options)
    assert result.energies["hubbard"] == pytest.approx(10 * U / 2 * 0.8 * 0.2, rel=0.15)


def test_it_reaches_toml_both_engines_and_restarts(run_cli, tmp_path):
    job = (
        'structure = "Zn"\naccuracy = 1e-2\nxc = "lda"\noutput = "out"\nhubbard = { Zn = "4eV" }\n'
    )
    (tmp_path / "job.toml").write_text(job)
    native, fenics = (
        json.loads(run_cli("scf", "job.toml", "--json", *more, cwd=tmp_path).stdout)
        for more in ([], ["--restart", "--engine", "fenics"])
    )
    assert native["input"]["hubbard"][0].startswith("Zn=0.14699")
    assert fenics["total_energy"] == pytest.approx(native["total_energy"], abs=1e-6)
    assert np.allclose(fenics["eigenvalues"], native["eigenvalues"], atol=2e-3)
    other = run_cli("scf", "job.toml", "--restart", "--hubbard", "Zn=5eV", cwd=tmp_path)
    assert other.returncode == 2 and "hubbard" in other.stderr


@pytest.mark.parametrize(
    "hubbard, message",
    [
        ("O=0.1", "no d or f shell"),
        ("Fe=0.1", "no such atom"),
        ("O=4", "write O=4eV"),
        ("4eV", "El=U"),
        ("O=-0.1", "El=U"),
        (["O=0.1", "o=0.2"], "twice"),
    ],
)
def test_what_makes_no_sense_is_refused(hubbard, message):
    with pytest.raises(InputError, match=message):
        solve_kohn_sham("H2O", hubbard=hubbard)

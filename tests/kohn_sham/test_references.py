"""Every molecule of molecules.json, which PySCF and Quantum ESPRESSO computed, with defaults."""

import json

import numpy as np
import pytest
from ase import Atoms

from fem_ks import solve_kohn_sham

NAMES = (
    "H2_lda H2O_lda CH4_lda CO_lda SiH4_lda O2_lda NH4+_lda LiH_lda H2O_pbe CO_pbe OH_pbe "
    "H2_lda_ae H2O_lda_ae H2O_dojo SiH4_dojo C6H6_dojo"
)
CASES = [(name, 1e-4) for name in NAMES.split()]
CASES += [("CO_pbe", 1e-3), ("SiH4_dojo", 1e-3), ("LiH_lda", 1e-2), ("H2O_lda", 1e-5)]


@pytest.mark.slow
@pytest.mark.parametrize("name, accuracy", CASES)
def test_reference_molecule(data_dir, name, accuracy):
    entries = json.loads((data_dir / "molecules.json").read_text())["molecules"]
    entry = next(each for each in entries if each["id"] == name)
    pseudo = entry["pseudopotential"]
    result = solve_kohn_sham(
        Atoms(entry["symbols"], entry["positions"]),
        pseudo=data_dir / pseudo if "/" in pseudo else pseudo,
        smearing="none" if "options" in entry else None,
        accuracy=accuracy,
        forces=accuracy == 1e-4,
        **{key: entry[key] for key in ("xc", "charge", "spin")},
    )
    assert result.converged and not result.warnings
    allowed = accuracy * len(entry["symbols"]) + entry["reference_error"]
    assert result.total_energy == pytest.approx(entry["total_energy"], abs=allowed)
    if accuracy == 1e-4:
        assert result.forces == pytest.approx(np.array(entry["forces"]), abs=5e-4)
    if accuracy <= 1e-4 and "eigenvalues" in entry:
        assert result.dipole == pytest.approx(entry["dipole"], abs=3e-3)
        for levels, expected in zip(result.eigenvalues, entry["eigenvalues"], strict=True):
            assert levels == pytest.approx(expected, abs=5e-4)


def test_water_with_all_electrons_needs_no_outside_data():
    """PySCF 2.15 in an even-tempered basis of 442 functions, which is good to 2e-5 Ha."""
    result = solve_kohn_sham("H2O", xc="lda", forces=True)
    assert result.total_energy == pytest.approx(-75.9136569, abs=3e-4)
    levels = [-18.611023, -0.922165, -0.483230, -0.346043, -0.271147]
    assert result.eigenvalues[0] == pytest.approx(levels, abs=5e-4)
    assert result.dipole == pytest.approx([0, 0, -0.735124], abs=3e-3)
    assert result.forces[1] == pytest.approx([0, 0.002410, -0.000022], abs=5e-4)

"""Slabs beside gates, a solvent and an electrolyte."""

import numpy as np
import pytest
from surroundings import compare_slopes, create_sheet

from fem_ks import InputError, solve_kohn_sham
from fem_ks.core.units import ANGSTROM_PER_BOHR

SHEET = create_sheet()
AREA = np.linalg.norm(np.cross(*SHEET.cell[:2])) / ANGSTROM_PER_BOHR**2
QUICK = {
    "pseudo": "gth",
    "xc": "lda",
    "accuracy": 1e-3,
    "kpoints": (6, 6, 1),
    "smearing": "fermi-dirac:0.02",
}


def solve_between(distance, **options):
    result = solve_kohn_sham(SHEET, gate={"below": distance, "above": distance}, **QUICK | options)
    assert result.converged
    return result


@pytest.mark.mpi
def test_a_charged_sheet_has_the_energy_of_parallel_plates():
    charge = -0.04
    near, far = (solve_between(x, charge=charge) for x in (20, 48))
    assert far.free_energy - near.free_energy == pytest.approx(
        np.pi * charge**2 * 28 / AREA, abs=1e-5
    )
    assert far.fermi_level - near.fermi_level == pytest.approx(
        -2 * np.pi * charge * 28 / AREA, abs=2e-3
    )
    assert [each["charge"] for each in far.conductors.values()] == pytest.approx(
        [0.02] * 2, abs=1e-4
    )


def test_a_far_gate_leaves_a_neutral_sheets_levels_alone():
    free = solve_kohn_sham(SHEET, **QUICK)
    assert solve_between(5000).fermi_level == pytest.approx(free.fermi_level, abs=5e-4)
    assert solve_between(5000, charge=0.002).fermi_level == pytest.approx(
        free.fermi_level - 2 * np.pi * 0.002 * 4998.5 / AREA, abs=2e-3
    )


def test_its_capacitance_has_a_quantum_part_in_series():
    """That is its density of states, which the smearing sets. The rest stays the same."""
    rests, quanta = [], []
    for width in (0.002, 0.008):
        pair = [
            solve_between(20, charge=x, smearing=f"fermi-dirac:{width}", accuracy=1e-4)
            for x in (-0.005, 0.005)
        ]
        shares = np.array([each.occupations[0][:, 3:5] for each in pair]) / 2
        states = (
            2 * pair[0].kpoint_weights @ np.sum(shares * (1 - shares), axis=2).mean(axis=0) / width
        )
        rests.append((pair[0].fermi_level - pair[1].fermi_level) / 0.01 - 1 / states)
        quanta.append(1 / states)
    assert abs(rests[0] - rests[1]) < 0.1 * abs(quanta[0] - quanta[1])
    # The charge lies one or two bohr to each side of the nuclei, and exchange adds a little.
    assert rests[0] == pytest.approx(2 * np.pi * 18.5 / AREA, rel=0.05)


@pytest.mark.mpi
def test_a_held_potential_finds_the_charge_and_gives_the_grand_potential(shared_tmp_path):
    options = {"solvent": "water", "electrolyte": 1.0, **QUICK}
    given = solve_kohn_sham(SHEET, charge=0.03, **options)
    options |= {"electrode_potential": -given.fermi_level, "output": shared_tmp_path}
    solve_kohn_sham(SHEET, max_iterations=2, **options)
    held = solve_kohn_sham(SHEET, restart=True, **options)
    assert held.converged and given.solvation_energy is None
    assert held.charge == pytest.approx(0.03, abs=1e-3)
    assert held.free_energy == pytest.approx(given.free_energy + 0.03 * given.fermi_level, abs=2e-5)
    assert held.work_functions == pytest.approx([-held.fermi_level] * 2)


def test_an_electrolyte_adds_debyes_capacitance():
    """Far from the sheet the ions are a plate at one Debye length, 3.04 Å in 1 mol/L."""
    thin, thick = (
        solve_kohn_sham(SHEET, solvent="water", electrolyte=x, charge=0.1, **QUICK)
        for x in (0.01, 0.001)
    )
    added = 3.04 / ANGSTROM_PER_BOHR * (0.001**-0.5 - 0.01**-0.5) / 78.3
    assert thick.free_energy - thin.free_energy == pytest.approx(
        np.pi * 0.1**2 * added / AREA, abs=2e-5
    )


def test_a_level_in_the_gap_leaves_an_insulator_neutral():
    sheet = SHEET.copy()
    sheet.symbols = "BN"
    options = QUICK | {"smearing": "auto", "gate": "below=15", "kpoints": (3, 3, 1)}
    assert solve_kohn_sham(sheet, electrode_potential="4V", **options).charge == 0
    doped = solve_kohn_sham(sheet, electrode_potential="9V", **options)
    assert doped.converged and doped.charge > 0.005
    assert doped.conductors["below"]["charge"] == pytest.approx(-doped.charge, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"gate": ["below=9", "above=14"], "conductor": "above=3V", "charge": 0.05, "solvent": 3},
        {"solvent": "water", "electrolyte": 1.0, "charge": -0.05},
    ],
)
def test_forces_and_stress_are_the_energys_slopes(options):
    sheet = SHEET.copy()
    sheet.positions[0] += (0.03, 0, 0.2)
    slope, difference = compare_slopes(
        sheet, stress=True, **QUICK | {"kpoints": (3, 3, 1)}, **options
    )
    assert slope == pytest.approx(difference, abs=4e-5)


def test_a_neutral_slab_has_a_solvation_energy():
    dry, wet = (
        solve_kohn_sham(SHEET, solvent=x, **QUICK | {"accuracy": 1e-4}) for x in (None, "water")
    )
    assert wet.solvation_energy == pytest.approx(wet.free_energy - dry.free_energy, abs=2e-4)
    assert wet.work_functions[0] == pytest.approx(wet.work_functions[1], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"charge": 0.1, "solvent": "water"}, "--gate or --electrolyte"),
        ({"electrode_potential": "4V"}, "gate or an electrolyte"),
        ({"gate": "below=10", "electrode_potential": 4.44}, "volts are written"),
        ({"solvent": "water", "electrolyte": 1, "electrode_potential": "-0.5V"}, "add 4.44 V"),
        ({"gate": "below=3"}, "from 8"),
        ({"gate": "left=10"}, "below or above"),
        ({"gate": "below=10", "conductor": "above=1V"}, "no such gate"),
        ({"electrolyte": 0.1}, "needs a --solvent"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve_kohn_sham(SHEET, **options)

"""What a periodic run says of itself: work functions, warnings, refusals and the summary."""

import re

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, GPa, Hartree, J, m
from molecules import create_job
from solids import ALUMINIUM, ROUGH, SILICON, create_polar_wire

from fem_ks import FemKS, InputError, solve_kohn_sham
from fem_ks.cli.summary import summarise

pytestmark = pytest.mark.mpi
SLAB = {"cell": [2.8, 2.8, 0], "pbc": (True, True, False)}
SHEET, POLAR = Atoms("Al", **SLAB), Atoms("LiH", [(0, 0, 0), (1.4, 1.4, 0.6)], **SLAB)
AREA = (2.8 / Bohr) ** 2
METAL = ROUGH | {"kpoints": (3, 3, 1), "smearing": "gaussian:0.03"}


def read_number(text, label):
    return float(re.search(rf"^{re.escape(label)} +(\S+)", text, re.MULTILINE)[1])


@pytest.fixture(scope="module")
def sheet():
    return solve_kohn_sham(SHEET, stress=True, no_symmetry=True, **METAL)


def test_a_crystal_has_no_vacuum_to_be_unbound_in():
    result = solve_kohn_sham(SILICON, kpoints=(2, 2, 2), empty_states=1, stress=True, **ROUGH)
    assert result.fermi_level > 0 and result.warnings == [] and result.work_functions is None
    text = summarise(result.record, None)
    assert "k-points: 2x2x2, as given; 3 left by 48 symmetries" in text and "Dipole" not in text
    assert read_number(text, "gap") == pytest.approx(result.gap, abs=1e-7)
    pressure = -result.stress[0, 0] * Hartree / Bohr**3 / GPa
    assert read_number(text, "Pressure:") == pytest.approx(pressure, abs=1e-3)


def test_a_charged_crystal_and_a_metal_without_smearing_are_warned_of():
    options = ROUGH | {"kpoints": (2, 2, 2), "smearing": "none", "max_iterations": 3}
    warnings = " ".join(solve_kohn_sham(ALUMINIUM, charge=1, **options).warnings)
    assert "charge of +1 is cancelled by a uniform background" in warnings
    warnings = " ".join(solve_kohn_sham(ALUMINIUM, **options).warnings)
    assert "bands are a metal's" in warnings and "background" not in warnings


@pytest.mark.parametrize(
    "atoms, options, message",
    [
        (SHEET, {"charge": 1}, "a charged slab"),
        (create_polar_wire(), {"charge": -1}, "a charged wire"),
        (SHEET, {"field": (0.01, 0, 0.01)}, "along a periodic axis"),
        (SILICON, {"field": (0, 0, 0.01)}, "along a periodic axis"),
        (SHEET, {"kpoints": (2, 2, 2)}, "axis 3, which is not periodic"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(atoms, options, message):
    with pytest.raises(InputError, match=message):
        create_job(atoms, **ROUGH | options)


def test_a_symmetric_slab_has_equal_work_functions(sheet):
    assert sheet.work_functions == pytest.approx([-sheet.fermi_level] * 2, abs=2e-4)
    assert sheet.warnings == [] and sheet.gap == 0
    text = summarise(sheet.record, None)
    assert "The bands have no gap" in text and "along axis 3" in text
    printed = [read_number(text, f"work function {side}") for side in "-+"]
    assert printed == pytest.approx(sheet.work_functions, abs=1e-7)
    # With no third vector, the stress is that in a layer of 1 Å.
    tension = sheet.stress[0, 0] * Hartree / Bohr**3 / (J / m**2)
    assert float(text.split("(N/m):")[1].split()[3]) == pytest.approx(tension, abs=1e-3)


def test_a_polar_slabs_work_functions_differ_by_its_dipole_layer():
    """Electrostatics: the potential steps up by 4πμ/A, so an electron's energy steps down."""
    atoms, options = POLAR.copy(), ROUGH | {"kpoints": (2, 2, 1)}
    result = solve_kohn_sham(atoms, stress=True, **options)
    step, (lower, upper) = 4 * np.pi * result.dipole[2] / AREA, result.work_functions
    assert step < -0.02  # the hydride is on top
    assert lower - upper == pytest.approx(step)
    far = result.planar_average("potential")[1][[0, -1]]
    assert far - result.fermi_level == pytest.approx([lower, upper], abs=3e-4)
    atoms.calc = FemKS(**options)
    atoms.get_potential_energy()
    assert atoms.calc.get_work_functions() / Hartree == pytest.approx([lower, upper], abs=1e-5)


def test_a_field_polarises_a_slab_wherever_it_lies(sheet):
    """The energy falls by μF/2. A conductor's μ is F A d/4π, and d is about an atom's width."""
    field, raised = 0.004, SHEET.copy()
    raised.translate([0, 0, 5])
    result = solve_kohn_sham(SHEET, field=(0, 0, field), stress=True, **METAL)
    other = solve_kohn_sham(raised, field=(0, 0, field), **METAL)  # with a looser loop, too
    dipole = result.dipole[2] - sheet.dipole[2]
    assert result.warnings == [] and 3 < 4 * np.pi * dipole / (field * AREA) < 9
    work = field * (result.dipole[2] + sheet.dipole[2]) / 2
    assert sheet.free_energy - result.free_energy == pytest.approx(work, rel=0.02)
    assert other.work_functions == pytest.approx(result.work_functions, abs=1e-3)
    assert other.free_energy == pytest.approx(result.free_energy, abs=1e-3)
    assert "the field's slope" in summarise(result.record, None)


def test_a_field_that_draws_electrons_out_of_a_slab_is_warned_of():
    result = solve_kohn_sham(SHEET, field=(0, 0, 0.025), **METAL | {"max_iterations": 25})
    assert re.search("unbound|not bound", " ".join(result.warnings))


def test_a_wires_summary_has_its_dipole_and_tension():
    result = solve_kohn_sham(create_polar_wire(), stress=True, **ROUGH)
    text = summarise(result.record, None)
    assert result.warnings == [] and result.work_functions is None
    assert "chosen for the accuracy" in text and "Dipole across" in text and "(nN)" in text

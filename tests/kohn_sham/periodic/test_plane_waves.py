"""Against Quantum ESPRESSO's pw.x 6.7, with the same pseudopotentials, k-points and smearing."""

import numpy as np
import pytest
from ase.stress import full_3x3_to_voigt_6_stress
from plane_wave_entries import (
    BOUNDS,
    list_misses,
    measure_deviations,
    read_entries,
    solve_entry,
)
from solids import create_pair

from fem_ks import solve_kohn_sham
from fem_ks.core.units import EV_PER_HARTREE, HARTREE_PER_RYDBERG

# What pw.x printed at ecutwfc = 120 Ry, which is 2e-5 Ry below 80 Ry, for GTH-PBE in its own
# analytic form. Only the stress is from UPF tables of the same: they give the same energy to 1e-8
# Ry, but the analytic form's shear differs. The units are Ry, bohr and eV, and the sign is −ASE's.
EWALD = -18.30030926
NEUTRAL = {
    "energy": -17.16347022,
    "force": [0.01146046, 0.04280118, -0.01598788],
    "stress": [0.00187365, 0.00218846, 0.00196383, -0.00065943, -0.00042046, 0.00114614],
    "levels": [-5.5433, 6.3333, 7.0035, 7.4504],
}
CHARGED = {
    "energy": -17.68002862,
    "force": [0.05829911, 0.06861217, 0.01476013],
    "stress": [-0.00113383, -0.00103491, -0.00211178, -0.00018227, -0.00039149, 0.00110177],
    "levels": [-5.6513, 6.2181, 6.6367, 6.9739],
}


@pytest.mark.parametrize(
    "options, printed",
    [
        pytest.param({"smearing": "none"}, NEUTRAL, id="neutral"),
        pytest.param({"smearing": "gaussian:0.02", "charge": 1}, CHARGED, id="charged"),
    ],
)
def test_distorted_aluminium_phosphide(options, printed):
    atoms = create_pair("AlP", 1.3, (0.27, 0.24, 0.22))
    result = solve_kohn_sham(atoms, pseudo="gth", kpoints="3,2,1", stress=True, **options)
    assert result.converged
    assert ["background" in each for each in result.warnings] == [True] * ("charge" in options)
    energy, force, stress = (
        HARTREE_PER_RYDBERG * np.array(printed[key]) for key in ("energy", "force", "stress")
    )
    assert result.free_energy == pytest.approx(energy, abs=2 * BOUNDS["energy"])
    assert result.energies["ion_ion"] == pytest.approx(HARTREE_PER_RYDBERG * EWALD, abs=1e-7)
    assert result.forces == pytest.approx(np.array([force, -force]), abs=BOUNDS["forces"])
    assert full_3x3_to_voigt_6_stress(result.stress) == pytest.approx(-stress, abs=BOUNDS["stress"])
    # The two codes also share the zero of the potential.
    levels = np.array(printed["levels"]) / EV_PER_HARTREE
    assert result.eigenvalues[0][0][:4] == pytest.approx(levels, abs=BOUNDS["levels"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["C_distorted", "Al", "SiC_sheet", "C_chain"])
def test_reference_solid(data_dir, name):
    """benchmarks/accuracy/solids.py has the others."""
    entry = read_entries(data_dir)[name]
    result = solve_entry(entry, data_dir)
    assert result.converged and not result.warnings
    deviations = measure_deviations(result, entry)
    assert not list_misses(deviations, entry), deviations

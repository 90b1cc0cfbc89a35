"""Point charges, against closed forms, PySCF and finite differences."""

import numpy as np
import pytest
from ase.calculators.qmmm import EIQMMM, LJInteractions
from ase.calculators.tip3p import TIP3P, epsilon0, sigma0
from ase.data import s22
from surroundings import WATER, compare_slopes

from fem_ks import FemKS, InputError, relax_structure, solve_kohn_sham
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.electrostatics.point_charges import read_point_charges

NEIGHBOUR = [(-0.834, 0, 0, 3.0), (0.417, 0, 0, 2.03), (0.417, 0.92, 0, 3.25)]  # a hydrogen bond


@pytest.mark.mpi
def test_an_ion_and_a_charge_obey_coulombs_law():
    rows = [(-0.5, 0, 0, 8 * ANGSTROM_PER_BOHR), (2.0, 300 * ANGSTROM_PER_BOHR, 0, 0)]
    free, held = (
        solve_kohn_sham("Li", charge=1, point_charges=x, forces=True) for x in (None, rows)
    )
    assert held.total_energy - free.total_energy == pytest.approx(-0.5 / 8 + 2 / 300, abs=2e-5)
    expected = np.array([(0, 0, -0.5 / 64), (2 / 300**2, 0, 0)])
    assert held.point_charge_forces == pytest.approx(expected, abs=1e-5)
    assert held.forces[0] == pytest.approx(-expected.sum(axis=0), abs=1e-5)


@pytest.mark.mpi
def test_a_hydrogen_bond_has_pyscfs_energy_and_forces():
    """PySCF 2.15's ``qmmm.mm_charge``, in the LDA and aug-pc-3, with a ghost atom on the proton."""
    free, held = (
        solve_kohn_sham(WATER, xc="lda", point_charges=x, forces=True) for x in (None, NEIGHBOUR)
    )
    assert held.total_energy - free.total_energy == pytest.approx(-0.009298, abs=6e-5)
    assert held.point_charge_forces[1] == pytest.approx([5.1e-4, 0.9e-4, -0.011339], abs=1e-4)
    assert held.forces.sum(axis=0) == pytest.approx(-held.point_charge_forces.sum(axis=0), abs=1e-6)
    assert held.record["error_parts"]["surroundings"] != 0


def test_forces_are_the_energys_slope():
    slope, difference = compare_slopes(WATER, point_charges=NEIGHBOUR, pseudo="gth")
    assert slope == pytest.approx(difference, abs=3e-5)


@pytest.mark.parametrize("distance", [2.5, 3.5, 5])
def test_a_cations_charge_takes_no_electrons(distance):
    """A proton would, with its level at −0.5 Ha. Water keeps its own, and is polarised."""
    free, held = (
        solve_kohn_sham(WATER, point_charges=x, accuracy=1e-3)
        for x in (None, [(1, 0, 0, distance)])
    )
    assert held.converged
    field = (ANGSTROM_PER_BOHR / distance) ** 2
    assert held.dipole[2] - free.dipole[2] == pytest.approx(-10.5 * field, rel=0.25)


def test_ases_qmmm_has_the_energys_slope_on_both_parts():
    atoms = s22.create_s22_system("Water_dimer")
    bonds = LJInteractions({("O", "O"): (epsilon0, sigma0)})
    atoms.calc = EIQMMM([3, 4, 5], FemKS(pseudo="gth", accuracy=1e-3), TIP3P(rc=99), bonds)
    forces, start, energies = atoms.get_forces(), atoms.positions.copy(), {}
    for moved in (slice(3), slice(3, 6)):
        for sign in (1, -1):
            atoms.positions = start
            atoms.positions[moved, 0] += sign * 0.005
            energies[sign] = atoms.get_potential_energy()
        assert (energies[-1] - energies[1]) / 0.01 == pytest.approx(
            forces[moved, 0].sum(), abs=5e-3
        )


@pytest.mark.parametrize(
    "text",
    [
        "0.5 0 0 1\n-1 2 0 0",
        "2\r\n0.5 0 0 1.0D0\r\n-1 2 0 0\r\n\r\n",
        "q,x,y,z\n.5,0,0,1 # one\n−1,2,0,0\n",
    ],
)
def test_a_file_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "q.txt").write_text(text, "utf-8-sig")
    charges = read_point_charges(tmp_path / "q.txt")
    assert charges.values.tolist() == [0.5, -1]
    assert charges.positions * ANGSTROM_PER_BOHR == pytest.approx(np.array([(0, 0, 1), (2, 0, 0)]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no charges"),
        ("3\n1 0 0 5", "announces 3"),
        ("1 0 0 5\n1 0 0", "line 2"),
        ("x y z mass\n1 0 0 5", "no column q"),
        ("q,x,y,z\n#DIV/0!,0,0,5\n1,0,0,6", "line 2"),
        ("1 0.02 0 0.12", "lies on an atom"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "q.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        solve_kohn_sham(WATER, point_charges=tmp_path / "q.txt", accuracy=1e-2)


@pytest.mark.mpi
def test_a_molecule_relaxes_along_a_line_of_charges():
    """It has no rigid move left, and a symmetry whose hidden directions are tried."""
    rows = [[-0.5, 0, 0, 4.0], [-0.5, 0, 0, -4.0]]
    result = relax_structure("H2", point_charges=rows, accuracy=1e-2, xc="lda", fmax=2e-3)
    assert result.converged and abs(result.forces).max() < 2e-3


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z,charge\n1,2,3,-0.5",
        'atom;"q";"x (Å)";"y (Å)";"z (Å)"\nO;"-0.5";1;2;3',
        "Water\n-0.5 1 2 3",
    ],
)
def test_a_heading_gives_the_columns(tmp_path, text):
    (path := tmp_path / "charges.csv").write_text(text, "utf-8")
    charges = read_point_charges(path)
    assert [*charges.values, *charges.positions[0] * ANGSTROM_PER_BOHR] == pytest.approx(
        [-0.5, 1, 2, 3]
    )

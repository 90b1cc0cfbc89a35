import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.calculator import SCFError
from ase.calculators.fd import calculate_numerical_forces
from ase.units import Bohr, Hartree

from fem_ks import FemKS, InputError, solve_kohn_sham

pytestmark = pytest.mark.mpi
ROUGH = {"accuracy": 1e-2, "xc": "lda"}


def test_properties_come_in_ases_units_and_fit_a_trajectory(shared_tmp_path):
    atoms = molecule("NH2", calculator=FemKS(**ROUGH))
    result = solve_kohn_sham(atoms, forces=True, **ROUGH)
    assert atoms.get_potential_energy() == pytest.approx(result.total_energy * Hartree, abs=1e-4)
    assert atoms.get_forces() == pytest.approx(result.forces * Hartree / Bohr, abs=1e-4)
    assert atoms.get_dipole_moment() == pytest.approx(result.dipole * Bohr, abs=1e-4)
    assert atoms.get_magnetic_moment() == pytest.approx(atoms.get_magnetic_moments().sum(), 1e-3)
    assert atoms.calc.get_number_of_spins() == 2
    levels = atoms.calc.get_eigenvalues(spin=0)
    assert levels == pytest.approx(result.eigenvalues[0] * Hartree, abs=1e-3)
    ase.io.write(shared_tmp_path / "a.traj", atoms)
    assert ase.io.read(shared_tmp_path / "a.traj").get_forces() == pytest.approx(atoms.get_forces())


def test_forces_match_ases_finite_differences():
    atoms = molecule("H2", calculator=FemKS(**ROUGH))
    numerical = calculate_numerical_forces(atoms, eps=0.002, iatoms=[0], icarts=[2])
    assert atoms.get_forces()[0, 2] == pytest.approx(numerical[0, 0], abs=2e-5 * Hartree / Bohr)


def test_changes_of_any_size_or_kind_give_the_right_energy():
    atoms = molecule("H2", calculator=FemKS(xc="lda", accuracy=1e-3))
    atoms.get_potential_energy()
    for change, options in [
        (lambda: atoms.translate([4, 0, 0]), {}),
        (lambda: atoms.set_distance(0, 1, 1.6), {}),
        (lambda: atoms.calc.set(charge=1), {"charge": 1}),
    ]:
        change()
        fresh = solve_kohn_sham(atoms, xc="lda", accuracy=1e-3, **options).total_energy
        assert atoms.get_potential_energy() / Hartree == pytest.approx(fresh, abs=1e-3)


def test_failures_are_raised():
    with pytest.raises(InputError, match="did you mean charge"):
        FemKS(charg=1)
    with pytest.raises(SCFError, match="not converged"):
        molecule("H2", calculator=FemKS(max_iterations=1, **ROUGH)).get_potential_energy()
    periodic = molecule("H2", pbc=True, cell=np.eye(3) * 5, calculator=FemKS())
    with pytest.raises(InputError, match="ignore_cell"):
        periodic.get_potential_energy()

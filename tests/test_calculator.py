import copy
import pickle

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from ase.calculators.fd import calculate_numerical_forces
from ase.units import Bohr, Hartree
from mpi4py import MPI

from fem_ks import ExternalPotential, FemKS, InputError, solve_kohn_sham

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


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_the_results_and_goes_its_own_way(clone):
    atoms = molecule("H2", calculator=FemKS(**ROUGH))
    energy = atoms.get_potential_energy()
    twin = clone(atoms)
    assert twin.calc.get_property("energy", twin, allow_calculation=False) == energy
    twin.set_distance(0, 1, 1.0)
    fresh = solve_kohn_sham(twin, **ROUGH).total_energy * Hartree
    assert twin.get_potential_energy() == pytest.approx(fresh, abs=1e-3)
    twin.calc.set(charge=1)
    assert atoms.calc.get_property("energy", atoms, allow_calculation=False) == energy
    assert "charge" not in atoms.calc.parameters


def test_a_copy_keeps_a_communicator_and_terms_that_cannot_be_copied():
    terms = [ExternalPotential(lambda x: np.full(x.shape[1], 0.1))]
    atoms = molecule("H2", calculator=FemKS(terms=terms, comm=MPI.COMM_SELF.Dup(), **ROUGH))
    assert copy.deepcopy(atoms).get_potential_energy() == pytest.approx(
        atoms.get_potential_energy(), abs=1e-6
    )


def test_the_charge_is_the_atoms_own_unless_it_is_given():
    atoms = molecule("H2", charges=[0.5, 0.5], calculator=FemKS(**ROUGH))
    for options, electrons in [({}, 1), ({"charge": 0}, 2)]:
        atoms.calc.set(**options)
        atoms.get_potential_energy()
        assert atoms.calc.results["occupations"].sum() == pytest.approx(electrons)
    with pytest.raises(InputError, match="not a whole number"):
        molecule("H2", charges=[0.5, 0], calculator=FemKS(**ROUGH)).get_potential_energy()


def test_failures_are_raised():
    with pytest.raises(InputError, match="did you mean charge"):
        FemKS(charg=1)
    with pytest.raises(SCFError, match="not converged"):
        molecule("H2", calculator=FemKS(max_iterations=1, **ROUGH)).get_potential_energy()
    flat = molecule("H2", pbc=True, cell=[5, 5, 0], calculator=FemKS())
    with pytest.raises(InputError, match="ignore_cell"):
        flat.get_potential_energy()


@pytest.mark.parametrize("pbc", [False, True])
def test_a_molecules_cell_does_not_count(pbc):
    atoms = molecule("H2", pbc=pbc, cell=[5, 5, 5], calculator=FemKS(ignore_cell=pbc, **ROUGH))
    energy = atoms.get_potential_energy()
    atoms.cell = [6, 7, 8]
    with pytest.raises(PropertyNotImplementedError, match="no stress"):
        atoms.get_stress()
    assert atoms.calc.get_property("energy", atoms, allow_calculation=False) == energy
    assert atoms.calc.get_bz_k_points().tolist() == [[0, 0, 0]]

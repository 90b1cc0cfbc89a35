"""Cells come to their magnetic state, and automatic smearing lets it live."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from molecules import create_job
from solids import ALUMINIUM

from fem_ks import solve_kohn_sham
from fem_ks.kohn_sham.problem.channels import list_occupied

pytestmark = pytest.mark.slow
ROUGH = {"accuracy": 1e-2}


def create_nickel_oxide():
    atoms = bulk("NiO", "rocksalt", a=4.17)
    atoms.set_initial_magnetic_moments([2, 0])
    return atoms


@pytest.mark.mpi
def test_iron_with_no_moment_given_is_a_ferromagnet():
    """All-electron codes have 2.2 in PBE."""
    result = solve_kohn_sham(Atoms("Fe", cell=bulk("Fe").cell, pbc=True), **ROUGH)
    assert result.converged and result.magnetic_moment == pytest.approx(2.2, abs=0.2)


def test_nickel_keeps_its_moment_at_a_loose_accuracy():
    """All-electron codes have 0.63 in PBE."""
    result = solve_kohn_sham(bulk("Ni", a=3.52), accuracy=1e-3)
    assert result.converged and result.magnetic_moment == pytest.approx(0.63, abs=0.08)


def test_a_coarse_grid_does_not_make_aluminium_magnetic():
    result = solve_kohn_sham(ALUMINIUM, kpoints="2,2,2", pseudo="gth", **ROUGH)
    assert result.converged and len(result.eigenvalues) == 1


def test_nickel_oxide_with_u_is_an_insulator_with_two_unpaired_electrons():
    options = {"hubbard": "Ni=5eV", "kpoints": "3,3,3", "pseudo": "gth", **ROUGH}
    free, held = (solve_kohn_sham(create_nickel_oxide(), spin=x, **options) for x in (None, 2))
    assert free.smearing == "none" and free.magnetic_moment == pytest.approx(2)
    assert free.free_energy == pytest.approx(held.free_energy, abs=1e-4)


def test_an_antiferromagnet_with_a_gap_ends_without_smearing():
    atoms = Atoms(
        "Ni2O2", [(x, x, x) for x in (0, 4.17, 2.085, 6.255)], magmoms=[2, -2, 0, 0], pbc=True
    )
    atoms.cell = [(4.17, 2.085, 2.085), (2.085, 4.17, 2.085), (2.085, 2.085, 4.17)]
    result = solve_kohn_sham(atoms, kpoints="2,2,2", pseudo="gth", **ROUGH)
    assert result.smearing == "none" and result.atomic_moments[:2] == pytest.approx(
        [1.3, -1.3], abs=0.2
    )


def test_a_fixed_moment_keeps_the_opposite_moments_that_it_starts_from():
    """Two distant atoms, whose moments are nitrogen's 3 and hydrogen's 1."""
    atoms = Atoms("NH", [(0, 0, 0), (2.5, 2.5, 2.5)], cell=[5] * 3, pbc=True, magmoms=[2, -2])
    result = solve_kohn_sham(atoms, spin=2, kpoints="1,1,1", **ROUGH)
    assert result.atomic_moments == pytest.approx([3, -1], abs=0.05)


def test_hydrogen_on_graphene_leaves_one_unpaired_electron():
    """By Lieb's theorem. Its flat band must not drive the k-points on and on."""
    atoms = graphene(size=(2, 2, 1))
    atoms.positions[0, 2] += 0.35
    atoms += Atoms("H", [atoms.positions[0] + (0, 0, 1.13)])
    result = solve_kohn_sham(atoms, pseudo="gth", accuracy=1e-3)
    assert result.converged and result.magnetic_moment == pytest.approx(1)
    assert result.record["kpoint_grid"][0] <= 12


def test_ultrasoft_chromium_is_an_antiferromagnet(data_dir):
    """pw.x has −175.4922 Ha, and moments of about 1.6."""
    atoms = bulk("Cr", a=2.95, cubic=True)
    atoms.set_initial_magnetic_moments([2, -2])
    options = {"kpoints": "6,6,6", "smearing": "gaussian:0.01", "max_iterations": 25, **ROUGH}
    result = solve_kohn_sham(atoms, pseudo=data_dir / "pseudo" / "sssp_ultrasoft", **options)
    assert result.converged and result.atomic_moments == pytest.approx([1.6, -1.6], abs=0.3)
    assert result.free_energy == pytest.approx(-175.4922, abs=2 * result.error_estimate)


def test_a_gga_with_one_spin_empty_may_be_made_symmetric():
    atoms = bulk("MgH", "rocksalt", a=4.3)
    options = {"charge": 1, "spin": 2, "kpoints": "2,2,2", "smearing": "gaussian:0.01", **ROUGH}
    reduced, whole = (solve_kohn_sham(atoms, no_symmetry=x, **options) for x in (False, True))
    assert reduced.free_energy == pytest.approx(whole.free_energy, abs=whole.error_estimate)


def test_a_cell_whose_mixing_stalls_goes_downhill():
    """With two unpaired electrons Ni²⁺ has a full t₂g shell, and so the oxide has a gap."""
    options = {"hubbard": "Ni=5eV", "kpoints": "2,2,2", "spin": 2, **ROUGH}
    result = solve_kohn_sham(create_nickel_oxide(), **options)
    assert result.converged and result.smearing == "none"


@pytest.mark.mpi
def test_u_orders_the_orbitals_of_a_metal(caplog):
    """Mixing alone shares copper's d hole between two orbitals."""
    wire = Atoms("CuH", [(0, 0, 0), (0, 0, 1.7)], cell=[0, 0, 3.4], pbc=(False, False, True))
    options = {"kpoints": "1,1,2", "smearing": "methfessel-paxton:0.01", "spin": 2, **ROUGH}
    job = create_job(wire, hubbard="Cu=3eV", **options)
    with caplog.at_level("INFO", "fem_ks"):
        state = job.solve().state
    assert state.converged and "whole occupations" in caplog.text
    minority = state.system.compute_variables(list_occupied(state.orbitals))[1].reshape(5, 5)
    hole, *others = np.linalg.eigvalsh(minority)
    assert hole < 0.3 and min(others) > 0.8


def test_u_opens_a_gap_between_bands_that_touch(data_dir, tmp_path, caplog):
    """Two levels that share an electron are self-consistent too, and a restart runs into them."""
    atoms = Atoms("NiSi", [(0, 0, 0), [2.6] * 3], cell=2.54 * (1 - np.eye(3)), pbc=True)
    atoms.set_initial_magnetic_moments([2, 0])
    options = {"pseudo": data_dir / "pseudo" / "sssp_ultrasoft", "hubbard": "Ni=3eV", **ROUGH}
    options |= {"kpoints": "1,1,1", "output": tmp_path}
    solve_kohn_sham(atoms, max_iterations=2, **options)
    with caplog.at_level("INFO", "fem_ks"):
        result = solve_kohn_sham(atoms, restart=True, **options)
    assert result.converged and result.smearing == "none" and "whole bands" in caplog.text


@pytest.mark.mpi
def test_u_may_use_the_symmetry():
    """The rotations of this sheet exchange its two atoms that have a U."""
    places = [(0.5, 0, 0), (0, 0.5, 0)]
    sheet = Atoms("Zn2", scaled_positions=places, cell=[3.8, 3.8, 1], pbc=[True, True, False])
    options = {"hubbard": "Zn=8eV", "kpoints": "2,2,1", "smearing": "gaussian:0.02", "spin": 0}
    options |= ROUGH | {"stress": True, "pseudo": "gth"}
    jobs = [create_job(sheet, no_symmetry=x, **options) for x in (False, True)]
    reduced, whole = (job.solve() for job in jobs)
    assert len(reduced.model.sampling.kpoints) < len(whole.model.sampling.kpoints)
    n, exact = (
        x.system.compute_variables(list_occupied(x.state.orbitals)) for x in (reduced, whole)
    )
    assert n == pytest.approx(exact, abs=3e-3)
    assert reduced.energies["hubbard"] == pytest.approx(whole.energies["hubbard"], abs=2e-4)
    assert reduced.stress == pytest.approx(whole.stress, abs=2e-5)

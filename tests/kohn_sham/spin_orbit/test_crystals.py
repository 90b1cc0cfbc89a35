"""Periodic cells with spinors."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from heavy_atoms import choose_options
from solids import compare_slopes, count_electrons, create_pair

from fem_ks import compute_bands, load_ground_state, solve_kohn_sham
from fem_ks.properties.bands import solve_levels


@pytest.mark.mpi
@pytest.mark.slow
def test_slopes_and_time_reversal_in_a_cell_without_symmetry():
    """The grid has points where k = −k and others, and an odd electron makes it a metal."""
    options = choose_options("I", kpoints="4,1,1", smearing="gaussian:0.03")
    solution = compare_slopes(create_pair("HeI", 1.1), **options)
    assert [each.channel.is_paired for each in solution.state.orbitals] == [True, False, True]
    # Next to such a point the pairs are not imposed, and must be found all the same.
    kpoints = np.array([(0.5, 0, 0), (0.5 - 1e-7, 0, 0), (0.2, 0.1, 0.3), (-0.2, -0.1, -0.3)])
    (levels,), *_ = solve_levels(solution.state.hamiltonian, kpoints, 8, 1e-9, np.inf)
    assert levels[0] == pytest.approx(levels[1], abs=1e-6)
    assert levels[2] == pytest.approx(levels[3], abs=1e-6)
    assert np.max(levels[2, 1::2] - levels[2, ::2]) > 1e-3  # there is no centre of inversion


def test_a_dilute_wire_has_the_energy_of_its_atoms():
    options = choose_options("Xe", accuracy=1e-3)
    wire = solve_kohn_sham(Atoms("Xe", cell=[0, 0, 5.5], pbc=(False, False, True)), **options)
    atom = solve_kohn_sham(Atoms("Xe"), **options)
    assert wire.converged and wire.smearing == "none" and len(wire.kpoints) > 1
    assert wire.total_energy == pytest.approx(atom.total_energy, abs=1e-3)
    assert wire.energies["spin_orbit"] == pytest.approx(atom.energies["spin_orbit"], rel=0.01)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_stored_crystal_has_bands_and_restarts(shared_tmp_path):
    crystal = bulk("Xe", "fcc", a=6.0)
    options = choose_options("Xe", kpoints="3,3,3", output=shared_tmp_path)
    run = solve_kohn_sham(crystal, **options)
    assert np.array(run.occupations) == pytest.approx(np.ones((1, 4, 8)))
    bands = compute_bands(shared_tmp_path, path="GX", points=2, kpoints=(2, 2, 2), empty_states=1)
    assert bands.eigenvalues.shape == (1, 2, 10) and bands.gap > 0.1
    assert bands.eigenvalues[0, 0, :8] == pytest.approx(run.eigenvalues[0][0], abs=3e-3)
    assert count_electrons(bands) == pytest.approx(8, abs=1e-3)
    assert load_ground_state(shared_tmp_path).orbital(7, degree=1).x.array.min() >= 0
    again = solve_kohn_sham(crystal, restart=True, **options)
    assert again.free_energy == pytest.approx(run.free_energy, abs=1e-4)

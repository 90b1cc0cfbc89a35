"""Magnetic order and long metals, with no option but the accuracy and the k-points."""

import numpy as np
import pytest
from ase.build import bulk
from solids import ALUMINIUM, ROUGH, solve

from fem_ks import solve_kohn_sham


def create_hydrogen(moments):
    """Body-centred, and so thin that it is a Mott insulator."""
    atoms = bulk("H", "bcc", a=3.4, cubic=True)
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def test_an_antiferromagnet_keeps_its_order():
    ordered, paired, whole, unstated = (
        solve_kohn_sham(create_hydrogen(moments), kpoints="3,3,3", **ROUGH, **options)
        for moments, options in [
            ((1, -1), {}),
            (None, {"spin": 0}),
            ((1, -1), {"no_symmetry": True}),
            (None, {}),
        ]
    )
    assert unstated.free_energy == pytest.approx(ordered.free_energy, abs=1e-5)
    assert ordered.converged and ordered.smearing == "none"
    assert ordered.magnetic_moment == pytest.approx(0, abs=1e-6)
    assert ordered.atomic_moments[0] > 0.5
    assert ordered.atomic_moments == pytest.approx(whole.atomic_moments, abs=0.01)
    assert len(ordered.kpoints) < len(whole.kpoints)
    assert ordered.free_energy == pytest.approx(whole.free_energy, abs=2 * whole.error_estimate)
    assert ordered.free_energy < paired.free_energy - 0.01


def test_symmetry_does_not_swap_opposite_moments():
    """Stripes on a square lattice keep only the rotations of a rectangle."""
    atoms = bulk("H", "sc", a=3.2).repeat((2, 2, 1))
    atoms.set_initial_magnetic_moments([1, 1, -1, -1])
    result = solve_kohn_sham(atoms, kpoints="2,2,3", **ROUGH)
    moment = result.atomic_moments[0]
    assert result.converged and result.smearing == "none" and moment > 0.5
    assert result.atomic_moments == pytest.approx(moment * np.array([1, 1, -1, -1]), abs=0.01)


def test_a_long_metal_cell_converges_untouched():
    """It takes 8 steps. Without the screening, 30 leave a residual of 0.02."""
    atoms = ALUMINIUM.repeat((1, 1, 10))
    atoms.rattle(0.1, seed=1)
    del atoms[5]
    solution = solve(atoms, kpoints="2,2,1", forces=True)
    assert len(solution.state.history) <= 12

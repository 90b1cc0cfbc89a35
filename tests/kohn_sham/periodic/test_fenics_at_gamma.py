"""The ``fenics`` engine in a periodic cell, against the kernels on the same mesh."""

import pytest
from solids import create_pair, create_polar_slab, create_polar_wire, solve

CASES = {
    "charged crystal": (create_pair("BeH"), {"charge": 1, "xc": "pbe"}),
    "slab in a field": (create_polar_slab(), {"field": (0, 0, 0.01)}),
    "wire": (create_polar_wire(), {}),
}


@pytest.mark.parametrize(
    "case", [pytest.param("charged crystal", marks=pytest.mark.mpi), "slab in a field", "wire"]
)
def test_the_engines_agree_at_gamma(case):
    atoms, options = CASES[case]
    native, fenics = (
        solve(atoms, engine=engine, kpoints="1,1,1", forces=True, **options)
        for engine in ("native", "fenics")
    )
    assert fenics.free_energy == pytest.approx(native.free_energy, abs=1e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=1e-5)
    assert fenics.stress == pytest.approx(native.stress, abs=1e-6)
    assert fenics.estimate.total == pytest.approx(native.estimate.total, rel=0.02)
    lowest = [each.state.orbitals[0].values[0] for each in (native, fenics)]
    assert lowest[0] == pytest.approx(lowest[1], abs=1e-4)

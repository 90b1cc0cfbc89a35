"""The ``fenics`` engine in a periodic cell, against the kernels on the same mesh."""

import pytest
from ase.build import graphene
from solids import ALUMINIUM, SILICON, create_pair, create_polar_slab, create_polar_wire, solve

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


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (SILICON, {"kpoints": "2,2,2"}),
        (ALUMINIUM, {"kpoints": "3,3,3", "smearing": "gaussian:0.02"}),
        (graphene(), {"kpoints": "3,3,1", "smearing": "gaussian:0.02", "xc": "pbe"}),
        (create_polar_wire(), {"pseudo": "all-electron", "relativity": "zora"}),
    ],
    ids=["crystal", "metal", "sheet", "wire with zora and its own grid"],
)
def test_the_engines_agree_with_k_points(atoms, options):
    native, fenics = (
        solve(atoms, engine=engine, forces=True, **options) for engine in ("native", "fenics")
    )
    assert len(fenics.model.sampling.kpoints) > 1
    assert fenics.free_energy == pytest.approx(native.free_energy, abs=1e-6)
    assert fenics.forces == pytest.approx(native.forces, abs=2e-5)
    assert fenics.stress == pytest.approx(native.stress, abs=1e-6)

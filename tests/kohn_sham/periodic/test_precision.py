"""A crystal solved in single precision, against the same steps in double."""

import pytest
from ase.build import bulk
from molecules import create_job


@pytest.mark.mpi
def test_the_energy_keeps_none_of_the_rounding(monkeypatch):
    def solve():
        options = {"kpoints": (2, 2, 2), "smearing": "gaussian:0.01", "degree": 3}
        return create_job(bulk("Al"), accuracy=1e-3, **options).solve().free_energy

    single = solve()
    monkeypatch.setattr("fem_ks.kohn_sham.states.orbital_solver._DEEPEST_SINGLE", 10.0)
    assert single == pytest.approx(solve(), abs=1e-8)

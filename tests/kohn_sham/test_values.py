"""A solution is a value: nothing that starts from it changes it."""

import numpy as np
import pytest
from ase.build import bulk
from molecules import create_job

from fem_ks.kohn_sham.accuracy.estimate import estimate_error
from fem_ks.kohn_sham.operators.energy import differentiate
from fem_ks.properties.observables import tabulate_levels

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

CASES = {
    "exchange": ("BeH", {"xc": "pbe0", "pseudo": "gth"}),
    "fenics": ("H2", {"engine": "fenics", "pseudo": "gth"}),
    "crystal": (bulk("Si"), {"kpoints": "2,2,2", "pseudo": "gth"}),
}


def describe(state):
    """Numbers that need its potential, its terms and its matrices."""
    forces, _ = differentiate(
        state.hamiltonian.evaluate(state.density), state.orbitals, state.density
    )
    (own, *_) = state.system.select(state.orbitals)
    product = state.hamiltonian.create_pencil(own.channel).apply(own.vectors)
    return [forces, product, [*estimate_error(state).parts.values()]]


@pytest.mark.parametrize("case", CASES)
def test_two_displacements_give_the_same_in_either_order(case):
    atoms, options = CASES[case]
    job = create_job(atoms, accuracy=1e-2, forces=True, **options)
    solution = job.solve()
    before, positions = describe(solution.state), solution.model.ions.positions

    def displace(step):
        moved = job.solver.follow_atoms(solution, positions + [[0, 0, 0], [0, 0, step]])
        return np.r_[moved.free_energy, moved.forces.ravel()]

    ahead, behind = displace(0.03), displace(-0.03)
    assert abs(ahead - behind).max() > 1e-3
    if case == "exchange":
        tabulate_levels(solution, job.settings)  # which makes exchange anew for more states
    np.testing.assert_allclose([displace(-0.03), displace(0.03)], [behind, ahead], 0, 1e-10)
    for now, then in zip(describe(solution.state), before, strict=True):
        np.testing.assert_allclose(now, then, 0, 1e-10)

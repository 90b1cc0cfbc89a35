import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.core.team import Team

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("count", [0, 1, 7])
def test_every_rank_gets_all_results_and_each_is_computed_once(count):
    team, seen = Team(MPI.COMM_WORLD), []
    assert team.map(lambda n: seen.append(n) or n * n, range(count)) == [
        n * n for n in range(count)
    ]
    assert team.comm.allreduce(len(seen)) == count
    x = np.arange(2.0 * count).reshape(2, count)
    assert np.array_equal(team.map_points(lambda some: -x[:, some], count), -x)

import numpy as np
import pytest

from fem_ks.core.errors import InputError
from fem_ks.core.mixers import MIXERS, Metric, create_mixer

SIZE = 6
RNG = np.random.default_rng(0)
SOLUTION = RNG.normal(size=SIZE)
JACOBIAN = -np.diag(np.linspace(0.5, 3, SIZE)) + 0.1 * RNG.normal(size=(SIZE, SIZE))


def find_residual(x):
    return JACOBIAN @ (x - SOLUTION)


def iterate(mixer, steps):
    x = np.zeros(SIZE)
    for _ in range(steps):
        x = mixer.mix(x, find_residual(x))
    return x


@pytest.mark.parametrize("name", MIXERS)
def test_mixers_reach_the_fixed_point_and_stay_there(name):
    np.testing.assert_allclose(iterate(create_mixer(name), 400), SOLUTION, atol=1e-12)


@pytest.mark.parametrize("name", MIXERS)
def test_reset_forgets_everything(name):
    mixer = create_mixer(name)
    first = iterate(mixer, 4)
    mixer.reset()
    np.testing.assert_array_equal(iterate(mixer, 4), first)


def test_anderson_solves_a_linear_problem_in_one_step_more_than_its_size():
    np.testing.assert_allclose(iterate(create_mixer("anderson"), SIZE + 1), SOLUTION, atol=1e-9)


def test_broyden_equals_the_dense_update_of_the_inverse_jacobian():
    x, inverse = np.zeros(SIZE), -0.4 * np.eye(SIZE)
    for _ in range(7):
        move = -inverse @ find_residual(x)
        change = JACOBIAN @ move
        inverse += np.outer(move - inverse @ change, change) / (change @ change)
        x += move
    np.testing.assert_allclose(iterate(create_mixer("broyden", step=0.4), 7), x, atol=1e-13)


def test_adaptive_factors_grow_to_the_cap_and_fall_back_on_a_flip():
    mixer = create_mixer("adaptive", step=0.3)
    residuals = np.array([[1.0, 1], [1, 1], [1, -1], [1, -1], [1, 1]])
    factors = [mixer.mix(np.zeros(2), residual) / residual for residual in residuals]
    np.testing.assert_allclose(factors, [[0.3, 0.3], [0.6, 0.6], [0.9, 0.3], [1, 0.6], [1, 0.3]])


def test_history_is_bounded_and_the_gram_matrix_is_not_recomputed():
    calls = []
    iterate(create_mixer("anderson", lambda a, b: calls.append(1) or a @ b, history=2), 10)
    assert len(calls) == 2 + 8 * 4  # a new row and the overlaps, for one and then two entries


def test_components_that_the_inner_product_ignores_ride_along():
    mixer, x = create_mixer("anderson", lambda a, b: a[0] @ b[0]), np.zeros((2, SIZE))
    for _ in range(5):
        x[:] = mixer.mix(x, np.outer([1, 2], find_residual(x[0])))
    np.testing.assert_allclose(x, np.outer([1, 2], iterate(create_mixer("anderson"), 5)))


@pytest.mark.mpi
@pytest.mark.parametrize("name", MIXERS)
def test_spreading_the_array_over_ranks_changes_nothing(name):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    own = np.array_split(np.arange(SIZE), comm.size)[comm.rank]
    mixer, x = create_mixer(name, lambda a, b: comm.allreduce(a @ b)), np.zeros(SIZE)
    for _ in range(5):
        x = np.concatenate(comm.allgather(mixer.mix(x[own], find_residual(x)[own])))
    np.testing.assert_allclose(x, iterate(create_mixer(name), 5), atol=1e-11)


@pytest.mark.parametrize("options", [{"name": "pulay"}, {"name": "linear", "step": 0.0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match="mixer"):
        create_mixer(**options)


@pytest.mark.parametrize("name", ["anderson", "broyden"])
def test_a_metric_mixes_as_its_inner_product_does_once_the_history_is_full(name):
    """To single precision, in which it keeps its moves."""
    metric = Metric(lambda x: 2 * x[1:], lambda a, b: a @ b / 4)
    lean, plain = (create_mixer(name, inner, history=2) for inner in (metric, metric.__call__))
    np.testing.assert_allclose(iterate(lean, 7), iterate(plain, 7), atol=1e-6)


def test_anderson_uses_just_its_latest_steps():
    """One that is shown only those must agree."""
    mixer, fresh = (create_mixer("anderson", history=3) for _ in range(2))
    steps = np.random.default_rng(0).normal(size=(9, 2, SIZE))
    ours = [mixer.mix(*step) for step in steps]
    theirs = [fresh.mix(*step) for step in steps[-4:]]
    np.testing.assert_allclose(ours[-1], theirs[-1], atol=1e-12)

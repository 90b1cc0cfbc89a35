"""The kernels for tall blocks, against NumPy in double precision."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.linalg.blocks.columns import add_combination, multiply_tall
from fem_ks.linalg.blocks.products import multiply_columns, to_single


def draw(*shape):
    return to_single(np.random.default_rng(sum(shape)).normal(size=shape))


@pytest.mark.parametrize("rows", [0, 1, 5, 47, 49, 97, 3100])
@pytest.mark.parametrize(("states", "columns"), [(1, 16), (3, 8), (7, 21), (33, 40), (70, 300)])
def test_products_with_the_states_take_any_shape(rows, states, columns):
    X, block, matrix = draw(rows, states), draw(rows, columns), draw(states, columns)
    overlaps, combined = X.T @ block.astype(float), block + X @ matrix.astype(float)
    assert multiply_tall(X, block) == pytest.approx(overlaps, abs=1e-3)
    assert multiply_tall(X, block, 1) == pytest.approx(overlaps[:1], abs=1e-3)
    add_combination(block, X, matrix)
    assert np.allclose(block, combined, atol=1e-4)


def test_columns_of_any_type_give_real_inner_products():
    left, right = draw(50, 6).view(np.complex64), draw(100, 3)[::2].astype(float)
    expected = [np.sum(left.conj() * each, axis=0).real for each in (right, left)]
    assert np.allclose(multiply_columns(MPI.COMM_SELF, left, right, left), expected, atol=1e-4)


def test_a_copy_in_single_precision_starts_on_a_cache_line():
    assert not any(draw(rows, 3).ctypes.data % 64 for rows in range(1, 20))

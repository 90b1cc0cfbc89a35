"""Kramers pairs, against NumPy's dense algebra on both of their members."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.kohn_sham.minimise.kramers_space import KramersEnsembles
from fem_ks.linalg.blocks.pencil import Pencil
from fem_ks.linalg.blocks.products import LowRank
from fem_ks.linalg.blocks.spinors import add_partners, join_spinors, orient_pairs, split_spinors
from fem_ks.linalg.dense.algebra import KramersAlgebra
from fem_ks.linalg.eigen.davidson import Davidson


def draw(*shape):
    random = np.random.default_rng(shape)
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def test_a_partner_is_the_state_reversed_in_time():
    block = draw(10, 3)
    reversal = np.kron(np.eye(5), [[0, -1], [1, 0]])  # −i σ_y
    np.testing.assert_array_equal(add_partners(block)[:, 1::2], reversal @ block.conj())


@pytest.mark.parametrize("is_real", [True, False])
def test_a_matrix_on_the_components_leaves_the_spin_alone(is_real):
    block, matrix = draw(10, 3), draw(5, 5).real
    product = join_spinors(matrix @ split_spinors(block, is_real))
    np.testing.assert_allclose(product, np.kron(matrix, np.eye(2)) @ block)


def test_one_of_each_pair_gives_the_products_of_both():
    algebra, left, right = KramersAlgebra(), draw(14, 3), draw(14, 2)
    expected = add_partners(left).conj().T @ add_partners(right)
    np.testing.assert_allclose(algebra.multiply(left, right), expected)
    combined = add_partners(algebra.combine(left, expected))
    np.testing.assert_allclose(combined, add_partners(left) @ expected)


def test_orienting_forgets_which_member_was_given():
    block = draw(12, 1)
    other = add_partners(block) @ np.array([[0.6j], [0.8]])
    oriented = [orient_pairs(each, lambda x: np.sin(np.arange(12)) @ x) for each in (block, other)]
    np.testing.assert_allclose(*oriented, atol=1e-7)


@pytest.mark.parametrize("count", [4, 6, 8])
def test_davidson_finds_whole_pairs_in_a_degenerate_level(count):
    """The second level holds three pairs, so 4 and 6 states end inside it."""
    levels = np.r_[-2.0, -1, -1, -1, np.linspace(1, 2, 26)].repeat(2)
    turn = add_partners(draw(60, 30))
    turn = turn @ np.linalg.inv(np.linalg.cholesky(turn.conj().T @ turn)).conj().T
    H, comm, widths = turn * levels @ turn.conj().T, MPI.COMM_SELF, []

    def precondition(loads, _):
        widths.append(loads.shape[1])
        return loads

    unknowns, identity = SimpleNamespace(comm=comm), np.eye(60, dtype=np.float32)
    pencil = Pencil(unknowns, H, LowRank(comm, []), identity, precondition, is_paired=True)
    pairs = Davidson(60).solve(pencil, add_partners(draw(60, count // 2)), np.full(count, 1e-12))
    X = pairs.vectors
    assert pairs.values == pytest.approx(levels[:count], abs=1e-6)
    np.testing.assert_allclose(X.conj().T @ X, np.eye(count), atol=1e-5)
    np.testing.assert_allclose(H @ X, X * pairs.values, atol=1e-4)
    np.testing.assert_array_equal(X, add_partners(X[:, ::2]))
    assert max(widths) == count // 2


def test_a_density_matrix_of_pairs_keeps_its_norm_and_turns_with_the_states():
    gamma, turn = add_partners(draw(6, 3)), add_partners(draw(4, 3))
    gamma = gamma + gamma.conj().T
    before, after = KramersEnsembles((6,), (2.0,)), KramersEnsembles((4,), (2.0,))
    vector = before.join([gamma])
    assert np.linalg.norm(vector) == pytest.approx(np.linalg.norm(gamma))
    (turned,) = after.split(after.represent(turn) @ vector)
    np.testing.assert_allclose(turned, turn @ gamma @ turn.conj().T, atol=1e-12)
    (nearest,) = before.split(before.project(vector))
    shares = np.linalg.eigvalsh(nearest)
    assert shares.sum() == pytest.approx(2) and shares[::2] == pytest.approx(shares[1::2])

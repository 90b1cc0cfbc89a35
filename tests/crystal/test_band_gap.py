"""The edges of made-up bands."""

import numpy as np
import pytest

from fem_ks.crystal.band_gap import find_band_gap


def find(spins, bands):
    """Each spin is a list of bands over three k-points, of which the first is special."""
    levels = np.array(spins, dtype=float).swapaxes(1, 2)
    return find_band_gap(levels, bands, np.array([True, False, False]), 0.01)


def test_an_indirect_gap():
    gap = find([[[0, -1, -2], [3, 1, 2]]], 1)
    assert (gap.width, gap.direct_width, gap.middle, gap.is_direct) == (1, 2, 0.5, False)
    assert (gap.valence.point, gap.conduction.point) == (0, 1)


def test_noise_neither_makes_a_gap_indirect_nor_moves_it_off_a_special_point():
    gap = find([[[0, 0.001, -2], [1, 1, 0.999]]], 1)
    assert gap.is_direct and gap.valence.point == 0


@pytest.mark.parametrize("split", [-0.005, 0.005])
def test_bands_that_touch_have_edges_and_no_gap(split):
    assert find([[[-1, 0, -2], [3, split, 2]]], 1).width == 0


@pytest.mark.parametrize(("upper", "bands"), [([3, -0.5, 2], 1), ([3, 1, 2], 0.5)])
def test_a_metal_has_none(upper, bands):
    assert find([[[0, -1, -2], upper]], bands) is None


def test_a_gap_may_lie_between_the_spins():
    gap = find([[[-3, -3, -3], [0, -1, -1], [5, 5, 5]], [[-2, -2, -2], [2, 2, 1], [6, 6, 6]]], 3)
    assert (gap.width, gap.valence.spin, gap.conduction.spin) == (1, 0, 1)

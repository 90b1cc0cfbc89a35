"""The operator, against the closed forms of angular momentum."""

from dataclasses import replace

import numpy as np
import pseudo_files as files
import pytest
from heavy_atoms import read_hgh

from fem_ks import load_gth, read_pseudopotential
from fem_ks.linalg.blocks.spinors import add_partners
from fem_ks.terms.pseudo.spin_orbit import couple_l_and_s, list_spin_orbit_channels


def find_kernel(channel):
    values = channel.projectors[:, 5:200:10]
    return values.T @ channel.coupling @ values


@pytest.mark.parametrize("l", [1, 2, 3])
def test_l_dot_s_has_the_levels_of_both_j_and_commutes_with_time_reversal(l):
    matrix = couple_l_and_s(l)
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)
    levels = [-(l + 1) / 2] * (2 * l) + [l / 2] * (2 * l + 2)
    assert np.linalg.eigvalsh(matrix) == pytest.approx(levels)
    np.testing.assert_allclose(matrix, add_partners(matrix[:, ::2]), atol=1e-12)


@pytest.mark.parametrize("kind", ["upf", "psp8", "hgh"])
def test_the_mean_and_the_spin_orbit_part_add_up_to_each_j(kind, tmp_path):
    path = tmp_path / f"Si.{kind}"
    path.write_text(files.upf_with_j_pairs(2) if kind == "upf" else files.psp8(spin_orbit=True))
    pseudo = read_hgh("Xe") if kind == "hgh" else read_pseudopotential(path)
    parts = {each.l: find_kernel(each) for each in list_spin_orbit_channels(pseudo)}
    means = {each.l: find_kernel(each) for each in pseudo.channels}
    assert 1 in parts and 0 not in parts
    for each in pseudo.j_channels[1:]:
        l_dot_s = (each.j * (each.j + 1) - each.l * (each.l + 1) - 0.75) / 2
        whole = means[each.l] + l_dot_s * parts[each.l]
        np.testing.assert_allclose(whole, find_kernel(each), atol=1e-9)


def test_equal_j_have_no_spin_orbit_part():
    pseudo = load_gth("Si")
    both = tuple(replace(pseudo.channels[1], j=j) for j in (0.5, 1.5))
    for each in (None, pseudo, replace(pseudo, j_channels=both)):
        assert not list_spin_orbit_channels(each)

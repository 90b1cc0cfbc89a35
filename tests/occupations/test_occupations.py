import numpy as np
import pytest

from fem_ks import InputError
from fem_ks.occupations.smearing import (
    SMEARINGS,
    Smearing,
    fill_levels,
    find_chemical_potential,
    parse_smearing,
)

LEVELS = np.array([-0.9, -0.31, -0.30, -0.295, -0.28, 0.4])


@pytest.mark.parametrize("kind", SMEARINGS)
def test_occupations_are_the_derivative_of_the_free_energy(kind):
    """That holds only if the entropy belongs to the occupation function."""

    def fill(levels):
        filling = fill_levels([levels], [5], Smearing(kind, 0.01))
        return filling.occupations[0], filling.occupations[0] @ levels + filling.entropy_term

    occupations, _ = fill(LEVELS)
    slopes = [(fill(LEVELS + step)[1] - fill(LEVELS - step)[1]) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert occupations.sum() == pytest.approx(5, abs=1e-11)
    assert slopes == pytest.approx(occupations, abs=1e-7)


@pytest.mark.parametrize("kind", SMEARINGS)
def test_smearing_leaves_a_wide_gap_alone(kind):
    filling = fill_levels([np.array([-0.9, -0.5, 0.3])], [4], Smearing(kind, 0.01))
    assert filling.occupations[0] == pytest.approx([2, 2, 0], abs=1e-12)


def test_a_half_filled_level_has_the_entropy_ln_2():
    filling = fill_levels([np.array([-0.3, 1.0])], [1], Smearing("fermi-dirac", 0.01))
    assert filling.entropy_term == pytest.approx(-2 * 0.01 * np.log(2))


def test_one_count_frees_the_moment_and_two_fix_it():
    levels = [np.array([-0.5, -0.4, 0.1]), np.array([-0.2, 0.0, 0.2])]
    assert [f.sum() for f in fill_levels(levels, [2], None).occupations] == [2, 0]
    assert [f.sum() for f in fill_levels(levels, [1, 1], None).occupations] == [1, 1]


@pytest.mark.parametrize("kind", SMEARINGS)
def test_the_chemical_potential_is_the_free_energys_derivative_by_the_electrons(kind):
    def fill(electrons):
        filling = fill_levels([LEVELS], [electrons], Smearing(kind, 0.01))
        return filling, filling.occupations[0] @ LEVELS + filling.entropy_term

    slope = (fill(5 + 1e-4)[1] - fill(5 - 1e-4)[1]) / 2e-4
    assert find_chemical_potential([LEVELS], fill(5)[0]) == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize("smearing", [None, Smearing("gaussian", 0.001)])
def test_the_chemical_potential_lies_in_the_middle_of_the_gap_that_both_spins_share(smearing):
    levels = [np.array([-0.9, -0.4, 0.3]), np.array([-0.8, -0.2, 0.4])]
    filling = fill_levels(levels, [2, 1], smearing)
    assert find_chemical_potential(levels, filling) == pytest.approx(-0.3)


@pytest.mark.parametrize("text", ["gaussian", "gauss:0.1", "gaussian:-1", "gaussian:nan", ""])
def test_a_bad_smearing_is_refused(text):
    with pytest.raises(InputError, match="KIND:WIDTH"):
        parse_smearing(text)

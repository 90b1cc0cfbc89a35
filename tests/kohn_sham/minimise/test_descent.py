"""The trust region on a double well, where mixing alone is drawn to the saddle."""

import numpy as np
import pytest

from fem_ks.core.downhill import DownhillMixer
from fem_ks.core.mixers import create_mixer
from fem_ks.kohn_sham.minimise.descent import Descent


def evaluate(x):
    """The energy, with minima at (±1, 0) and a saddle at the origin, and minus its gradient."""
    return 0.1 * (x[0] ** 2 - 1) ** 2 + 4 * x[1] ** 2, -np.array(
        [0.4 * x[0] * (x[0] ** 2 - 1), 8 * x[1]]
    )


def test_it_leaves_a_saddle_that_anderson_settles_on():
    x = y = np.array([0.05, 0.1])
    descent, anderson, kept = Descent(np.dot), create_mixer("anderson"), []
    for _ in range(25):
        energy, residual = evaluate(x)
        kept += [energy] * descent.judge(x, residual, energy)
        x, y = descent.propose(), anderson.mix(y, evaluate(y)[1])
    assert y == pytest.approx([0, 0], abs=1e-4)
    assert abs(x) == pytest.approx([1, 0], abs=1e-4)
    assert len(kept) < 25 and np.all(np.diff(kept) < 1e-6)


def test_its_mixer_does_so_without_the_energies():
    x, mixer = np.array([0.05, 0.1]), DownhillMixer(np.dot, 0.1, 4, 0.01, 0.2)
    for _ in range(40):
        x = mixer.mix(x, evaluate(x)[1])
    assert abs(x) == pytest.approx([1, 0], abs=1e-4)

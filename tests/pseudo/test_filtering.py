import numpy as np
import pytest
from scipy.special import spherical_jn

from fem_ks import generate_pseudopotential, load_gth
from fem_ks.core.xc import create_functional
from fem_ks.pseudo.atom import solve_free_atom
from fem_ks.pseudo.filtering import filter_projectors, find_bandwidth
from fem_ks.radial.spline import Spline

PBE = create_functional("pbe")


def measure_short_waves(pseudo):
    r, channel = np.arange(0, 5, 0.005), pseudo.channels[0]
    transform = spherical_jn(channel.l, np.outer(r, np.arange(25, 40, 0.5))) * r[:, None] ** 2
    return np.abs(Spline(pseudo.r, channel.projectors)(r) @ transform).max()


def test_filtering_removes_short_waves_and_keeps_the_atoms_energy():
    pseudo = generate_pseudopotential("Si", xc="pbe").pseudopotential
    atom = solve_free_atom(pseudo, PBE)
    filtered = filter_projectors(pseudo, max(find_bandwidth(atom, 1e-5), 9))
    assert measure_short_waves(filtered) < measure_short_waves(pseudo) / 5
    assert solve_free_atom(filtered, PBE).total_energy == pytest.approx(atom.total_energy, abs=1e-5)


def test_gaussian_projectors_are_left_alone():
    pseudo = load_gth("O")
    bandwidth = find_bandwidth(solve_free_atom(pseudo, PBE), 1e-5)
    assert 15 < bandwidth < 20
    assert filter_projectors(pseudo, bandwidth) is pseudo

import numpy as np
import pytest
from scipy.special import spherical_jn
from ultrasoft import create_twins

from fem_ks import generate_pseudopotential, load_gth, read_pseudopotential
from fem_ks.pseudo.data import ValenceShell
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.transforms.filtering import filter_projectors, find_bandwidth
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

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


def test_an_ultrasoft_atom_keeps_its_energy_and_that_of_its_ion():
    soft, cation = create_twins("Si", "pbe")[1], [ValenceShell(3, 0, 2), ValenceShell(3, 1, 1)]
    filtered = filter_projectors(soft, 6.0)
    assert abs(filtered.channels[0].projectors - soft.channels[0].projectors).max() > 0.1
    np.testing.assert_array_equal(filtered.augmentation.charges, soft.augmentation.charges)
    for shells, bound in ((None, 5e-6), (cation, 1e-5)):
        before, after = (solve_free_atom(p, PBE, shells).total_energy for p in (soft, filtered))
        assert after == pytest.approx(before, abs=bound)


@pytest.mark.parametrize(("symbol", "bandwidth"), [("Li", 9), ("Ni", 39)])
def test_published_ultrasoft_projectors_lose_their_abrupt_ends(data_dir, symbol, bandwidth):
    """Lithium's two s levels are far apart; nickel is the roughest, here beside a bare nucleus."""
    pseudo = read_pseudopotential(data_dir / f"pseudo/sssp_ultrasoft/{symbol}.upf")
    atom = solve_free_atom(pseudo, PBE)
    assert find_bandwidth(atom, 1e-5) < 12
    filtered = filter_projectors(pseudo, bandwidth, atom)
    assert measure_short_waves(filtered) < measure_short_waves(pseudo) / 2
    after = solve_free_atom(filtered, PBE)
    assert after.total_energy == pytest.approx(atom.total_energy, abs=3e-6)
    levels = [orbital.eigenvalue for orbital in atom.orbitals]
    assert [orbital.eigenvalue for orbital in after.orbitals] == pytest.approx(levels, abs=1e-5)

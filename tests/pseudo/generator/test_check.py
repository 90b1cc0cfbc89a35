"""The check of a pseudopotential: it passes sound ones, and fails spoilt ones."""

from dataclasses import replace

import numpy as np
import pseudo_files as files
import pytest
from scipy.special import hyp1f1

from fem_ks.core.errors import InputError
from fem_ks.io.pseudo_files import write_upf
from fem_ks.pseudo.choice.sources import load_gth
from fem_ks.pseudo.data import ProjectorChannel
from fem_ks.pseudo.formats.read import read_pseudopotential
from fem_ks.pseudo.free_atom.scattering import scatter_off_atom, solve_regular
from fem_ks.pseudo.generator.check import check_pseudopotential
from fem_ks.pseudo.generator.generate import generate_pseudopotential
from fem_ks.pseudo.spin_orbit import split_by_j
from fem_ks.radial.atom import solve_atom
from fem_ks.radial.basis import RadialBasis, grade_edges

SILICON = load_gth("Si", "gth-pade")


def test_a_sound_pseudopotential():
    report = check_pseudopotential(SILICON, xc="lda", relativity="none")
    # NIST's LDA eigenvalues of silicon.
    levels = [row.all_electron for row in report.eigenvalues]
    assert levels == pytest.approx([-0.398139, -0.153293], abs=2e-6)
    assert report.passed
    assert [row.label for row in report.excitations] == ["3s2 3p1", "3s1 3p3"]
    curves = report.log_derivatives
    valence = abs(curves.energies + 0.3) < 0.3
    angles = np.arctan(curves.all_electron) - np.arctan(curves.pseudo)
    assert abs(angles[:2, valence]).max() < 0.02


def test_the_regular_solution_is_coulombs():
    basis, l, kappa, r = RadialBasis(grade_edges(0.5, 20, 1.5), 10), 1, 0.8, np.array([1.0, 2.5])
    matrix = basis.kinetic(l) + basis.potential_matrix(kappa**2 / 2 - 1 / basis.r)
    ours = basis.evaluate(solve_regular(basis, matrix, 3.0), r)
    exact = r ** (l + 1) * np.exp(-kappa * r) * hyp1f1(l + 1 - 1 / kappa, 2 * l + 2, 2 * kappa * r)
    assert ours[1] / ours[0] == pytest.approx(exact[1] / exact[0], rel=1e-9)


def test_scattering_at_an_eigenvalue_gives_the_relativistic_orbital():
    atom, r = solve_atom("Cu", relativity="scalar"), np.array([0.5, 1.5, 2.5])
    for orbital in atom.orbitals[-2:]:
        ours = atom.basis.evaluate(scatter_off_atom(atom, orbital.l, orbital.eigenvalue, 3.0), r)
        np.testing.assert_allclose(ours / ours[-1], orbital(r) / orbital(r[-1]), rtol=1e-5)


def test_a_ghost_in_an_empty_channel():
    r = SILICON.r
    trap = ProjectorChannel(2, (r**2 * np.exp(-((r / 0.4) ** 2)))[None], np.array([[-3e5]]))
    report = check_pseudopotential(replace(SILICON, channels=(*SILICON.channels, trap)))
    assert [ghost.l for ghost in report.ghosts] == [2]
    assert not report.passed
    assert max(abs(row.error) for row in report.eigenvalues) < 1e-3


def test_a_wrong_unit_fails():
    doubled = [replace(channel, coupling=2 * channel.coupling) for channel in SILICON.channels]
    report = check_pseudopotential(replace(SILICON, channels=tuple(doubled)))
    assert not report.passed
    assert "the eigenvalue of 3s is off" in report.warnings[0]


def scale_channel(pseudo, l, factor):
    channels = [
        replace(c, coupling=factor * c.coupling) if c.l == l else c for c in pseudo.channels
    ]
    return replace(pseudo, channels=tuple(channels))


def test_a_fit_may_give_up_its_semicore_levels_in_any_format(tmp_path):
    write_upf(tmp_path / "Fe.upf", load_gth("Fe"))
    for iron in (load_gth("Fe"), read_pseudopotential(tmp_path / "Fe.upf")):
        report = check_pseudopotential(iron, configurations=[])
        assert report.passed
        assert "3s is off by -0.074 Ha, within the limit" in report.warnings[0]
        assert [row.limit < 0.02 for row in report.eigenvalues] == [False, False, True, True]


@pytest.mark.parametrize(("l", "factor", "level"), [(0, 0.0, "3s"), (2, 1.03, "3d")])
def test_a_spoilt_fit_fails(l, factor, level):
    report = check_pseudopotential(scale_channel(load_gth("Fe"), l, factor), configurations=[])
    assert not report.passed
    assert f"the eigenvalue of {level} is off" in report.warnings[0]


def test_a_constructed_potential_must_give_its_semicore_levels():
    sodium = generate_pseudopotential("Na", valence="2s 2p 3s", radii=1.2).pseudopotential
    assert check_pseudopotential(sodium, configurations=[]).passed
    channel = sodium.channels[0]
    report = check_pseudopotential(scale_channel(sodium, channel.l, 1.1), configurations=[])
    assert not report.passed
    assert all(abs(row.error) < 0.1 * abs(row.all_electron) for row in report.eigenvalues)


def test_a_fault_that_only_an_excitation_shows():
    # Magnesium's ground state has no p electron.
    magnesium = load_gth("Mg", "gth-pade-q2")
    assert check_pseudopotential(magnesium).passed
    report = check_pseudopotential(scale_channel(magnesium, 1, 0.0))
    assert all(row.is_within_limit for row in report.eigenvalues)
    assert (report.passed, report.ghosts) == (False, ())
    assert "poor transferability: the excitation to 3s1 3p1" in report.warnings[0]


def test_a_pair_of_j_is_one_level(read):
    plain, paired = (
        check_pseudopotential(read(text), configurations=[])
        for text in (files.upf_v1(), files.upf_with_j_pairs(1, files.LOG_GRID, "SPP"))
    )
    assert [row.label for row in paired.eigenvalues] == ["3s", "3p"]
    assert paired.total_energy == pytest.approx(plain.total_energy, abs=1e-8)


def test_the_many_levels_of_an_ion_are_no_ghosts():
    ion = replace(SILICON, shells=SILICON.shells[:1])
    report = check_pseudopotential(ion, configurations=["[Ne] 3s2 3p2"])
    assert (report.configuration, report.ghosts) == ("3s2", ())
    assert report.excitations[0].all_electron < 0


def test_a_mislabelled_relativity_is_noticed():
    report = check_pseudopotential(replace(load_gth("Ge"), relativity="none"), configurations=[])
    assert (report.relativity, report.passed) == ("scalar", True)
    assert "fits an atom with relativity scalar" in report.warnings[0]


def test_an_unbound_configuration_is_left_out():
    report = check_pseudopotential(SILICON, configurations=["3s2 3p5"])
    assert report.excitations == ()
    assert "3s2 3p5 is left out" in report.warnings[0]


@pytest.mark.parametrize(("text", "cause"), [("2p5 3s2 3p3", "core"), ("3s3", "impossible")])
def test_impossible_configurations(text, cause):
    with pytest.raises(InputError, match=cause):
        check_pseudopotential(SILICON, configurations=[text])


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("dojo_sr_pbe/Cu.upf", 5e-5),
        ("sg15/O_ONCV_PBE-1.2.upf", 5e-5),
        ("spms/08_O_6_1.2_1.4_pbe_n_v1.0.psp8", 5e-5),
        ("hgh_abinit/8o.6.hgh", 2e-4),
        ("dojo_fr_pbe/Au.psp8", 3e-2),  # The average over j moves 5p.
    ],
)
def test_published_files(data_dir, name, tolerance):
    pseudo = read_pseudopotential(data_dir / "pseudo" / name)
    report = check_pseudopotential(pseudo, configurations=[])
    assert report.passed
    assert max(abs(row.error) for row in report.eigenvalues) < tolerance


def couple_silicon(*terms):
    return replace(SILICON, j_channels=split_by_j(SILICON.channels, terms))


def test_a_ghost_of_one_j():
    r = SILICON.r
    trap = ProjectorChannel(2, (r**2 * np.exp(-((r / 0.4) ** 2)))[None], np.array([[2e5]]))
    report = check_pseudopotential(couple_silicon(trap), configurations=[])
    assert (report.passed, report.ghosts) == (False, ())
    assert [(ghost.l, ghost.j) for ghost in report.spin_orbit.ghosts] == [(2, 1.5)]
    assert "with spin-orbit coupling, there is a ghost d3/2 state" in report.warnings[0]


def test_a_wrong_splitting_fails_though_the_average_is_right():
    pseudo = couple_silicon(replace(SILICON.channels[1], coupling=np.array([[0.6]])))
    report = check_pseudopotential(pseudo, configurations=[])
    assert not report.passed
    assert any("the splitting of 3p is off" in warning for warning in report.warnings)
    scalar = check_pseudopotential(pseudo, relativity="scalar", configurations=[])
    assert (scalar.passed, scalar.spin_orbit) == (True, None)


def test_scattering_at_an_eigenvalue_gives_diracs_orbital():
    atom, r = solve_atom("Ga", relativity="dirac"), np.array([0.5, 1.5, 2.5])
    for o in atom.orbitals[-2:]:
        ours = atom.basis.evaluate(scatter_off_atom(atom, o.l, o.eigenvalue, 3.0, o.j), r)
        np.testing.assert_allclose(ours / ours[-1], o(r) / o(r[-1]), rtol=1e-5)

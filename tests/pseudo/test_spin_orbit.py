"""The j-dependent projectors of each format, and the pseudo-atom that they give."""

from dataclasses import replace

import numpy as np
import pseudo_files as files
import pytest

from fem_ks.core.errors import InputError
from fem_ks.io.checkpoint.layout import is_same_pseudo
from fem_ks.pseudo.choice.built_in import load_gth
from fem_ks.pseudo.choice.given import list_sources
from fem_ks.pseudo.formats.read import read_pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.spin_orbit import average_over_j, split_by_j
from fem_ks.pseudo.transforms.filtering import filter_projectors
from fem_ks.radial.atom import solve_atom
from fem_ks.xc.functional import create_functional

LDA, PBE = create_functional("lda"), create_functional("pbe")


def find_kernel(channel):
    """Σ β_i(r) D_ij β_j(r′) at some points: it does not depend on how the projectors are mixed."""
    values = channel.projectors[:, 5:200:10]
    return values.T @ channel.coupling @ values


def find_levels(pseudo, functional):
    atom = solve_free_atom(pseudo, functional, spin_orbit=True)
    assert atom.converged
    return np.array([orbital.eigenvalue for orbital in atom.orbitals])


@pytest.mark.parametrize(
    ("content", "shifts"),
    [
        (files.upf_with_j_pairs(1), (0.6, -0.3)),
        (files.upf_with_j_pairs(2), (0.6, -0.3)),
        (files.psp8(spin_orbit=True), (-0.3, 0.15)),  # 0.3 L·S, which is −1 and ½ for p
    ],
    ids=["v1", "v2", "psp8"],
)
def test_each_j_keeps_its_strength(read, content, shifts):
    pseudo = read(content)
    assert [(c.l, c.j) for c in pseudo.j_channels] == [(0, 0.5), (1, 0.5), (1, 1.5)]
    s, p = map(find_kernel, pseudo.channels)
    expected = [s, *(p * (1 + shift / files.COUPLING[2, 2]) for shift in shifts)]
    np.testing.assert_allclose([*map(find_kernel, pseudo.j_channels)], expected, atol=1e-9)
    mean = average_over_j(pseudo.j_channels)
    np.testing.assert_allclose([*map(find_kernel, mean)], [s, p], atol=1e-9)


def test_gth_adds_k_times_l_dot_s(read):
    text = "Si GTH-PADE-q4\n2 2\n0.44 1 -7.3\n2 SOC\n0.42 1 5.9\n0.48 2 2.7 0\n0\n0.2 -0.1\n0.4\n"
    pseudo, h, k = read(text), np.diag([2.7, 0]), np.array([[0.2, -0.1], [-0.1, 0.4]])
    assert len(pseudo.channels[1].projectors) == 1
    np.testing.assert_allclose([c.coupling for c in pseudo.j_channels[1:]], [h - k, h + k / 2])


def test_a_scalar_file_has_no_j(read):
    for pseudo in (read(files.upf_v2()), read(files.psp8()), load_gth("Si")):
        assert pseudo.j_channels == ()
        with pytest.raises(InputError, match="fully relativistic file for Si"):
            solve_free_atom(pseudo, LDA, spin_orbit=True)


def test_filtering_leaves_every_table_on_one_grid(read):
    filtered = filter_projectors(read(files.psp8(files.EVEN_GRID[:200], spin_orbit=True)), 2.0)
    assert {c.projectors.shape[1] for c in filtered.j_channels} == {len(filtered.r)}


def test_each_j_is_filtered_and_the_average_does_not_notice(read):
    """The s channel is the same in both sets, and the p channels share their projector's shape."""
    pseudo = read(files.upf_with_j_pairs(2))
    filtered, scalar = (filter_projectors(p, 4.0) for p in (pseudo, replace(pseudo, j_channels=())))
    assert [(c.l, c.j) for c in filtered.j_channels] == [(0, 0.5), (1, 0.5), (1, 1.5)]
    assert abs(scalar.channels[0].projectors - pseudo.channels[0].projectors).max() > 0.01
    for with_j, without in zip(filtered.channels, scalar.channels, strict=True):
        np.testing.assert_array_equal(find_kernel(with_j), find_kernel(without))
    s, p = scalar.channels
    np.testing.assert_allclose(find_kernel(filtered.j_channels[0]), find_kernel(s), atol=1e-9)
    for channel in filtered.j_channels[1:]:
        np.testing.assert_allclose(channel.projectors[0], p.projectors[0], atol=1e-9)


def test_checkpoints_and_labels_hold_each_j(read):
    pseudo = read(files.upf_with_j_pairs(2))
    *kept, last = pseudo.j_channels
    other = replace(pseudo, j_channels=(*kept, replace(last, coupling=2 * last.coupling)))
    scalar = replace(pseudo, j_channels=())
    stored, older = map(files.pass_through_checkpoint, (pseudo, scalar))
    assert [(c.l, c.j) for c in stored.j_channels] == [(0, 0.5), (1, 0.5), (1, 1.5)]
    assert is_same_pseudo(pseudo, stored)
    assert is_same_pseudo(pseudo, older)
    assert not is_same_pseudo(other, stored)
    assert len(set(list_sources([pseudo, other, scalar]))) == 3


def test_a_weak_coupling_follows_perturbation_theory():
    """A term k|β⟩⟨β| L·S moves the p levels by −k⟨β|ψ⟩² and half of the opposite."""
    silicon, k = load_gth("Si", "gth-pade"), 1e-3
    term = replace(silicon.channels[1], coupling=np.array([[k]]))
    coupled = replace(silicon, j_channels=split_by_j(silicon.channels, [term]))
    plain, atom = solve_free_atom(coupled, LDA), solve_free_atom(coupled, LDA, spin_orbit=True)
    assert [(o.l, o.j) for o in atom.orbitals] == [(0, 0.5), (1, 0.5), (1, 1.5)]
    assert [o.occupation for o in atom.orbitals] == pytest.approx([2, 2 / 3, 4 / 3])
    r, p = silicon.r, plain.orbitals[1]
    overlap = np.trapezoid(r * term.projectors[0] * plain.basis.evaluate(p.coefficients, r), r)
    shifts = [(o.eigenvalue - p.eigenvalue) / (k * overlap**2) for o in atom.orbitals[1:]]
    assert shifts == pytest.approx([-1, 0.5], rel=2e-3)
    assert atom.total_energy == pytest.approx(plain.total_energy, abs=1e-7)
    with pytest.raises(InputError, match="LDA or a GGA"):
        solve_free_atom(coupled, create_functional("pbe0"), spin_orbit=True)


def test_upf_and_psp8_give_the_levels_that_oncvpsp_wrote(data_dir):
    path = data_dir / "pseudo/dojo_fr_pbe/Au.upf"
    words = path.read_text().split('pseudo_energy="')[1:]
    stated = sorted(float(word.partition('"')[0]) / 2 for word in words)
    for file in (path, path.with_suffix(".psp8")):
        levels = find_levels(read_pseudopotential(file), PBE)
        assert sorted(levels) == pytest.approx(stated, abs=2e-4)


@pytest.mark.parametrize("name", ["14si.4.hgh", "Si-q4.pbe.pspcod10"])
def test_hgh_files_give_the_dirac_atoms_splitting(data_dir, name):
    pseudo = read_pseudopotential(data_dir / "pseudo/hgh_abinit" / name)
    *_, lower, upper = solve_atom("Si", xc=pseudo.xc, relativity="dirac").orbitals
    splitting = np.diff(find_levels(pseudo, create_functional(pseudo.xc)))[-1]
    assert splitting == pytest.approx(upper.eigenvalue - lower.eigenvalue, rel=0.05)


def test_semilocal_potentials_of_each_j(read):
    """With a bump times L·S in the p potential, the splitting is 3/2 of the bump's mean."""
    r = files.EVEN_GRID
    bump = 0.01 * np.exp(-(r**2))
    tables = [
        files.tag(f"PP_VNL.{i}", 2 * (files.soft_coulomb(r) + l_dot_s * bump), L=l, J=j)
        for i, (l, j, l_dot_s) in enumerate([(0, 0.5, 0), (1, 0.5, -1), (1, 1.5, 0.5)])
    ]
    extra = files.tag("PP_SEMILOCAL", "".join(tables))
    pseudo = read(files.upf_v2(r, (), [], [], pseudo_type="SL", extra=extra))
    atom = solve_free_atom(pseudo, LDA)
    mean = np.trapezoid(bump * atom.basis.evaluate(atom.orbitals[1].coefficients, r) ** 2, r)
    assert np.diff(find_levels(pseudo, LDA))[-1] == pytest.approx(1.5 * mean, rel=0.01)

"""Reading ultrasoft UPF files, against closed forms and against what their generators wrote."""

import re
from dataclasses import replace

import numpy as np
import pseudo_files as files
import pytest
import ultrasoft
from scipy.integrate import simpson

from fem_ks import InputError, read_pseudopotential
from fem_ks.io.checkpoint.layout import is_same_pseudo
from fem_ks.pseudo.augmentation import create_augmentation
from fem_ks.pseudo.choice.given import list_sources
from fem_ks.pseudo.formats.markup import Document
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

V1, V2 = (ultrasoft.write_gaussian_upf(version, files.EVEN_GRID) for version in (1, 2))
BY_L = np.ix_([1, 2, 0], [1, 2, 0])
# Which pairs of s, s, p have L = 0, 1 and 2.
ALLOWED = np.array(
    [[[1, 1, 0], [1, 1, 0], [0, 0, 1]], [[0, 0, 1], [0, 0, 1], [1, 1, 0]], np.diag([0, 0, 1])]
)


@pytest.mark.parametrize("has_series", [False, True])
@pytest.mark.parametrize(("version", "r"), [(1, files.LOG_GRID), (2, files.EVEN_GRID)])
def test_the_functions_of_each_l(read, version, r, has_series):
    pseudo = read(ultrasoft.write_gaussian_upf(version, r, has_series))
    files.assert_is_silicon(pseudo)
    inner, outer = np.array([0.0, 0.05, 0.12]), np.array([1.0, 1.3, 5.0])
    if not has_series:  # One table for all L is then no power of r, and is tested away from 0.
        inner, outer = inner[:0], np.r_[0.3, outer]
    for L, functions in enumerate(pseudo.augmentation.functions):
        series = inner**L * np.polynomial.polynomial.polyval(inner**2, ultrasoft.SERIES[L])
        shape = np.r_[series, np.exp(-4 * outer**2)]
        expected = np.multiply.outer(ultrasoft.STRENGTHS[BY_L] * ALLOWED[L], shape)
        found = Spline(pseudo.r, functions)(np.r_[inner, outer])
        np.testing.assert_allclose(found, expected, atol=1e-6)
    charges = ultrasoft.GAUSSIAN_CHARGES[BY_L]
    np.testing.assert_allclose(pseudo.augmentation.charges, charges, atol=1e-5)


def test_a_table_for_each_l(read):
    soft = ultrasoft.create_twins("Si", "pbe")[1]
    functions = soft.augmentation.functions * np.array([1, 2, 3])[:, None, None, None]
    given = replace(soft, augmentation=create_augmentation(soft.r, functions))
    found = read(ultrasoft.write_upf_v2(given)).augmentation
    np.testing.assert_allclose(found.functions[..., : len(soft.r)], functions, atol=1e-7)


def test_a_projector_without_a_bare_coupling_is_kept(read):
    coupling = files.tag("PP_DIJ", np.diag([1.0, 0.0, 1.0]))
    pseudo = read(re.sub("<PP_DIJ>.*</PP_DIJ>", coupling, V2, flags=re.DOTALL))
    assert [len(channel.projectors) for channel in pseudo.channels] == [2, 1]


def test_a_table_may_be_marked_as_null(read):
    text = ultrasoft.write_gaussian_upf(2, files.EVEN_GRID, has_series=False)
    null = '<PP_QIJ.1.2 is_null="T"/>'
    pseudo = read(re.sub(r"<PP_QIJ\.1\.2>.*</PP_QIJ\.1\.2>", null, text, flags=re.DOTALL))
    assert pseudo.augmentation.functions[1, 2].any(axis=1).tolist() == [False, True, False]


def test_integrals_are_simpsons_up_to_the_cutoff_index(read):
    """As in pw.x. Here the index cuts the tables off where they are far from zero."""
    end, r = 51, files.EVEN_GRID
    text = V2.replace(f'cutoff_radius_index="{len(r)}"', f'cutoff_radius_index="{end}"')
    tables = r[:end] ** 2 * np.array([files.projectors(r[:end])[0], np.exp(-4 * r[:end] ** 2)])
    share = simpson(tables[1], x=r[:end]) / (np.sqrt(np.pi) / 32)
    stated = files.rows(ultrasoft.GAUSSIAN_CHARGES)
    pseudo = read(text.replace(stated, files.rows(share * ultrasoft.GAUSSIAN_CHARGES)))
    fine = np.linspace(0, 2, 2001)
    found = simpson(Spline(pseudo.r, pseudo.channels[0].projectors[0])(fine) * fine**3, x=fine)
    assert found == pytest.approx(simpson(tables[0] * r[:end], x=r[:end]), abs=1e-7)
    charges = share * ultrasoft.GAUSSIAN_CHARGES[BY_L]
    np.testing.assert_allclose(pseudo.augmentation.charges, charges, atol=1e-5)


def test_checkpoints_and_labels_hold_the_augmentation(read):
    pseudo = read(V2)
    other = replace(
        pseudo, augmentation=create_augmentation(pseudo.r, 2 * pseudo.augmentation.functions)
    )
    bare, stored = replace(pseudo, augmentation=None), files.pass_through_checkpoint(pseudo)
    np.testing.assert_array_equal(stored.augmentation.charges, pseudo.augmentation.charges)
    assert [is_same_pseudo(each, stored) for each in (pseudo, other, bare)] == [True, False, False]
    assert len(set(list_sources([pseudo, other, bare]))) == 3


RELATIVISTIC = "".join(f'<PP_RELBETA.{i} jjj="0.5"/>' for i in (1, 2, 3)) + "</UPF>"
REFUSALS = [
    (V2.replace('is_paw="F"', 'is_paw="T"'), "a PAW"),
    (
        V2.replace('has_so="F"', 'has_so="T"').replace("</UPF>", RELATIVISTIC),
        "fully relativistic ultrasoft",
    ),
    (V2.replace('pseudo_type="US"', 'pseudo_type="NC"'), "says that it is norm-conserving"),
    (V1.replace(" US ", " NC "), "says that it is norm-conserving"),
    (V2.replace("PP_QIJ.2.3", "PP_QIJ.3.2"), r"has no <PP_QIJ\.2\.3>"),
    (V2.replace('q_with_l="F"', 'q_with_l="T"'), r"has no <PP_QIJL\.1\.1\.0>"),
    (V2.replace('nqf="4"', 'nqf="5"'), "<PP_QFCOEF>.*expected 135 values"),
    (V1.replace("\n2 3 0 i j", "\n2 3 1 i j"), "projectors 2 and 3.*expected 2 3 0"),
    (V1.replace("4 nqf", "3 nqf"), "projectors 1 and 1.*does not end with its line"),
    (V1.replace("\n1 0.31", "\n1 1.5"), "projectors 1 and 1 holds a charge.*damaged"),
    (V1[: V1.index("3 3 0 i j")] + "</PP_QIJ>", "projectors 3 and 3.*cut off"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("symbol", ["H", "Si", "Li", "Cl", "Ti"])
def test_published_files_give_their_generators_levels_and_density(data_dir, symbol):
    """ld1.x made H and Si, and Vanderbilt's code the rest; in Cl and Ti, ρ is negative at 0."""
    path = data_dir / f"pseudo/sssp_ultrasoft/{symbol}.upf"
    pseudo, text = read_pseudopotential(path), path.read_text()
    atom = solve_free_atom(pseudo, create_functional("pbe"), pseudo.shells)
    for orbital in atom.orbitals:
        row = re.search(rf"^ *{orbital.n}{'SPD'[orbital.l]} .* (\S+) *$", text, re.MULTILINE)
        assert orbital.eigenvalue == pytest.approx(float(row[1]) / 2, abs=2e-5)
    r, density = (Document(text).find(name).read_numbers() for name in ("PP_R", "PP_RHOATOM"))
    np.testing.assert_allclose(4 * np.pi * r**2 * atom.density(r), density, atol=1e-4)

"""The built-in tables, and what --pseudo means."""

import pickle

import numpy as np
import pseudo_files as files
import pytest
from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.pseudo.sources import load_gth, resolve_pseudopotentials

PADE, PZ = "LDA_XC_TETER93", "LDA_X,LDA_C_PZ"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A folder ``set`` with Si in three formats, C in one, and what else lies about."""
    monkeypatch.chdir(tmp_path)
    contents = {
        "first.txt": files.upf_v2(),
        "Si.psp8": files.psp8(),
        "Si.gth": files.CP2K,
        "carbon": files.psp8().replace("14.0000", "6.0"),
        "Ge.upf": files.upf_v2(element="Ge", pseudo_type="US"),
        "Sn.upf": files.upf_v2(element="Sn")[:100],
        "README.md": "# Pseudopotentials\nAs used in 2020\n",
        "plot.png": "\0\1\2",
        "first.txt~": files.upf_v2(),
    }
    (tmp_path / "set" / "old").mkdir(parents=True)
    for name, text in contents.items():
        (tmp_path / "set" / name).write_text(text)
    return tmp_path / "set"


def list_sources(choice):
    return [pseudo and pseudo.source for pseudo in choice.species.values()]


def test_the_table_is_the_published_one():
    files.assert_is_silicon(load_gth("Si", "gth-pade"), tolerance=1e-8, has_core=False)


@pytest.mark.parametrize("table", ["gth-pbe", "gth-pade"])
def test_hydrogen_to_radon(table):
    for symbol in chemical_symbols[1:87]:
        pseudo = load_gth(symbol, table)
        assert sum(shell.occupation for shell in pseudo.shells) == pseudo.z_valence
        assert pseudo.local[-1] * pseudo.r[-1] == pytest.approx(-pseudo.z_valence, abs=1e-8)
        for channel in pseudo.channels:
            norms = np.trapezoid((pseudo.r * channel.projectors) ** 2, pseudo.r)
            np.testing.assert_allclose(norms, 1, atol=1e-10)


@pytest.mark.parametrize(
    ("sources", "xc", "expected_sources", "expected_xc", "warnings"),
    [
        ([], None, ["gth-pbe"] * 2, "pbe", 0),
        (["gth"], "lda", ["gth-pade"] * 2, "lda", 0),
        (["gth"], "gga_c_lyp,gga_x_b88", ["gth-blyp"] * 2, "GGA_X_B88,GGA_C_LYP", 0),
        (["gth"], "GGA_X_RPBE,GGA_C_PBE", ["gth-pbe"] * 2, "GGA_X_RPBE,GGA_C_PBE", 2),
        (["GTH-PADE"], None, ["gth-pade"] * 2, PADE, 0),
        (["gth-pade"], "pbe", ["gth-pade"] * 2, "pbe", 2),
        (["all-electron"], None, [None, None], "pbe", 0),
        (["c=all-electron", "gth-pade"], None, ["gth-pade", None], PADE, 0),
        (["set"], None, ["set/first.txt", "set/carbon"], PZ, 0),
        (["set"], "lda", ["set/first.txt", "set/carbon"], "lda", 2),
        (["set", "set/Si.psp8"], None, ["set/Si.psp8", "set/carbon"], PZ, 0),
        (["set", "C=gth-pbe"], None, ["set/first.txt", "gth-pbe"], PZ, 1),
        (["Si=set"], None, ["set/first.txt", "gth-pade"], PZ, 0),
        (["set/Si.psp8"], None, ["set/Si.psp8", "gth-pade"], PZ, 1),
        (["O=gth-pade"], None, ["gth-pbe"] * 2, "pbe", 1),
    ],
)
def test_choices(sources, xc, expected_sources, expected_xc, warnings):
    choice = resolve_pseudopotentials(["Si", "C", "Si"], sources, xc)
    choice = pickle.loads(pickle.dumps(choice))
    assert list_sources(choice) == expected_sources
    assert choice.xc == expected_xc
    assert len(choice.warnings) == warnings


def test_a_different_functional_is_named():
    (warning,) = resolve_pseudopotentials(["Si"], ["set"], "pbe").warnings
    assert f"set/first.txt) was made with the functional {PZ}, but is used with pbe" in warning


def test_a_table_fills_the_gaps_of_a_folder():
    choice = resolve_pseudopotentials(["Si", "H"], ["gth", "set"])
    assert list_sources(choice) == ["set/first.txt", "gth-pade"]


@pytest.mark.parametrize(
    ("symbol", "sources", "cause"),
    [
        ("H", ["set"], "no pseudopotential for H in set"),
        ("Ge", ["set"], "Ge.upf: this is an ultrasoft"),
        ("Sn", ["set", "gth"], "Sn.upf: .*cut off"),
        ("U", [], "has no U"),
        ("Si", ["gth-pb"], "no file or folder.*gth-pbe"),
        ("Si", ["Qq=gth"], "not a chemical element"),
        ("Si", ["Si=set/carbon"], "for C, not for Si"),
        ("Si", ["Si=gth", "Si=set"], "twice for Si"),
        ("Si", ["gth", "all-electron"], "both apply"),
        ("Si", ["set/Si.psp8", "set/Si.gth"], "2 files are for Si"),
        ("Si", ["set/README.md"], "not a pseudopotential"),
    ],
)
def test_refusals(symbol, sources, cause):
    with pytest.raises(InputError, match=cause):
        resolve_pseudopotentials([symbol], sources)


def test_two_files_of_one_format_are_listed(folder):
    (folder / "second.UPF").write_text(files.upf_v1())
    with pytest.raises(InputError, match="set/first.txt, set/second.UPF"):
        resolve_pseudopotentials(["Si"], ["set"])
    assert list_sources(resolve_pseudopotentials(["C"], ["set"])) == ["set/carbon"]


def test_an_unknown_functional_must_be_given(folder):
    (folder / "first.txt").write_text(files.upf_v2(functional="MINE"))
    with pytest.raises(InputError, match="--xc"):
        resolve_pseudopotentials(["Si"], ["set"])
    assert "names no functional" in resolve_pseudopotentials(["Si"], ["set"], "pbe").warnings[0]

"""The built-in tables, and what --pseudo means."""

import pickle

import numpy as np
import pseudo_files as files
import pytest
from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.pseudo.choice.sources import load_gth, resolve_pseudopotentials
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.radial.atom import solve_atom
from fem_ks.xc.functional import create_functional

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
        "Ge.upf": files.upf_v2(element="Ge", pseudo_type="PAW"),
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


@pytest.mark.parametrize("table", ["gth-pbe0", "gth-scan", "gth-hf-rev"])
def test_the_newer_tables_reach_radon(table):
    for symbol in set(chemical_symbols[1:87]) - {"Ba"}:
        pseudo = load_gth(symbol, table)
        assert sum(shell.occupation for shell in pseudo.shells) == pseudo.z_valence


@pytest.mark.parametrize("table", ["gth-pbe", "gth-pade"])
def test_hydrogen_to_radon_and_the_actinides(table):
    for symbol in chemical_symbols[1:87] + chemical_symbols[89:104]:
        pseudo = load_gth(symbol, table)
        assert sum(shell.occupation for shell in pseudo.shells) == pseudo.z_valence
        assert pseudo.local[-1] * pseudo.r[-1] == pytest.approx(-pseudo.z_valence, abs=1e-8)
        for channel in pseudo.channels:
            norms = np.trapezoid((pseudo.r * channel.projectors) ** 2, pseudo.r)
            np.testing.assert_allclose(norms, 1, atol=1e-10)


@pytest.mark.parametrize(
    ("sources", "xc", "expected_sources", "expected_xc", "warnings"),
    [
        ([], None, [None, None], "pbe", 0),
        (["gth"], None, ["gth-pbe"] * 2, "pbe", 0),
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
        (["Si=set", "gth"], None, ["set/first.txt", "gth-pade"], PZ, 0),
        (["set/Si.psp8"], None, ["set/Si.psp8", None], PZ, 1),
        (["O=gth-pade"], None, [None, None], "pbe", 1),
    ],
)
def test_choices(sources, xc, expected_sources, expected_xc, warnings):
    choice = resolve_pseudopotentials(["Si", "C", "Si"], sources, xc)
    choice = pickle.loads(pickle.dumps(choice))
    assert list_sources(choice) == expected_sources
    assert choice.xc == expected_xc
    assert len(choice.warnings) == warnings


@pytest.mark.parametrize(
    ("symbol", "source", "xc", "valence", "name"),
    [
        ("Na", "gth", None, 9, "gth-pbe"),
        ("Na", "Na=gth-q1", None, 1, "gth-pbe-q1"),
        ("Na", "Na=gth-q1", "lda", 1, "gth-pade-q1"),
        ("Ga", "GTH-PBE-q3", None, 3, "gth-pbe-q3"),
        ("Ga", "Ga=gth-lda:q3", "lda", 3, "gth-pade-q3"),
        ("U", "gth", None, 14, "gth-pbe"),
        ("U", "gth", "lda", 14, "gth-pade"),
        ("U", "U=gth-q32", None, 32, "gth-pbe-q32"),
        ("Pb", "gth-blyp", None, 4, "gth-blyp"),
    ],
)
def test_valences_of_the_tables(symbol, source, xc, valence, name):
    choice = resolve_pseudopotentials([symbol], [source], xc)
    assert (choice.species[symbol].z_valence, *list_sources(choice)) == (valence, name)
    assert choice.warnings == ()


@pytest.mark.parametrize(
    ("symbol", "source", "xc", "valence", "name", "warnings"),
    [
        ("O", "gth", "pbe0", 6, "gth-pbe0", 0),
        ("O", "gth", "b3lyp", 6, "gth-pbe0", 0),
        ("O", "gth", "wb97x", 6, "gth-pbe0", 0),
        ("O", "gth", "tpssh", 6, "gth-pbe0", 0),
        ("O", "gth", "r2scan", 6, "gth-scan", 0),
        ("O", "gth", "scan", 6, "gth-scan", 0),
        ("O", "gth", "tpss", 6, "gth-pbe", 1),
        ("O", "gth", "hf", 6, "gth-hf", 0),
        ("Cl", "gth", "hf", 7, "gth-hf-rev", 0),
        ("Na", "gth", "pbe0", 9, "gth-pbe0", 0),
        ("Na", "gth-q1", "pbe0", 1, "gth-pbe0-q1", 0),
        ("Li", "gth-q1", "hf", 1, "gth-hf-rev-q1", 0),
        ("La", "gth", "pbe0", 11, "gth-pbe0", 0),
        ("Cu", "gth-q19", "r2scan", 19, "gth-scan-q19", 0),
        ("U", "gth", "pbe0", 14, "gth-pbe", 1),
        ("Ba", "gth", "pbe0", 10, "gth-pbe", 1),
        ("Ba", "gth", "hf", 10, "gth-pbe", 1),
        ("O", "gth-pbe", "hf", 6, "gth-pbe", 1),
        ("O", "gth-pbe", "pbe0", 6, "gth-pbe", 1),
        ("O", "gth-pbe0", "pbe", 6, "gth-pbe0", 1),
        ("O", "gth-pbe0", "hf", 6, "gth-pbe0", 1),
        ("O", "gth-hf-rev", None, 6, "gth-hf-rev", 0),
    ],
)
def test_tables_of_hybrids_and_meta_ggas(symbol, source, xc, valence, name, warnings):
    choice = resolve_pseudopotentials([symbol], [source], xc)
    assert (choice.species[symbol].z_valence, *list_sources(choice)) == (valence, name)
    assert len(choice.warnings) == warnings


def test_the_pbe0_table_has_the_all_electron_levels():
    """The table is relativistic, so they get PBE's shift. gth-pbe is 3e-3 Ha off."""
    pbe0 = create_functional("pbe0")
    atoms = [solve_free_atom(species, pbe0) for species in (load_gth("F", "gth-pbe0"), "F")]
    atoms += [solve_atom("F", xc="pbe", relativity=kind) for kind in ("scalar", "none")]
    smooth, true, scalar, plain = (np.array([o.eigenvalue for o in a.orbitals[-2:]]) for a in atoms)
    assert smooth == pytest.approx(true + scalar - plain, abs=1e-3)


def test_a_mix_of_tables_does_not_bring_in_a_hybrid():
    assert resolve_pseudopotentials(["O", "H"], ["O=gth-pbe0", "H=gth-pbe"]).xc == "pbe"
    assert list_sources(resolve_pseudopotentials(["O", "K"], ["O=gth-pbe0"])) == ["gth-pbe0"] * 2


def test_uranium_has_its_own_shells():
    shells = [(s.n, s.l, s.occupation) for s in load_gth("U").shells]
    assert shells == [(5, 3, 3), (6, 0, 2), (6, 1, 6), (6, 2, 1), (7, 0, 2)]


def test_a_pyscf_without_the_library_is_named(monkeypatch):
    monkeypatch.setattr("fem_ks.pseudo.choice.built_in._LIBRARY", "absent")
    with pytest.raises(InputError, match="lacks the table absent: pip install --upgrade pyscf"):
        load_gth("U")


def test_naming_the_default_valence_changes_nothing():
    # The library has revised sodium's q9.
    np.testing.assert_array_equal(load_gth("Na", "gth-pbe-q9").local, load_gth("Na").local)


def assert_valence_must_be_picked(path, symbol, valences):
    with pytest.raises(InputError, match=f"pick q{valences[0]} or q{valences[1]}, as in FILE:q"):
        resolve_pseudopotentials([symbol], [path])
    for valence, prefix in zip(valences, ["", f"{symbol}="], strict=True):
        choice = resolve_pseudopotentials([symbol], [f"{prefix}{path}:q{valence}"])
        assert choice.species[symbol].z_valence == valence


def test_valences_of_a_file(folder):
    (folder / "two").write_text(files.CP2K + files.CP2K_SEMICORE)
    assert_valence_must_be_picked("set/two", "Si", [4, 12])


def test_valences_of_the_reported_file(data_dir):
    assert_valence_must_be_picked(data_dir / "inputs/two_valences.gth", "Na", [1, 9])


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
        ("Ge", ["set"], "Ge.upf: this is a PAW"),
        ("Sn", ["set", "gth"], "Sn.upf: .*cut off"),
        ("Fr", [], "has no Fr"),
        ("Ba", ["gth-pbe0"], "q10 for Ba has a ghost"),
        ("Bi", ["gth-pbe0-q15"], "q15 for Bi is cut off"),
        ("La", ["gth-scan-q3"], "no q3 for La, only q11"),
        ("Na", ["gth-q3"], "gth-pbe: there is no q3 for Na, only q1 or q9"),
        ("Si", ["set/Si.psp8:q12"], "has 4 valence electrons, not 12"),
        ("Si", ["set/Si.gth:q12"], "no q12 for Si, only q4"),
        ("Si", ["all-electron-q4"], "no file or folder"),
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


@pytest.mark.parametrize(
    "text",
    [files.upf_v2(functional="MINE"), files.psp8().replace("8 -1009", "8 0")],
    ids=["unknown", "pspxc 0"],
)
def test_an_unknown_functional_must_be_given(folder, text):
    (folder / "Si.psp8").unlink()
    (folder / "first.txt").write_text(text)
    with pytest.raises(InputError, match="--xc"):
        resolve_pseudopotentials(["Si"], ["set"])
    assert "names no functional" in resolve_pseudopotentials(["Si"], ["set"], "pbe").warnings[0]

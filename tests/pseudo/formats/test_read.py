"""Every format and wild form gives the pseudopotential of the formulas, or a clear refusal."""

import gzip
import re

import numpy as np
import pseudo_files as files
import pytest
from pseudo_files import (
    COUPLING,
    EVEN_GRID,
    LOG_GRID,
    assert_is_silicon,
    psp8,
    put_slashes_last,
    tag,
    upf_v1,
    upf_v2,
    upf_with_j_pairs,
)

from fem_ks.core.errors import InputError
from fem_ks.pseudo.choice.sources import load_gth
from fem_ks.pseudo.formats import functionals
from fem_ks.pseudo.formats.read import read_pseudopotential
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

V2, V1, PSP8 = upf_v2(), upf_v1(), psp8()
TABLES = {"UPF v2": V2, "UPF v1": V1, "psp8": PSP8}
PARAMETERS = {"CP2K": files.CP2K, "pspcod 3": files.HGH_3, "pspcod 10": files.HGH_10}
FORMATS = TABLES | PARAMETERS
SAVED_AS = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank lines around": lambda text: f"\n\n{text}\n\n",
    "tabs": lambda text: text.replace(" ", "\t"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("name", FORMATS)
def test_formats(read, name, save):
    pseudo = read(save(FORMATS[name]))
    if name in TABLES:
        assert_is_silicon(pseudo)
    else:
        assert_is_silicon(pseudo, tolerance=1e-8, has_core=False)
    assert pseudo.xc == ("LDA_X,LDA_C_PZ" if name in TABLES else "LDA_XC_TETER93")
    assert pseudo.warnings == ()


def add_noise(r, start, size):
    return files.local(r) + size * (r > start) * np.random.default_rng(1).normal(size=len(r))


def swap_first_projectors(text):
    first, second = re.findall(r"<PP_BETA\.[12].*?</PP_BETA\.[12]>\n", text, re.DOTALL)
    return text.replace(first + second, second + first)


WILD = {
    "& and < in PP_INFO": V2.replace("Made for", "&input rc<2 <PP_R> <!-- it's"),
    "< in an attribute": upf_v2(comment="A & B's, rc < 2, l > 0"),
    "XML declaration": '<?xml version="1.0" encoding="UTF-8"?>\n' + V2,
    "comments": V2.replace("<PP_LOCAL>", "<!-- <PP_LOCAL> -->\n<PP_LOCAL>"),
    "v1 with the slash last": put_slashes_last(V1),
    "v2 with the slash last": put_slashes_last(V2),
    "some slashes last": V1.replace("</PP_BETA>", "<pp_beta />", 2).replace("</PP_R>", "</PP_R/>"),
    "empty elements": V2.replace("<PP_MESH>", "<PP_INFO/><PP_FULL_WFC/><PP_MESH>"),
    "single quotes": V2.replace('"', "'"),
    "D exponents": re.sub(r"E([-+]\d)", r"D\1", V2),
    "no exponent letter": V2.replace("0.00000000000E+00", "1.0-100").replace("1.0-100", "0.0", 1),
    ".true.": upf_v2(core_correction=".true.", is_paw=".FALSE.", has_so="false"),
    "padded attributes": upf_v2(element=" SI ", z_valence="  4.000D+00", mesh_size="  301"),
    "wrong index": V2.replace('index="1"', 'index="3"').replace('index="2"', 'index="*"'),
    "projectors out of order": swap_first_projectors(V2),
    "one value too many": re.sub(r"(</PP_(R|LOCAL|NLCC|BETA.\d)>)", r"7.0\n\1", V2),
    "a dummy projector": upf_v2(
        ls=(0, 0, 1, -1),
        betas=[*files.projectors(EVEN_GRID), 1 + EVEN_GRID],
        coupling=np.pad(COUPLING, (0, 1)),
    ),
    "logarithmic grid": upf_v2(LOG_GRID),
    "noisy tail": upf_v2(LOG_GRID, v=add_noise(LOG_GRID, 6, 1e-3)),
    "ends at 3 bohr": upf_v2(EVEN_GRID[:151]),
    "psp8 that ends at 3 bohr": psp8(EVEN_GRID[:151]),
    "psp8 with a local d channel": psp8(l_local=2),
    "psp8 with no title": PSP8.replace("Si made for a test", ""),
    "v1 with j = 0": upf_v1(extra=tag("PP_ADDINFO", "3S 1 0 0 2\n3P 2 1 0 2\n0 0\n0 0\n1 0")),
}


@pytest.mark.parametrize("content", WILD.values(), ids=WILD)
def test_wild_forms_give_the_clean_result(read, content):
    pseudo = read(content)
    assert_is_silicon(pseudo)
    far = np.linspace(3, pseudo.r[-1], 200)
    assert abs(Spline(pseudo.r, pseudo.local)(far) + 4 / far).max() < 1e-6
    assert pseudo.warnings == ()


@pytest.mark.parametrize("content", [V2, V1, files.CP2K], ids=["v2", "v1", "CP2K"])
def test_shells(read, content):
    assert [(s.n, s.l, s.occupation) for s in read(content).shells] == [(3, 0, 2), (3, 1, 2)]


def test_an_empty_core_that_is_not_announced(read):
    assert_is_silicon(read(upf_v2(core_correction="F")), has_core=False)


@pytest.mark.parametrize(
    "content",
    [
        upf_v2(ls=(), betas=[], coupling=[6.9e-310]),
        upf_v2(ls=(0,), betas=[0 * EVEN_GRID], coupling=[0.0]),
        upf_v2(ls=(0,), betas=[0 * EVEN_GRID], coupling=[1.0], number_of_proj=0),
    ],
    ids=["none", "dummy", "dummy that is not counted"],
)
def test_no_projectors(read, content):
    assert read(content).channels == ()


def test_a_short_table_is_continued_with_a_warning(read):
    r = EVEN_GRID[:151]
    pseudo = read(upf_v2(r, v=files.local(r) + 0.4 * np.exp(-2 * r)))
    assert "continued smoothly" in pseudo.warnings[0]
    beyond = np.linspace(3, 3.3, 7)
    residual = Spline(pseudo.r, pseudo.local)(beyond) + 4 / beyond
    np.testing.assert_allclose(residual, 0.4 * np.exp(-2 * beyond), rtol=0.07)


@pytest.mark.parametrize(
    "content",
    [upf_with_j_pairs(1), upf_with_j_pairs(2), psp8(spin_orbit=True)],
    ids=["v1", "v2", "psp8"],
)
def test_fully_relativistic_files_are_averaged(read, content):
    pseudo = read(content)
    assert_is_silicon(pseudo)
    assert "averaged over j" in pseudo.warnings[0]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("labels", ["3S 3P 3P", "S P P", "  ", "1S 2P 3P"])
def test_a_pair_of_j_is_one_shell_whatever_its_labels(read, version, labels):
    shells = read(upf_with_j_pairs(version, labels=labels.split(" "))).shells
    assert [(s.n, s.l, s.occupation) for s in shells] == [(3, 0, 2), (3, 1, 2)]


def test_two_shells_of_one_l_stay_apart(read):
    states = [("S", 0, 0, 2), ("P", 1, 0, 6), ("S", 0, 0, 2), ("P", 1, 0, 2)]
    text = upf_v2(states=states, z_valence=12, v=3 * files.local(EVEN_GRID))
    assert [(s.n, s.l) for s in read(text).shells] == [(2, 0), (2, 1), (3, 0), (3, 1)]


def test_semilocal_only(read):
    # If every occupied l has one potential, the atom is that of a purely local file.
    pseudo = read(files.upf_semilocal())
    assert "semilocal only" in pseudo.warnings[0]
    lda = create_functional("lda")
    local = read(upf_v2(ls=(), betas=[], coupling=[], v=files.soft_coulomb(EVEN_GRID)))
    expected = solve_free_atom(local, lda).total_energy
    assert solve_free_atom(pseudo, lda).total_energy == pytest.approx(expected, abs=1e-5)


def drop_line(text, number):
    lines = text.splitlines(keepends=True)
    return "".join(lines[: number - 1] + lines[number:])


def spoil_table(name, word):
    return re.sub(rf"(<{name}>\n\S+ )\S+", rf"\g<1>{word}", V2)


REFUSALS = [
    (upf_v2(pseudo_type="USPP"), "no <PP_AUGMENTATION>"),
    (upf_v2(is_ultrasoft=".true."), "no <PP_AUGMENTATION>"),
    (upf_v2(pseudo_type="US", is_ultrasoft="T", is_paw="T"), "PAW.*--pseudo gth"),
    (upf_v1(kind="US"), "no <PP_QIJ>"),
    (upf_v2(pseudo_type="1/r"), "Si=all-electron"),
    (PSP8.replace("8 -1009", "7 -1009"), "PAW"),
    (PSP8.replace("8 -1009", "6 -1009"), "FHI"),
    ('<?xml version="1.0"?>\n<paw_dataset version="0.7">', "PAW"),
    ("    7    3    2   26    9 2002\nhydrogen 1.0 1.0 5.0\n", "ultrasoft"),
    ("<!DOCTYPE html>\n<html>", "web page"),
    ("3\n\nO 0 0 0\n", "not a pseudopotential"),
    ("", "empty"),
    (spoil_table("PP_LOCAL", "inf"), r"<PP_LOCAL> at line \d+: value 2: 'inf'"),
    (spoil_table("PP_NLCC", "NaN"), "<PP_NLCC>.*'NaN'"),
    (spoil_table("PP_LOCAL", ""), "expected 301 values, found 300"),
    (spoil_table("PP_LOCAL", "1.0 2.0 3.0"), "expected 301 values, found 303"),
    (spoil_table("PP_R", "0.5"), "<PP_R>.*point 3"),
    (re.sub(r"<PP_NLCC>.*</PP_NLCC>", "<PP_NLCC/>", V2, flags=re.S), "<PP_NLCC>.*found 0"),
    (upf_v2(number_of_proj=2), "announces 2 projectors"),
    (upf_v2(z_valence=3), "charge is wrong"),
    (upf_v2(z_valence=15), "cannot have a valence charge"),
    (upf_v2(v=files.local(EVEN_GRID) / 2), "unit or charge is wrong"),
    (upf_v2(element="Qq"), "attribute element: 'Qq'"),
    (upf_v2(core_correction="maybe"), "neither true nor false"),
    (upf_v2(coupling=np.triu(COUPLING)), "not symmetric"),
    (upf_v2(coupling=COUPLING + 1), "different angular momentum"),
    (upf_v2(betas=np.ones((3, 301))), "not died out"),
    (upf_v2(has_so="T"), "PP_RELBETA"),
    (V1.replace("a test", "generated with a Fully-Relativistic Calculation"), "PP_ADDINFO"),
    (V2 + V2, "two files"),
    (drop_line(PSP8, 20), "line 308"),
    (PSP8.replace("\n5 8.0", "\n5 inf 8.0", 1), r"line 12 \(the projectors with l = 0\): 'inf'"),
    (PSP8.replace("\n5 8.0", "\n6 8.0", 1), "row 5 .* numbered 6"),
    (files.CP2K.replace("0.44000000", "0.0"), "width of 0 bohr"),
    (files.CP2K.replace("    2\n     0.42", "    1\n     0.42"), "line 7.*more than the counts"),
    (files.CP2K.replace("1    -7.33610297", "1 -7.33610297 0.5"), "line 3.*expected 1"),
    (files.CP2K + files.CP2K.replace("Si", "Ge"), "2 potentials"),
    ("Si ALLELECTRON ALL\n 6 8 0\n 0.34 0\n", "Si=all-electron"),
    (put_slashes_last(V1).removesuffix("<PP_NONLOCAL/>\n"), "PP_NONLOCAL.*cut off"),
    (files.HGH_3 + " 0.5 1.0 0.0 0.0 rd, h11d\n 0.0 0.0 0.0\n", "line 8.*lmax"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_refusals_name_file_place_and_cause(read, content, cause):
    with pytest.raises(InputError, match=f"file.dat: .*{cause}"):
        read(content)


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_off_file_is_refused(read, name):
    text = FORMATS[name]
    ends = [match.start() for match in re.finditer("\n", text)][:-1]
    for end in ends[:: -max(len(ends) // 25, 1)]:
        with pytest.raises(InputError):
            read(text[:end])


def test_a_cp2k_table_of_many(read):
    other = files.CP2K.replace("-7.3", "-6.2")
    table = "# A table\n" + other.replace("GTH-PADE-q4 GTH-LDA-q4", "GTH-PBE-q4 GTH-PBE")
    table += other + files.CP2K.replace("GTH-LDA-q4", "GTH-LDA") + other.replace("Si", "Ge")
    assert_is_silicon(read(table, symbol="Si", xc="LDA_XC_TETER93"), has_core=False)
    assert_is_silicon(read(table, symbol="Si", xc="lda"), has_core=False)
    assert read(table, symbol="Si", xc="pbe").xc == "pbe"
    with pytest.raises(InputError, match="3 potentials"):
        read(table, symbol="Si")


def test_a_cp2k_model_core(read):
    assert_is_silicon(read(files.CP2K_WITH_CORE))


@pytest.mark.parametrize("variant", ["GTH-NLCC-PADE-q4 GTH-NLCC-PADE", "GTH-PADE-q4_old"])
def test_the_plain_potential_is_preferred_to_its_variants(read, variant):
    other = files.CP2K_WITH_CORE.replace("GTH-PADE-q4 GTH-LDA-q4", variant)
    assert_is_silicon(read(other + files.CP2K, symbol="Si", xc="lda"), has_core=False)


@pytest.mark.parametrize("symbol", ["Cs", "Au", "Ge", "Ag"])
def test_pspcod_3_rebuilds_the_published_off_diagonal_terms(read, symbol):
    # CP2K's table of the same potentials lists the whole matrices.
    channels = load_gth(symbol, "gth-pade").channels[:3]
    text = files.HGH_3[: files.HGH_3.index(" 0.4227")].replace("3 1 1", "3 1 2")
    for channel in channels:
        diagonal = [*np.diag(channel.coupling), 0, 0][:3]
        text += f"0.5 {' '.join(map(str, diagonal))}\n" + "0 0 0\n" * (channel.l > 0)
    for ours, theirs in zip(read(text).channels, channels, strict=True):
        np.testing.assert_allclose(ours.coupling, theirs.coupling, atol=2e-6)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        (" SLA  PW   PBX  PBC", "pbe"),
        ("sla-pw-pbe-pbe", "pbe"),
        ("LDA ", "LDA_X,LDA_C_PZ"),
        ("SLA PW NOGX NOGC", "LDA_X,LDA_C_PW"),
        ("SLA PW PBX PBC VDW1", None),
        ("B3LYP", None),
        ("SLA PW PBX PBC RVV10", None),
        ("SLA PW PBX PBC META", None),
        ("PWLDA", "LDA_X,LDA_C_PW"),
        ("pz-lda", "LDA_X,LDA_C_PZ"),
        ("GGA_C_PBE+GGA_X_PBE", "pbe"),
        ("XC-001L-012L-000I-000I-000I-000I", "LDA_X,LDA_C_PW"),
        ("XC-001I-004I-101L-130L-000I-000I", None),
        ("", None),
    ],
)
def test_functionals_of_upf(read, spelling, name):
    assert read(upf_v2(functional=spelling)).xc == name


@pytest.mark.parametrize(
    ("name", "xc"),
    [
        ("GTH-NLCC-PBE-q4", "pbe"),
        ("GTH-NLCC2015-PBE", "pbe"),
        ("GTH-NLCC-BLYP-q4", "GGA_X_B88,GGA_C_LYP"),
        ("GTH-PBE0-q4", "pbe0"),
        ("GTH2-HF-q4", "hf"),
        ("GTH-B97M-q4", None),
    ],
)
def test_functionals_of_cp2k(read, name, xc):
    assert read(files.CP2K.replace("GTH-PADE-q4 GTH-LDA-q4", name)).xc == xc


# ABINIT's manual gives these numbers of libxc in place of its 18, 19 and 28.
@pytest.mark.parametrize(("own", "libxc"), [(18, -106131), (19, -106132), (28, -110131)])
def test_abinits_two_ways_to_number_a_functional(read, own, libxc):
    first, second = (read(files.HGH_10.replace(" 10 1 ", f" 10 {n} ")).xc for n in (own, libxc))
    assert first == second is not None


# The formulas of ABINIT's routines xcwign and xcxalp, at r_s = 2.
@pytest.mark.parametrize(("ixc", "correlation"), [(4, -0.44 / (2 + 7.8)), (6, 0.0)])
def test_abinits_closed_forms(ixc, correlation):
    density = np.array([[3 / (32 * np.pi)]])
    energy = create_functional(functionals.translate_abinit(ixc)).evaluate(density)[0] / density
    assert energy.item() == pytest.approx(correlation - 0.375 * (1.5 / np.pi) ** (2 / 3), rel=1e-9)


def test_our_names_for_functionals_are_canonical():
    names = {functionals.translate_abinit(ixc) for ixc in [*range(30), -1012, -130101, -116133]}
    names |= {*functionals.GTH_FUNCTIONALS.values(), functionals.PW91}
    names |= {xc for xc in functionals._ESPRESSO if "MGGA" not in xc}
    for name in names - {None}:
        assert create_functional(name).name == name
    assert functionals.translate_abinit(-101130) == "pbe"


@pytest.mark.parametrize("name", ["plain", "slash_last", "j_pairs"])
def test_three_spellings_of_one_upf_give_one_atom(data_dir, name):
    pseudo = read_pseudopotential(data_dir / f"inputs/{name}.upf")
    atom = solve_free_atom(pseudo, create_functional(pseudo.xc))
    assert atom.total_energy == pytest.approx(-4.475130, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "xc"),
    [("pwlda.upf", "LDA_X,LDA_C_PW"), ("nlcc_name.gth", "pbe"), ("no_functional.hgh", None)],
)
def test_functionals_of_reported_files(data_dir, name, xc):
    assert read_pseudopotential(data_dir / "inputs" / name).xc == xc


@pytest.mark.parametrize("name", ["dojo_sr_pbe/O", "dojo_sr_lda/H", "dojo_fr_pbe/Au"])
def test_upf_and_psp8_of_one_set_agree(data_dir, name):
    upf, psp = (read_pseudopotential(data_dir / f"pseudo/{name}.{end}") for end in ("upf", "psp8"))
    assert (upf.xc, upf.shells) == (psp.xc, psp.shells)
    first, second = (solve_free_atom(p, create_functional(p.xc)).total_energy for p in (upf, psp))
    assert first == pytest.approx(second, abs=2e-6)

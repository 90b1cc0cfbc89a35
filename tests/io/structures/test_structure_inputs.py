"""The files of other quantum chemistry programs: Gaussian, ORCA and Turbomole."""

import ase
import numpy as np
import pytest
from ase.io.zmatrix import parse_zmatrix
from structure_files import BOHR, CARTESIAN, TEXTS, assert_is_the_ion, list_atoms

from fem_ks import InputError

XYZ = "{x:.12f} {y:.12f} {z:.12f}"
IN_BOHR = list_atoms("{s} " + XYZ, 1 / BOHR)
COORD = TEXTS["coord"]


def gaussian(atoms=CARTESIAN, route="", state="1 3", after=""):
    return f"%chk=a.chk\n# hf/sto-3g {route}\n\ntitle\n\n{state}\n{atoms}\n{after}"


def orca(atoms=CARTESIAN, head="", kind="xyz"):
    return f"! HF\n{head}\n*{kind} 1 3\n{atoms}*\n"


FORMS = {
    "commas.gjf": gaussian(CARTESIAN.replace(" ", ","), state="1,3"),
    "numbers.gjf": gaussian(list_atoms("{n} " + XYZ, n=[6, 8, 1, 1, 1])),
    "labels.gjf": gaussian(list_atoms("{n} " + XYZ, n=["C1", "o", "Ha", "H_2", "H-HO--0.4"])),
    "free.gjf": gaussian(list_atoms("{s} 0 " + XYZ)),
    "fragments.gjf": gaussian(list_atoms("{s}(Fragment={i}, Iso=2) " + XYZ), state="1,3 0,2 1,-2"),
    "counterpoise.gjf": gaussian(list_atoms("{s} " + XYZ + " {i}"), "Counterpoise=5"),
    "comments.gjf": "! a note\n" + gaussian(CARTESIAN.replace("\n", " ! an atom\n! more\n")),
    "variables.gjf": gaussian(CARTESIAN.replace("0.5500", "X1"), after="x1 = 0.55\n"),
    "bonds.gjf": gaussian(
        route="geom=connectivity", after="1 2 2.0 3 1.0 4 1.0\n2 5 1.0\n3\n4\n5\n"
    ),
    "basis.gjf": gaussian(after="C O H 0\n6-31G\n****\n"),
    "bohr.gjf": gaussian(IN_BOHR, "Units=Bohr"),
    "au.gjf": gaussian(IN_BOHR, "opt\n units(deg, AU)"),
    "title.gjf": gaussian().replace("title", "units=bohr"),
    "no title.com": gaussian().replace("title\n\n", ""),
    "bohr.inp": orca(IN_BOHR, "! TightSCF Bohrs"),
    "comment.inp": orca(CARTESIAN.replace("\n", " # an atom\n"), "# ! Bohrs\n#* xyz 0 1"),
    "fragments.inp": orca(list_atoms("{s}({i}) " + XYZ + " M = 2.014")),
    "basis.inp": orca(CARTESIAN.replace("\n", ' newgto\n"def2-SVP"\nend\n') + "DA 5 5 5\n"),
    "block.inp": f"%coords CTyp xyz\n Charge 1\n Mult 3\n Units Bohrs\n coords\n{IN_BOHR}end\nend",
    "angs.coord": "$coord angs\n" + list_atoms(XYZ + " {s}") + "$chrg 1\n$spin 2\n$end\n",
    "comment.tmol": COORD.replace("$coord", "$coord natoms= 5\n# a note\n"),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_give_the_clean_result(read, name):
    structure = read(FORMS[name], name)
    assert_is_the_ion(structure)
    assert (structure.charge, structure.spin, structure.warnings) == (1, 2, ())
    assert structure.constraints == ()


@pytest.mark.parametrize(
    ("name", "text", "notice"),
    [
        ("a.gjf", gaussian(after="--Link1--\n" + gaussian("He\n", state="0 1")), "the first one"),
        ("a.gjf", gaussian(CARTESIAN + "Bq 0 0 1\nO-Bq 0 0 3\n"), "2 ghost"),
        ("a.gjf", gaussian(list_atoms("{s} 0 " + XYZ + " L H 1"), "oniom(hf:uff)"), "layers"),
        ("a.gjf", gaussian(route="opt=modredundant", after="B 1 2 F\n"), "not kept"),
        ("a.inp", orca(CARTESIAN + "O : 0 0 3\n"), "1 ghost"),
        ("a.inp", orca(head="%geom Constraints {B 0 1 C} end end"), "not constraints"),
        ("a.inp", orca() + "$new_job\n" + orca(IN_BOHR, "! Bohrs"), "the first one"),
        ("coord", COORD[COORD.index("$coord") : COORD.index("$eht")], "cut off"),
    ],
)
def test_what_is_left_out_is_said(read, name, text, notice):
    structure = read(text, name)
    assert_is_the_ion(structure)
    assert [notice in warning for warning in structure.warnings] == [True]


@pytest.mark.parametrize(
    ("name", "text", "frozen"),
    [
        ("a.gjf", gaussian(CARTESIAN.replace("O ", "O -1 ")), [3, 4, 5]),
        ("a.inp", orca(CARTESIAN.replace("1.2500", "1.2500$")), [3]),
        ("coord", COORD.replace(" o\n", " o f\n"), [3, 4, 5]),
        ("coord", COORD.replace(" o\n", " o f yz\n"), [4, 5]),
    ],
)
def test_frozen_coordinates_become_constraints(read, name, text, frozen):
    structure = read(text, name)
    assert_is_the_ion(structure)
    atoms = ase.Atoms(structure.symbols, constraint=list(structure.constraints))
    atoms.set_positions(np.ones((5, 3)))
    assert np.flatnonzero(atoms.positions == 0).tolist() == frozen


ZMATRIX = "C\nF 1 1.35\nCl 1 1.77 2 109.\nBr 1 1.93 2 108. 3 121.\nH 1 1.09 2 110. 3 -119.\n"
LABELLED = (
    "C1\nF2,C1,r\nCl3,C1,1.77,F2,109.\nBr4,C1,1.93,F2,108.,Cl3,121.,0\nH5,c1,1.09,F2,110.,3,-D\n"
)
INTERNAL = "C 0 0 0 0 0 0\nF 1 0 0 1.35 0 0\nCl 1 2 0 1.77 109 0\nBr 1 2 3 1.93 108 121\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gjf", gaussian(ZMATRIX)),
        ("a.gjf", gaussian(LABELLED, after="r=1.35\n\nd 119. S 3 10.\n")),
        ("a.gjf", gaussian(LABELLED + "  Variables:\nR 1.35\nD 119.\n")),
        ("a.gjf", gaussian(ZMATRIX.replace("C\nF 1 1.35", "C 0 0. 0. 0.\nF 1.35 0 0"))),
        ("a.inp", orca(ZMATRIX, kind="gzmt")),
        ("a.inp", orca(INTERNAL + "H 1 2 3 1.09 110 -119\n", kind="int")),
    ],
)
def test_a_chiral_zmatrix_agrees_with_ase(read, name, text):
    structure, atoms = read(text, name), parse_zmatrix(ZMATRIX)
    assert structure.symbols == tuple(atoms.symbols)
    assert structure.positions * BOHR == pytest.approx(atoms.positions, abs=1e-12)


@pytest.mark.parametrize("third", ["X 1 1. 2 90.\nH 1 2. 3 90. 2 180.", "H 1 2. 2 180."])
def test_a_linear_zmatrix_in_bohr(read, third):
    structure = read(gaussian(f"C\nN 1 2.2\n{third}\n", "units=au"), "a.gjf")
    assert structure.positions == pytest.approx(np.outer([0, 2.2, -2], [1, 0, 0]))


def test_angles_in_radians(read):
    structure = read(gaussian("O\nH 1 1.\nH 1 1. 2 2.\n", "units=(ang,rad)"), "a.gjf")
    assert structure.positions[2] * BOHR == pytest.approx([np.cos(2), np.sin(2), 0])


def test_orca_names_a_file_beside_it(read):
    read("5\ncharge=0\n" + CARTESIAN, "start.xyz")
    structure = read("! HF\n* xyzfile 1 3 start.xyz\n", "a.inp")
    assert_is_the_ion(structure)
    assert (structure.charge, structure.spin) == (1, 2)


OUTPUTS = {
    "gaussian.log": " Entering Gaussian System\n Charge =  1 Multiplicity = 3 in supermolecule\n"
    " Charge =  0 Multiplicity = 2 in fragment      1.\n Input orientation:\n-\n-\n-\n-\n"
    + list_atoms(" {i} {n} 0 " + XYZ, n=[6, 8, 1, 1, 1])
    + " ---\n SCF Done:  E(UHF) =  -114.1 A.U.\n",
    "orca.out": "  * O   R   C   A *\nCARTESIAN COORDINATES (ANGSTROEM)\n---\n"
    f"{CARTESIAN}\nNumber of atoms   ...   5\n Total Charge           Charge          ....    1\n"
    " Multiplicity           Mult            ....    3\nFINAL SINGLE POINT ENERGY -114.1\n"
    "ORCA TERMINATED NORMALLY\n",
    "a.nwi": f"start ion\ncharge 1\n\ngeometry\n{CARTESIAN}end\n\ndft\n  mult 3\nend\n",
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_what_ases_readers_drop_is_kept(read, name):
    structure = read(OUTPUTS[name], name)
    assert_is_the_ion(structure)
    assert (structure.charge, structure.spin) == (1, 2)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.gjf", gaussian("", "geom=check"), "checkpoint"),
        ("a.gjf", gaussian(state="1 0"), "line 6 .*multiplicity.*'0'"),
        ("a.gjf", gaussian(CARTESIAN.replace("O ", "\nO ")), "line 9 .*a blank line ends"),
        ("a.gjf", gaussian(CARTESIAN + "Tv 9.0 0.0\n"), "Tv: .*x, y and z"),
        ("a.gjf", gaussian(CARTESIAN.replace("1.2500 ", "")), "line 8: expected"),
        ("a.gjf", gaussian(LABELLED), "line 8: 'r' is neither a number nor a variable"),
        ("a.gjf", gaussian(ZMATRIX.replace("F 1", "F 2")), "line 8: '2'"),
        ("a.gjf", gaussian(ZMATRIX.replace("109.", "180.")), "line 10: .*in line"),
        ("a.gjf", gaussian(ZMATRIX.replace("121.", "121. 1")), "second bond angle"),
        ("a.inp", orca(CARTESIAN + "Q -0.8 0 0 3\n"), "line 9: point charges"),
        ("a.inp", orca()[:-2], "no closing"),
        ("a.inp", "* xyzfile 0 1 nowhere.xyz\n", "no file 'nowhere.xyz'"),
        ("coord", COORD.replace("$coord", "$coord frac"), "'frac'.*bohr"),
        ("control", "$coord file=coord\n$end\n", "give that one"),
        ("coord", COORD.replace("$end", "$periodic 3\n$end"), "periodic"),
        ("coord", COORD.replace(" o\n", "\n"), "line 5 .*expected 4"),
    ],
)
def test_refusals(read, name, text, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(text, name)

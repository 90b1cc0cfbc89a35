"""Structures: xyz as people save it, ASE's formats and names, and what is refused."""

import gzip
import pickle
import string
from contextlib import suppress

import ase
import ase.build
import ase.io
import numpy as np
import pytest
from ase.collections import g2
from ase.constraints import FixAtoms, FixCartesian
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_ks.core.errors import InputError
from fem_ks.io.structures.base.frame import MAX_ATOMS
from fem_ks.io.structures.read import read_structure, structure_from_atoms

BOHR = 0.529177210903
ATOMS = "O 0.0 0.0 0.0\nH 0.97 0.0 0.0\nCl -0.4 1.65 0.0\n"
CLEAN = "3\nhypochlorous acid\n" + ATOMS
POSITIONS = np.array([[0, 0, 0], [0.97, 0, 0], [-0.4, 1.65, 0]])
LATTICE = 'Lattice="9.0 0.0 0.0 0.0 9.0 0.0 0.0 0.0 9.0"'


def assert_is_the_molecule(structure):
    assert structure.symbols == ("O", "H", "Cl")
    np.testing.assert_allclose(structure.positions * BOHR, POSITIONS, atol=1e-12)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Latin-1 comment": CLEAN.replace("acid", "in Å").encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ", "),
    "extra columns": "3\n\n" + ATOMS.replace("\n", " -0.3 frozen\n"),
    "blank lines": "\n\n3\n\n\n" + ATOMS.replace("\n", "\n\n") + " \n",
    "no last newline": CLEAN.strip(),
    "lower case": CLEAN.lower(),
    "upper case": CLEAN.upper(),
    "labels": CLEAN.replace("H ", "H1 ").replace("Cl ", "CL_12 "),
    "deuterium": CLEAN.replace("H ", "D "),
    "atomic numbers": CLEAN.replace("O ", "8 ").replace("H ", "1 ").replace("Cl ", "17 "),
    "D exponents": CLEAN.replace("0.97", "9.7D-01").replace("1.65", "0.165d1"),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "Mathematica's exponents": CLEAN.replace("0.97", "9.7*^-1"),
    "spaces that do not break": CLEAN.replace(" ", "\N{NO-BREAK SPACE}"),
    "nuclear charges": "3\n\nO 8.0 0 0 0\nH 1.0 0.97 0 0\nCl 17.0 -0.4 1.65 0\n",
    "atomic numbers twice": "3\n\n8 8.0 0 0 0\n1 1.0 0.97 0 0\n17 17.0 -0.4 1.65 0\n",
    "serial numbers": "3\nHOCl\n1 O 0 0 0\n2 H 0.97 0 0\n3 Cl -0.4 1.65 0\n",
    "OVITO's identifiers": "3\nProperties=id:I:1:species:S:1:pos:R:3\n"
    "7 O 0 0 0\n2 H 0.97 0 0\n5 Cl -0.4 1.65 0\n",
    "QM9's last lines": CLEAN + "724.1\t1238.6\t3609.5\nOCl\tOCl\nInChI=1S/ClHO\tInChI=1S/ClHO\n",
    "comment like a count": "3\n2\n" + ATOMS,
    "comment like an atom": "3\nN 1.0 2.0 3.0\n" + ATOMS,
    "comment like keys": '3\nLattice=fcc pbc="maybe Properties=many E=-1\n' + ATOMS,
    "a cell that is not periodic": f'3\n{LATTICE} pbc="F F F"\n' + ATOMS,
    "columns in another order": "3\nProperties=id:I:1:pos:R:3:species:S:1\n"
    "1 0 0 0 O\n2 0.97 0 0 H\n3 -0.4 1.65 0 Cl\n",
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_xyz_forms_give_the_clean_result(read, content):
    structure = read(content)
    assert_is_the_molecule(structure)
    assert structure.warnings == ()


@pytest.mark.parametrize("name", ["a.txt", "a.dat", "a", "A.XYZ", "run@2.xyz"])
def test_xyz_under_any_name(read, name):
    assert_is_the_molecule(read(CLEAN, name))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("1\n\nHe 0 0 0\n\n" + CLEAN, "2 frames; the last one is used"),
        (CLEAN + "Total energy: -1.0\n", "from line 6 on is ignored"),
        (
            "3\nProperties=species:S:1:pos:R:3:charge:R:1\n" + ATOMS.replace("\n", " 0.33\n"),
            "+0.99",
        ),
    ],
)
def test_what_is_left_out_is_said(read, content, notice):
    structure = read(content)
    assert_is_the_molecule(structure)
    assert notice in structure.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("0\n\n", "no atoms"),
        (ATOMS, "line 1: .*number of atoms"),
        ("4\n\n" + ATOMS, "line 1 announces 4 atoms, but 3 follow"),
        ("2\n\n" + ATOMS, "announces 2 atoms, but line 5 holds one more"),
        ("2\n\n" + ATOMS.replace(" 1.65 0.0", " 1.65"), "line 5 holds one more"),
        ("3\n" + ATOMS, "add the comment line"),
        (CLEAN + CLEAN[:-17], "line 6 announces 3 atoms"),
        (CLEAN + "next\n" + ATOMS, "line 7 looks like an atom"),
        (CLEAN.replace("Cl ", "Qq "), "line 5: 'Qq' is not a chemical element"),
        (CLEAN.replace("Cl ", "X "), "line 5: 'X'"),
        (CLEAN.replace("0.97", "nan"), "line 4: 'nan' is not a finite number"),
        (CLEAN.replace("0.97 0.0 0.0", "0.97 0.0"), "line 4: expected an element and three"),
        (CLEAN.replace(".", ","), "line 3: '0,0'"),
        (CLEAN.replace("0.97", "0,97"), "line 4: '0,97'"),
        (CLEAN.replace("0.97", "1e300"), "atom 2 .*finite"),
        (CLEAN.replace("0.97", "0.01"), r"atoms 1 \(O\) and 2 \(H\) .* overlap"),
        ('3\nLattice="9 9 9"\n' + ATOMS, "Lattice: .*9 numbers.*--ignore-cell"),
        (f'3\n{LATTICE} pbc="F T"\n' + ATOMS, "pbc must be T or F"),
    ],
)
def test_refusals_name_file_place_and_cause(read, content, cause):
    with pytest.raises(InputError, match=f"a.xyz: .*{cause}"):
        read(content)


def test_a_cell_can_be_ignored(read):
    structure = read(f"3\n{LATTICE}\n" + ATOMS, ignore_cell=True)
    assert_is_the_molecule(structure)
    assert "cell is ignored" in structure.warnings[0]


@pytest.mark.parametrize("name", ["H2", "H2O", "N2", "C6H6", "SiH4", "LiF"])
def test_bohr_is_noticed(name):
    atoms = ase.build.molecule(name)
    atoms.positions /= BOHR
    assert "look like bohr" in structure_from_atoms(atoms).warnings[0]


@pytest.mark.parametrize("formula, length", [("N2", 2.4), ("H2", 1.6), ("HF", 2.0)])
def test_a_stretched_bond_is_not_taken_for_bohr(formula, length):
    assert not structure_from_atoms(ase.Atoms(formula, [(0, 0, 0), (0, 0, length)])).warnings


def test_a_misread_element_is_noticed(read):
    # In force fields, HO is a hydroxyl's hydrogen.
    assert "(Ho) are 0.97 Å apart" in read(CLEAN.replace("H ", "HO ")).warnings[0]


def test_names_are_ases_own_and_raise_no_warning():
    for name in [*g2.names, "C60"]:
        structure, atoms = read_structure(name), ase.build.molecule(name)
        assert structure.symbols == tuple(atoms.symbols)
        np.testing.assert_allclose(structure.positions * BOHR, atoms.positions, atol=1e-12)
        assert structure.warnings == ()
    assert read_structure("O2").initial_moments.tolist() == [1, 1]
    assert read_structure("Fe").symbols == ("Fe",)


def test_a_folder_does_not_hide_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "H2O").mkdir()
    assert pickle.loads(pickle.dumps(read_structure("H2O"))).symbols == ("O", "H", "H")
    with pytest.raises(InputError, match="did you mean H2O"):
        read_structure("h2o")
    with pytest.raises(InputError, match="water.xyz: no such file"):
        read_structure("water.xyz")


@pytest.mark.parametrize("name", ["a.pdb", "a@1.traj", "a.json", "a.extxyz", "a.gen"])
def test_what_ase_writes(tmp_path, name):
    atoms = ase.Atoms("OHCl", POSITIONS)
    ase.io.write(tmp_path / ("b" + name[name.index(".") :]), atoms)
    next(tmp_path.iterdir()).rename(tmp_path / name)
    assert_is_the_molecule(read_structure(tmp_path / name))


@pytest.mark.parametrize("name", ["a.traj", "a.xyz"])
def test_frames_and_moments_from_ase(tmp_path, name):
    atoms = ase.Atoms("OHCl", POSITIONS, magmoms=[1, 0, -1])
    ase.io.write(tmp_path / name, [ase.Atoms("He"), atoms])
    structure = read_structure(tmp_path / name)
    assert structure.initial_moments.tolist() == [1, 0, -1]
    assert "2 frames" in structure.warnings[0]


@pytest.mark.parametrize("name", ["a.cif", "a.traj", "a.unknown", "POSCAR", "a.pdb"])
def test_what_ase_cannot_read(read, name):
    with pytest.raises(InputError, match=name):
        read("nothing\nof\nthe kind\n", name)


def test_atoms_are_checked_too():
    many = np.mgrid[:13, :13, :13].reshape(3, -1).T * 2.5
    for atoms, cause in [
        (ase.Atoms(), "no atoms"),
        (ase.Atoms("HX", POSITIONS[:2]), "atom 2 is a dummy"),
        (ase.Atoms("H", [[0, np.nan, 0]]), "finite"),
        (ase.Atoms(numbers=[29] * 2198, positions=[*many, many[5]]), "atoms 6 .* and 2198"),
        (ase.Atoms(numbers=[1] * (MAX_ATOMS + 1)), "limit"),
    ]:
        with pytest.raises(InputError, match=cause):
            structure_from_atoms(atoms)


@settings(derandomize=True, deadline=None)
@given(st.text(string.printable[:95] + "\t\f\x85Åα\u2028"))
def test_any_comment(read, comment):
    assert_is_the_molecule(read(f"3\n{comment}\n{ATOMS}"))


WORDS = ["1", "2", "3", "0", "H", "cl", "8", "0.7", "-1D0", "nan", "1e400", ",", "\n", "\n", "\n"]
WORDS += ["Properties=pos:R:3", "Properties=species:S:1:pos:R:3:initial_magmoms:R:1", LATTICE]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.binary() | st.lists(st.sampled_from(WORDS)).map(" ".join), st.integers(0, len(CLEAN)))
def test_no_xyz_ends_in_a_traceback(read, noise, place):
    noise = noise.encode() if isinstance(noise, str) else noise
    for content in (noise, CLEAN[:place].encode() + noise + CLEAN[place:].encode()):
        with suppress(InputError):
            structure = read(content)
            assert structure.positions.shape == (len(structure.symbols), 3)
            assert np.isfinite(structure.positions).all()


def test_ordinary_input_loads_nothing_heavy(run_python, tmp_path):
    (tmp_path / "a.xyz").write_text(CLEAN)
    script = """if True:
        import sys
        from fem_ks.cli.main import main
        from fem_ks.io.structures.read import read_structure
        from fem_ks.pseudo.choice.sources import resolve_pseudopotentials
        resolve_pseudopotentials(read_structure("a.xyz").symbols + read_structure("C6H6").symbols)
        try:
            main()
        finally:
            print(sorted({"scipy", "pyscf", "ase.io", "rdkit"} & set(sys.modules)))
    """
    run = run_python("-c", script, "scf", "Water", "--accuracy", "1e-2", "-o", "out", cwd=tmp_path)
    assert (run.returncode, run.stdout.splitlines()[-1]) == (0, "[]")


@pytest.mark.parametrize("constraint", [FixAtoms([0, 2]), FixCartesian(1, [True, False, True])])
def test_constraints_and_charges_are_read_as_ase_wrote_them(tmp_path, constraint):
    atoms = ase.build.molecule("H2O", constraint=constraint, charges=[-1, 0, 0])
    ase.io.write(tmp_path / "in.xyz", atoms, parallel=False)
    structure = read_structure(tmp_path / "in.xyz")
    again = ase.build.molecule("H2O", constraint=list(structure.constraints))
    for each in (atoms, again):
        each.set_positions(each.positions + 1)
    assert again.positions == pytest.approx(atoms.positions) and structure.charge == -1


@pytest.mark.parametrize(
    ("comment", "charge", "spin"),
    [
        ("name=HOCl charge=-1", -1, None),
        ('Charge = +1, Multiplicity = "2"', 1, 1),
        ("total_charge=1.0e0;mult=4", 1, 3),
        ("charge=0 uhf=2", 0, 2),
        ("charge=0 spin=0", 0, None),
    ],
)
def test_a_comment_states_charge_and_spin(read, comment, charge, spin):
    structure = read(f"3\n{comment}\n{ATOMS}")
    assert (structure.charge, structure.spin, structure.warnings) == (charge, spin, ())
    assert structure.stated == ("charge", "spin")[: 1 if spin is None else 2]


@pytest.mark.parametrize(
    "comment", ["spin=3", "charge=minus", "charge: -1", "-1 2", "1 2 cation", "mult 3", "q = -1"]
)
def test_a_comment_that_may_state_them_is_pointed_out(read, comment):
    structure = read(f"3\n{comment}\n{ATOMS}")
    assert structure.stated == () and "not used" in structure.warnings[0]


def test_a_comment_states_bohr(read):
    assert read("2\nunits=Bohr\nH 0 0 0\nH 0 0 1.4\n").positions[1, 2] == pytest.approx(1.4)


def test_a_column_that_may_be_x_or_the_atomic_number_is_pointed_out(read):
    structure = read("2\n\nH 1.0 0 0 0\nH 1.0 0 0 0.74\n")
    assert structure.positions[1, 2] * BOHR == pytest.approx(0.74)
    assert "atomic number" in structure.warnings[0]


@pytest.mark.parametrize(("first", "second"), [("0", "0"), ("-1", "0"), ("6.0", "1.0")])
def test_a_column_of_flags_or_valences_before_x_is_pointed_out(read, first, second):
    structure = read(f"2\n\nO {first} 0.0 0.0 0.0\nH {second} 0.6 0.6 0.4\n")
    assert "if it is not x" in structure.warnings[0]


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", None])
def test_vector_moments_must_be_collinear(tmp_path, name):
    def load(moments):
        atoms = ase.Atoms("OHCl", POSITIONS, magmoms=moments)
        if name is None:
            return structure_from_atoms(atoms)
        ase.io.write(tmp_path / name, atoms)
        return read_structure(tmp_path / name)

    assert load(np.outer([1, 0, -2], [0.6, 0, 0.8])).initial_moments.tolist() == [1, 0, -2]
    assert load(np.zeros((3, 3))).initial_moments is None
    with pytest.raises(InputError, match="not collinear .atom 3"):
        load([[0, 0, 2], [0, 0, 0], [1, 0, 0]])


def test_atoms_state_charge_and_multiplicity_in_their_info():
    structure = structure_from_atoms(ase.build.molecule("O2", info={"charge": 1, "mult": 2}))
    assert (structure.charge, structure.spin) == (1, 1)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16", "utf-8-sig"])
def test_ases_formats_in_any_encoding(read, encoding):
    rows = (line.split() for line in ATOMS.splitlines())
    text = "# in Å\n" + "".join(f"atom {x} {y} {z} {symbol}\n" for symbol, x, y, z in rows)
    assert_is_the_molecule(read(text.encode(encoding), "geometry.in"))


def test_a_drawing_saved_as_xyz_is_noticed():
    drawing = ase.build.molecule("C6H6")
    drawing.positions *= np.repeat([1.5 / 1.395, 3.0 / 2.482], 6)[:, None]  # All bonds are 1.5.
    assert "2D drawing" in structure_from_atoms(drawing).warnings[0]


def test_picometres_are_noticed_and_a_stretched_hydrogen_bond_is_not():
    water = ase.build.molecule("H2O")
    water.positions *= 100
    assert "is the unit Å" in structure_from_atoms(water).warnings[0]
    assert not structure_from_atoms(ase.Atoms("H2", [(0, 0, 0), (0, 0, 1.0)])).warnings


def test_a_zero_for_an_oxygen_gets_a_hint():
    with pytest.raises(InputError, match="did you mean H2O"):
        read_structure("H20")

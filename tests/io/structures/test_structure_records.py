"""The formats of databases and force fields: PDB, SDF, MOL2 and Tinker's."""

import re

import ase.build
import ase.io
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem
from structure_files import BOHR, POSITIONS, TEXTS, assert_is_the_ion, embed, write_pdb_atom

from fem_ks import InputError

PDB, SDF, MOL2, TINKER = (TEXTS[name] for name in ("a.pdb", "a.sdf", "a.mol2", "tinker.xyz"))


def list_symbols(molecule):
    return tuple(atom.GetSymbol() for atom in molecule.GetAtoms())


def without_elements(pdb):
    return "\n".join(line[:66] for line in pdb.split("\n"))


@pytest.fixture(scope="module")
def peptide():
    """It has atoms named CA, CD, CE, ND1, NE, NH1, OG and SG, and over 100 in all."""
    return embed(Chem.MolFromSequence("RHSCKM"))


@pytest.mark.parametrize("residues", ["standard", "unknown"])
def test_a_peptides_names_give_its_elements(read, peptide, residues):
    pdb = without_elements(Chem.MolToPDBBlock(Chem.AddHs(peptide, addResidueInfo=True)))
    if residues == "unknown":
        pdb = re.sub(r"(?m)^((?:ATOM  |HETATM).{11})...", r"\1UNK", pdb)
    structure = read(pdb, "a.pdb")
    assert structure.symbols == list_symbols(peptide) and not structure.warnings


@pytest.mark.parametrize("name", ["2HA ", " HE ", "HE21", "HG11", "1HG2", "HO5'", " HF ", " D1 "])
def test_names_of_hydrogens(read, name):
    pdb = write_pdb_atom(" F", [0, 0, 0]) + write_pdb_atom(name, [0.92, 0, 0])
    assert read(pdb, "a.pdb").symbols == ("F", "H")


@pytest.mark.parametrize(
    ("name", "symbol", "is_said"),
    [
        *(("CA", "Ca", True), (" NA", "Na", True), ("CD1", "Cd", True), (" SOD", "Na", True)),
        *(("FE", "Fe", False), (" CL1", "Cl", False), (" CLA", "Cl", False), ("Na+", "Na", False)),
    ],
)
def test_names_of_ions(read, name, symbol, is_said):
    water = zip([" OW", " HW1", " HW2"], ase.build.molecule("H2O").positions, strict=True)
    pdb = write_pdb_atom(name, [0, 0, 2.4]) + "".join(write_pdb_atom(*atom) for atom in water)
    structure = read(pdb, "a.pdb")
    assert structure.symbols == (symbol, "O", "H", "H")
    assert [f"atom 1 as {symbol}" in each for each in structure.warnings] == [True] * is_said


@pytest.mark.parametrize(
    ("name", "end", "symbol", "charge"),
    [
        ("ZN", "    ZN2+", "Zn", 2),
        ("ZN", "   ZN", "Zn", 0),
        (" CL", "     Cl-", "Cl", -1),
        ("CA", "PROACA+2", "Ca", 2),
        (" N", "1ABC 123", "N", 0),
        ("CL", "C", "Cl", 0),
        ("CL", "     X", "Cl", 0),
    ],
)
def test_the_last_columns(read, name, end, symbol, charge):
    structure = read(write_pdb_atom(name, [0, 0, 0])[:72] + end, "a.pdb")
    assert (structure.symbols, structure.charge) == ((symbol,), charge)


def test_each_residue_takes_its_most_occupied_location(read):
    pdb = "".join(
        write_pdb_atom(name, [x, 0, 0], "LIG", number, location, share)
        for name, x, number, location, share in [
            (" F1", 0.0, 1, "A", 0.3),
            (" F1", 0.5, 1, "B", 0.7),
            (" F2", 1.9, 1, "A", 0.3),
            (" F1", 5.0, 2, "A", 0.5),
            (" F1", 5.5, 2, "B", 0.5),
        ]
    )
    structure = read(pdb, "a.pdb")
    assert structure.positions[:, 0] * BOHR == pytest.approx([0.5, 1.9, 5.0])
    assert "alternate locations" in structure.warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "notice"),
    [
        ("a.pdb", PDB.replace("1.250", "1.300").replace("END\n", "") + PDB, "2 frames; the last"),
        ("a.arc", TINKER.replace("1.250", "1.300") + TINKER, "2 frames; the last"),
        ("a.sdf", SDF + SDF.replace("1.250", "1.300"), "2 molecules; the first"),
        ("a.mol2", MOL2 + MOL2.replace("1.250", "1.300"), "2 molecules; the first"),
        ("a.sdf", SDF[: SDF.index("M  CHG")], "cut off"),
        (
            "a.mol2",
            MOL2.replace(" 5 4", " 6 4").replace("ATOM\n", "ATOM\n9 LP1 1 1 1 LP\n"),
            "lone",
        ),
        ("a.mol2", MOL2.replace("0.2000", "0.0").replace("C.2", "C.cat"), "no net charge"),
    ],
)
def test_what_is_left_out_is_said(read, name, text, notice):
    structure = read(text, name)
    assert_is_the_ion(structure)
    assert [notice in warning for warning in structure.warnings] == [True]


@pytest.mark.parametrize("write", [Chem.MolToPDBBlock, Chem.MolToMolBlock, Chem.MolToV3KMolBlock])
def test_missing_hydrogens_are_noticed(read, peptide, write):
    for molecule in (peptide, embed("c1ccc2ccccc2c1CO")):
        assert (
            "hydrogens seem to be missing" in read(write(Chem.RemoveHs(molecule)), "a").warnings[0]
        )
    for smiles in ("O=C=O", "ClC(Cl)=C(Cl)Cl", "CC(C)(C)C#N", "[C-]#[O+]", "C[N+](=O)[O-]"):
        assert not read(write(embed(smiles)), "a").warnings


def test_a_crystals_bare_water_is_noticed(read):
    pdb = PDB.replace("TER\n", write_pdb_atom(" O", [0, 0, 3], "HOH", 2))
    assert "missing, first at atom 6 (O)" in read(pdb, "a.pdb").warnings[0]


def test_a_mol2_without_hydrogens_is_noticed(read):
    text = re.sub(r"\d H\d .*\n", "", MOL2.replace(" 5 4", " 2 1")).replace("1.2500", "1.4300")
    assert "hydrogens seem to be missing" in read(text, "a.mol2").warnings[0]


@pytest.mark.parametrize("write", [Chem.MolToMolBlock, Chem.MolToV3KMolBlock])
@pytest.mark.parametrize(
    ("smiles", "charge", "spin"),
    [("CC(=O)[O-]", -1, None), ("[NH3+]CC[NH3+]", 2, None), ("C[CH2]", 0, 1), ("C[CH]", 0, 2)],
)
def test_rdkits_charges_and_radicals(read, write, smiles, charge, spin):
    molecule = embed(smiles)
    structure = read(write(molecule), "a.mol")
    assert (structure.charge, structure.spin) == (charge, spin)
    assert ["parallel" in each for each in structure.warnings] == [True] * (spin == 2)
    assert structure.positions * BOHR == pytest.approx(
        molecule.GetConformer().GetPositions(), abs=1e-4
    )


def test_numbers_that_touch_in_a_large_molfile(read, peptide):
    assert peptide.GetNumAtoms() > 100
    structure = read(Chem.MolToMolBlock(peptide), "a.mol")
    assert structure.symbols == list_symbols(peptide) and not structure.warnings


def test_property_lines_supersede_the_atoms_codes(read):
    anion = SDF.replace("O   0  0", "O   0  5")
    assert read(anion, "a.sdf").charge == 1
    assert read(anion.replace("M  CHG  1   2   1\n", ""), "a.sdf").charge == -1
    assert read(re.sub("M  CHG.*\n", "", SDF.replace("O   0  0", "O   0  4")), "a.sdf").spin == 1


@pytest.mark.parametrize("write", [Chem.MolToMolBlock, Chem.MolToV3KMolBlock])
@pytest.mark.parametrize("prepare", [Chem.AddHs, Chem.RemoveHs])
@pytest.mark.parametrize("smiles", ["CCO", "c1ccccc1", "O=C=O", "OO"])
def test_a_drawing_is_refused(read, write, prepare, smiles):
    molecule = prepare(Chem.MolFromSmiles(smiles))
    AllChem.Compute2DCoords(molecule)
    for text in (write(molecule), write(molecule).replace("2D", "  ")):
        with pytest.raises(InputError, match="2D drawing.*smiles:"):
            read(text, "a.sdf")


def test_a_flat_molecule_is_no_drawing(read, tmp_path):
    flat = SDF.replace("0.1250", "0.0000").replace("0.1000", "0.0000")
    assert not read(flat, "a.sdf").warnings
    assert "marked as 2D" in read(flat.replace("3D", "2D"), "a.sdf").warnings[0]


def test_a_molfile_with_free_spacing_and_no_bonds(read):
    text = re.sub(r"(?m)^  \d  \d  \d  0\n", "", SDF).replace("  5  4", "  5  0")
    structure = read(re.sub(" +", " ", text), "a.sdf")
    assert_is_the_ion(structure)
    assert structure.charge == 1 and not structure.warnings


@pytest.mark.parametrize("types", [("ca", "os", "ho"), ("CA", "OS", "HO"), ("Y1", "Y2", "M1")])
def test_a_force_fields_types_in_mol2(read, types):
    text = MOL2.replace("C.2", types[0]).replace("O.2", types[1]).replace(" H ", f" {types[2]} ")
    assert_is_the_ion(read(text, "a.mol2"))


def test_formal_charges_go_before_partial_ones_in_mol2(read):
    text = MOL2.replace("@<TRIPOS>BOND", "@<TRIPOS>UNITY_ATOM_ATTR\n2 1\ncharge -1\n@<TRIPOS>BOND")
    assert read(text, "a.mol2").charge == -1


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.pdb", PDB.replace("   1.000", "  21.000"), "periodic"),
        ("a.pdb", PDB.replace("   1.250", "     1.250"), "line 5: .*columns 31 to 54"),
        ("a.pdb", PDB[: PDB.index("0.125") + 3], "line 7: .*columns 31 to 54"),
        ("a.pdb", PDB + PDB[: PDB.rindex("HETATM")], "last model .* cut off"),
        ("a.pdb", write_pdb_atom(" MW", POSITIONS[0]), "no element fits the name 'MW'"),
        ("a.pdbqt", write_pdb_atom(" N1", POSITIONS[0], tail=" NA"), "not a structure in a format"),
        ("a.sdf", SDF.replace(" O  ", " R# "), r"line 6 \(atom 2 of 5\): 'R#'"),
        ("a.sdf", SDF.replace("  5  4", "  4  0"), "only 4 are announced"),
        ("a.sdf", SDF.replace("CHG  1", "CHG  2"), "line 14 .* as many pairs"),
        ("a.mol", TEXTS["v3000.mol"].replace("COUNTS 5", "COUNTS 6"), "6 atoms are announced"),
        ("a.mol", TEXTS["v3000.mol"].replace("COUNTS 5", "COUNTS " * 99)[:-30], "cut off"),
        ("a.mol2", MOL2.replace(" 5 4", " 4 4"), "more are listed"),
        ("a.mol2", MOL2.replace("O.2", "Du"), r"line 10 \(atom 2 of 5\): 'Du'"),
        ("a.mol2", MOL2 + "@<TRIPOS>CRYSIN\n9 9 9 90 90 90 1 1\n", "periodic"),
        ("a.xyz", TINKER.replace("café", "box\n9.0 9.0 9.0 90.0 90.0 90.0"), "periodic"),
        ("a.xyz", TINKER.replace("5  café", "6"), "ends before atom 6 of 6"),
    ],
)
def test_refusals(read, name, text, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(text, name)

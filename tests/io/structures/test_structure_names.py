"""Molecules by plain name and by SMILES."""

import ase
import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdDetermineBonds
from structure_files import BOHR

from fem_ks import InputError, read_structure
from fem_ks.io.structures.molecular.plain_names import ASE_NAMES, OTHER_FORMULAS, SMILES


def find_smiles(structure):
    """What RDKit makes of the geometry alone."""
    atoms = zip(structure.symbols, structure.positions * BOHR, strict=True)
    rows = "".join(f"{symbol} {x:f} {y:f} {z:f}\n" for symbol, (x, y, z) in atoms)
    molecule = Chem.MolFromXYZBlock(f"{len(structure.symbols)}\n\n{rows}")
    rdDetermineBonds.DetermineBonds(molecule, charge=round(structure.charge))
    return Chem.MolToSmiles(Chem.RemoveHs(molecule))


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        *(("water", "H2O"), ("Benzene", "C6H6"), ("CARBON_DIOXIDE", "CO2"), ("oxygen", "O2")),
        *(("hydrogen sulphide", "SH2"), ("Isobutane", "isobutane"), ("Iron", "Fe")),
        ("carbon", "C"),
    ],
)
def test_a_plain_name_is_its_formula(name, formula):
    plain, known = read_structure(name), read_structure(formula)
    assert (plain.symbols, plain.spin, plain.warnings) == (known.symbols, known.spin, ())
    assert np.array_equal(plain.positions, known.positions)


@pytest.mark.parametrize(
    ("name", "smiles"),
    [
        *(("ethanol", "CCO"), ("dimethyl ether", "COC"), ("oxirane", "C1CO1")),
        *(("propyne", "CC#C"), ("allene", "C=C=C"), ("cyclopropene", "C1=CC1")),
        *(("propene", "CC=C"), ("cyclopropane", "C1CC1"), ("isopropanol", "CC(C)O")),
        *(("trimethylamine", "CN(C)C"), ("dimethylamine", "CNC"), ("ethylamine", "CCN")),
    ],
)
def test_isomers_are_not_mixed_up(name, smiles):
    assert find_smiles(read_structure(name)) == Chem.CanonSmiles(smiles)


def test_every_name_gives_a_molecule():
    for name in [*ASE_NAMES, *SMILES]:
        notes = read_structure(name).warnings
        assert ["not relaxed" in note for note in notes] == [True] * (name in SMILES), name
    for formula in OTHER_FORMULAS:
        assert sorted(read_structure(formula).symbols) == sorted(ase.Atoms(formula).symbols)


def test_case_matters_in_a_formula():
    assert read_structure("CO").symbols != read_structure("Co").symbols == ("Co",)


def test_an_unknown_name_gets_a_hint():
    for name, hint in [("benzen", "did you mean benzene"), ("qqqqqqqq", "smiles:CCO")]:
        with pytest.raises(InputError, match=f"{name}: no such file.*{hint}"):
            read_structure(name)


@pytest.mark.parametrize(
    "smiles", ["CCO", "CC(=O)[O-]", "C[C@H](N)C(=O)O", "C[C@@H](N)C(=O)O", "F/C=C\\F", "B(O)(O)O"]
)
def test_smiles_gives_that_molecule_each_time(smiles):
    structure = read_structure(f"smiles:{smiles}")
    assert find_smiles(structure) == Chem.CanonSmiles(smiles)
    assert ["not relaxed" in warning for warning in structure.warnings] == [True]
    assert np.array_equal(read_structure(f"SMILES:{smiles}").positions, structure.positions)


def test_smiles_states_charge_and_spin():
    found = [read_structure(f"smiles:{each}") for each in ("[NH4+]", "[CH3]", "[O][O]", "[Cl-]")]
    assert [(s.charge, s.spin) for s in found] == [(1, None), (0, 1), (0, 2), (-1, None)]


@pytest.mark.parametrize(
    ("smiles", "cause"),
    [
        *((each, "not a SMILES") for each in ("", "C(", "C1CC", "CC O", "CCé", "water")),
        ("C(C)(C)(C)(C)C", "valence"),
        ("c1cccc1", "kekulize"),
        ("*C", "wildcard"),
        ("[Na+].[Cl-]", "several molecules"),
        ("C" * 100, "up to 200 atoms"),
    ],
)
def test_bad_smiles_is_refused_with_no_other_output(capfd, smiles, cause):
    with pytest.raises(InputError, match=cause):
        read_structure(f"smiles:{smiles}")
    assert capfd.readouterr() == ("", "")

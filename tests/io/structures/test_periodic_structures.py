"""Crystals, slabs and wires: their cells in every format, and what is refused."""

import io
import re
import time
from contextlib import suppress
from itertools import product

import ase
import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111, graphene, molecule, nanotube
from ase.constraints import FixAtoms
from ase.spacegroup import crystal
from crystal_files import (
    ALLOY,
    CIF,
    MAGNET,
    POSCAR,
    PW,
    SMALL_CIF,
    XYZ,
    add_to_system,
    list_operations,
    write_cif,
)
from mangling import list_damaged
from structure_files import BOHR, TEXTS, assert_is_the_ion

from fem_ks.core.errors import InputError
from fem_ks.crystal.lattice import OPEN, create_lattice
from fem_ks.io.structures.base.checks import _find_nearest_images
from fem_ks.io.structures.read import read_structure, structure_from_atoms

SALT = bulk("NaCl", "rocksalt", 5.64)


def assert_is(structure, atoms, tolerance=1e-6):
    assert structure.symbols == tuple(atoms.symbols)
    assert structure.lattice.pbc == tuple(atoms.pbc)
    np.testing.assert_allclose(structure.positions * BOHR, atoms.positions, atol=tolerance)
    np.testing.assert_allclose(structure.lattice.cell * BOHR, atoms.cell, atol=tolerance)


def move(structure):
    """What its constraints leave of a step of 1 along each axis."""
    atoms = ase.Atoms(structure.symbols, structure.positions, cell=np.eye(3))
    atoms.set_constraint(list(structure.constraints))
    atoms.set_positions(atoms.positions + 1)
    return atoms.positions - structure.positions


@pytest.mark.parametrize("pbc", [*product((False, True), repeat=3)][1:])
def test_pbc_decides_the_axes(tmp_path, pbc):
    cell = np.array([[0, 1, 0], [1, 40, 0], [-25, 30, 1]]) @ SALT.cell  # left-handed and skew
    atoms = ase.Atoms("NaCl", SALT.positions - 5.64, cell=cell, pbc=pbc)
    atoms.write(tmp_path / "a.xyz")
    for structure in (structure_from_atoms(atoms), read_structure(tmp_path / "a.xyz")):
        assert_is(structure, atoms)
        assert structure.warnings == ()


@pytest.mark.parametrize(("cell", "pbc"), [(None, True), ([1, 1, 1], True), ([9, 9, 9], False)])
def test_what_stays_a_molecule(cell, pbc):
    structure = structure_from_atoms(molecule("H2O", cell=cell, pbc=pbc))
    assert structure.lattice is OPEN and structure.warnings == ()


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ([3, 3, 0], "axis 3 is periodic.*zero length"),
        ([3, np.nan, 3], "vector 2 .*finite"),
        ([3, 3, 1e9], "vector 3 .*within"),
        ([3e-10] * 3, "vector 1 is only 3e-10 Å"),
        ([[3, 0, 0], [0, 3, 0], [3, 3, 0]], "are linearly dependent"),
        ([[3, 0, 0], [0, 3, 0], [3, 3, 0.01]], "nearly linearly dependent"),
    ],
)
def test_impossible_cells(cell, cause):
    atoms = ase.Atoms("Cu", cell=cell, pbc=True)
    with pytest.raises(InputError, match=cause):
        structure_from_atoms(atoms)
    assert structure_from_atoms(atoms, ignore_cell=True).lattice is OPEN


@pytest.mark.parametrize(
    "atoms",
    [
        *map(bulk, ["Al", "Si", "Fe", "Mg", "Cs", "Ar", "C"]),
        SALT,
        graphene(),
        nanotube(4, 4),
        fcc111("Pt", (2, 2, 3)),
        ase.Atoms("H", cell=[12, 12, 12], pbc=True),
    ],
    ids=lambda atoms: atoms.get_chemical_formula(),
)
def test_ordinary_structures_give_no_warning(atoms):
    structure = structure_from_atoms(atoms)
    assert_is(structure, atoms)
    assert structure.warnings == ()


@pytest.mark.parametrize(
    ("scale", "notice"), [(1 / BOHR, "like bohr"), (100, "is the unit"), (0.3, "less than a bond")]
)
def test_an_atoms_own_image_shows_a_wrong_unit(scale, notice):
    (warning,) = structure_from_atoms(bulk("Al", a=4.05 * scale)).warnings
    assert notice in warning and "own image" in warning


def test_an_atom_on_two_faces_is_refused():
    atoms = SALT + ase.Atom("Na", SALT.cell[0])
    with pytest.raises(InputError, match="atoms 1 .* and 3 .*overlap.*face.*only once"):
        structure_from_atoms(atoms)


@pytest.mark.parametrize("count", [1, 2, 7, 60])
@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 0, 1), (0, 1, 0)])
def test_nearest_images_are_those_of_brute_force(pbc, count):
    random = np.random.default_rng(count)
    lattice = create_lattice(np.diag([9, 14, 40]) + random.normal(size=(3, 3)) * 3, pbc)
    positions = random.uniform(-20, 20, (count, 3))
    table = lattice.measure_distances((positions[:, None] - positions) / BOHR) * BOHR
    np.fill_diagonal(table, lattice.lengths.min() * BOHR)
    nearest, distances = _find_nearest_images(positions, lattice)
    np.testing.assert_allclose([distances, table[range(count), nearest]], [table.min(axis=1)] * 2)


def test_the_largest_cell_is_checked_quickly():
    atoms, started = bulk("Cu").repeat((20, 20, 25)), time.process_time()
    assert structure_from_atoms(atoms).warnings == ()
    assert time.process_time() - started < 5


def test_extended_xyz_loads_nothing_heavy(run_python, tmp_path):
    (tmp_path / "a.xyz").write_text(XYZ)
    script = """if True:
        import sys
        from fem_ks.io.structures.read import read_structure
        kind = read_structure("a.xyz").lattice.kind
        print(kind, {"scipy", "ase.io", "spglib"} & set(sys.modules))
    """
    assert run_python("-c", script, cwd=tmp_path).stdout.strip() == "crystal set()"


FORMS = {
    "xyz": XYZ,
    "xyz with lists": XYZ.replace(
        '"0 2.82 2.82 2.82 0 2.82 2.82 2.82 0" pbc="T T T"',
        "[[0, 2.82, 2.82], [2.82, 0, 2.82], [2.82, 2.82D0, 0]] pbc=[1, 1, 1]",
    ),
    "POSCAR": POSCAR,
    "no title": POSCAR.replace("salt", ""),
    "a count as title": POSCAR.replace("salt", "2"),
    "volume": POSCAR.replace("5.64", f"-{5.64**3 / 4}"),
    "three scales": POSCAR.replace("5.64", "5.64 5.64 0.564D1 ! Å"),
    "Cartesian": POSCAR.replace("Direct", "cart").replace("-0.5 0.5 0.5", "0.5 0 0 Cl"),
    "POTCAR's names": POSCAR.replace("Na Cl", "Na_pv/6a2f546d CL"),
    "velocities": POSCAR + "\n0 0 0\n0 0 0\n",
    "pw.x": PW,
    "pw.x in lower case": PW.lower(),
    "pw.x in alat": PW.replace("(crystal)", "").replace("-1/2 1-1/2 2^(-1)", "5d-1 0 0"),
    "pw.x with celldm": PW.replace("A = 5.64", f"celldm(1) = {5.64 / BOHR}d0"),
    "pw.x without spin": add_to_system("starting_magnetization(1)=0.5"),
}


@pytest.mark.parametrize("name", ["POSCAR", "a.in", "saved.txt"])
@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_forms_of_one_crystal(read, name, text):
    structure = read(text.replace("\n", " \r\n").encode("utf-8-sig"), name)
    assert_is(structure, SALT)
    assert (structure.warnings, structure.initial_moments, structure.stated) == ((), None, ())
    assert read(text, name, ignore_cell=True).lattice is OPEN


@pytest.mark.parametrize(
    "name", ["a.cif", "POSCAR", "a.pwi", "a.pdb", "a.traj", "a.xsf", "XDATCAR"]
)
def test_what_ase_writes(tmp_path, name):
    cell = ase.cell.Cell.new([4, 4.5, 5, 80, 95, 107])
    atoms = ase.Atoms("NaCl", scaled_positions=[[0.1, 0, 0], [0.5, 0.6, 0.4]], cell=cell, pbc=True)
    options = {"pseudopotentials": {"Na": "a", "Cl": "b"}} if name == "a.pwi" else {}
    atoms.write(tmp_path / name, **options)
    structure = read_structure(tmp_path / name)
    assert_is(structure, atoms, 1e-3)
    assert structure.warnings == ()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xyz", XYZ.replace('"0 ', '"nan '), "Lattice: 'nan'"),
        ("a.xyz", XYZ.replace("T T T", "T T open"), "pbc must be"),
        ("POSCAR", POSCAR + "0.2 0.2 0.2\n", "2 atoms are announced, but 3"),
        ("POSCAR", POSCAR.replace("1 1", "1 2"), "ends before atom 3"),
        ("POSCAR", POSCAR.replace("1 1", "2"), "number of atoms .*1 numbers for 2 elements"),
        ("POSCAR", POSCAR.replace("Na Cl\n", ""), "are the elements named"),
        ("POSCAR", POSCAR.replace("Direct", "S\nDirect"), "line 10 .*expected 6"),
        ("a.in", PW.replace("nat=2", "nat=1"), "more atoms are listed"),
        ("a.in", PW.replace("{alat}", "bohr"), "the unit must be alat"),
        ("a.in", PW.replace("ibrav=0", "ibrav=2"), "no CELL_PARAMETERS"),
        ("a.in", PW.replace("(crystal)", "crystal_sg"), "crystal_sg are not supported"),
        ("a.in", PW.replace("-1/2", "1/0"), "line 14 .*'1/0'"),
        ("a.in", PW.replace("Cl -", "K -"), "'K' is not among"),
        ("a.cif", ALLOY, "site 'Zn1' has the partial occupancy 0.7"),
        ("a.cif", write_cif("Pm-3m", "Cu 0 0 0;Zn 0 0 0"), "overlap"),
        ("a.cif", write_cif("Fd-3m", "Si 0 0 0"), "two choices of origin"),
        ("a.cif", write_cif("Fd-3m", "Si 0 0 0", more=list_operations("x,y,z")), "two choices"),
        ("a.cif", write_cif("P6/mmm", "Si 0 0 0"), "does not fit the cell"),
        ("a.cif", write_cif("P1", "CO1 0 0 0"), "'CO1': it may be C or Co"),
        ("a.cif", write_cif("P1", "Na 0 0 0;Cl .5 .5 0.5 1"), "too many values"),
        ("a.cif", write_cif("?", "C .1 .2 .3", more=list_operations("x,y,z", "-y,x,z")), "group"),
        ("a.cif", CIF + "_space_group_magn.name_BNS P1\n", "magnetic"),
        ("a.cif", CIF.replace("90", "130"), "no cell has"),
        ("a.pdb", TEXTS["a.pdb"].replace("   1.000", "   4.000").replace("P 1", "P 21"), "CIF"),
    ],
    ids=lambda value: value[-25:],
)
def test_refusals(read, name, text, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(text, name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [XYZ, POSCAR, MAGNET, SMALL_CIF], ids=["xyz", "vasp", "pw", "cif"])
def test_a_cut_or_mangled_file_gives_a_result_or_a_message(read, text):
    for content in list_damaged(text, seed=1):
        with suppress(InputError):
            structure = read(content, "saved.txt")
            assert np.isfinite(structure.positions).all() and structure.lattice.measure > 0


def test_a_poscars_volume_does_not_mirror_a_left_handed_cell(read):
    structure = read("Cu\n-27\n0 1 0\n1 0 0\n0 0 1\nCu\n1\nDirect\n0.1 0.2 0.3\n", "POSCAR")
    np.testing.assert_allclose(structure.positions * BOHR, [[0.6, 0.3, 0.9]])


def test_a_poscars_title_may_name_the_elements(read):
    structure = read(POSCAR.replace("Na Cl\n", "").replace("salt", "Na Cl"), "CONTCAR")
    assert_is(structure, SALT)
    assert "taken from the title" in structure.warnings[0]


def test_fixed_atoms_become_constraints(read):
    poscar = POSCAR.split("Direct")[0] + "Selective\nDirect\n0 0 0 f .FALSE. F\n.5 .5 .5 T F T\n"
    pw = PW.replace("Na 0 0 0", "Na 0 0 0 0 0 0").replace("(-1)", "(-1) 1 0 1")
    assert move(read(pw, "a.in")).round().tolist() == [[0, 0, 0], [1, 0, 1]]
    still, step = move(read(poscar, "POSCAR"))
    assert not still.any() and step @ SALT.cell.reciprocal()[1] == pytest.approx(0)
    assert (1 - step) @ SALT.cell[[0, 2]].T == pytest.approx([0, 0])  # at right angles
    assert FixAtoms in map(type, read(poscar, "POSCAR").constraints)


def test_pw_states_charge_spin_and_each_labels_moment(read):
    text = add_to_system("tot_charge=-1 nspin=2 tot_magnetization=1 starting_magnetization=.25,-.9")
    structure = read(text.replace("Na", "Fe1").replace("Cl", "Fe2"), "a.pwi")
    assert (structure.symbols, structure.charge, structure.spin) == (("Fe", "Fe"), -1, 1)
    assert structure.initial_moments.tolist() == [2, -4]
    assert "Fe +2, Fe -4" in structure.warnings[0]


# The vectors that pw.x 6.7 prints for celldm = 8, 1.1, 1.2, 0.1, 0.2, 0.3.
BRAVAIS = {
    1: [1, 0, 0, 0, 1, 0, 0, 0, 1],
    2: [-0.5, 0, 0.5, 0, 0.5, 0.5, -0.5, 0.5, 0],
    3: [0.5, 0.5, 0.5, -0.5, 0.5, 0.5, -0.5, -0.5, 0.5],
    -3: [-0.5, 0.5, 0.5, 0.5, -0.5, 0.5, 0.5, 0.5, -0.5],
    4: [1, 0, 0, -0.5, 0.866, 0, 0, 0, 1.2],
    5: [0.6708, -0.3873, 0.6325, 0, 0.7746, 0.6325, -0.6708, -0.3873, 0.6325],
    -5: [-0.2673, 0.6814, 0.6814, 0.6814, -0.2673, 0.6814, 0.6814, 0.6814, -0.2673],
    6: [1, 0, 0, 0, 1, 0, 0, 0, 1.2],
    7: [0.5, -0.5, 0.6, 0.5, 0.5, 0.6, -0.5, -0.5, 0.6],
    8: [1, 0, 0, 0, 1.1, 0, 0, 0, 1.2],
    9: [0.5, 0.55, 0, -0.5, 0.55, 0, 0, 0, 1.2],
    -9: [0.5, -0.55, 0, 0.5, 0.55, 0, 0, 0, 1.2],
    91: [1, 0, 0, 0, 0.55, -0.6, 0, 0.55, 0.6],
    10: [0.5, 0, 0.6, 0.5, 0.55, 0, 0, 0.55, 0.6],
    11: [0.5, 0.55, 0.6, -0.5, 0.55, 0.6, -0.5, -0.55, 0.6],
    12: [1, 0, 0, 0.11, 1.0945, 0, 0, 0, 1.2],
    -12: [1, 0, 0, 0, 1.1, 0, 0.24, 0, 1.1758],
    13: [0.5, 0, -0.6, 0.11, 1.0945, 0, 0.5, 0, 0.6],
    -13: [0.5, 0.55, 0, -0.5, 0.55, 0, 0.24, 0, 1.1758],
    14: [1, 0, 0, 0.33, 1.0493, 0, 0.24, 0.0503, 1.1747],
}


@pytest.mark.parametrize("ibrav", BRAVAIS)
def test_ibrav_is_as_in_pw(read, ibrav):
    text = f"&system ibrav={ibrav} celldm=8,1.1,1.2,.1,.2,.3 nat=1 ntyp=1 /\n"
    structure = read(text + "ATOMIC_SPECIES\nK 1 a\nATOMIC_POSITIONS\nK 0 0 0\n", "a.in")
    np.testing.assert_allclose(structure.lattice.cell.ravel() / 8, BRAVAIS[ibrav], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "more", "group", "setting", "cell", "site"),
    [
        ("Fm3m", "", 225, 1, [4] * 3 + [90] * 3, [0, 0, 0]),
        ("F d -3 m :2", "", 227, 2, [5.4] * 3 + [90] * 3, [0.125] * 3),
        ("F d -3 m S", "", 227, 1, [5.4] * 3 + [90] * 3, [0, 0, 0]),
        ("Fd-3m", "_chemical_formula_sum Si\n_cell_formula_units_Z 8", 227, 1, [5.4] * 3, [0] * 3),
        ("P6_3/mmc", "", 194, 1, [2.6, 2.6, 4.2, 90, 90, 120], [0.3333, 0.6667, 0.25]),
        ("R -3 m", "", 166, 2, [4.5] * 3 + [57] * 3, [0.23] * 3),
        ("R -3 m", "", 166, 1, [4.3, 4.3, 11, 90, 90, 120], [0, 0, 0.23]),
        ("Cmca", "", 64, 1, [3.3, 10.5, 4.4, 90, 90, 90], [0, 0.1, 0.08]),
        ("(unknown)", "_symmetry_Int_Tables_number 229", 229, 1, [3] * 3, [0, 0, 0]),
    ],
)
def test_a_cifs_group_by_name_fills_the_cell_as_ase(read, name, more, group, setting, cell, site):
    cell = [*cell, 90, 90, 90][:6]
    structure = read(write_cif(name, "Si1 {} {} {}".format(*site), cell, more), "a.cif")
    atoms = crystal("Si", [site], spacegroup=group, setting=setting, cellpar=cell)
    offsets = structure.positions[:, None] - atoms.positions / BOHR
    assert len(structure.symbols) == len(atoms) and structure.warnings == ()
    assert structure.lattice.measure_distances(offsets).min(axis=0).max() < 1e-3


def test_a_cifs_setting_counts(read):
    text = write_cif("P 21/n", "Si .1 .2 .3", (4, 5, 6, 90, 99, 90), "_space_group_IT_number 14")
    structure = read(text, "a.cif")
    fractions = structure.positions @ np.linalg.inv(structure.lattice.cell)
    assert [0.4, 0.7, 0.2] in fractions.round(6).tolist()


def test_a_cifs_labels_and_uncertainties(read):
    more = "_chemical_formula_sum 'Co Fe'"
    text = write_cif("Pm-3m", "FE1 0 0 0 1.0(0);CO1 .5 .5 .5 .", more=more, columns="occupancy")
    structure = read(text.replace("5.64", "2.85(1) # Å"), "a.cif")
    assert (structure.symbols, structure.warnings) == (("Fe", "Co"), ())


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (SMALL_CIF + CIF.replace("data_a", "data_b") + "data_c\n", "2 structures; .* 'b'"),
        (CIF + "Na2 0.5 0.5 0\n", "1 site.* repeat others"),
        (CIF + "_chemical_formula_sum 'Cl H2 Na'\n", "holds Cl4 Na4.*missing"),
    ],
    ids=["blocks", "repeated", "formula"],
)
def test_what_a_cif_leaves_in_doubt_is_said(read, text, notice):
    structure = read(text, "a.cif")
    assert len(structure.symbols) == 8 and re.search(notice, structure.warnings[0])


def test_partial_occupancies_are_found_after_ase_has_read_them(tmp_path):
    atoms = ase.io.read(io.StringIO(ALLOY), format="cif")
    for name in ("a.xyz", "a.traj"):
        atoms.write(tmp_path / name)
        with pytest.raises(InputError, match=r"site 2 \(Zn\).* partial occupancy 0.7"):
            read_structure(tmp_path / name)
    with pytest.raises(InputError, match="site 2"):
        structure_from_atoms(atoms)
    assert structure_from_atoms(atoms[:1]).symbols == ("Cu",)
    salt = SALT.copy()
    salt.new_array("occupancy", np.array([1, 0.5]))
    with pytest.raises(InputError, match=r"atom 2 \(Cl\) has the partial"):
        structure_from_atoms(salt)


def add_to_coord(groups):
    return TEXTS["coord"].replace("$end", groups + "\n$end")


@pytest.mark.parametrize(
    ("name", "text", "rank"),
    [
        ("a.pdb", TEXTS["a.pdb"].replace("    1.000", "    4.000"), 3),
        ("a.mol2", TEXTS["a.mol2"] + "@<TRIPOS>CRYSIN\n4 4 4 90 90 90 1 1\n", 3),
        ("a.xyz", TEXTS["tinker.xyz"].replace("café", "box\n4.0 4.0 4.0 90.0 90.0 90.0"), 3),
        ("a.gjf", TEXTS["a.gjf"].rstrip() + "\nTv 4.0 0.0 0.0\n", 1),
        ("a.gjf", TEXTS["a.gjf"].rstrip() + "\nTv 4.0 0.0 0.0\nTV,0,0.,4.,0.\n", 2),
        ("coord", add_to_coord(f"$periodic 1\n$cell\n{4 / BOHR}"), 1),
        ("coord", add_to_coord("$periodic 2\n$cell angs\n4 4 90"), 2),
        ("coord", add_to_coord("$periodic 2\n$lattice angs\n4 0\n0 4"), 2),
        ("coord", add_to_coord("$periodic 3\n$lattice angs\n4 0 0\n0 4 0\n0 0 4"), 3),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_cells_in_the_formats_of_molecules(read, name, text, rank):
    structure, pbc = read(text, name), np.arange(3) < rank
    assert_is_the_ion(structure)
    assert structure.lattice.pbc == tuple(pbc)
    np.testing.assert_allclose(structure.lattice.cell * BOHR, np.diag(4 * pbc), atol=1e-9)


def test_a_box_around_a_molecule_is_not_taken_for_a_crystal(read):
    text = TEXTS["a.pdb"].replace("    1.000", "   20.000")
    with pytest.raises(InputError, match="vacuum on all sides.*--ignore-cell"):
        read(text, "a.pdb")
    assert_is_the_ion(read(text, "a.pdb", ignore_cell=True))


def test_carbons_bonded_to_images_lack_no_hydrogens(tmp_path):
    graphene(vacuum=8).write(tmp_path / "a.pdb")
    assert read_structure(tmp_path / "a.pdb", pbc="T,T,F").warnings == ()
    assert "hydrogens" in read_structure(tmp_path / "a.pdb", ignore_cell=True).warnings[0]

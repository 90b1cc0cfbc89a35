"""What crystallographers and plane-wave codes write, and the axes that they cannot call open."""

import gzip
import json
import re
from collections import Counter

import ase.db
import ase.io
import gemmi
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, molecule, nanotube
from ase.formula import Formula
from crystal_files import (
    CIF,
    MAGNETIC_CIF,
    POSCAR,
    PW,
    PW_OUTPUT,
    add_to_system,
    list_operations,
    write_cif,
)
from structure_files import BOHR, TEXTS

from fem_ks import InputError, read_structure


def formula(structure):
    return Formula.from_list([*structure.symbols]).format("hill")


def fractions(structure):
    return (structure.positions @ np.linalg.inv(structure.lattice.cell)).round(4) % 1


def test_the_reported_files(data_dir):
    folder = data_dir / "inputs" / "crystals"
    cases = json.loads((folder / "expected.json").read_text())
    assert cases
    for name, expected in cases.items():
        if "refusal_names" in expected:
            with pytest.raises(InputError, match=expected["refusal_names"]):
                read_structure(folder / name)
            continue
        structure = read_structure(folder / name)
        assert Counter(structure.symbols) == Formula(expected["formula"]).count(), name
        found = {
            "volume": structure.lattice.volume * BOHR**3,
            "periodic_axes": structure.lattice.rank,
            "thickness": np.ptp(structure.positions[:, 2]) * BOHR,
            "warns": bool(structure.warnings),
            "moments": sorted(
                [] if structure.initial_moments is None else structure.initial_moments
            ),
        }
        for key in found.keys() & expected.keys():
            assert found[key] == pytest.approx(expected[key], abs=2e-3), name


SALTS = {
    "a dot for zero": CIF.replace("Na1 0 0 0", "Na1 . 0 ."),
    "a block without sites": CIF + write_cif("?", "? ? ? ?").replace("data_a", "data_b"),
    "a ragged table of other things": CIF + "loop_\n_pd_a\n_pd_b\n1 2\n3\n_note two wörds\n",
    "a name without quotes": CIF.replace("'", ""),
    "a name in a text field": CIF.replace(" 'F m -3 m'", "\n;\nF m -3 m\n;\n_title\n;\ndata_x\n;"),
    "a full name": CIF.replace("F m -3 m", "F 4/m -3 2/m {cubic}"),
    "a full name without spaces": CIF.replace("F m -3 m", "F4/m-32/m (225)"),
    "tags on one line": CIF.replace("\n_symm", " _symm").replace("fract_x", "fract_x # x"),
    "a global block": CIF.replace("data_a", "data_global").replace("loop_", "data_a\nloop_"),
    "no angles": re.sub("_cell_angle.*", "", CIF),
    "tags with dots": CIF.replace("_cell_", "_cell.").replace("_atom_site_", "_atom_site."),
    "only the identity": CIF + list_operations("x,y,z"),
    "only generators": CIF + list_operations("x,y,z", "-y,x,z", "z,x,y"),
}


@pytest.mark.parametrize("text", SALTS.values(), ids=SALTS)
def test_forms_of_a_cif(read, text):
    structure, clean = read(text, "a.cif"), read(CIF, "a.cif")
    assert structure.symbols == clean.symbols == ("Na",) * 4 + ("Cl",) * 4
    np.testing.assert_allclose(structure.positions, clean.positions)


def test_a_whole_cell_under_its_groups_name_is_not_filled_again(read):
    sites = "Cs 0.1 0.1 0.1;Cl .6 .6 .6"
    more = "_chemical_formula_sum 'Cl Cs'\n_cell_formula_units_Z 1\n" + list_operations("x,y,z")
    assert formula(read(write_cif("Pm-3m", sites, (4, 4, 4, 90, 90, 90), more), "a.cif")) == "ClCs"


@pytest.mark.parametrize(
    ("label", "more", "symbol"),
    [
        ("Am2", "", "Am"),
        ("PU1", "", "Pu"),
        ("Os1", "", "Os"),
        ("Os1", "_chemical_formula_sum O", "O"),
    ],
)
def test_a_cifs_labels(read, label, more, symbol):
    assert read(write_cif("P1", f"{label} 0 0 0", more=more), "a.cif").symbols == (symbol,)


@pytest.mark.parametrize("group", ["NH4+", "OH-", "CN", "NO3", "CO3"])
def test_a_group_is_no_element(read, group):
    with pytest.raises(InputError, match=f"{group[:2]}.* is a group"):
        read(write_cif("P1", f"A1 0 0 0 {group}", columns="type_symbol"), "a.cif")


def test_a_hall_symbol_shifts_the_origin(read):
    """The centre of inversion is then at a quarter, in twelfths."""
    text = write_cif("P -1", "Na .1 .2 .3", more="_space_group_name_Hall '-P 1 (3 0 0)'")
    assert fractions(read(text, "a.cif")) == pytest.approx(
        np.array([[0.1, 0.2, 0.3], [0.4, 0.8, 0.7]])
    )


def test_every_setting_is_found_by_its_name(read):
    for group in [*gemmi.spacegroup_table()][2:530:7]:
        rotations = np.array([op.rot for op in group.operations().sym_ops]) / gemmi.Op.DEN
        metric = np.mean(
            rotations.transpose(0, 2, 1) @ (np.diag([160, 200, 250]) + 9) @ rotations, 0
        )
        cell = ase.cell.Cell(np.linalg.cholesky(metric)).cellpar()
        structure = read(write_cif(group.xhm(), "H .07 .19 .31", cell), "a.cif", pbc=True)
        assert len(structure.symbols) == len(group.operations()), group


@pytest.mark.parametrize("kind", ["Cartn", "fract"])
def test_stated_cartesian_axes(read, kind):
    """They have b along x, c along y and a along z, and an origin of their own."""
    matrix, shift = np.array([[0, 4, 0], [0, 0, 5], [3, 0, 0]]), [1, 0, 0]
    if kind == "fract":
        matrix, shift = np.linalg.inv(matrix), [0, -0.25, 0]
    stem = f"_atom_sites_{kind}_tran"
    more = [f"{stem}_matrix_{i + 1}{j + 1} {x}" for (i, j), x in np.ndenumerate(matrix)]
    more += [f"{stem}_vector_{i} {x}" for i, x in enumerate(shift, 1)]
    text = write_cif("P1", "Na 1.8 1.5 .3", (3, 4, 5, 90, 90, 90), "\n".join(more))
    structure = read(text.replace("site_fract", "site_Cartn"), "a.cif")
    assert fractions(structure)[0] == pytest.approx([0.1, 0.2, 0.3])


def test_a_magnetic_cif(read):
    assert read(MAGNETIC_CIF, "a.mcif").initial_moments.tolist() == [0.6, -0.6]
    # A moment is axial: a mirror turns those that lie in it.
    mirrored = MAGNETIC_CIF.replace("-y,x,z,+1\n-x,-y,z,+1\ny,-x,z,+1", "1/2-x,y,z,+1")
    assert read(mirrored, "a.mcif").initial_moments.tolist() == [0.6, -0.6, -0.6, 0.6]
    with pytest.raises(InputError, match="not collinear"):
        read(
            MAGNETIC_CIF.replace("Cr1 0 0 0", "Cr1 .3 0 0").replace(". 0 0.6", "1 0 0.6"), "a.mcif"
        )


@pytest.mark.parametrize(
    "text",
    [
        POSCAR.replace("Na Cl\n1 1", "Na\nCl\n1\n1"),
        POSCAR.replace("Na Cl\n", "").replace("0 0 0", "0 0 0 Na+").replace(" 0.5\n", " 0.5 Cl\n"),
    ],
)
def test_a_poscars_elements_elsewhere(read, text):
    structure = read(text, "saved.txt")
    assert (structure.symbols, structure.warnings) == (("Na", "Cl"), ())


@pytest.mark.parametrize(
    ("species", "symbol"),
    [
        ("Co 12.0 x.upf", "C"),
        ("Co 1 C.pbe.UPF", "C"),
        ("Co 58.9 Co.upf", "Co"),
        ("X 35.5 Cl.upf", "Cl"),
    ],
)
def test_pw_takes_a_labels_element_from_its_file_or_mass(read, species, symbol):
    text = PW.replace("Cl 35.5 Cl.upf", species).replace("Cl -", species.split()[0] + " -")
    assert read(text, "a.in").symbols == ("Na", symbol)


@pytest.mark.parametrize(
    ("keys", "card", "spin", "moments"),
    [
        ("tot_magnetization=-1 tot_charge=1 starting_magnetization=2,-3", "", 1, [-2, 3]),
        ("tot_magnetization=-1", "", None, None),  # as old versions mark none
        ("starting_magnetization=1,-.5", "", None, [1, -0.5]),
        ("occupations='from_input'", "OCCUPATIONS\n1 1 1\n1 1\n1 1 1 0 0\n", 2, None),
    ],
)
def test_pw_spin(read, keys, card, spin, moments):
    structure = read(add_to_system(f"nspin=2 {keys}") + card, "a.in")
    assert structure.spin == spin
    np.testing.assert_equal(structure.initial_moments, moments)


def test_pw_output_keeps_its_elements_charge_and_spin(read):
    structure = read(PW_OUTPUT, "a.out")
    assert (structure.symbols, structure.charge, structure.spin) == (("N", "O"), 1, 2)
    assert structure.initial_moments.tolist() == [1.5, 0]


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("a.in", add_to_system("lda_plus_u=.true. Hubbard_U(1)=4"), "lda_plus_u, hubbard_u"),
        ("a.in", add_to_system("vdw_corr='d3' london=.false."), "vdw_corr, d3;"),
        ("a.in", add_to_system("edir=1 eamp=0.01").replace("title", "tefield=.t. title"), "efield"),
        (
            "a.gjf",
            TEXTS["a.gjf"].replace("(d)", "(d) SCRF=(Solvent=water) field=x+10"),
            "scrf.*field",
        ),
        ("a.inp", TEXTS["a.inp"].replace("PBE", "PBE D4 SMD(water)"), "d4, smd"),
        ("coord", TEXTS["coord"].replace("$end", "$cosmo\n$end"), "cosmo"),
    ],
)
def test_physics_that_is_not_taken_is_named(read, name, text, named):
    (warning,) = read(text, name).warnings
    assert re.search(named, warning)


@pytest.mark.parametrize("name", ["POSCAR", "a.cif", "a.pwi"])
@pytest.mark.parametrize(
    "atoms",
    [fcc100("Al", (1, 1, 3), vacuum=5), nanotube(3, 3, vacuum=4), molecule("H2O", vacuum=4)],
    ids=["slab", "wire", "molecule"],
)
def test_a_vacuum_opens_its_axis_and_the_atoms_are_joined(tmp_path, atoms, name):
    stack = atoms.copy()
    stack.pbc = True
    stack.positions += ~atoms.pbc @ atoms.cell * 0.48
    stack.wrap()
    options = {"pseudopotentials": dict.fromkeys(atoms.symbols, "a")} if name == "a.pwi" else {}
    stack.write(tmp_path / name, **options)
    structure = read_structure(tmp_path / name)
    assert structure.lattice.pbc == tuple(atoms.pbc) and "vacuum" in structure.warnings[0]
    sizes = np.ptp(structure.positions * BOHR, axis=0), np.ptp(atoms.positions, axis=0)
    np.testing.assert_allclose(*(each[~atoms.pbc] for each in sizes), atol=1e-6)
    closed = read_structure(tmp_path / name, pbc="T,T,T")
    assert (closed.lattice.rank, closed.warnings) == (3, ())


def test_an_open_lattice_or_a_stated_pbc_stays_periodic(tmp_path):
    bulk("Cs", cubic=True).write(tmp_path / "POSCAR")
    fcc100("Al", (1, 1, 2), vacuum=5, periodic=True).write(tmp_path / "a.xyz")
    for name in ("POSCAR", "a.xyz"):
        structure = read_structure(tmp_path / name)
        assert (structure.lattice.rank, structure.warnings) == (3, ())
    assert read_structure(tmp_path / "a.xyz", pbc=[True, True, False]).lattice.kind == "slab"


def test_pw_states_a_narrow_vacuum(read):
    text = "&system ibrav=6 A=3 C=6 nat=1 ntyp=1 {} /\n"
    text += "ATOMIC_SPECIES\nK 1 a\nATOMIC_POSITIONS\nK 0 0 0\n"
    assert read(text.format("assume_isolated='2D'"), "a.in").lattice.kind == "slab"
    assert read(text.format("assume_isolated='mt'"), "a.in").lattice.kind == "molecule"
    assert "see --pbc" in read(text.format(""), "a.in").warnings[0]


@pytest.mark.parametrize(("height", "thickness"), [(14, 2), (10, 10)])
def test_a_slab_is_joined_across_its_open_axis_only_if_bonded_there(tmp_path, height, thickness):
    atoms = Atoms("Al2", [(0, 0, 0), (1.4, 1.4, height)], cell=[2.8, 2.8, 16], pbc=[1, 1, 0])
    atoms.write(tmp_path / "a.xyz")
    assert np.ptp(read_structure(tmp_path / "a.xyz").positions[:, 2]) * BOHR == pytest.approx(
        thickness
    )


@pytest.mark.parametrize("pbc", ["T,T", "yes", [1, 2, 0]])
def test_bad_axes_are_refused(pbc):
    with pytest.raises(InputError, match="pbc must be T or F"):
        read_structure("H2O", pbc=pbc)


def test_extended_xyz_heeds_quotes_and_other_names_of_columns(read):
    columns = "Properties=species:S:1:positions:R:3:initial_magmoms:R:1"
    structure = read(f'1\nnote="was \\"x\\" charge=1 units=bohr" {columns}\nN 1 0 0 3\n')
    assert (structure.charge, structure.initial_moments.tolist()) == (0, [3])
    assert structure.positions[0, 0] * BOHR == pytest.approx(1)


@pytest.mark.parametrize("count", [250_000, 20_000_000])
def test_too_many_frames_are_refused(read, count):
    with pytest.raises(InputError, match="limit"):
        read(gzip.compress(b"1\n\nH 0 0 0\n" * count, 1), "a.xyz.gz")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("P2(1)/c", 4),
        ("P2_{1}/c", 4),
        ("P2~1~2~1~2~1~", 4),
        ("P4(2)/mnm", 16),
        ("P 42/m 21/n 2/m", 16),
        ("P 21/b", 4),
        ("Fd-3m (origin choice 2)", 192),
    ],
)
def test_spellings_of_a_group(read, name, count):
    text = write_cif(name, "H .07 .19 .31", (15, 15, 15, 90, 90, 90))
    assert len(read(text, "a.cif", pbc=True).symbols) == count


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (write_cif("P1", "Co1 0 0 0", more="_chemical_formula_sum C"), "'Co1' is C"),
        (write_cif("?", "Na 0 0 0"), "P1 is assumed"),
        (write_cif("P1", "O 0 0 0 1", columns="attached_hydrogens"), "hydrogens"),
    ],
)
def test_what_is_assumed_of_a_cif_is_said(read, text, notice):
    assert notice in read(text, "a.cif").warnings[0]


def test_two_names_of_different_groups_are_refused(read):
    with pytest.raises(InputError, match=r"F m -3 m \(P 1\)"):
        read(CIF + "_space_group_name_Hall 'P 1'\n", "a.cif")


def test_a_tight_box_is_opened_whole_and_a_sparse_chain_is_not(tmp_path):
    box, chain = molecule("C6H6", cell=[9.5] * 3), Atoms("Xe", cell=[12, 12, 4.3]).repeat((1, 1, 2))
    for atoms, kind in ((box, "molecule"), (chain, "wire")):
        atoms.write(tmp_path / "POSCAR")
        assert read_structure(tmp_path / "POSCAR").lattice.kind == kind


@pytest.mark.parametrize("spin", ["scf; triplet; end", "scf\n nopen 2\nend", "dft; mult 3; end"])
def test_nwchem_as_people_write_it(read, spin):
    structure = read(f"start a\ngeometry units au\n O 0 0 0\n O 0 0 2.3\nend\n{spin}\n", "a.nw")
    assert (structure.spin, structure.warnings) == (2, ())
    assert structure.positions[1, 2] == pytest.approx(2.3)


def test_a_databases_keys_state_the_charge(tmp_path):
    ase.db.connect(tmp_path / "a.db").write(molecule("OH"), total_charge=-1)
    assert read_structure(tmp_path / "a.db").charge == -1

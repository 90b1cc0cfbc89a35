"""Rock salt and other crystals, in each format."""

XYZ = '2\nLattice="0 2.82 2.82 2.82 0 2.82 2.82 2.82 0" pbc="T T T"\nNa 0 0 0\nCl 2.82 0 0\n'
POSCAR = "salt\n5.64\n0 .5 .5\n.5 0 .5\n.5 .5 0\nNa Cl\n1 1\nDirect\n0 0 0\n-0.5 0.5 0.5\n"
PW = """&control title='a/b!', pseudo_dir='./' /
&system ibrav=0, nat=2 ntyp=2 ! A = 1
  A = 5.64
/
ATOMIC_SPECIES
Na 23.0 Na.upf
Cl 35.5 Cl.upf
CELL_PARAMETERS {alat}
0 .5 .5
.5 0 .5
.5 .5 0
ATOMIC_POSITIONS (crystal)
Na 0 0 0
Cl -1/2 1-1/2 2^(-1)
K_POINTS automatic
4 4 4 0 0 0
"""


def write_cif(group, sites, cell=(5.64, 5.64, 5.64, 90, 90, 90), more="", columns=""):
    tags = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    lines = [f"_cell_{tag} {value}" for tag, value in zip(tags, cell, strict=True)]
    lines += [f"_symmetry_space_group_name_H-M '{group}'", more, "loop_"]
    lines += [f"_atom_site_{tag}" for tag in f"label fract_x fract_y fract_z {columns}".split()]
    return "\n".join(["data_a", *lines, *sites.split(";"), ""])


def list_operations(*operations):
    return "\n".join(["loop_", "_symmetry_equiv_pos_as_xyz", *operations])


def add_to_system(text):
    return PW.replace("A = 5.64", f"A = 5.64, {text}")


CIF = write_cif("F m -3 m", "Na1 0 0 0;Cl1 0.5 0.5 0.5")
ALLOY = write_cif("Pm-3m", "Cu1 0 0 0 1;Zn1 .5 .5 .5 0.7;Ni1 .5 .5 .5 0.3", columns="occupancy")


MAGNET = add_to_system("nspin=2 starting_magnetization(2)=1")
SMALL_CIF = write_cif("P-1", "Na1 .1 .2 .3", more=list_operations("x,y,z", "-x,1/2-y,-z"))
# Its second chromium is the first's image with time reversed.
MAGNETIC_CIF = write_cif(
    "?",
    "Cr1 0 0 0",
    (2.9, 2.9, 2.9, 90, 90, 90),
    "loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n-y,x,z,+1\n-x,-y,z,+1\ny,-x,z,+1\n"
    "loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx+1/2,y+1/2,z+1/2,-1\n"
    "loop_\n_atom_site_moment.label\n"
    + "".join(f"_atom_site_moment.crystalaxis_{x}\n" for x in "xyz")
    + "Cr1 . 0 0.6(1)",
)
# The lines that matter of what pw.x 6.7 prints for the triplet of NO⁺.
PW_OUTPUT = """     Program PWSCF v.6.7
     lattice parameter (alat)  =       8.0000  a.u.
     number of atoms/cell      =            2
     number of atomic types    =            2
     number of electrons       =        10.00 (up:   6.00, down:   4.00)
     celldm(1)=   8.000000  celldm(2)=   0.000000  celldm(3)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )

     atomic species   valence    mass     pseudopotential
        N1             5.00    14.00000     N ( 1.00)
        Os             6.00    16.00000     O ( 1.00)

     Starting magnetic structure
     atomic species   magnetization
        N1           0.300
        Os           0.000

     site n.     atom                  positions (alat units)
         1           N1  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2           Os  tau(   2) = (   0.0000000   0.0000000   0.2716481  )

     number of k points=     1
                       cart. coord. in units 2pi/alat
        k(    1) = (   0.0000000   0.0000000   0.0000000), wk =   1.0000000

!    total energy              =     -48.85637660 Ry
"""

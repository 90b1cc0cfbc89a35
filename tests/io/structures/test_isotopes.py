"""Each format's way to name an isotope. The masses are those of the AME 2020 evaluation."""

import pytest
from mpi4py import MPI
from rdkit import Chem

from fem_ks.jobs.api import load_structure

V2000 = """


  2  1  0  0  0  0            999 V2000
    0.0000    0.0000    0.0000 H  {:2}  0
    0.0000    0.0000    1.2700 Cl {:2}  0
  1  2  1  0
{}M  END
"""
MARKED = V2000.format(0, 0, "M  ISO  2   1   2   2  37\n")
FILES = {
    "a.gjf": "# pbe\n\ntitle\n\n0 1\nH(Iso=2) 0. 0. 0.\nCl(Fragment=1, iso=36.9659) 0. 0. 1.27\n",
    "b.gjf": "# freq=ReadIsotopes\n\ntitle\n\n0 1\nH\nCl 1 r\n\nr 1.27\n\n300. 1.\n2\n37\n",
    "a.inp": "* xyz 0 1\nH 0 0 0 M = 2.0141\nCl 0 0 1.27 M 36.9659\n*\n",
    "marked.mol": MARKED,
    "differences.mol": V2000.format(1, 2, ""),
    "v3000.mol": Chem.MolToV3KMolBlock(Chem.MolFromMolBlock(MARKED, removeHs=False)),
}


@pytest.mark.parametrize("name", FILES)
def test_a_files_isotopes_are_read(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    masses = load_structure(MPI.COMM_SELF, tmp_path / name).masses
    assert masses == pytest.approx([2.01410, 36.96590], abs=1e-4)

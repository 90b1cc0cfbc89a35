"""h5py, which PySCF imports, works before and after the finite-element modules."""

import pytest

# The last line does what importing dolfinx.fem.petsc does where Numba is installed.
DOLFINX = """
import ctypes, mpi4py.MPI, dolfinx.fem.petsc
ctypes.CDLL(str(dolfinx.fem.petsc.get_petsc_lib()), ctypes.RTLD_GLOBAL)
"""
FEM_KS = "import fem_ks.fem.ufl.assembly\n"
PYSCF = "import pyscf.dft.libxc\n"
USE = """
import h5py, sys
with h5py.File(sys.argv[1], "w") as file:
    file["x"] = [1.5]
    print(file["x"][0])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports", [PYSCF + DOLFINX + FEM_KS, DOLFINX + FEM_KS + PYSCF], ids=["before", "after"]
)
def test_either_import_order(run_python, tmp_path, imports):
    done = run_python("-c", imports + USE, tmp_path / "x.h5")
    assert (done.returncode, done.stdout) == (0, "1.5\n"), done.stderr

"""Versions of the libraries behind a result, found without importing them."""

import sys
from importlib.metadata import version

from fem_ks import __version__

_REQUIRED = ("numpy", "scipy", "ase", "pyscf", "dftd3", "dftd4", "gmsh")
# These may come inside one wheel, or from a cluster's modules, with no metadata of their own.
_FENICS = ("mpi4py", "petsc4py", "slepc4py", "dolfinx", "basix", "ffcx", "ufl")


def collect_versions() -> dict[str, str]:
    """Give the version of fem-ks, of Python, of its libraries, and of FEniCS's that are loaded."""
    return (
        {"fem_ks": __version__, "python": sys.version.split()[0]}
        | {name: version(name) for name in _REQUIRED}
        | {name: sys.modules[name].__version__ for name in _FENICS if name in sys.modules}
    )

"""Calls of the LAPACK and ScaLAPACK that PETSc is linked to.

They are called directly, because a real PETSc cannot hold complex matrices. A routine goes by its
complex name, less the z; ScaLAPACK's begin with a P.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_ks.core.errors import ConvergenceError


def has_scalapack() -> bool:
    """Whether PETSc was built with it, as it is wherever MUMPS runs on several ranks."""
    return hasattr(_load_library(), "pdsyevd_")


def call_fortran(name: str, *arguments: Any) -> None:
    """Call any routine by its own name. It takes addresses, and then the length of each string."""
    addresses = [
        ctypes.c_void_p(x.ctypes.data)
        if isinstance(x, np.ndarray)
        else x.encode()
        if isinstance(x, str)
        else ctypes.byref(ctypes.c_int(x))
        for x in arguments
    ]
    lengths = [ctypes.c_size_t(1) for x in arguments if isinstance(x, str)]
    getattr(_load_library(), name + "_")(*addresses, *lengths)


def call(name: str, kind: np.dtype, *arguments: Any) -> None:
    """Call a routine in its version for real or for complex numbers."""
    stem = name.removeprefix("P")
    typed = "z" + stem if kind.kind == "c" else "d" + stem.replace("he", "sy")
    call_fortran(typed if stem == name else "p" + typed, *arguments)


def call_for_status(name: str, kind: np.dtype, *arguments: Any) -> int:
    """Likewise for one that gives its status in a last argument."""
    status = np.zeros(1, dtype=np.int32)
    call(name, kind, *arguments, status)
    return int(status[0])


def call_checked(name: str, kind: np.dtype, *arguments: Any) -> None:
    """Likewise if it must succeed."""
    if status := call_for_status(name, kind, *arguments):
        raise ConvergenceError(f"LAPACK could not solve a projected eigenproblem (status {status})")


def call_with_workspace(name: str, kind: np.dtype, *arguments: Any) -> None:
    """Likewise for one that first says how much room it needs."""
    kinds = [kind, *[np.dtype(float)] * (kind.kind == "c"), np.dtype(np.int32)]
    needs = [np.zeros(1, each) for each in kinds]
    call_checked(name, kind, *arguments, *(x for need in needs for x in (need, -1)))
    # The answers leave out the panels with which the vectors are transformed back at full speed.
    spaces = [np.empty(2 * int(need[0].real) + 2**14, need.dtype) for need in needs]
    call_checked(name, kind, *arguments, *(x for space in spaces for x in (space, len(space))))


@cache
def _load_library() -> ctypes.CDLL:
    """A symbol is also looked for in what a library links to."""
    return ctypes.CDLL(PETSc.__file__)

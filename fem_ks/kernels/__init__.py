"""The C kernels for work on quadrature points, compiled on first use. None communicates.

The headers declare them, and every array is checked against that on its way in.
"""

import ctypes
import re
import runpy
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from mpi4py import MPI  # noqa: F401 (must be loaded before PETSc)
from petsc4py import PETSc

from fem_ks.core.errors import InputError
from fem_ks.kernels.boundary import Call, Declaration, read_declarations
from fem_ks.runtime.cache import find_or_build, load_c_library

_FOLDER = Path(__file__).parent
_PARSED = "headers.py"


class Struct:
    """One of kernels.h's structs, which keeps its arrays alive.

    Attributes:
        pointer: To the struct, for cffi.
        checked: The calls with it that have been found to fit.
    """

    def __init__(self, name: str, **fields: Any) -> None:
        ffi, declarations = _read_headers()
        self._name, self._fields = name, fields
        self._converted = declarations[name].convert(ffi, fields)
        self.pointer = ffi.new(f"{name} *", self._converted)
        self.checked: dict[Any, list[Any]] = {}

    def replace(self, **fields: Any) -> "Struct":
        """Give a struct that shares all other fields with this one."""
        return Struct(self._name, **self._fields | fields)

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing to another process.
        return partial(Struct, self._name, **self._fields), ()


def call_kernel(name: str, precision: Any = np.float64, /, **arguments: Any) -> None:
    """Call a kernel, in its version for a precision. Lengths of arrays are left out.

    Raises:
        TypeError: An argument does not fit the kernel's declaration.
    """
    _find_kernel(name, precision)(arguments)


@cache
def _find_kernel(name: str, precision: Any) -> Call:
    ffi, declarations = _read_headers()
    if precision == np.float32:
        name += "_single"
    return Call(ffi, getattr(_load_library(), name), declarations[name])


@cache
def _read_headers() -> tuple[cffi.FFI, dict[str, Declaration]]:
    text = (_FOLDER / "kernels.h").read_text("utf-8")
    names = ("blocks.h", "panels.h", "real.h")
    template = "".join((_FOLDER / name).read_text("utf-8") for name in names)
    for real, suffix in (("double", ""), ("float", "_single")):
        text += re.sub(r"NAMED\((\w+)\)", rf"\1{suffix}", template).replace("Real", real)
    entry = find_or_build("headers", cffi.__version__ + text, partial(_parse_into, text))
    return runpy.run_path(str(entry / _PARSED))["ffi"], read_declarations(text)


def _parse_into(text: str, folder: Path) -> None:
    """Keep what cffi makes of the headers, which would add 0.15 s to every run."""
    ffi = cffi.FFI()
    ffi.cdef(text)
    ffi.set_source("headers", None)
    with redirect_stdout(None):
        ffi.emit_python_code(str(folder / _PARSED))


@cache
def _load_library() -> Any:
    ffi = _read_headers()[0]
    library = ffi.dlopen(load_c_library(_FOLDER / "kernels.c")._name)
    # A symbol is also looked for in what a library links to, so this finds PETSc's own BLAS.
    petsc = ctypes.CDLL(PETSc.__file__)
    if not (hasattr(petsc, "dgemm_") and hasattr(petsc, "sgemm_")):
        raise InputError(
            "PETSc's BLAS has no dgemm_ or sgemm_; use a PETSc built with a 32-bit-index BLAS"
        )
    for use, routine in ((library.use_blas, petsc.dgemm_), (library.use_blas_single, petsc.sgemm_)):
        use(ffi.cast("void *", ctypes.cast(routine, ctypes.c_void_p).value))
    return library

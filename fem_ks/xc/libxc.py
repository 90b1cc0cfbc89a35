"""libxc, through its C interface."""

import ctypes
import importlib.util
import re
from enum import IntFlag
from functools import cache
from pathlib import Path

import numpy as np

from fem_ks.core.errors import InputError

_KIND_KINETIC = 3


class Flag(IntFlag):
    """From libxc's xc.h."""

    HAS_ENERGY = 1 << 0
    IS_2D = 1 << 6
    IS_3D = 1 << 7
    YUKAWA = 1 << 9 | 1 << 12
    NONLOCAL = 1 << 10
    LAPLACIAN = 1 << 15


def find_libxc_name(number: int) -> str | None:
    """Give the upper-case name of libxc's functional of this number, or None if it has none."""
    name = load_libxc().xc_functional_get_name(number)
    return name.decode().upper() if name else None


def look_up(word: str) -> str | None:
    """Give libxc's own spelling of a name, or None if it has no such functional."""
    if not re.fullmatch(r"\w{4,80}", word, re.ASCII):
        return None
    return find_libxc_name(load_libxc().xc_functional_get_number(word.encode()))


def read_flags(name: str) -> Flag:
    """Give what libxc says of a functional."""
    return Flag(load_libxc().xc_func_info_get_flags(_find_info(name)))


def is_kinetic(name: str) -> bool:
    """Whether a functional is of the kinetic energy."""
    return load_libxc().xc_func_info_get_kind(_find_info(name)) == _KIND_KINETIC


def read_hybrid(name: str) -> tuple[float, float, float]:
    """Give ω, α and β of a hybrid, whose exact exchange has the kernel (α + β erfc ωr)/r."""
    omega, alpha, beta = values = [ctypes.c_double() for _ in range(3)]
    load_libxc().xc_hyb_cam_coef(open_functional(name, 1), *map(ctypes.byref, values))
    return omega.value, alpha.value, beta.value


def read_vv10(name: str) -> tuple[float, float]:
    """Give b and C of a functional's nonlocal correlation."""
    b, C = values = [ctypes.c_double() for _ in range(2)]
    load_libxc().xc_nlc_coef(open_functional(name, 1), *map(ctypes.byref, values))
    return b.value, C.value


@cache
def open_functional(name: str, spins: int) -> int:
    """Give the address of an initialised functional, which lives as long as the process."""
    libxc = load_libxc()
    handle = libxc.xc_func_alloc()
    if libxc.xc_func_init(handle, libxc.xc_functional_get_number(name.encode()), spins):
        raise InputError(f"libxc has no functional {name!r}")
    return handle


def _find_info(name: str) -> int:
    return load_libxc().xc_func_get_info(open_functional(name, 1))


def _locate_libxc() -> str:
    """Find PySCF's copy without importing PySCF, which is slow; failing that, the system's."""
    spec = importlib.util.find_spec("pyscf")
    for folder in (spec.submodule_search_locations or []) if spec else []:
        for path in sorted(Path(folder).glob("lib/deps/lib*/libxc.*")):
            if path.suffix not in (".a", ".la"):
                return str(path)
    from ctypes.util import find_library

    if system_copy := find_library("xc"):
        return system_copy
    raise InputError("libxc was not found; run `pip install pyscf`, whose wheel carries it")


@cache
def load_libxc() -> ctypes.CDLL:
    """Give the library, with the signatures of the functions in use."""
    path = _locate_libxc()
    try:
        libxc = ctypes.CDLL(path)
    except OSError as error:
        raise InputError(f"libxc does not load ({error}); reinstall pyscf") from error
    pointer, integer, text = ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p
    doubles = np.ctypeslib.ndpointer(np.float64, flags="C")
    signatures: dict[str, tuple[type | None, list[type]]] = {
        "xc_functional_get_number": (integer, [text]),
        "xc_functional_get_name": (text, [integer]),
        "xc_func_alloc": (pointer, []),
        "xc_func_init": (integer, [pointer, integer, integer]),
        "xc_func_get_info": (pointer, [pointer]),
        "xc_func_info_get_flags": (integer, [pointer]),
        "xc_func_info_get_kind": (integer, [pointer]),
        "xc_hyb_cam_coef": (None, [pointer, pointer, pointer, pointer]),
        "xc_nlc_coef": (None, [pointer, pointer, pointer]),
        "xc_lda_exc_vxc": (None, [pointer, ctypes.c_size_t] + 3 * [doubles]),
        "xc_gga_exc_vxc": (None, [pointer, ctypes.c_size_t] + 5 * [doubles]),
        "xc_lda_fxc": (None, [pointer, ctypes.c_size_t] + 2 * [doubles]),
        "xc_gga_vxc_fxc": (None, [pointer, ctypes.c_size_t] + 7 * [doubles]),
        "xc_mgga_exc_vxc": (None, [pointer, ctypes.c_size_t] + 9 * [doubles]),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(libxc, name)
        function.restype, function.argtypes = result, arguments
    return libxc

"""How the C library hands out memory."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h
_KEPT_BYTES = 2**30


def keep_freed_memory() -> None:
    """Have glibc reuse large arrays' memory. It is for a process of our own, not for a library.

    Otherwise each block of orbitals gets new pages, and clearing those is a tenth of a large run.
    """
    with suppress(AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)

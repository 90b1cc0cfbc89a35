"""Compile UFL forms and expressions, safely for jobs that share a cache or get killed.

FFCx marks a compilation in progress with a file, which a killed job leaves behind for every later
job to wait on. Here FFCx only ever writes to a private folder, and reads from a complete one.
"""

import logging
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI  # isort: skip (DOLFINx needs it loaded first)

import cffi
import dolfinx
import dolfinx.fem.petsc
import ffcx.naming
import ufl

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors
from fem_ks.runtime import cache
from fem_ks.runtime.hdf5 import protect_h5py
from fem_ks.runtime.petsc import require_real_petsc

# Here, because every solver imports this module.
require_real_petsc()
protect_h5py()

logger = logging.getLogger(__name__)

type _Source = ufl.Form | tuple[ufl.core.expr.Expr, Array]

_FLAGS_NAME = "flags"  # FFCx finds its module again only under the flags that built it


def compile_form(form: ufl.Form) -> dolfinx.fem.Form:
    """Do what ``dolfinx.fem.form`` does for one form. Collective on the mesh's communicator."""
    with _compiled(form.ufl_domain().ufl_cargo().comm, form) as options:
        return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def compile_expression(
    comm: MPI.Comm, expression: ufl.core.expr.Expr, points: Array
) -> dolfinx.fem.Expression:
    """Give a ``dolfinx.fem.Expression`` at reference points of shape (n, dim). Collective."""
    with _compiled(comm, (expression, points)) as options:
        return dolfinx.fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)


@contextmanager
def _compiled(comm: MPI.Comm, source: _Source) -> Iterator[dict[str, object]]:
    """Give the JIT options under which DOLFINx finds the source compiled."""
    with shared_errors(comm):
        if comm.rank == 0:
            entry = _find_or_compile(source)
    with shared_errors(comm):
        # This compiles only on a rank with another processor or another cache than rank 0's.
        if comm.rank != 0:
            entry = _find_or_compile(source)
    try:
        yield _create_options(entry, (entry / _FLAGS_NAME).read_text().split())
    except (ImportError, OSError) as error:
        raise cache.explain_failed_load(entry, error) from error


def _find_or_compile(source: _Source) -> Path:
    # All that FFCx's own name for the module depends on, so that it never compiles into an entry.
    settings = (
        sorted(ffcx.get_options({"scalar_type": dolfinx.default_scalar_type}).items()),
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    )
    key = ffcx.naming.compute_signature([source], repr(settings))
    return cache.find_or_build("form", key, lambda folder: _compile_into(source, folder))


def _compile_into(source: _Source, folder: Path) -> None:
    cache.find_compiler()
    logger.info("Compiling a form (once for this processor)")
    for flags in (cache.NATIVE_FLAGS, cache.PORTABLE_FLAGS):
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as workshop:
            try:
                _, module, _ = dolfinx.jit.ffcx_jit(
                    MPI.COMM_SELF,
                    source,
                    {"scalar_type": dolfinx.default_scalar_type},
                    _create_options(Path(workshop), list(flags)),
                )
            except cffi.VerificationError as error:
                failure = error
                continue
            shutil.copy(module.__file__, folder)
        for marker in (".c", ".c.cached"):  # FFCx's signs of a finished compilation
            (folder / f"{module.__name__}{marker}").touch()
        (folder / _FLAGS_NAME).write_text(" ".join(flags))
        return
    raise InputError(
        f"a form did not compile ({failure}); it needs a C compiler and Python's headers "
        "(Debian, Ubuntu: apt-get install gcc python3-dev), and free space in the cache"
    )


def _create_options(folder: Path, flags: list[str]) -> dict[str, object]:
    return {
        "cache_dir": folder,
        "cffi_extra_compile_args": flags,
        "cffi_debug": False,
        "timeout": 1,  # the number of looks for a finished module: there is never one to wait for
    }

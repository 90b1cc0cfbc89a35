"""The trials behind ``fem-ks info``.

Each runs in a process of its own, because a broken MPI or OpenGL ends the process that loads it.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.runtime import cache
from fem_ks.runtime.launch import find_mpirun

Facts = dict[str, Any]

_TIME_LIMIT = 120  # seconds; a first import from a network file system can take a minute

# Debian's and Ubuntu's packages. scripts/system-packages.sh has the same lists.
GMSH_PACKAGES = "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
RENDERING_PACKAGES = "libegl1 libgl1-mesa-dri"


@dataclass(frozen=True)
class Probe:
    """A trial, what to do when it fails, and whether every 3D calculation needs it to pass."""

    attempt: Callable[[], Facts]
    cure: str
    is_essential: bool = True


def run_probe(name: str) -> tuple[Facts, str | None]:
    """Give what a probe found, and its error with the cure if it failed."""
    command = [sys.executable, "-c", f"import {__name__} as probes; probes.report({name!r})"]
    try:
        answer = _capture(command)
    except RuntimeError as error:
        return {}, f"{error}; {PROBES[name].cure}"
    facts = json.loads(answer)
    return facts, facts.pop("error", None)


def report(name: str) -> None:
    """Run a probe in this process, and print its findings as JSON."""
    from fem_ks.cli.console import divert_stdout

    with divert_stdout() as answer:
        try:
            json.dump(PROBES[name].attempt(), answer)
        except InputError as error:  # it names its own cure
            json.dump({"error": str(error)}, answer)


def _capture(command: list[str]) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIME_LIMIT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RuntimeError(str(error)) from None
    if done.returncode != 0:
        last_words = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
        raise RuntimeError(last_words[-1].removeprefix("RuntimeError: "))
    return done.stdout.strip()


def _try_mpi() -> Facts:
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    return {"mpi": f"{vendor} {'.'.join(map(str, version))}"}


def _try_mpirun() -> Facts:
    mpirun = find_mpirun()
    script = "from mpi4py import MPI; assert MPI.COMM_WORLD.allreduce(1) == 2, 'ranks are apart'"
    try:
        _capture([mpirun, "-n", "2", sys.executable, "-c", script])
    except RuntimeError as error:
        raise RuntimeError(f"{mpirun} did not start a job on 2 ranks ({error})") from None
    return {"mpirun": mpirun}


def _try_compiler() -> Facts:
    version = _capture([*cache.find_compiler(), "--version"]).partition("\n")[0]
    return {"compiler": version, "cache": str(cache.cache_folder())}


def _try_dolfinx() -> Facts:
    from mpi4py import MPI  # isort: skip (DOLFINx needs it loaded first)

    import dolfinx
    import numpy as np
    import slepc4py.SLEPc  # noqa: F401
    import ufl
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    from fem_ks.fem.space.compile import compile_form  # refuses an unsuitable PETSc
    from fem_ks.runtime.versions import collect_versions

    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise InputError("PETSc is built without MUMPS; use one that has it")
    interval = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    length = dolfinx.fem.assemble_scalar(compile_form(1 * ufl.dx(interval)))
    if not np.isclose(length, 1):
        raise RuntimeError(f"the unit interval has length {length}")
    blas = [
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture', 'generic')}), "
        f"{pool['num_threads']} thread(s), in {os.path.realpath(pool['filepath'])}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return {"blas": sorted(blas), "versions": collect_versions()}


def _try_gmsh() -> Facts:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.finalize()
    return {}


def _try_libxc() -> Facts:
    from fem_ks.xc.functional import create_functional

    create_functional("pbe")
    return {}


def _try_dispersion() -> Facts:
    import numpy as np

    from fem_ks.terms.dispersion import Correction
    from fem_ks.xc.dispersion_names import DISPERSIONS

    for kind in DISPERSIONS:
        Correction(kind, "pbe").compute(["H", "H"], np.eye(2, 3), 0)
    return {"dispersion": ", ".join(DISPERSIONS)}


def _try_rendering() -> Facts:
    import pyvista

    plotter = pyvista.Plotter(off_screen=True, window_size=[16, 16])
    plotter.add_mesh(pyvista.Sphere())
    plotter.screenshot()
    return {"rendering": plotter.render_window.GetClassName()}


PROBES = {
    "MPI": Probe(_try_mpi, "install mpi4py and the MPI that DOLFINx was built with"),
    "the compiler": Probe(_try_compiler, "name a working C compiler in CC"),
    "DOLFINx": Probe(
        _try_dolfinx, "fem-ks needs DOLFINx 0.11 with petsc4py and slepc4py; see docs/install.md"
    ),
    "gmsh": Probe(
        _try_gmsh, f"pip install gmsh, and on Debian or Ubuntu: apt-get install {GMSH_PACKAGES}"
    ),
    "libxc": Probe(_try_libxc, "pip install pyscf, which carries it"),
    "dispersion": Probe(
        _try_dispersion, "for --dispersion, pip install dftd3 dftd4", is_essential=False
    ),
    "mpirun": Probe(
        _try_mpirun, "for -n, name the launcher of this MPI in FEM_KS_MPIRUN", is_essential=False
    ),
    "rendering": Probe(
        _try_rendering,
        "for the 3D pictures of `fem-ks plot`, pip install pyvista, and on Debian or Ubuntu: "
        f"apt-get install {RENDERING_PACKAGES}",
        is_essential=False,
    ),
}

"""The cache of compiled code, which any number of ranks, jobs and machines may share.

An entry is a folder, built under a private name and then renamed. So a killed build leaves nothing
that anyone reads, and of two racing builds the first wins. A lock only spares the second its work.
"""

import ctypes
import hashlib
import logging
import os
import re
import shlex
import shutil
import stat
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from glob import glob
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.runtime.locks import is_taken

logger = logging.getLogger(__name__)

NATIVE_FLAGS = ("-O3", "-march=native", "-fno-math-errno", "-g0")
PORTABLE_FLAGS = ("-O3", "-g0")  # for compilers that do not know -march=native

_COMPILER_CURE = "install one (Debian, Ubuntu: apt-get install gcc libc6-dev) or name it in CC"
_USUAL_COMPILERS = ("cc", "gcc", "clang")
_HEAD_BYTES = 16_384  # of a program: enough for a binary's build ID, or for a wrapper script
_PATIENCE = 60.0  # seconds to wait for another's build, which takes a few unless it is suspended


def cache_folder() -> Path:
    """Give the folder that new entries go to.

    It is ``FEM_KS_CACHE``, else ``fem-ks`` in the XDG cache folder; where that cannot be written,
    it is a folder of this user's own in the temporary directory.
    """
    folder = _preferred_folder()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK | os.X_OK):
            return folder
    return _private_folder()


def find_or_build(name: str, key: str, build: Callable[[Path], None]) -> Path:
    """Give the folder of a cache entry for this machine, building it if need be. Not collective.

    Args:
        name: A readable start for the folder's name.
        key: All that the entry depends on, apart from the processor, C library and compiler.
        build: Fills the empty folder that it is given.
    """
    name = f"{name}-{_digest(key, NATIVE_FLAGS, _describe_processor(), _describe_libc())}"
    compiler = _describe_compiler()
    # A read-only cache, such as a container image's, still serves what it has.
    for find_folder in (_preferred_folder, cache_folder):
        entry = find_folder() / f"{name}-{_digest(os.environ.get('CC'), compiler)}"
        if os.path.isdir(entry):
            return entry
        # A compute node may have no compiler, and can run what any has built for its like.
        if not compiler and (others := glob(f"{name}-*", root_dir=entry.parent)):
            return entry.with_name(min(others))
    with _take_turn(entry.with_name(f".lock-{entry.name}")):
        if not entry.is_dir():
            _build_entry(entry, build)
    return entry


def load_c_library(source: Path) -> ctypes.CDLL:
    """Load a C file as a shared library, compiling it on first use. Not collective.

    The file may ``#include "..."`` others, which must not include more of their kind.
    """
    text = source.read_text(encoding="utf-8")
    included = [source.parent / name for name in re.findall(r'^#include "(.*)"', text, re.M)]
    name = f"{source.stem}.so"
    entry = find_or_build(
        source.stem,
        text + "".join(path.read_text(encoding="utf-8") for path in included),
        lambda folder: _compile_library(source, folder / name),
    )
    try:
        return ctypes.CDLL(str(entry / name))
    except OSError as error:
        raise explain_failed_load(entry, error) from error


def find_compiler() -> list[str]:
    """Give the command of the C compiler: ``CC``, else the first usual name on the PATH."""
    if chosen := shlex.split(os.environ.get("CC", "")):
        if not shutil.which(chosen[0]):
            raise InputError(f"the C compiler CC={chosen[0]} was not found; {_COMPILER_CURE}")
        return chosen
    for name in _USUAL_COMPILERS:
        if shutil.which(name):
            return [name]
    raise InputError(f"fem-ks needs a C compiler and found none; {_COMPILER_CURE}")


def explain_failed_load(entry: Path, error: Exception) -> InputError:
    """Give the error for a cache entry that is there but does not load."""
    return InputError(
        f"cannot load compiled code ({error}); delete {entry}, or, if its file system forbids "
        "running code, set FEM_KS_CACHE to another folder"
    )


def _build_entry(entry: Path, build: Callable[[Path], None]) -> None:
    draft = entry.with_name(f".draft-{os.urandom(8).hex()}")
    try:
        draft.mkdir()
        build(draft)
        for path in draft.iterdir():
            with path.open("rb") as file:
                os.fsync(file.fileno())
        draft.rename(entry)
    except OSError as error:
        if not entry.is_dir():
            raise InputError(
                f"cannot write to the cache {entry.parent}: {error.strerror or error}; "
                "set FEM_KS_CACHE to a writable folder with free space"
            ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _take_turn(path: Path) -> Iterator[None]:
    """Wait for any other process that is in this block, if the file system has locks.

    The system drops a dead process's lock, so none goes stale.
    """
    with ExitStack() as undo:
        with suppress(OSError):
            file = undo.enter_context(path.open("w"))
            undo.callback(_remove, path)
            deadline = time.monotonic() + _PATIENCE
            while is_taken(file.fileno()) and time.monotonic() < deadline:
                time.sleep(0.05)
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _compile_library(source: Path, target: Path) -> None:
    import subprocess

    compiler = find_compiler()
    logger.info("Compiling %s (once for this processor)", source.name)
    for flags in (NATIVE_FLAGS, PORTABLE_FLAGS):
        command = [*compiler, *flags, "-shared", "-fPIC", str(source), "-o", str(target), "-lm"]
        attempt = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if attempt.returncode == 0:
            return
    raise InputError(
        f"{compiler[0]} could not compile {source}; if it is not a working C compiler, "
        f"{_COMPILER_CURE}. It said:\n{attempt.stderr.strip()}"
    )


def _preferred_folder() -> Path:
    if chosen := os.environ.get("FEM_KS_CACHE"):
        return Path(os.path.expanduser(chosen)).absolute()
    if base := os.environ.get("XDG_CACHE_HOME"):
        return Path(base, "fem-ks").absolute()
    try:
        return Path.home() / ".cache" / "fem-ks"
    except RuntimeError:  # a user with neither HOME nor an entry in /etc/passwd
        return _private_folder()


@cache
def _private_folder() -> Path:
    import tempfile

    try:
        folder = Path(tempfile.gettempdir(), f"fem-ks-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # Code is loaded from here, so nobody else may have been able to put any in.
        status = folder.lstat()
        if status.st_uid == os.getuid() and status.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            return folder
        return Path(tempfile.mkdtemp(prefix="fem-ks-"))
    except OSError as error:
        raise InputError(
            f"found no folder for compiled code ({error}); set FEM_KS_CACHE to a writable one"
        ) from error


@cache
def _describe_processor() -> str:
    """Name the instruction sets that ``-march=native`` may use here."""
    system = os.uname()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return " ".join([system.machine, *sorted(line.partition(":")[2].split())])
    return f"{system.machine} {system.nodename}"


def _describe_libc() -> str | None:
    """Code that is linked against one glibc may not load under an older one."""
    try:
        return os.confstr("CS_GNU_LIBC_VERSION")
    except (ValueError, OSError):
        return None


def _describe_compiler() -> list[tuple[str, int, bytes]]:
    """Identify the programs that would compile, if any, without the delay of running them."""
    if not (names := shlex.split(os.environ.get("CC", ""))):
        for_forms = (sysconfig.get_config_var("CC") or "").split()[:1]
        names = [*for_forms, next(filter(shutil.which, _USUAL_COMPILERS), "cc")]
    programs = []
    for path in filter(None, map(shutil.which, names)):
        with suppress(OSError), open(path, "rb") as file:
            programs.append((os.path.realpath(path), os.path.getsize(path), file.read(_HEAD_BYTES)))
    return programs


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

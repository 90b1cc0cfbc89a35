"""The output folder and its ``result.json``. No call here is collective: use one rank."""

import json
import logging
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from itertools import count
from pathlib import Path
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.runtime.locks import is_taken
from fem_ks.runtime.versions import collect_versions

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
RESULT_NAME = "result.json"

# What a run writes. Anything else in the folder is the user's, and is left where it is.
_RUN_FILES = (
    *(RESULT_NAME, "checkpoint.npz", "checkpoint.parts", "trajectory.extxyz", "relaxed.xyz"),
    *("atom.dat", "atom.png", "log_derivatives.png", "convergence.png", "density.png", "mesh.png"),
    *("states.png", "states_*.png", "orbitals_*.png"),
    *("density.cube", "spin_density.cube", "potential.cube", "orbital_*.cube"),
    *("homo.cube", "lumo.cube", "fields.vtm", "fields", "device.vtm", "device"),
    *("reaction_potential.cube", "permittivity.cube", "conductor.cube"),
    *("bands.json", "bands.png", "dos.png", "levels.png", "potential.png"),
    *("spectrum.png", "modes.pvd", "modes", "scan.png", "scan.extxyz"),
    *("raman.png", "response.npz", "phonons.png", "thermal.png", "phonopy_params.yaml"),
    *("transition_density_*.cube", "hole_*.cube", "particle_*.cube", "induced_density_?.cube"),
)


def create_record(
    values: Mapping[str, Any], inputs: Mapping[str, Any], warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """Complete a command's values with the keys that every result has.

    Arrays and tuples become lists, paths become text, and numbers that are not finite become None,
    because JSON has no spelling for them.

    Args:
        values: The command's own keys.
        inputs: The input as understood, stored under ``input``.
        warnings: Reasons to doubt the result.
    """
    return _make_plain(
        {
            "format_version": FORMAT_VERSION,
            **values,
            "warnings": list(warnings),
            "input": inputs,
            "versions": collect_versions(),
        }
    )


def format_record(record: Mapping[str, Any]) -> str:
    """Give a record as strict JSON."""
    return json.dumps(_make_plain(record), indent=2)


def prepare_output(folder: str | Path) -> None:
    """Create the output folder, and prove by writing to it that it takes files."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except FileExistsError:
        raise InputError(f"{folder} is a file; give a folder for the output") from None
    except OSError as error:
        raise _explain_failed_write(Path(folder), error) from error


@contextmanager
def claim_folder(folder: str | Path | None) -> Iterator[None]:
    """Prepare any output folder, and keep other runs out of it. If it stays empty, it goes."""
    if folder is None:
        yield
        return
    is_new, path = not os.path.lexists(folder), Path(folder, ".lock")
    prepare_output(folder)
    with path.open("ab") as lock:
        if is_taken(lock.fileno()):
            raise InputError(f"another run is writing to {folder}; wait, or choose another folder")
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                if is_new:
                    path.parent.rmdir()


def keep_earlier_result(
    folder: str | Path, leave: Sequence[str] = (), source: str = ""
) -> Path | None:
    """Move an earlier run's files into a new subfolder ``earlier-N``, and give it, if any.

    Args:
        leave: Patterns for the names of files that stay where they are.
        source: The new run's input. If it is one of the files, a copy stays.
    """
    folder = Path(folder)
    files = [path for pattern in _RUN_FILES for path in folder.glob(pattern)]
    files = [path for path in files if not any(fnmatch(path.name, x) for x in leave)]
    # Any other folder is ours only as the pieces of a ParaView file.
    files = [
        path
        for path in files
        if not path.is_dir()
        or path.suffix == ".parts"
        or {*map(path.with_suffix, (".vtm", ".pvd"))} & {*files}
    ]
    if not files:
        return None
    aside = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
    try:
        aside.mkdir()
        for path in files:
            path.rename(aside / path.name)
            if path.resolve() == Path(source).resolve():
                shutil.copy2(aside / path.name, path)
    except OSError as error:
        raise _explain_failed_write(aside, error) from error
    logger.info("Moved the files of an earlier run to %s", aside)
    return aside


def write_result(folder: str | Path, record: Mapping[str, Any], name: str = RESULT_NAME) -> None:
    """Write a record, whole or not at all."""
    with atomic_path(Path(folder) / name) as path:
        path.write_text(format_record(record) + "\n", encoding="utf-8")


def read_result(folder: str | Path) -> dict[str, Any]:
    """Read the ``result.json`` of a finished run, given its folder or the file itself."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / RESULT_NAME
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give the output folder (-o) of a finished run"
        ) from error
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}); run the job again") from error
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a result of fem-ks: it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this fem-ks reads up to {FORMAT_VERSION}; "
            "upgrade fem-ks"
        )
    return record


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Give a temporary path to write, which replaces ``path`` once the body has succeeded.

    The temporary path has the same suffix, for writers that choose a format by it. Whenever the
    process dies, ``path`` is the old file or the new one, never a part.

    Raises:
        InputError: The disk is full or the place is not writable.
    """
    path = Path(path)
    partial = path.with_name(f".partial-{os.urandom(4).hex()}-{path.name}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise _explain_failed_write(path, error) from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def remove_partials(path: Path) -> None:
    """Remove what killed processes have left of an `atomic_path`."""
    for partial in path.parent.glob(f".partial-*-{path.name}"):
        with suppress(OSError):
            partial.unlink()


def _sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _explain_failed_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot write {path}: {error.strerror or error}; choose a writable folder with free space"
    )


def _make_plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _make_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_make_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value

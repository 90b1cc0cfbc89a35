"""NumPy archives that are written an array at a time. Nothing here communicates."""

import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.io.results import atomic_path

type Arrays = Mapping[str, np.ndarray]


def write_archive(path: Path, batches: Iterable[Arrays]) -> None:
    """Write a file, whole or not at all, holding only one batch at a time."""
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as file:
        for arrays in batches:
            for name, array in arrays.items():
                with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def open_archive(path: Path) -> Iterator[Any]:
    """Give the arrays by name. Each is read, and held to its checksum, when it is asked for."""
    try:
        with path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or is not a checkpoint of fem-ks ({error}); start the run anew"
        ) from error

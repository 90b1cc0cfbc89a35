"""Which reader a file goes to: by its content where that is unmistakable, else by its name."""

import re
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, read_text
from fem_ks.io.structures.base.frame import Frame
from fem_ks.io.structures.periodic.ase_atoms import PACKED_SUFFIXES, is_binary, read_with_ase

Parser = Callable[[str], Frame]

# In the order in which they are tried. The module of each has ``looks_like_…`` and ``parse_…``.
_FORMATS = {
    "poscar": ".poscar .vasp",
    "tinker": ".txyz",
    "xyz": ".xyz .extxyz",
    "molfile": ".sdf .sd .mol",
    "mol2": ".mol2",
    "turbomole": ".coord .tmol",
    "espresso": ".pwi",
    "cif": ".cif .mcif",
    "orca": "",
    "gaussian": ".gjf .com .gau",
    "pdb": ".pdb .ent",
}
_HEAD = 2**16  # letters in which a format shows itself
# These have PDB's coordinates, but other things in its columns for the element and the charge.
_PDB_RELATIVES = (".pdbqt", ".pqr", ".cif")


def read_file(path: Path) -> Frame:
    """Read a structure file. Errors name it."""
    try:
        text = _plain_spaces(read_text(path))
    except InputError:
        if not (path.is_file() and is_binary(path)):
            raise
        with located(path):
            return read_with_ase(path, "")
    with located(path):
        if not text.strip():
            raise InputError("the file is empty")
        if parse := _choose_parser(path, text[:_HEAD]):
            return parse(text)
        return read_with_ase(path, text) if path.is_file() else _load("xyz", "parse")(text)


def _choose_parser(path: Path, head: str) -> Parser | None:
    formats = dict(_FORMATS)
    name = Path(path.name.lower())
    suffix = Path(name.stem).suffix if name.suffix in PACKED_SUFFIXES else name.suffix
    if re.search("poscar|contcar", name.name) and suffix in ("", ".gz", ".txt"):
        suffix = ".poscar"
    if suffix in _PDB_RELATIVES:
        del formats["pdb"]
    by_content = (kind for kind in formats if _load(kind, "looks_like")(head))
    by_name = (kind for kind, suffixes in formats.items() if suffix in suffixes.split())
    if (kind := next(by_content, None) or next(by_name, None)) is None:
        return None
    extras = {"poscar": {"path": path}, "orca": {"folder": path.parent}}
    return partial(_load(kind, "parse"), **extras.get(kind, {}))


def _load(kind: str, verb: str) -> Callable[..., Any]:
    """Import a format only when its turn comes: all of them would slow every run's start."""
    family = "periodic" if kind in ("poscar", "espresso", "cif") else "molecular"
    return getattr(import_module(f"fem_ks.io.structures.{family}.{kind}"), f"{verb}_{kind}")


def _plain_spaces(text: str) -> str:
    """Text that was copied from a web page or a PDF has spaces that do not break."""
    return text.replace("\N{NO-BREAK SPACE}", " ")

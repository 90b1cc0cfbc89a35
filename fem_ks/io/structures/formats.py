"""Which reader a file goes to: by its content where that is unmistakable, else by its name."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, read_text
from fem_ks.io.structures.ase_atoms import PACKED_SUFFIXES, read_with_ase
from fem_ks.io.structures.cif import looks_like_cif, parse_cif
from fem_ks.io.structures.espresso import looks_like_espresso, parse_espresso
from fem_ks.io.structures.frame import Frame
from fem_ks.io.structures.gaussian import looks_like_gaussian, parse_gaussian
from fem_ks.io.structures.mol2 import looks_like_mol2, parse_mol2
from fem_ks.io.structures.molfile import looks_like_molfile, parse_molfile
from fem_ks.io.structures.orca import looks_like_orca, parse_orca
from fem_ks.io.structures.pdb import looks_like_pdb, parse_pdb
from fem_ks.io.structures.poscar import looks_like_poscar, parse_poscar
from fem_ks.io.structures.tinker import looks_like_tinker, parse_tinker
from fem_ks.io.structures.turbomole import looks_like_turbomole, parse_turbomole
from fem_ks.io.structures.xyz import looks_like_xyz, parse_xyz

Parser = Callable[[str], Frame]

_HEAD = 2**16  # bytes in which a format shows itself
# These have PDB's coordinates, but other things in its columns for the element and the charge.
_PDB_RELATIVES = (".pdbqt", ".pqr", ".cif")


def read_file(path: Path) -> Frame:
    """Read a structure file. Errors name it."""
    if path.is_file():
        try:
            parse = _choose_parser(path, read_text(path, head=_HEAD))
        except InputError:  # Binary formats are ASE's business.
            parse = _choose_parser(path, "")
        if parse is None:
            with located(path):
                return read_with_ase(path)
        text = read_text(path)
    else:  # A pipe can be read only once.
        text = read_text(path)
        parse = _choose_parser(path, text[:_HEAD]) or parse_xyz
    with located(path):
        if not text.strip():
            raise InputError("the file is empty")
        return parse(_plain_spaces(text))


def _choose_parser(path: Path, head: str) -> Parser | None:
    formats: list[tuple[Callable[[str], bool], Parser, str]] = [
        (looks_like_poscar, partial(parse_poscar, path=path), ".poscar .vasp"),
        (looks_like_tinker, parse_tinker, ".txyz"),
        (looks_like_xyz, parse_xyz, ".xyz .extxyz"),
        (looks_like_molfile, parse_molfile, ".sdf .sd .mol"),
        (looks_like_mol2, parse_mol2, ".mol2"),
        (looks_like_turbomole, parse_turbomole, ".coord .tmol"),
        (looks_like_espresso, parse_espresso, ".pwi"),
        (looks_like_cif, partial(parse_cif, path=path), ".cif .mcif"),
        (looks_like_orca, partial(parse_orca, folder=path.parent), ""),
        (looks_like_gaussian, parse_gaussian, ".gjf .com .gau"),
        (looks_like_pdb, parse_pdb, ".pdb .ent"),
    ]
    name = Path(path.name.lower())
    suffix = Path(name.stem).suffix if name.suffix in PACKED_SUFFIXES else name.suffix
    if re.search("poscar|contcar", name.name) and suffix in ("", ".gz", ".txt"):
        suffix = ".poscar"
    if suffix in _PDB_RELATIVES:
        formats.pop()
    head = _plain_spaces(head)
    by_content = (parse for looks_right, parse, _ in formats if looks_right(head))
    by_name = (parse for _, parse, suffixes in formats if suffix in suffixes.split())
    return next(by_content, None) or next(by_name, None)


def _plain_spaces(text: str) -> str:
    """Text that was copied from a web page or a PDF has spaces that do not break."""
    return text.replace("\N{NO-BREAK SPACE}", " ")

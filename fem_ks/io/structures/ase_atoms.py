"""ASE's Atoms, and the many formats that ASE reads for us."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import ase
import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.text import read_text
from fem_ks.io.structures.cell import create_cell
from fem_ks.io.structures.frame import (
    Frame,
    find_atoms_disorder,
    find_sites_disorder,
    note_frames,
    stack_positions,
    sum_charges,
)

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_BOXED = ("cube", "gromacs", "gromos", "proteindatabank")  # Molecules have a cell in these too.
# ASE's readers drop these: by format, the patterns of the charge and the multiplicity.
_WHOLE_MOLECULE = r"(?: in supermolecule| for low +level calculation on real +system\.)? *$"
_STATEMENTS = {
    "gaussian-out": (
        rf"^ Charge = *(-?\d+) Multiplicity = *\d+{_WHOLE_MOLECULE}",
        rf"^ Charge = *-?\d+ Multiplicity = *(\d+){_WHOLE_MOLECULE}",
    ),
    "orca-output": (r"^ Total Charge +Charge +\.+ *(-?\d+)", r"^ Multiplicity +Mult +\.+ *(\d+)"),
    "nwchem-in": (r"^ *charge +(\S+)", r"^ *mult +(\d+)"),
}


def convert_atoms(atoms: ase.Atoms) -> Frame:
    """Take what ASE's Atoms hold, with any charge and multiplicity in their ``info``."""
    # Atoms from a PDB file may have the cube of 1 Å with which it marks a molecule.
    is_marked = np.allclose(atoms.cell.lengths(), 1.0)
    frame = Frame(
        tuple(atoms.get_chemical_symbols()),
        stack_positions(atoms.positions),
        moments=atoms.get_initial_magnetic_moments(),
        cell=None if is_marked else create_cell(atoms.cell.array, atoms.pbc),
        charge=sum_charges(atoms.get_initial_charges()),
        constraints=tuple(atoms.constraints),
    )
    disorder = find_sites_disorder(
        atoms.info.get("occupancy"), atoms.arrays.get("spacegroup_kinds")
    )
    for name in ("occupancy", "occupancies"):
        if frame.cell and np.ndim(shares := atoms.arrays.get(name, 0)) == 1:
            disorder = disorder or find_atoms_disorder(frame.symbols, shares)
    return replace(frame, disorder=disorder).state(atoms.info)


@contextmanager
def blaming_ase(hint: str = "is it damaged?") -> Iterator[None]:
    """ASE's many readers raise whatever they run into; make that an InputError."""
    try:
        yield
    except Exception as error:
        from ase.io.formats import UnknownFileTypeError

        if isinstance(error, UnknownFileTypeError):
            raise InputError(
                f"not a structure in a format that fem-ks or ASE knows ({error}); give the file "
                "its format's usual extension, or save it as xyz"
            ) from None
        reason = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(f"ASE cannot read it ({reason}); {hint}") from None


def read_with_ase(path: Path) -> Frame:
    """Read the last frame of a file."""
    from ase.io import iread
    from ase.io.formats import filetype

    try:
        text = read_text(path)
    except InputError:  # binary, or too large to hold
        text = ""
    count, last = 0, None
    with (
        blaming_ase(),
        _as_utf8(path, text) as name,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        kind = filetype(name)
        for atoms in iread(name, format=kind, parallel=False, do_not_split_by_at_sign=True):
            count, last = count + 1, atoms
    if last is None:
        raise InputError("ASE finds no atoms in it")
    for key, pattern in zip(("charge", "multiplicity"), _STATEMENTS.get(kind, ()), strict=False):
        if found := re.findall(pattern, text, re.MULTILINE | re.IGNORECASE):
            last.info[key] = found[-1]
    notes = (f"ASE warns: {w.message}" for w in caught if w.category is UserWarning)
    frame = convert_atoms(last)
    if frame.cell:
        frame = replace(frame, cell=replace(frame.cell, is_box=kind in _BOXED))
        if kind.startswith("lammps"):
            frame = frame.warn(f"LAMMPS's atom types are taken as {last.symbols.formula:hill}")
    return frame.warn(*dict.fromkeys(notes), *note_frames(count))


@contextmanager
def _as_utf8(path: Path, text: str) -> Iterator[str]:
    """The file's name, or that of a copy if it is text in an encoding that ASE would trip on."""
    # Some readers look at a file's neighbours, so a copy is the exception.
    if not text or path.read_bytes().replace(b"\r\n", b"\n") == text.encode():
        yield str(path.absolute())
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem if path.suffix in PACKED_SUFFIXES else path.name)
        copy.write_text(text, encoding="utf-8")
        yield str(copy)

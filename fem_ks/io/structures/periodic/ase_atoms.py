"""ASE's Atoms, and the many formats that ASE reads for us."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import ase
import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.io.structures.base.cell import create_cell
from fem_ks.io.structures.base.constraints import list_constraints
from fem_ks.io.structures.base.frame import (
    Frame,
    find_atoms_disorder,
    find_sites_disorder,
    note_frames,
    stack_positions,
    sum_charges,
)
from fem_ks.nuclei.isotopes import Isotope

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_BOXED = ("cube", "gromacs", "gromos", "proteindatabank")  # Molecules have a cell in these too.
_STATING_PBC = ("traj", "json", "db", "extxyz", "gaussian-out", "nwchem-in", "xsf")
_NEIGHBOURS = ("POSCAR", "CONTCAR", "POTCAR", "OUTCAR", "FIELD")


def convert_atoms(atoms: ase.Atoms, states_pbc: bool = True) -> Frame:
    """Take what ASE's Atoms hold, with any charge and multiplicity in their ``info``."""
    # Atoms from a PDB file may have the cube of 1 Å with which it marks a molecule.
    is_marked = np.allclose(atoms.cell.lengths(), 1.0)
    cell = None if is_marked else create_cell(atoms.cell.array, atoms.pbc)
    symbols = atoms.get_chemical_symbols()
    frame = Frame(
        tuple(map(Isotope, symbols, atoms.get_masses()) if atoms.has("masses") else symbols),
        stack_positions(atoms.positions),
        moments=atoms.get_initial_magnetic_moments(),
        cell=cell and replace(cell, states_pbc=states_pbc),
        charge=sum_charges(atoms.get_initial_charges()),
        constraints=list_constraints(atoms),
    )
    disorder = find_sites_disorder(
        atoms.info.get("occupancy"), atoms.arrays.get("spacegroup_kinds")
    )
    for name in ("occupancy", "occupancies"):
        if cell and any(cell.pbc) and np.ndim(shares := atoms.arrays.get(name, 0)) == 1:
            disorder = disorder or find_atoms_disorder(frame.symbols, shares)
    return replace(frame, disorder=disorder).state(atoms.info)


@contextmanager
def blaming_ase(hint: str = "is it damaged?") -> Iterator[None]:
    """ASE's many readers raise whatever they run into; make that an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        from ase.io.formats import UnknownFileTypeError

        if isinstance(error, UnknownFileTypeError):
            raise InputError(
                f"not a structure in a format that fem-ks or ASE knows ({error}); give the file "
                "its format's usual extension, or save it as xyz"
            ) from None
        reason = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(f"ASE cannot read it ({reason}); {hint}") from None


def is_binary(path: Path) -> bool:
    """Whether it is in one of ASE's formats that are no text."""
    from ase.io.formats import filetype, ioformats

    with suppress(InputError), blaming_ase():
        kind = filetype(str(path.absolute()))
        return kind != "cif" and (
            ioformats[kind].isbinary or kind in ("db", "gpw", "netcdftrajectory")
        )
    return False


def read_with_ase(path: Path, text: str) -> Frame:
    """Read the last frame of a file, given its text unless it is binary."""
    from ase.db import connect
    from ase.io import iread
    from ase.io.formats import filetype

    from fem_ks.io.structures.periodic.amendments import AMENDMENTS

    last, frames = None, tuple[str, ...]()
    with (
        blaming_ase(),
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        name = str(_copy(path, text, Path(folder)) if text else path.absolute())
        kind = "nwchem-in" if name.endswith(".nw") else filetype(name)
        if kind == "nwchem-in":  # ASE needs a blank line after the geometry.
            _copy(path, re.sub(r"(?im)^[ \t]*+end[ \t]*+$", "end\n\n", text), Path(folder))
        images = iread(name, format=kind, parallel=False, do_not_split_by_at_sign=True)
        for count, atoms in enumerate(images, 1):
            last, frames = atoms, note_frames(count)
        if last and kind in ("db", "json"):
            last.info |= next(connect(name, kind, serial=True).select(sort="-id")).key_value_pairs
    if last is None:
        raise InputError("ASE finds no atoms in it")
    if "castep" in kind:  # Its reader always complains that the program is not there.
        caught.clear()
    notes = (f"ASE warns: {w.message}" for w in caught if w.category is UserWarning)
    frame = convert_atoms(last, kind in _STATING_PBC)
    frame = AMENDMENTS[kind](frame, text) if kind in AMENDMENTS else frame
    if frame.cell:
        frame = replace(frame, cell=replace(frame.cell, is_box=kind in _BOXED))
        if kind.startswith("lammps"):
            frame = frame.warn(f"LAMMPS's atom types are taken as {last.symbols.formula:hill}")
    return frame.warn(*dict.fromkeys(notes), *frames)


def _copy(path: Path, text: str, folder: Path) -> Path:
    """ASE knows only UTF-8. Some of its readers look at a file's neighbours."""
    copy = folder / (path.stem if path.suffix in PACKED_SUFFIXES else path.name)
    copy.write_text(text, encoding="utf-8")
    for name in _NEIGHBOURS:
        if path.with_name(name).is_file() and not (folder / name).exists():
            (folder / name).symlink_to(path.absolute().with_name(name))
    return copy

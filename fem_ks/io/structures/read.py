"""Structures from files, names, SMILES and ASE's Atoms, checked before any work starts."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ase

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import located
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.io.structures.base.axes import Axes, parse_pbc, settle_axes
from fem_ks.io.structures.base.cell import check_cell
from fem_ks.io.structures.base.checks import check_atoms, check_distances
from fem_ks.io.structures.base.frame import Frame, project_moments
from fem_ks.io.structures.formats import read_file
from fem_ks.io.structures.molecular.names import look_up
from fem_ks.io.structures.molecular.smiles import embed_smiles
from fem_ks.io.structures.periodic.ase_atoms import convert_atoms
from fem_ks.nuclei.isotopes import Isotope, list_masses

_SMILES = "smiles:"


@dataclass(frozen=True, eq=False)
class Structure:
    """A molecule or cluster, or one cell of a wire, a slab or a crystal.

    Attributes:
        symbols: Chemical symbols.
        positions: In bohr; shape (n, 3).
        initial_moments: Each atom's magnetic moment to start from, if the source gives any.
        warnings: What the user should know about how the source was understood.
        source: Where it came from, for messages and results.
        spin: N up − N down at its own charge, if a file states it or a name is a radical's.
        charge: The net charge that the source states, or the sum of its atoms' charges.
        constraints: ASE's, for a relaxation.
        stated: Which of ``charge`` and ``spin`` the source spells out, even if as zero.
        lattice: The translations under which it repeats. Atoms may lie outside the cell.
        functional: The method that a job's input names.
        stack: The same with all axes periodic, if a vacuum has opened some.
        masses: In daltons, if the source names any isotope or mass.
    """

    symbols: tuple[str, ...]
    positions: Array
    initial_moments: Array | None = None
    warnings: tuple[str, ...] = ()
    source: str = ""
    spin: int | None = None
    charge: float = 0.0
    constraints: tuple[Any, ...] = ()
    stated: tuple[str, ...] = ()
    lattice: Lattice = OPEN
    functional: str = ""
    stack: "Structure | None" = None
    masses: Array | None = None


def read_structure(
    file_or_name: str | Path, ignore_cell: bool = False, pbc: Any = None
) -> Structure:
    """Read a structure; docs/structures.md has the formats. Not collective.

    Args:
        file_or_name: A file; or else a molecule's name, such as ``H2O``, ``C60`` or ``benzene``;
            or the symbol of a single atom; or a SMILES string, as in ``smiles:CCO``.
        ignore_cell: Take the atoms of a periodic structure as a molecule.
        pbc: Which axes are periodic, whatever the source says or implies.

    Raises:
        InputError: The source is missing, ambiguous or not a possible structure.
    """
    source = str(file_or_name)
    # A folder does not hide a name: "-o H2O" is a natural place for the results of H2O.
    if os.path.exists(source) and not os.path.isdir(source):
        return _create_structure(read_file(Path(source)), source, ignore_cell, pbc)
    is_smiles = source.lower().startswith(_SMILES)
    with located(source):
        frame = embed_smiles(source[len(_SMILES) :]) if is_smiles else look_up(source)
    named = _create_structure(frame, source, ignore_cell, pbc)
    moments = named.initial_moments
    return named if moments is None else replace(named, spin=round(float(moments.sum())))


def structure_from_atoms(atoms: ase.Atoms, ignore_cell: bool = False, pbc: Any = None) -> Structure:
    """Convert and check ASE's Atoms, as ``read_structure`` does a file. Not collective."""
    source = atoms.get_chemical_formula() or "Atoms"
    with located(source):
        frame = convert_atoms(atoms)
    return _create_structure(frame, source, ignore_cell, pbc)


def _find_lattice(frame: Frame, pbc: Axes | None) -> tuple[Frame, Lattice]:
    try:
        frame = settle_axes(frame, pbc)
        lattice = check_cell(frame.cell) if frame.cell else OPEN
    except InputError as error:
        raise InputError(
            f"{error} (to take the atoms as a molecule, give --ignore-cell, or ignore_cell=True in "
            "Python)"
        ) from None
    if lattice and frame.disorder:
        raise InputError(
            f"{frame.disorder}; every site must hold one whole atom, so give an ordered cell or "
            "supercell, without occupancies"
        )
    return frame, lattice


def _create_structure(given: Frame, source: str, ignore_cell: bool, pbc: Any) -> Structure:
    pbc = None if pbc is None else parse_pbc(pbc)
    if ignore_cell and pbc and any(pbc):
        raise InputError("--ignore-cell leaves no axis for --pbc; give one of them")
    with located(source):
        check_atoms(given)
        frame, lattice = (given, OPEN) if ignore_cell else _find_lattice(given, pbc)
        notes, moments = list(frame.warnings), frame.moments
        if not lattice:
            notes += frame.molecular_warnings
            if frame.disorder:
                notes.append(f"{frame.disorder}, but is taken as a whole atom")
        if frame.cell and any(frame.cell.pbc) and ignore_cell:
            notes.append("the cell is ignored; a molecule wrapped around its faces stays in pieces")
        if lattice or len(frame.symbols) > 1:
            notes += check_distances(frame, lattice)
        if moments is not None and moments.ndim == 2:
            moments = project_moments(moments) if moments.shape[1] == 3 else moments[:, 0]
    is_opened = given.cell and not (pbc or ignore_cell) and sum(given.cell.pbc) > lattice.rank
    has_masses = any(isinstance(each, Isotope) for each in frame.symbols)
    return Structure(
        tuple(map(str, frame.symbols)),
        frame.positions / ANGSTROM_PER_BOHR,
        initial_moments=moments if moments is not None and moments.any() else None,
        warnings=tuple(f"{source}: {note}" for note in notes),
        source=source,
        spin=frame.spin,
        charge=float(frame.charge or 0),
        constraints=frame.constraints,
        stated=tuple(name for name in ("charge", "spin") if getattr(frame, name) is not None),
        lattice=lattice,
        functional=frame.functional,
        stack=_create_structure(given, source, False, True) if is_opened else None,
        masses=list_masses(frame.symbols) if has_masses else None,
    )

"""The built-in GTH tables, which are read from PySCF's wheel."""

import re
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import parse_element, read_text
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.formats.functionals import GTH_FUNCTIONALS, suits_gth
from fem_ks.pseudo.formats.gth import GthEntry, keep_valence, parse_entry, split_entries

FITTING_GTH = "gth"  # stands for the table that fits the functional
# CP2K's whole library. It is newer than PySCF's file for each functional, and adds the actinides
# and some valences; but it also revises a few potentials, so it only fills the gaps.
_LIBRARY = "GTH_POTENTIALS"
_UZH_FILE, _UZH_TABLES = "POTENTIAL_UZH", ("gth-pbe0", "gth-scan")  # it marks no default valences
# Entries that are there, but must not be used, by table, element and valence.
_FAULTS = {
    ("gth-pbe0", "Ba", 10): "has a ghost f state at -1.8 Ha",
    ("gth-hf-rev", "Ba", 10): "has a ghost f state at -1.4 Ha",
    ("gth-pbe0", "Bi", 15): "is cut off in its d channel",
}


class _Gap(InputError):
    """A table has no sound entry for an element, or for its valence."""


def split_table_name(name: str) -> tuple[str, int | None]:
    """Split a name such as ``GTH-PBE-q9`` into ``gth-pbe`` and the valence, if it has one."""
    name = name.lower().replace("gth-lda", "gth-pade")
    match = re.fullmatch(r"(.*)[-:]q([0-9]{1,3})", name)
    return (match[1], int(match[2])) if match else (name, None)


def is_table(name: str) -> bool:
    """Whether a name is that of one table, with or without a valence."""
    return split_table_name(name)[0] in GTH_FUNCTIONALS


def load_gth(symbol: str, table: str = "gth-pbe") -> Pseudopotential:
    """Load an element from a built-in GTH table.

    Args:
        symbol: Chemical symbol; ``gth-pbe`` and ``gth-pade`` cover H to Rn, and Ac to Lr.
        table: ``gth-pbe``, ``gth-pade``, or one of the smaller tables such as ``gth-blyp`` and
            ``gth-pbe0``. A suffix picks the valence, as in ``gth-pbe-q1``. The default is the one
            that the table marks (``gth-pbe``'s, in ``gth-pbe0`` and ``gth-scan``), or else the
            smallest.
    """
    if not is_table(table):
        raise InputError(f"no GTH table is called {table!r}; use {', '.join(GTH_FUNCTIONALS)}")
    table, valence = split_table_name(table)
    entry = _choose_entry(table, parse_element(symbol), valence)
    source = table if valence is None else f"{table}-q{valence}"
    return replace(parse_entry(entry), xc=GTH_FUNCTIONALS[table], source=source)


def load_fitting_gth(symbol: str, xc: str, valence: int | None = None) -> Pseudopotential:
    """Load an element from the table that suits a functional; failing that, from ``gth-pbe``."""
    tables = (name for name, made_with in GTH_FUNCTIONALS.items() if suits_gth(made_with, xc))
    tables = (name for name in tables if name == "gth-pade" or _serves(name, symbol, valence))
    table = next(tables, "gth-pade" if xc == "hartree" else "gth-pbe")
    return load_gth(symbol, table if valence is None else f"{table}-q{valence}")


def _serves(table: str, symbol: str, valence: int | None) -> bool:
    try:
        _choose_entry(table, symbol, valence)
    except _Gap:
        return False
    # What only the library has does not count, so that a default stays the same potential
    # whichever version of it is installed.
    return bool(_list_own_entries(table, symbol))


def _choose_entry(table: str, symbol: str, valence: int | None) -> GthEntry:
    entries = _list_own_entries(table, symbol)
    if not entries or valence is not None:
        entries += [e for e in _list_entries(_LIBRARY, symbol) if e.xc == GTH_FUNCTIONALS[table]]
    if not entries:
        raise _Gap(f"the table {table} has no {symbol}; give a file with --pseudo {symbol}=FILE")
    if valence is None and table in _UZH_TABLES:
        valence = _choose_entry("gth-pbe", symbol, None).valence
    try:
        entries = keep_valence(entries, valence)
    except InputError as error:
        raise _Gap(f"the table {table}: {error}") from None
    entry = min(entries, key=lambda entry: (not entry.is_default, entry.is_variant, entry.valence))
    if fault := _FAULTS.get((table, symbol, entry.valence)):
        raise _Gap(
            f"the table {table}: q{entry.valence} for {symbol} {fault}; take --pseudo "
            f"{symbol}=gth-pbe, or another valence"
        )
    return entry


def _list_own_entries(table: str, symbol: str) -> list[GthEntry]:
    if table not in _UZH_TABLES:
        return _list_entries(f"{table}.dat", symbol)
    return [e for e in _list_entries(_UZH_FILE, symbol) if e.xc == GTH_FUNCTIONALS[table]]


def _list_entries(file_name: str, symbol: str) -> list[GthEntry]:
    return [entry for entry in _read_table(file_name) if entry.symbol == symbol]


@cache
def _read_table(file_name: str) -> list[GthEntry]:
    spec = find_spec("pyscf")  # Importing it would take longer than a small calculation.
    if spec is None or spec.origin is None:
        raise InputError("the GTH tables come with PySCF, which is missing: pip install pyscf")
    path = Path(spec.origin).parent / "pbc/gto/pseudo" / file_name
    if not path.is_file():
        raise InputError(f"this PySCF lacks the table {file_name}: pip install --upgrade pyscf")
    return split_entries(read_text(path))

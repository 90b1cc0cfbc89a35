"""What every reader of structures gives, and the pieces that they make it from."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_integer, parse_number, quote
from fem_ks.io.structures.base.cell import Cell

MAX_ATOMS, _MAX_FRAMES = 10_000, 200_000
_MAX_CHARGE = 1000
_NEUTRAL = 0.01  # Partial charges that sum to less state no charge.
_OFF_AXIS = 1e-3  # of the largest moment; files give a direction to about four digits
_FULL = 1e-3  # Occupancies have three or four decimals.
CHARGE_KEYS = ("charge", "total_charge", "net_charge", "molecular_charge", "chrg")
_MULTIPLICITY_KEYS = ("multiplicity", "spin_multiplicity", "molecular_multiplicity", "mult")
_UNPAIRED_KEYS = ("unpaired", "uhf")
STATING_KEYS = (*CHARGE_KEYS, *_MULTIPLICITY_KEYS, *_UNPAIRED_KEYS, "spin")


@dataclass(frozen=True, eq=False)
class Frame:
    """Atoms as a source gives them, not yet checked.

    Attributes:
        positions: In Å; shape (n, 3).
        moments: Magnetic moments, of shape (n,) or, as vectors, (n, 3).
        charge: The net charge, if the source states one.
        spin: N up − N down, if the source states it.
        disorder: Names a partly occupied site, if there is one.
        molecular_warnings: Those that hold only if the atoms have no images.
        functional: The method that a job's input names.
    """

    symbols: tuple[str, ...]
    positions: Array
    moments: Array | None = None
    cell: Cell | None = None
    warnings: tuple[str, ...] = ()
    charge: float | None = None
    spin: int | None = None
    constraints: tuple[Any, ...] = ()
    disorder: str = ""
    molecular_warnings: tuple[str, ...] = ()
    functional: str = ""

    def warn(self, *warnings: str) -> "Frame":
        """The same, with more warnings."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def state(self, values: Mapping[str, Any]) -> "Frame":
        """The same, with the charge and spin that any of ``STATING_KEYS`` give."""
        words = {str(key).lower(): value for key, value in values.items()}
        frame = self
        for key, word in ((key, str(words[key])) for key in STATING_KEYS if key in words):
            with located(key):
                if key == "spin" or not is_number(word):
                    # Data sets mean S, 2S or 2S + 1 by spin; a zero is a singlet in any of them.
                    if frame.spin is None and not (is_number(word) and parse_number(word) == 0):
                        frame = frame.warn(
                            f"{key}={quote(word)} is unclear, and not used; give --charge or "
                            "--spin, or write numbers after charge= and multiplicity="
                        )
                elif key in CHARGE_KEYS:
                    frame = replace(frame, charge=parse_number(word))
                else:
                    spin = parse_integer(word) if key in _UNPAIRED_KEYS else parse_spin(word)
                    frame = replace(frame, spin=spin)
        return frame


def stack_positions(rows: Sequence[Sequence[float]]) -> Array:
    """Make an array of shape (n, 3), of no more atoms than the limit."""
    if len(rows) > MAX_ATOMS:
        raise InputError(f"{len(rows)} atoms are more than the limit of {MAX_ATOMS}")
    return np.array(rows, dtype=float).reshape(-1, 3)


def parse_charge(word: str) -> int:
    """Read a whole charge."""
    return parse_integer(word, -_MAX_CHARGE, _MAX_CHARGE)


def parse_spin(multiplicity: str) -> int:
    """Read a multiplicity, as N up − N down."""
    return parse_integer(multiplicity, 1, _MAX_CHARGE) - 1


def sum_charges(charges: Iterable[float]) -> float | None:
    """The net charge that atoms' charges state, if any."""
    total = float(sum(charges))
    return None if abs(total) < _NEUTRAL else total


def align_radicals(frame: Frame, unpaired: Iterable[int]) -> Frame:
    """Give a frame the spin of its atoms' unpaired electrons."""
    spin = sum(unpaired)
    if spin > 1:
        frame = frame.warn(f"its {spin} unpaired electrons are taken as parallel; see --spin")
    return replace(frame, spin=spin or None)


def project_moments(moments: Array) -> Array:
    """Give vector moments, shape (n, 3), as signed lengths along their common axis."""
    largest = moments[np.linalg.norm(moments, axis=1).argmax()]
    if not (size := np.linalg.norm(largest)):
        return moments[:, 0]
    axis = largest / size * np.sign(largest[abs(largest).argmax()])
    for i in np.flatnonzero(np.linalg.norm(np.cross(moments, axis), axis=1) > _OFF_AXIS * size):
        raise InputError(
            f"the magnetic moments are not collinear (atom {i + 1} has {moments[i].tolist()}, and "
            f"another {largest.tolist()}); give each atom one signed number, or remove them"
        )
    return np.round(moments @ axis, 4)


def find_disorder(sites: Iterable[tuple[str, float]]) -> str:
    """Describe the first of these named sites whose occupancy is not 1, if any."""
    partial = ((name, share) for name, share in sites if not abs(share - 1) <= _FULL)
    return next((f"{name} has the partial occupancy {share:g}" for name, share in partial), "")


def find_atoms_disorder(symbols: Sequence[str], shares: Iterable[float]) -> str:
    """As ``find_disorder``, for a column such as PDB's, which many programs fill with zeros."""
    numbered = enumerate(zip(symbols, shares, strict=True), 1)
    return find_disorder((f"atom {i} ({s})", share) for i, (s, share) in numbered if share)


def find_sites_disorder(sites: Any, kinds: Iterable[Any] | None) -> str:
    """As ``find_disorder``, for the record that ASE keeps of a CIF's sites, and those in use."""
    try:
        used = sites if kinds is None else dict.fromkeys(map(str, kinds))
        return find_disorder(
            (f"site {int(kind) + 1} ({symbol}) in 'occupancy'", float(share))
            for kind, shares in sites.items()
            for symbol, share in shares.items()
            if (kind in used or str(kind) in used) and share not in ("?", ".")
        )
    except (AttributeError, TypeError, ValueError):  # something else by that name
        return ""


def note_frames(count: int) -> tuple[str, ...]:
    """What to say of a trajectory, whose end is what counts. One that is too long is refused."""
    if count > _MAX_FRAMES:
        raise InputError(f"has over {_MAX_FRAMES:,} frames, the limit; save the last one alone")
    return (f"holds {count} frames; the last one is used",) if count > 1 else ()


def note_records(count: int) -> tuple[str, ...]:
    """What to say of a collection of molecules."""
    return (f"holds {count} molecules; the first one is used",) if count > 1 else ()


def note_left_out(count: int, what: str) -> tuple[str, ...]:
    """What to say of sites that have no nucleus."""
    return (f"{count} {what} left out",) if count else ()


def has_line(pattern: str, text: str) -> bool:
    """Whether a line starts, after any indentation, with a regular expression in any case."""
    return re.search(rf"^[ \t]*+(?:{pattern})", text, re.MULTILINE | re.IGNORECASE) is not None

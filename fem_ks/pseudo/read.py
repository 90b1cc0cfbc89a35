"""Recognise a pseudopotential file by its content, and read it."""

import re
from dataclasses import replace
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, read_text
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.gth import parse_cp2k, split_entries
from fem_ks.pseudo.upf import find_upf_element, parse_upf

# In order of preference, when a folder has an element in several formats.
FORMATS = ("UPF", "psp8", "HGH", "GTH")
# Holds the header of nearly every file; the rest are then read in full.
_HEAD_BYTES = 32768


def read_pseudopotential(
    path: str | Path, symbol: str | None = None, xc: str | None = None
) -> Pseudopotential:
    """Read a norm-conserving pseudopotential: UPF, psp8, ABINIT's HGH or CP2K's GTH.

    The format is recognised by content, and the file may be gzipped. Not collective.

    Args:
        path: The file.
        symbol: The element it must be for; also chooses within a CP2K file of many potentials.
        xc: The functional to prefer within such a file.

    Raises:
        InputError: The file is damaged, ambiguous, or of a kind that fem-ks cannot use.
    """
    text = read_text(path)
    with located(path):
        kind = _recognise(text)
        pseudo = parse_upf(text) if kind == "UPF" else parse_cp2k(text, symbol, xc)
        if symbol not in (None, pseudo.symbol):
            raise InputError(f"is a pseudopotential for {pseudo.symbol}, not for {symbol}")
    return replace(
        pseudo, source=str(path), warnings=tuple(f"{path}: {w}" for w in pseudo.warnings)
    )


def identify_file(path: Path) -> tuple[str, set[str]]:
    """Find a file's format (one of FORMATS) and elements, reading as little as possible."""
    text = read_text(path, _HEAD_BYTES)
    with located(path):
        kind = _recognise(text)
    if kind == "GTH" or (kind == "UPF" and "<PP_MESH" not in text):
        text = read_text(path)
    with located(path):
        if kind == "GTH":
            return kind, {entry.symbol for entry in split_entries(text)}
        return kind, {find_upf_element(text)}


def _recognise(text: str) -> str:
    if re.search(r"^\s?[ \t]*<(UPF|PP_INFO|PP_HEADER)\b", text[:_HEAD_BYTES], re.M | re.I):
        return "UPF"
    if split_entries(text[:_HEAD_BYTES]):
        return "GTH"
    raise InputError("not a pseudopotential in a known format")

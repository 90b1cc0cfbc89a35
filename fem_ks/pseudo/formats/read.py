"""Recognise a pseudopotential file by its content, and read it."""

import os
import re
from dataclasses import replace
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, read_text
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.formats.abinit import identify_abinit, looks_like_abinit, parse_abinit
from fem_ks.pseudo.formats.gth import parse_cp2k, split_entries
from fem_ks.pseudo.formats.upf import parse_upf
from fem_ks.pseudo.formats.upf_tables import find_upf_element
from fem_ks.pseudo.tables import refuse_kind

# In order of preference, when a folder has an element in several formats.
FORMATS = ("UPF", "psp8", "HGH", "GTH", "other")
# Holds the header of nearly every file; the rest are then read in full.
_HEAD_BYTES = 32768
# How the formats that cannot be used begin.
_OTHER_FORMATS = {
    r"<paw_(setup|dataset)": "a PAW data set in XML",
    r"<psml": "a PSML file",
    r"<qe_pp:pseudo": "a pseudopotential in Quantum ESPRESSO's qe_pp schema",
    r"parameters from PSCTR|VRHFIN": "a VASP POTCAR (PAW or ultrasoft)",
    r"\A( +\d+){6} *\n[a-zA-Z]": "an ultrasoft pseudopotential in Vanderbilt's format",
    r"\A.*\n +3 *\n +[TF] +[TF] *\n": "an ultrasoft pseudopotential in the old RRKJ3 format",
    r"\A.*\n +[12] *\n +[TF] +[TF] *\n": "a pseudopotential in the old RRKJ3 format",
    r"\A.*\n *'\w+ *'[ ,]+\d": "a pseudopotential in the format that PWscf had before UPF",
}


def read_pseudopotential(
    path: str | Path, symbol: str | None = None, xc: str | None = None
) -> Pseudopotential:
    """Read a pseudopotential: UPF (norm-conserving or ultrasoft), psp8, ABINIT's HGH or CP2K's GTH.

    The format is recognised by content, and the file may be gzipped. Not collective.

    Args:
        path: The file. ``FILE:q9`` picks, or insists on, the potential with 9 valence electrons.
        symbol: The element it must be for; also chooses within a CP2K file of many potentials.
        xc: The functional to prefer within such a file.

    Raises:
        InputError: The file is damaged, ambiguous, or of a kind that fem-ks cannot use.
    """
    file, valence = split_valence(path)
    text = read_text(file)
    with located(file):
        family = _recognise(text)
        if family == "GTH":
            pseudo = parse_cp2k(text, symbol, xc, valence)
        else:
            pseudo = parse_upf(text) if family == "UPF" else parse_abinit(text)
        if symbol not in (None, pseudo.symbol):
            raise InputError(f"is a pseudopotential for {pseudo.symbol}, not for {symbol}")
        if valence not in (None, pseudo.z_valence):
            raise InputError(f"has {pseudo.z_valence:g} valence electrons, not {valence}")
    return replace(
        pseudo, source=str(path), warnings=tuple(f"{path}: {w}" for w in pseudo.warnings)
    )


def split_valence(path: str | Path) -> tuple[str | Path, int | None]:
    """Split ``FILE:q9`` into the file and the valence, unless a file has that very name."""
    match = re.fullmatch(r"(.+):[qQ]([0-9]{1,3})", str(path))
    return (match[1], int(match[2])) if match and not os.path.exists(path) else (path, None)


def identify_file(path: str | Path) -> tuple[str, set[str]]:
    """Find a file's format (one of FORMATS) and elements, reading as little as possible."""
    path, _ = split_valence(path)
    text = read_text(path, _HEAD_BYTES)
    with located(path):
        family = _recognise(text)
    if family == "GTH" or (family == "UPF" and "<PP_MESH" not in text):
        text = read_text(path)
    with located(path):
        if family == "GTH":
            return family, {entry.symbol for entry in split_entries(text)}
        kind, symbol = (
            (family, find_upf_element(text)) if family == "UPF" else identify_abinit(text)
        )
    return kind, {symbol}


def _recognise(text: str) -> str:
    head = text[:_HEAD_BYTES]
    if not head.strip():
        raise InputError("the file is empty")
    if looks_like_abinit(head):
        return "ABINIT"
    if re.search(r"(^|>)[ \t]*<(UPF|PP_INFO|PP_HEADER)\b", head, re.MULTILINE):
        return "UPF"
    for start, kind in _OTHER_FORMATS.items():
        if re.search(start, head):
            raise refuse_kind(kind)
    if split_entries(head):
        return "GTH"
    if re.match(r"\s*<(!doctype html|html)|version https://git-lfs", head, re.IGNORECASE):
        raise InputError("this is a web page or a Git LFS pointer; download the file itself")
    raise InputError(
        "not a pseudopotential in a format that fem-ks reads (UPF, psp8, ABINIT's HGH, CP2K's GTH)"
    )

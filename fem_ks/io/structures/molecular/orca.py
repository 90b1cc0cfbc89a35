"""ORCA's input: a geometry between stars, in a %coords block, or in an xyz file that it names."""

import os
import re
from dataclasses import replace
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import is_number, located, parse_number, quote, read_text
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.structures.base.frame import Frame, has_line, note_records, parse_charge, parse_spin
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.io.structures.base.physics import note_physics
from fem_ks.io.structures.molecular.xyz import parse_xyz
from fem_ks.io.structures.molecular.zmatrix import DUMMY, GHOST, ZMatrix
from fem_ks.nuclei.isotopes import mark_isotope

_FLAGS = re.MULTILINE | re.IGNORECASE
_STARS = re.compile(r"^[ \t]*\*[ \t]*((?:xyz|int|gzmt|pdb)[a-z]*)\b(.*)", _FLAGS)
_BLOCK = re.compile(r"^[ \t]*%[ \t]*coords\b((?s:.)*?)\bcoords\b", _FLAGS)
_COMMENT = re.compile(r"#[^#\n]*#?")
_OWN_BASIS = re.compile(r"\b(?:new|add)\w*(?:gto|ecp)\b(?s:.)*?(?:\bend\b|\Z)", _FLAGS)
_MASS = re.compile(r"\bM[ \t]*(?:=[ \t]*|(?=[\d.]))(\S+)", _FLAGS)


def looks_like_orca(text: str) -> bool:
    """Whether it has the start of a geometry."""
    return has_line(
        r"\*[ \t]*(xyz|int|internal|gzmt|pdb)(file)?[ \t]+[-+]?\d|%[ \t]*coords\b", text
    )


def parse_orca(text: str, folder: Path) -> Frame:
    """Read the first geometry. An xyz file that it names is looked for in ``folder``."""
    text = _COMMENT.sub(" ", text)
    jobs = re.split(r"\$new_job", text, flags=_FLAGS)
    text = jobs[0]
    in_bohr = has_line(r"!.*\bbohrs?\b|.*\bunits[ \t]+bohr", text)
    if start := _STARS.search(text):
        kind, words = start[1].lower(), start[2].replace("*", " ").split(None, 2)
    elif start := _BLOCK.search(text):
        given = dict(re.findall(r"\b(ctyp|charge|mult)[\s=]+([^\s;]+)", start[1].lower()))
        kind, words = given.get("ctyp", "xyz"), [given.get("charge", "0"), given.get("mult", "1")]
    else:
        raise InputError("there is no geometry; it starts with a line such as '* xyz 0 1'")
    first_line = text.count("\n", 0, start.end()) + 1
    with located(f"line {first_line}"):
        if len(words) < 2:
            raise InputError("expected the charge and the multiplicity, as in '* xyz 0 1'")
        charge, spin = parse_charge(words[0]), parse_spin(words[1])
        is_elsewhere = kind == "xyzfile" and len(words) == 3 and not in_bohr
        if kind not in ("xyz", "int", "internal", "gzmt") and not is_elsewhere:
            raise InputError(
                f"cannot follow {quote(kind)}; give the atoms here, or name an xyz file in Å"
            )
    if is_elsewhere:
        path = folder / words[2].strip().strip('"')
        if not os.path.isfile(path):
            raise InputError(f"line {first_line}: there is no file {quote(words[2])} beside it")
        content = read_text(path)
        with located(path):
            frame = parse_xyz(content)
    else:
        matrix = ZMatrix(ANGSTROM_PER_BOHR if in_bohr else 1.0)
        frame = _parse_atoms(matrix, kind, text[start.end() :], first_line)
    method = re.findall(r"(?:^[ \t]*+!|\bfunctional\b)(.*)", text, _FLAGS)
    frame = note_physics(frame, text, " ".join(method))
    return replace(frame, charge=charge, spin=spin).warn(*note_records(len(jobs)))


def _parse_atoms(matrix: ZMatrix, kind: str, text: str, first_line: int) -> Frame:
    text = _OWN_BASIS.sub(lambda basis: "\n" * basis[0].count("\n"), text)
    if not (end := re.search(r"\*|\bend\b", text, _FLAGS)):
        raise InputError("the geometry has no closing * or end; is the file cut off?")
    for number, line in enumerate(text[: end.start()].split("\n"), first_line):
        if line.strip():
            with located(f"line {number}"):
                _add_atom(matrix, kind, line)
    return matrix.create_frame()


def _add_atom(matrix: ZMatrix, kind: str, line: str) -> None:
    # A number in parentheses is a fragment's, and a colon marks a ghost.
    label, *words = _MASS.sub("", re.sub(r"\(\d+\)|[:,]", " ", line)).split() or [""]
    if label.upper() == "Q" or ">" in line or "=" in "".join(words):
        raise InputError(
            f"point charges, embedding potentials and changed nuclei cannot be used: {quote(line)}"
        )
    is_dummy = label.upper() in ("DA", "X", "XX")
    symbol = DUMMY if is_dummy else GHOST if ":" in line else parse_label(label)
    if symbol not in (DUMMY, GHOST) and (mass := _MASS.search(line)):
        if not (is_number(mass[1]) and parse_number(mass[1]) > 0):
            raise InputError(f"a mass must be a positive number, not {quote(mass[1])}")
        symbol = mark_isotope(symbol, parse_number(mass[1]))
    if kind == "gzmt":
        matrix.add_internal(label, symbol, words)
    elif kind == "xyz":
        words = re.findall(r"[^\s$]+(?: ?\$)?", " ".join(words))  # A dollar freezes a coordinate.
        if len(words) != 3:
            raise InputError(f"expected an element and x, y and z, found {quote(line)}")
        fixed = [word.endswith("$") for word in words]
        matrix.add_cartesian(label, symbol, [word.rstrip(" $") for word in words], fixed)
    elif len(words) == 6:  # three atoms, of which 0 is none, and then the three values
        pairs = [pair for pair in zip(words[:3], words[3:], strict=True) if pair[0] != "0"]
        matrix.add_internal(label, symbol, [word for pair in pairs for word in pair])
    else:
        raise InputError(f"expected an element, three atoms and three values, found {quote(line)}")

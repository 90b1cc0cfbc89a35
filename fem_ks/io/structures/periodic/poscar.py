"""VASP's POSCAR and CONTCAR, through ASE, with a check of what its reader takes on trust."""

import io
import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, is_number, located, parse_integer, parse_number, quote
from fem_ks.io.structures.base.frame import MAX_ATOMS, Frame
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.io.structures.periodic.ase_atoms import blaming_ase, convert_atoms

_NUMBER, _END = r"[ \t]*+[-+]?\.?\d[-+.\deEdD]*+", r"[ \t]*+(?:[!#A-Za-z].*+)?\n"
# The scale, the vectors, the elements, their counts and the mode; XDATCAR's has more words.
_HEADER = re.compile(
    rf"^(?:{_NUMBER}){{1,3}}{_END}(?:(?:{_NUMBER}){{3}}{_END}){{3}}(?:[ \t]*+[A-Za-z].*+\n)*+"
    rf"(?:(?:[ \t]*+\d++)++{_END})++[ \t]*+[sdck](?!irect +config)",
    re.MULTILINE | re.IGNORECASE,
)


def looks_like_poscar(text: str) -> bool:
    """Whether VASP's header follows the title."""
    return _HEADER.match(text, _find_scale(text)) is not None


def parse_poscar(text: str, path: Path) -> Frame:
    """Read the cell and the atoms; selective dynamics become constraints."""
    from ase.io.vasp import read_vasp_configuration

    start = _find_scale(text)
    lines = Lines(re.sub("[!#].*", "", text[start:]), text.count("\n", 0, start) + 1)
    header = _take_cell(lines)
    # VASP breaks both lists after twenty.
    names = lines.take_while(lambda word: not is_number(word))
    words = lines.take_while(is_number)
    with located("the elements and the number of atoms of each"):
        counts = [parse_integer(word, 0, MAX_ATOMS) for word in words if is_number(word)]
        if not counts or (names and len(names) != len(counts)):
            raise InputError(f"found {len(counts)} numbers for {len(names)} elements")
        names = [parse_label(re.split("[_/]", name)[0]) for name in names]  # Na_pv/6a2f546d
    body, labels = _take_atoms(lines, sum(counts))
    if not names and {*labels} <= {*chemical_symbols[1:]}:
        names, counts = labels, [1] * len(labels)
    # ASE gets the numbers in the one spelling that it knows.
    rows: list[Iterable[object]] = [*header, *[names] * bool(names), counts, *body]
    _check_end(text[start:], sum(counts))
    stream = io.StringIO(text[:start].strip() + "".join(f"\n{' '.join(map(str, r))}" for r in rows))
    stream.name = str(path.absolute())  # Without elements, ASE looks for a POTCAR beside it.
    with blaming_ase("are the elements named, on the line above their counts?"):
        atoms = read_vasp_configuration(stream)
    frame = convert_atoms(atoms, states_pbc=False)
    if not names:
        frame = frame.warn(
            f"has no line of elements; {atoms.symbols} is taken from the title, or else a POTCAR"
        )
    return frame


def _find_scale(text: str) -> int:
    """Where the line after the title starts. The title may be blank."""
    first = len(text) - len(text.lstrip())
    start = text.rfind("\n", 0, first) + 1
    return start if start and _HEADER.match(text, start) else text.find("\n", first) + 1


def _take_words(lines: Lines, what: str) -> list[str]:
    with lines.take(what) as words:
        return words


def _take_cell(lines: Lines) -> list[list[float]]:
    """The scale and the three vectors."""
    with lines.take("the scale") as words:
        scale = [parse_number(word) for word in takewhile(is_number, words)]
        if not (len(scale) == 1 and scale[0]) and not (len(scale) == 3 and min(scale) > 0):
            raise InputError("expected a factor, three factors or minus the volume")
    vectors = [lines.take_numbers(f"cell vector {i}", 3) for i in (1, 2, 3)]
    # Given a volume, ASE would turn a left-handed cell into its mirror image.
    if scale[0] < 0:
        scale = [float(np.cbrt(-scale[0] / (abs(np.linalg.det(vectors)) or 1)))]
    return [scale, *vectors]


def _take_atoms(lines: Lines, count: int) -> tuple[list[list[object]], list[str]]:
    """The lines from the mode to the last atom, and the element that ends each atom's, if any."""
    labels = []
    is_selective = "".join(lines.peek())[:1] in ("s", "S")
    rows: list[list[object]] = [[*_take_words(lines, "Selective")]] if is_selective else []
    with lines.take("Direct or Cartesian") as words:
        if words[0][0].lower() not in "dfck":
            raise InputError(f"found {quote(words[0])}")
        rows.append([words[0]])
    for i in range(count):
        with lines.take(f"atom {i + 1} of {count}", 6 if is_selective else 3) as words:
            # ASE would take f and .FALSE. as free.
            flags = [word.lstrip(".")[:1].upper() for word in words[3:6] if is_selective]
            if not set(flags) <= {"T", "F"}:
                raise InputError("selective dynamics needs T or F for each of the three axes")
            rows.append([*map(parse_number, words[:3]), *flags])
            labels.append("".join(words[3 + len(flags) :][:1]).rstrip("0123456789+-").capitalize())
    return rows, labels


def _check_end(text: str, count: int) -> None:
    """Refuse more atoms than are counted. Velocities come after a blank line or a word."""
    block = re.search(rf"^[ \t]*+[dfck].*+\n((?:(?:{_NUMBER}){{3}}.*+\n?)++)", text, re.M | re.I)
    if block and (found := len(block[1].splitlines())) > count:
        raise InputError(f"{count} atoms are announced, but {found} are listed; mend the counts")

"""A space group's operations, from a list or from its name, and the atoms that they generate."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import located, parse_integer, quote
from fem_ks.io.structures.frame import MAX_ATOMS

Operations = tuple[Array, Array]  # rotations (n, 3, 3) and translations (n, 3), of fractions

_TERM = re.compile(r"([-+]?)(?:([xyz])|(\d{1,9}(?:\.\d*)?|\.\d+)(?:/([1-9]\d?))?)")
_SAME_SITE = 0.05  # Å; 0.333 for a third is this far from its image in a cell of 30 Å
_STRAIN = 5e-3  # of the metric; lengths that symmetry makes equal may be refined one by one
_SETTINGS = 530  # in the International Tables, as spglib numbers them
_LAST_MONOCLINIC, _LAST_ORTHORHOMBIC, _FIRST_CUBIC = 15, 74, 195
_ORIGINS = {"1": "1", "2": "2", "s": "1", "z": "2", "h": "", "r": ""}  # The cell tells H from R.


def parse_operations(listed: Sequence[str], vectors: Array) -> Operations:
    """Read operations such as ``-y, x-y, z+1/2``; they must be a group, and fit the cell."""
    matrices = np.array([_parse_operation(text) for text in dict.fromkeys(listed)])
    rotations, translations = matrices[..., :3], matrices[..., 3]
    if not _fits_cell(rotations, vectors):
        raise InputError("the symmetry operations do not fit the cell's lengths and angles")
    # A group maps the images of a general point onto themselves.
    images = rotations @ [0.1234, 0.2718, 0.4142] + translations
    for rotation, translation in zip(rotations, translations, strict=True):
        offsets = (images @ rotation.T + translation)[:, None] - images
        if abs(offsets - offsets.round()).max(axis=2).min(axis=1).max() > 5e-3:
            raise InputError("the symmetry operations are not a group; are some of them missing?")
    return rotations, translations


def _parse_operation(text: str) -> Array:
    matrix, parts = np.zeros((3, 4)), re.sub(r"[\s'\"]", "", text.lower()).split(",")
    if len(parts) != 3 or any(not part or _TERM.sub("", part) for part in parts):
        raise InputError(f"{quote(text)} is not a symmetry operation")
    for row, part in zip(matrix, parts, strict=True):
        for sign, axis, top, bottom in _TERM.findall(part):
            row["xyz".index(axis) if axis else 3] += float(sign + (top or "1")) / int(bottom or 1)
    twelfths = (12 * matrix).round() / 12  # which 0.3333 stands for
    return np.where(abs(matrix - twelfths) < 1e-3, twelfths, matrix)


def _fits_cell(rotations: Array, vectors: Array) -> bool:
    metric, lengths = vectors @ vectors.T, np.linalg.norm(vectors, axis=1)
    changes = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
    return bool((abs(changes) < _STRAIN * np.outer(lengths, lengths)).all())


def look_up_group(
    vectors: Array, hall: str, name: str, number: str, origin: str
) -> tuple[list[Operations], tuple[str, ...]]:
    """Find a group by its Hall symbol, its name or its number, of which any may be empty.

    Returns:
        The operations for each origin that may be meant, and a warning if the axes are assumed.
    """
    name = "" if "unknown" in name.lower() else name  # as GULP writes
    if not (hall or name or number):
        return [(np.eye(3)[None], np.zeros((1, 3)))], ()
    import spglib

    short = re.sub(r"[\s_]|\(.*", "", name.lower())
    if suffix := re.fullmatch(r"(.{2,}?)(?::([12hr])|([szhr]))", short):
        short, origin = suffix[1], _ORIGINS[suffix[2] or suffix[3]]
    with located("the space group's number"):
        index = parse_integer(number, 1, 230) if number else None
    found: dict[str, Operations] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of how spglib reports errors
        groups: list[Any] = [spglib.get_spacegroup_type(i + 1) for i in range(_SETTINGS)]
        exact = [
            each for each in groups if each.hall_symbol.lower().split() == hall.lower().split()
        ]
        named = [each for each in groups if _has_name(each, short) or not (name or hall)]
        for group in exact or named:
            data: Any = spglib.get_symmetry_from_database(group.hall_number)
            choice = group.choice[:1] if group.choice[:1] in ("1", "2") and not exact else ""
            is_meant = index in (None, group.number) and (not choice or origin[:1] in ("", choice))
            if is_meant and _fits_cell(data["rotations"], vectors):
                found.setdefault(choice, (data["rotations"], data["translations"]))
    if not found:
        raise InputError(
            f"the space group {quote(name or hall or number)} is unknown, or does not fit the cell "
            "or its number; list its operations (_space_group_symop_operation_xyz)"
        )
    note = f"space group {index} is given by its number only; its standard axes are assumed"
    is_assumed = not (name or hall) and 2 < (index or 0) <= _LAST_ORTHORHOMBIC
    return list(found.values()), (note,) * is_assumed


def _has_name(group: Any, name: str) -> bool:
    """Whether a name, in lower case and without spaces, is a setting's short or full one."""
    names = [group.international_full, group.international.split("=")[-1]]
    if 2 < group.number <= _LAST_MONOCLINIC:
        names.append(re.sub(" 1(?= |$)", "", group.international_full))
    if group.number >= _FIRST_CUBIC:  # Fm-3m was once written Fm3m.
        names.append(names[1].replace("-3", "3"))
    # So was Cmce Cmca; where either of two glides can be meant, the setting is not told.
    patterns = (re.sub("[ _]", "", each.lower()) for each in names)
    is_told = group.number in (39, 41, 64)
    return any(re.fullmatch(p.replace("e", "[abce]") if is_told else p, name) for p in patterns)


def fill_cell(
    elements: Sequence[str], sites: Array, operations: Operations, vectors: Array
) -> tuple[tuple[str, ...], Array, int]:
    """Give every site's images. The site itself stays where it is, and the others are in the cell.

    Returns:
        The symbols, the fractional coordinates, and how many sites were images of earlier ones.
    """
    rotations, translations = operations
    if len(rotations) == 1 and len(sites) <= MAX_ATOMS:
        return tuple(elements), sites, 0

    def coincide(offsets: Array) -> np.ndarray:
        return np.linalg.norm((offsets - offsets.round()) @ vectors, axis=-1) < _SAME_SITE

    symbols, fractions, repeated = np.empty(0, dtype=str), np.empty((0, 3)), 0
    for element, site in zip(elements, sites, strict=True):
        if coincide(fractions[symbols == element] - site).any():
            repeated += 1
            continue
        # The mean of the images that coincide is on the special position, so 0.3333 becomes 1/3.
        offsets = rotations @ site + translations - site
        site = site + (offsets - offsets.round())[coincide(offsets)].mean(axis=0)
        images = np.vstack([site, (rotations @ site + translations).round(12) % 1])
        images = images[~np.tril(coincide(images[:, None] - images), -1).any(axis=1)]
        symbols = np.append(symbols, [element] * len(images))
        fractions = np.vstack([fractions, images])
        if len(symbols) > MAX_ATOMS:
            raise InputError(f"the cell has more atoms than the limit of {MAX_ATOMS}")
    return tuple(symbols.tolist()), fractions, repeated

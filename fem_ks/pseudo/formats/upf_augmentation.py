"""The augmentation functions of an ultrasoft UPF file, put together as pw.x does.

A file gives r² Q_ij(r) for each L, or once for all L. In the second case it may add a series
r^(L+2) Σ_k c_k r^2k for each L, which takes the table's place inside a radius of that L.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, located, parse_integer
from fem_ks.pseudo.augmentation import list_multipoles
from fem_ks.pseudo.formats.markup import Document, parse_flag, take_values
from fem_ks.pseudo.tables import check_magnitude

_MOST_TERMS = 100
_INNER_TAG = re.compile(r"</?PP_(RINNER|QFCOEF)[ \t]*>", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class AugmentationTables:
    """What either version holds, with the projectors in the order of the file.

    Attributes:
        functions: r² Q^L_ij(r); shape (2 l_max + 1, n, n, points).
        stated_charges: The file's own figures for their integrals; shape (n, n).
    """

    functions: Array
    stated_charges: Array


def read_v1_augmentation(document: Document, r: Array, ls: Sequence[int]) -> AugmentationTables:
    """Read <PP_QIJ>, given the angular momentum of each projector."""
    tag, n = document.find("PP_QIJ"), len(ls)
    lines = Lines(_INNER_TAG.sub("", tag.body), tag.line)
    with lines.take("the number of terms of the inner series") as words:
        terms = _parse_terms(words[0])
    inner = document.find("PP_RINNER").body if terms else ""
    count = sum(bool(line.strip()) for line in inner.split("\n"))
    radii = np.array([lines.take_numbers("an inner radius", 2)[1] for _ in range(count)])
    functions, charges = _allocate(r, ls), np.zeros((n, n))
    for i, j in combinations_with_replacement(range(n), 2):
        with located(f"{tag.place}, projectors {i + 1} and {j + 1}"):
            with lines.take("their numbers and the second's l", 3) as words:
                if [parse_integer(word) for word in words[:3]] != [i + 1, j + 1, ls[j]]:
                    raise InputError(f"expected {i + 1} {j + 1} {ls[j]}")
            charges[i, j] = charges[j, i] = lines.take_numbers("their charge", 1)[0]
            table = _take_exactly(lines, len(r))
            series = _take_exactly(lines, count * terms).reshape(count, terms)
            for L in list_multipoles(ls[i], ls[j]):
                functions[L, i, j] = functions[L, j, i] = _join(r, table, L, series, radii)
    return AugmentationTables(functions, charges)


def read_v2_augmentation(document: Document, r: Array, ls: Sequence[int]) -> AugmentationTables:
    """Read <PP_AUGMENTATION>, given the angular momentum of each projector."""
    tag, n = document.find("PP_AUGMENTATION"), len(ls)
    has_each_l = tag.get("q_with_l", parse_flag)
    terms = 0 if has_each_l else tag.get("nqf", _parse_terms)
    count = tag.get("nqlc", _parse_terms) if terms else 0
    radii, coefficients = (
        document.find(name).read_numbers(size) if terms else np.zeros(0)
        for name, size in (("PP_RINNER", count), ("PP_QFCOEF", n * n * count * terms))
    )
    series = coefficients.reshape(n, n, count, terms)  # Fortran's order, so j comes before i
    tags = {each.name: each for each in document.find_all("PP_QIJL" if has_each_l else "PP_QIJ")}
    functions = _allocate(r, ls)
    for i, j in combinations_with_replacement(range(n), 2):
        for L in list_multipoles(ls[i], ls[j]):
            name = f"PP_QIJL.{i + 1}.{j + 1}.{L}" if has_each_l else f"PP_QIJ.{i + 1}.{j + 1}"
            if name not in tags:
                raise InputError(f"{tag.place} has no <{name}>")
            is_null = tags[name].get("is_null", parse_flag, False)
            table = np.zeros_like(r) if is_null else tags[name].read_numbers(len(r))
            with located(tag.place):
                functions[L, i, j] = functions[L, j, i] = _join(r, table, L, series[j, i], radii)
    return AugmentationTables(functions, document.find("PP_Q").read_numbers(n * n).reshape(n, n))


def _parse_terms(word: str) -> int:
    return parse_integer(word, 0, _MOST_TERMS)


def _allocate(r: Array, ls: Sequence[int]) -> Array:
    return np.zeros((2 * max(ls) + 1, len(ls), len(ls), len(r)))


def _take_exactly(lines: Lines, count: int) -> Array:
    values = take_values(lines, count)
    if len(values) != count:
        raise InputError(f"a table of {count} values does not end with its line")
    return check_magnitude(values)


def _join(r: Array, table: Array, L: int, series: Array, radii: Array) -> Array:
    """r² Q^L: the table, and inside its radius any series; those are (each L, terms)."""
    if not series.shape[1]:
        return table
    if len(radii) <= L:
        raise InputError(f"there is no inner series for L = {L}")
    inside = r[r < radii[L]]
    with np.errstate(over="ignore", invalid="ignore"):  # A damaged radius may be far out.
        values = inside ** (L + 2) * np.polynomial.polynomial.polyval(inside**2, series[L])
    return np.r_[check_magnitude(np.nan_to_num(values, nan=np.inf)), table[len(inside) :]]

"""ABINIT's formats: psp8 tables, and HGH parameters (pspcod 3 and 10). All are in Hartree."""

import re
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, is_number, parse_element, parse_integer, parse_number
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.formats.functionals import translate_abinit
from fem_ks.pseudo.formats.gth import NonlocalPart, tabulate_gth, take_counted, take_nonlocal_parts
from fem_ks.pseudo.free_atom.shells import number_shells, read_oncv_occupations
from fem_ks.pseudo.spin_orbit import split_by_j
from fem_ks.pseudo.tables import (
    AVERAGED_OVER_J,
    MAX_L,
    check_grid,
    check_magnitude,
    check_valence,
    finish_tables,
    group_channels,
    refuse_kind,
)

_FORMATS = {8: "psp8", 3: "HGH", 10: "HGH"}
_KINDS_REFUSED = {
    1: "a Troullier-Martins table",
    2: "a GTH potential of 1996",
    6: "an FHI table",
    7: "a PAW data set",
    17: "a PAW data set",
}
# A title, then zatom and zion, then five whole numbers from pspcod to mmax.
_HEADER = re.compile(
    r".*\n\s*\d[\d.EeDd+]*[ \t,]+[\d.].*\n\s*\d{1,2}(?:[ \t,]+-?\d+){4}(?![\d.])", re.ASCII
)
# h₁₂/h₂₂, h₁₃/h₃₃ and h₂₃/h₃₃ for l = 0, 1, 2, which pspcod 3 leaves out; k has the same.
# See Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
_OFF_DIAGONAL = (
    (-sqrt(3 / 5) / 2, sqrt(5 / 21) / 2, -sqrt(100 / 63) / 2),
    (-sqrt(5 / 7) / 2, sqrt(35 / 11) / 6, -14 / sqrt(11) / 6),
    (-sqrt(7 / 9) / 2, sqrt(63 / 143) / 2, -18 / sqrt(143) / 2),
)


@dataclass(frozen=True)
class _Header:
    symbol: str
    z_valence: float
    code: int
    ixc: int
    l_max: int
    l_local: int
    size: int


def looks_like_abinit(text: str) -> bool:
    """Whether the text starts with the three lines that all of ABINIT's formats share."""
    return any(_HEADER.match(start) for start in (text, text.lstrip()))


def identify_abinit(text: str) -> tuple[str, str]:
    """The format and the element, from the header alone."""
    header, _ = _read_header(text)
    return _FORMATS.get(header.code, "other"), header.symbol


def parse_abinit(text: str) -> Pseudopotential:
    """Read a file with pspcod 8, 3 or 10."""
    header, lines = _read_header(text)
    if header.code not in _FORMATS:
        kind = _KINDS_REFUSED.get(header.code, "a pseudopotential")
        raise refuse_kind(f"{kind} in ABINIT's format {header.code} (pspcod)")
    check_valence(header.symbol, header.z_valence)
    if header.l_max > MAX_L:
        raise InputError(f"lmax is {header.l_max}, and projectors beyond f are not supported")
    if header.code == 8:
        pseudo = _read_psp8(header, lines, text)
    else:
        if header.code == 3:
            r_local, *coefficients = lines.take_numbers("rloc and c1 to c4", 5)
            parts = [_take_diagonal(lines, l) for l in range(header.l_max + 1)]
            if any(is_number(word) and parse_number(word) for word in lines.peek()[1:4]):
                with lines.take("after the last projector"):
                    raise InputError(f"this projector lies beyond lmax = {header.l_max}")
        else:
            r_local, coefficients = take_counted(lines, "the local part", 4)
            parts = take_nonlocal_parts(lines, spin_orbit=True)
        pseudo = tabulate_gth(header.symbol, header.z_valence, r_local, coefficients, parts)
    return replace(pseudo, xc=translate_abinit(header.ixc))


def _read_header(text: str) -> tuple[_Header, Lines]:
    # The title may be empty, and blank lines may stand before it.
    start = 0 if _HEADER.match(text) else len(text) - len(text.lstrip())
    lines = Lines(text[start:].partition("\n")[2], text.count("\n", 0, start) + 2)
    with lines.take("zatom and zion", 2) as words:
        symbol, z_valence = parse_element(words[0]), parse_number(words[1])
    with lines.take("pspcod, pspxc, lmax, lloc and mmax", 5) as words:
        numbers = [parse_integer(word, -(10**6)) for word in words[:5]]
    return _Header(symbol, z_valence, *numbers), lines


def _take_diagonal(lines: Lines, l: int) -> NonlocalPart:
    width, *h = lines.take_numbers(f"r and h11 to h33 for l = {l}", 4)
    k = lines.take_numbers(f"k11 to k33 for l = {l}", 3) if l > 0 else [0.0] * 3
    return width, _fill_matrix("h", h, l), _fill_matrix("k", k, l)


def _fill_matrix(name: str, diagonal: list[float], l: int) -> Array:
    matrix = np.diag(diagonal)
    if l < len(_OFF_DIAGONAL):
        for (i, j), ratio in zip([(0, 1), (0, 2), (1, 2)], _OFF_DIAGONAL[l], strict=True):
            matrix[i, j] = matrix[j, i] = ratio * diagonal[j]
    elif any(diagonal[1:]):
        raise InputError(
            f"pspcod 3 defines only one f projector, but {name}22f or {name}33f is not zero"
        )
    return matrix


class _Tables:
    """The numbered tables of a psp8 file, which all repeat one grid."""

    def __init__(self, lines: Lines, size: int) -> None:
        self._lines, self._size = lines, size
        self.r = np.zeros(0)

    def take(self, what: str, columns: int) -> Array:
        """The next table without its index and radius; shape (columns, points)."""
        index, r, *values = self._lines.take_table(what, self._size, 2 + columns).T
        for row in np.flatnonzero(index != np.arange(1, self._size + 1)):
            raise InputError(f"row {row + 1} of {what} is numbered {index[row]:g}")
        if not len(self.r):
            check_grid(check_magnitude(r))
            self.r = r
        if not np.allclose(r, self.r, rtol=1e-6, atol=1e-6):
            raise InputError(f"the grid of {what} differs from that of the first table")
        return check_magnitude(np.array(values))

    def take_block(self, what: str, l: int, count: int) -> tuple[Array, Array]:
        """A line with l and ``count`` energies, and the table under it."""
        with self._lines.take(f"the heading of {what}", 1 + count) as words:
            if parse_number(words[0]) != l:
                raise InputError(f"expected it to start with {l}, not {words[0]}")
            energies = np.array([parse_number(word) for word in words[1 : 1 + count]])
        return energies, self.take(what, max(count, 1))

    def take_channel(self, what: str, l: int, count: int) -> tuple[ProjectorChannel, ...]:
        """A block of projectors as a channel, or as none if they do nothing."""
        energies, r_beta = self.take_block(f"{what} with l = {l}", l, count)
        return group_channels(self.r, [l] * count, r_beta, np.diag(energies))


def _take_counts(lines: Lines, what: str, length: int) -> list[int]:
    with lines.take(what, length) as words:
        return [parse_integer(word, 0, 20) for word in words[:length]]


def _read_psp8(header: _Header, lines: Lines, text: str) -> Pseudopotential:
    if header.size < 1 or header.l_local < 0:
        raise InputError("in the header, mmax must be positive and lloc must not be negative")
    has_core = lines.take_numbers("rchrg and fchrg", 2)[1] > 0
    counts = dict(enumerate(_take_counts(lines, "nproj", header.l_max + 1)))
    with lines.take("extension_switch") as words:
        switch = parse_integer(words[0], 0, 3)
    has_density, has_spin_orbit = switch in (1, 3), switch in (2, 3)
    spin_orbit = _take_counts(lines, "nprojso", max(header.l_max, 0)) if has_spin_orbit else []
    if counts.get(header.l_local):
        raise InputError(f"the local channel (lloc = {header.l_local}) must have no projectors")

    tables = _Tables(lines, header.size)
    channels: list[ProjectorChannel] = []
    for l in sorted({*counts, header.l_local}):
        if l == header.l_local:
            local = tables.take_block("the local potential", l, 0)[1][0]
        elif counts[l]:
            channels += tables.take_channel("the projectors", l, counts[l])
    # The projectors above are already the average over j; these multiply L·S.
    terms: list[ProjectorChannel] = []
    for l, count in enumerate(spin_orbit, start=1):
        if count:
            terms += tables.take_channel("the spin-orbit projectors", l, count)
    core = tables.take("the model core", 1)[0] / (4 * np.pi) if has_core else None
    if has_density:
        tables.take("the valence density", 1)
    if "<INPUT>" in text and "</INPUT>" not in text:
        raise InputError("<INPUT> is never closed: the file is cut off")

    symbol, z_valence = header.symbol, header.z_valence
    kind = re.search(r"(non|scalar)-relativistic version", text)
    relativity = kind[1].replace("non", "none") if kind else None
    pseudo = Pseudopotential(
        symbol,
        z_valence,
        tables.r,
        local,
        tuple(channels),
        core,
        shells=number_shells(symbol, z_valence, read_oncv_occupations(text)),
        relativity="dirac" if has_spin_orbit else relativity,
        warnings=(AVERAGED_OVER_J,) if has_spin_orbit else (),
        j_channels=split_by_j(channels, terms),
    )
    return finish_tables(pseudo)

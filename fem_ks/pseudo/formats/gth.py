"""The analytic pseudopotentials of Goedecker, Teter and Hutter, and CP2K's files of them.

See Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998), equations 1 to 3.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import (
    Lines,
    is_number,
    located,
    parse_element,
    parse_integer,
    parse_number,
    quote,
)
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.formats.functionals import suits_gth, translate_cp2k
from fem_ks.pseudo.free_atom.shells import number_shells
from fem_ks.pseudo.spin_orbit import split_by_j
from fem_ks.pseudo.tables import (
    MAX_L,
    SPIN_ORBIT_LEFT_OUT,
    check_magnitude,
    check_valence,
    refuse_bare_nucleus,
)

# Grid points per smallest Gaussian width: a cubic spline is then good to 1e-9 of the peak.
_POINTS_PER_WIDTH = 80
# At 9 widths even x⁶ exp(−x²/2) has fallen to 1e-12.
_WIDTHS_COVERED = 9
# A projector is zero where it has fallen below this part of its peak.
_NEGLIGIBLE = 1e-9
# bohr. Published widths lie between 0.03 and 1.6.
_SMALLEST_WIDTH, _LARGEST_WIDTH = 0.01, 5.0
_HEADING = re.compile(r"^[ \t]*([A-Za-z]{1,2})[ \t]+([A-Za-z][^\n]*)$", re.MULTILINE)
_ELECTRONS_THEN_WIDTH = re.compile(r"\s*\d+(?:[ \t]+\d+)*[ \t]*\n\s*\d*\.\d")

type NonlocalPart = tuple[float, Array, Array]
"""The width r_l in bohr, and the matrices h and k (Ha) of h + k L·S."""


@dataclass(frozen=True)
class GthEntry:
    """One potential of a CP2K file, not yet parsed."""

    symbol: str
    names: tuple[str, ...]
    body: str
    line: int

    @property
    def xc(self) -> str | None:
        """The functional, if one of the names gives it."""
        return next(filter(None, map(translate_cp2k, self.names)), None)

    @property
    def is_default(self) -> bool:
        """Whether it has a name with no ``-q``, which marks the usual choice of valence."""
        return any(not re.search(r"-q\d+", name, re.I) for name in self.names)

    @property
    def is_variant(self) -> bool:
        """Whether its names set it apart from the plain one, as ``-NLCC-`` and ``_old`` do."""
        return not any(re.fullmatch(r"GTH2?-[A-Z\d]+(-q\d+)?", name, re.I) for name in self.names)

    @property
    def valence(self) -> int:
        """The number of electrons."""
        return sum(_take_electrons(Lines(self.body, self.line)))


def tabulate_gth(
    symbol: str,
    z_valence: float,
    r_local: float,
    coefficients: Sequence[float],
    nonlocal_parts: Sequence[NonlocalPart],
) -> Pseudopotential:
    """Put the analytic form on an even grid.

    Args:
        symbol: Chemical symbol.
        z_valence: Charge of the ion.
        r_local: Width of the local part, in bohr.
        coefficients: C₁, C₂, ... in Ha.
        nonlocal_parts: For l = 0, 1, ...
    """
    check_valence(symbol, z_valence)
    scalar = [(l, width, h) for l, (width, h, _) in enumerate(nonlocal_parts) if h.any()]
    spin_orbit = [(l, width, k) for l, (width, _, k) in enumerate(nonlocal_parts) if k.any()]
    widths = [r_local, *(width for _, width, _ in scalar)]
    for width in (*widths, *(width for _, width, _ in spin_orbit)):
        if not _SMALLEST_WIDTH <= width <= _LARGEST_WIDTH:
            raise InputError(f"a Gaussian width of {width:g} bohr cannot be right")
    step = min(widths) / _POINTS_PER_WIDTH
    r = step * np.arange(math.ceil(_WIDTHS_COVERED * max(widths) / step) + 1)

    x = r / r_local
    erf_over_r = [math.erf(value / math.sqrt(2)) / (value * r_local) for value in x[1:].tolist()]
    polynomial = np.polyval(check_magnitude(np.array(coefficients))[::-1], x**2)
    local = -z_valence * np.array([math.sqrt(2 / math.pi) / r_local, *erf_over_r])
    local += np.exp(-(x**2) / 2) * polynomial

    channels = tuple(_tabulate_channel(r, *part) for part in scalar)
    j_channels = split_by_j(channels, [_tabulate_channel(r, *part) for part in spin_orbit])
    return Pseudopotential(
        symbol, z_valence, r, local, channels, relativity="scalar", j_channels=j_channels
    )


def _tabulate_channel(r: Array, l: int, width: float, matrix: Array) -> ProjectorChannel:
    used = np.flatnonzero(check_magnitude(matrix).any(axis=1))
    projectors = np.array([_tabulate_projector(r, width, l + 2 * int(i)) for i in used])
    return ProjectorChannel(l, projectors, matrix[np.ix_(used, used)])


def _tabulate_projector(r: Array, width: float, power: int) -> Array:
    x = r / width
    values = x**power * np.exp(-(x**2) / 2) * math.sqrt(2 / (width**3 * math.gamma(power + 1.5)))
    values[(values < _NEGLIGIBLE * values.max()) & (x**2 > power)] = 0.0
    return values


def take_counted(lines: Lines, what: str, most: int) -> tuple[float, list[float]]:
    """Read a line that holds a width, a count, and that many numbers."""
    with lines.take(what, 2) as words:
        count = parse_integer(words[1], 0, most)
        numbers = [parse_number(word) for word in takewhile(is_number, words[2:])]
        if len(numbers) < count or any(numbers[count:]):
            raise InputError(f"expected {count} coefficients, found {quote(' '.join(words[2:]))}")
        return parse_number(words[0]), numbers[:count]


def take_nonlocal_parts(lines: Lines, spin_orbit: bool) -> list[NonlocalPart]:
    """Read the part of each l, whose matrices are laid out as upper triangles."""
    with lines.take("the number of nonlocal channels") as words:
        n_channels = parse_integer(words[0], 0, MAX_L + 1)
    parts: list[NonlocalPart] = []
    for l in range(n_channels):
        width, first_row = take_counted(lines, f"the projectors with l = {l}", 4)
        n = len(first_row)
        h, k = np.zeros((2, n, n))
        for i in range(n):
            row = lines.take_numbers(f"h for l = {l}", n - i) if i else first_row
            h[i, i:] = h[i:, i] = row
        for i in range(n if spin_orbit and l > 0 else 0):
            k[i, i:] = k[i:, i] = lines.take_numbers(f"k for l = {l}", n - i)
        parts.append((width, h, k))
    return parts


def split_entries(text: str) -> list[GthEntry]:
    """Find the potentials in a CP2K file; there are none in any other text."""
    text = re.sub(r"[#!].*", "", text)
    headings = list(_HEADING.finditer(text))
    entries, line, position = [], 1, 0
    for heading, following in zip(headings, [*headings[1:], None], strict=False):
        line += text.count("\n", position, heading.start())
        position = heading.start()
        body = text[heading.end() : following.start() if following else None]
        if body.split() == ["NA"]:  # POTENTIAL_UZH lists the potentials that it lacks too
            continue
        if _ELECTRONS_THEN_WIDTH.match(body) or heading[2].upper().startswith("GTH"):
            entries.append(GthEntry(heading[1].capitalize(), tuple(heading[2].split()), body, line))
    return entries


def keep_valence(entries: list[GthEntry], valence: int | None) -> list[GthEntry]:
    """Those of the entries that have this many electrons; all of them, if it is None."""
    if kept := [entry for entry in entries if valence in (None, entry.valence)]:
        return kept
    symbols = ", ".join(dict.fromkeys(entry.symbol for entry in entries))
    raise InputError(f"there is no q{valence} for {symbols}, only {_spell_valences(entries)}")


def _spell_valences(entries: list[GthEntry]) -> str:
    return " or ".join(f"q{valence}" for valence in sorted({entry.valence for entry in entries}))


def parse_cp2k(
    text: str, symbol: str | None = None, xc: str | None = None, valence: int | None = None
) -> Pseudopotential:
    """Read a CP2K file. Of several potentials, take the usual one of those that fit."""
    entries = split_entries(text)
    if not entries:
        raise InputError("holds no potential")
    if len(entries) > 1 and symbol:
        entries = [entry for entry in entries if entry.symbol == symbol]
        if not entries:
            raise InputError(f"holds no potential for {symbol}")
    if len({entry.symbol for entry in entries}) == 1:
        entries = [e for e in entries if xc and e.xc and suits_gth(e.xc, xc)] or entries
        entries = keep_valence(entries, valence)
    cure = "name the element and the functional, or copy one potential to a file of its own"
    if len({(entry.symbol, entry.xc) for entry in entries}) == 1:
        entries = [entry for entry in entries if not entry.is_variant] or entries
        entries = [entry for entry in entries if entry.is_default] or entries
        if len({entry.valence for entry in entries}) > 1:
            cure = f"pick {_spell_valences(entries)}, as in FILE:q{entries[0].valence}"
    if len(entries) > 1:
        names = ", ".join(f"{entry.symbol} {entry.names[0]}" for entry in entries[:6])
        more = ", ..." if len(entries) > 6 else ""
        raise InputError(f"holds {len(entries)} potentials that fit ({names}{more}); {cure}")
    return parse_entry(entries[0])


def parse_entry(entry: GthEntry) -> Pseudopotential:
    """Read one potential of a CP2K file."""
    with located(f"line {entry.line}"):
        symbol = parse_element(entry.symbol)
    if "ALLELECTRON" in entry.names:
        raise refuse_bare_nucleus(symbol)
    lines = Lines(entry.body, entry.line)
    electrons = _take_electrons(lines)
    r_local, coefficients = take_counted(lines, "the local part", 4)
    cores = _take_cores(lines)
    spin_orbit = "SOC" in lines.peek()
    parts = take_nonlocal_parts(lines, spin_orbit)
    if lines.peek() not in ([], ["END"]):
        with lines.take("after the last projector") as words:
            raise InputError(f"{quote(' '.join(words))} is more than the counts above announce")

    pseudo = tabulate_gth(symbol, float(sum(electrons)), r_local, coefficients, parts)
    occupations = [
        (l, float(min(4 * l + 2, total - filled)))
        for l, total in enumerate(electrons)
        for filled in range(0, total, 4 * l + 2)
    ]
    core = sum(c * np.exp(-((pseudo.r / width) ** 2) / 2) / (4 * math.pi) for width, c in cores)
    return replace(
        pseudo,
        xc=entry.xc,
        core_density=np.asarray(core) if cores else None,
        shells=number_shells(symbol, pseudo.z_valence, occupations),
        warnings=(SPIN_ORBIT_LEFT_OUT,) if spin_orbit else (),
    )


def _take_electrons(lines: Lines) -> list[int]:
    with lines.take("the electrons for each l") as words:
        return [parse_integer(word, 0, 118) for word in words]


def _take_cores(lines: Lines) -> list[tuple[float, float]]:
    """Read the optional model core: (width, c) of each c·exp(−r²/2 width²)/4π."""
    if lines.peek()[:1] != ["NLCC"]:
        return []
    with lines.take("NLCC", 2) as words:
        count = parse_integer(words[1], 0, 4)
    cores = []
    for _ in range(count):
        width, coefficients = take_counted(lines, "the model core", 4)
        if len(coefficients) != 1 or not _SMALLEST_WIDTH <= width <= _LARGEST_WIDTH:
            raise InputError("the model core must be made of plain Gaussians of atomic size")
        cores.append((width, float(check_magnitude(np.array(coefficients))[0])))
    return cores

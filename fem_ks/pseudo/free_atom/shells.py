"""Which shells of the all-electron atom a pseudopotential's electrons belong to."""

from collections.abc import Iterable
from dataclasses import replace

from ase.data import atomic_numbers

from fem_ks.pseudo.data import ValenceShell
from fem_ks.pseudo.tables import MAX_L
from fem_ks.radial.configuration import LETTERS

_FIRST_WITH_F = 58  # From cerium on, a core may hold part of an f shell.

# The orders in which shells join a frozen core: 4f and 5f go in before or after the next s and p.
_CORE_ORDERS = (
    "1s 2s 2p 3s 3p 3d 4s 4p 4d 5s 5p 4f 5d 6s 6p 5f 6d 7s",
    "1s 2s 2p 3s 3p 3d 4s 4p 4d 4f 5s 5p 5d 5f 6s",
)


def find_core(symbol: str, z_valence: float) -> list[ValenceShell] | None:
    """The closed shells that hold the core's electrons; None if no usual set of them does."""
    # A fractional charge belongs to a virtual atom, with the core of the nearest real one.
    size = max(atomic_numbers[symbol] - max(round(z_valence), 1), 0)
    for order in _CORE_ORDERS:
        core, left = [], size
        for name in order.split():
            if left < 1:
                break
            l = LETTERS.index(name[1])
            core.append(ValenceShell(int(name[0]), l, 4.0 * l + 2))
            left -= 4 * l + 2
        if left == 0:
            return core
    return None


def number_shells(
    symbol: str, z_valence: float, occupations: Iterable[tuple[int, float]]
) -> tuple[ValenceShell, ...]:
    """Give principal quantum numbers to (l, occupation) pairs, listed from the deepest up.

    The numbers follow from the size of the core, because files count them in different ways.
    Empty shells are left out. The result is empty if the pairs make no possible configuration.
    """
    core = find_core(symbol, z_valence)
    has_hole = core is None and atomic_numbers[symbol] < _FIRST_WITH_F
    if has_hole:
        core = find_core(symbol, z_valence - 1)
    if core is None:
        return ()
    shells = list(core)
    for l, occupation in occupations:
        if not occupation >= 0:
            return ()
        shells.append(ValenceShell(l + 1 + sum(s.l == l for s in shells), l, occupation))
    valence = sorted((s for s in shells[len(core) :] if s.occupation), key=lambda s: (s.n, s.l))
    missing = z_valence - sum(shell.occupation for shell in valence)
    if has_hole and valence:  # No table has the neutral configuration of such an atom.
        valence[-1] = replace(valence[-1], occupation=valence[-1].occupation + missing)
    possible = missing > -1e-2 and all(s.occupation <= 4 * s.l + 2 + 1e-6 for s in valence)
    return tuple(valence) if possible else ()


def read_oncv_occupations(text: str) -> list[tuple[int, float]]:
    """The valence (l, occupation) pairs in the input that ONCVPSP copies into its files, if any."""
    _, _, echo = text.partition("ATOM AND REFERENCE CONFIGURATION")
    lines = echo.split("\n", 100)[1:-1]
    rows = [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]
    try:
        n_core, n_valence = int(rows[0][2]), int(rows[0][3])
        pairs = [(int(row[1]), float(row[2])) for row in rows[1 + n_core :][:n_valence]]
    except (IndexError, ValueError):  # It is only a comment, and a file is complete without it.
        return []
    return pairs if all(0 <= l <= MAX_L for l, _ in pairs) else []

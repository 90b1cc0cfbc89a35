"""Electron configurations: built-in ground states, ions, and text such as ``[He] 2s2 2p1.5``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ase.data import atomic_numbers

from fem_ks.core.errors import InputError

LETTERS = "spdfghi"
NOBLE_GASES = {"He": 2, "Ne": 10, "Ar": 18, "Kr": 36, "Xe": 54, "Rn": 86}
HIGHEST_N = 20  # beyond it the density nears libxc's threshold, 1e-15 bohr⁻³

_MADELUNG_ORDER = sorted(
    ((n, l) for n in range(1, 9) for l in range(min(n, 4))), key=lambda nl: (sum(nl), nl[0])
)

# The ground states that break Madelung's rule. Up to uranium they are those of NIST's tables.
_EXCEPTIONS = {
    "Cr": "[Ar] 3d5 4s1",
    "Cu": "[Ar] 3d10 4s1",
    "Nb": "[Kr] 4d4 5s1",
    "Mo": "[Kr] 4d5 5s1",
    "Ru": "[Kr] 4d7 5s1",
    "Rh": "[Kr] 4d8 5s1",
    "Pd": "[Kr] 4d10",
    "Ag": "[Kr] 4d10 5s1",
    "La": "[Xe] 5d1 6s2",
    "Ce": "[Xe] 4f1 5d1 6s2",
    "Gd": "[Xe] 4f7 5d1 6s2",
    "Pt": "[Xe] 4f14 5d9 6s1",
    "Au": "[Xe] 4f14 5d10 6s1",
    "Ac": "[Rn] 6d1 7s2",
    "Th": "[Rn] 6d2 7s2",
    "Pa": "[Rn] 5f2 6d1 7s2",
    "U": "[Rn] 5f3 6d1 7s2",
    "Np": "[Rn] 5f4 6d1 7s2",
    "Cm": "[Rn] 5f7 6d1 7s2",
    "Lr": "[Rn] 5f14 7s2 7p1",
}

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_SHELL = re.compile(rf"(\d{{1,4}})([{LETTERS}]){_NUMBER}(?:/{_NUMBER})?", re.ASCII)
_EXAMPLE = 'write it like "[He] 2s2 2p1.5"'


@dataclass(frozen=True)
class Shell:
    """The electrons in one (n, l) shell.

    Attributes:
        n: Principal quantum number.
        l: Angular momentum.
        occupation: Electrons of both spins.
        up: How many of them have spin up, where that is prescribed.
    """

    n: int
    l: int
    occupation: float
    up: float | None = None

    @property
    def label(self) -> str:
        """The shell's name, such as ``2p``."""
        return f"{self.n}{LETTERS[self.l]}"

    @property
    def capacity(self) -> int:
        """The most electrons that it holds."""
        return 2 * (2 * self.l + 1)


def find_atomic_number(symbol: str) -> int:
    """Give Z for a chemical symbol, in any case."""
    if not (number := atomic_numbers.get(symbol.capitalize())):
        raise InputError(f"{symbol!r} is not an element; give a chemical symbol, such as Fe")
    return number


def find_ground_state(symbol: str, charge: float = 0.0) -> tuple[Shell, ...]:
    """Give the built-in configuration of an atom or ion, ordered by (n, l).

    A cation loses its outermost electrons first (4s before 3d, 4f before 5p); an anion fills the
    first shell with room, in Madelung's order.
    """
    number = find_atomic_number(symbol)
    if not -10 <= charge < number:
        raise InputError(
            f"a charge of {charge:g} is impossible for {symbol}; it must be in [-10, {number})"
        )
    exception = _EXCEPTIONS.get(symbol.capitalize())
    neutral = parse_configuration(exception) if exception else _add_electrons((), number)
    if charge <= 0:
        return _add_electrons(neutral, -charge)
    inner_gas = max((z for z in NOBLE_GASES.values() if z < number), default=0)
    core = _add_electrons((), inner_gas)
    return remove_electrons([s for s in neutral[::-1] if s not in core] + [*core[::-1]], charge)


def remove_electrons(shells: Iterable[Shell], count: float) -> tuple[Shell, ...]:
    """Empty shells in the order given until ``count`` electrons are gone; sort what is left."""
    left = []
    for shell in shells:
        taken = min(count, shell.occupation)
        count -= taken
        if taken < shell.occupation:
            left.append(replace(shell, occupation=shell.occupation - taken))
    return _sort(left)


def parse_configuration(text: str) -> tuple[Shell, ...]:
    """Read a configuration such as ``[He] 2s2 2p1.5 3s0``, and order it by (n, l).

    ``2p3/1`` means three electrons of spin up and one of spin down.

    Raises:
        InputError: If the text cannot be read, or the configuration cannot exist.
    """
    shells: list[Shell] = []
    for word in text.replace("]", "] ").replace(",", " ").split():
        if word[0] + word[-1] == "[]" and (gas := word[1:-1].capitalize()) in NOBLE_GASES:
            shells += _add_electrons((), NOBLE_GASES[gas])
        else:
            shells.append(_parse_shell(word))
    if not shells:
        raise InputError(f"the configuration is empty; {_EXAMPLE}")
    labels = [shell.label for shell in shells]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"the configuration {text!r} holds {repeated[0]} twice; give it once")
    return _sort(shells)


def format_configuration(shells: Iterable[Shell]) -> str:
    """Write a configuration for `parse_configuration`, with a noble-gas core if it has one."""
    rest, words = list(shells), []
    for gas, number in reversed(NOBLE_GASES.items()):
        if (core := set(_add_electrons((), number))) < set(rest):
            rest, words = [shell for shell in rest if shell not in core], [f"[{gas}]"]
            break
    for shell in rest:
        up, total = shell.up, shell.occupation
        counts = (total,) if up is None else (up, total - up)
        numbers = (f"{count:.12f}".rstrip("0").rstrip(".") for count in counts)
        words.append(shell.label + "/".join(numbers))
    return " ".join(words)


def _parse_shell(word: str) -> Shell:
    if not (match := _SHELL.fullmatch(word.lower())):
        cores = ", ".join(f"[{gas}]" for gas in NOBLE_GASES)
        raise InputError(f"{word!r} is neither a shell nor one of {cores}; {_EXAMPLE}")
    n, l, first = int(match[1]), LETTERS.index(match[2]), float(match[3])
    spins = () if match[4] is None else (first, float(match[4]))
    shell = Shell(n, l, sum(spins), up=first) if spins else Shell(n, l, first)
    if n <= l:
        lowest = Shell(l + 1, l, 0).label
        raise InputError(f"{word} is impossible: l must be below n, so the lowest is {lowest}")
    if n > HIGHEST_N:
        raise InputError(f"{word} is out of range; n goes up to {HIGHEST_N}")
    if shell.occupation > shell.capacity or max(spins, default=0) > shell.capacity / 2:
        raise InputError(
            f"{word} is impossible: {shell.label} holds at most {shell.capacity} electrons, "
            f"{shell.capacity // 2} of each spin"
        )
    return shell


def _add_electrons(shells: Iterable[Shell], count: float) -> tuple[Shell, ...]:
    held = {(shell.n, shell.l): shell.occupation for shell in shells}
    for n, l in _MADELUNG_ORDER:
        added = min(count, 2 * (2 * l + 1) - held.get((n, l), 0))
        if added > 0:
            held[n, l] = held.get((n, l), 0.0) + added
            count -= added
    return _sort(Shell(n, l, occupation) for (n, l), occupation in held.items())


def _sort(shells: Iterable[Shell]) -> tuple[Shell, ...]:
    return tuple(sorted(shells, key=lambda shell: (shell.n, shell.l)))

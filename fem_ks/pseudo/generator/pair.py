"""A pseudo-atom and its all-electron counterpart, solved in the same configurations."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from fem_ks.core.errors import InputError
from fem_ks.pseudo.data import Pseudopotential, ValenceShell
from fem_ks.pseudo.free_atom.atom import FreeAtom, solve_free_atom
from fem_ks.pseudo.free_atom.shells import find_core
from fem_ks.pseudo.free_atom.valence import find_valence_shells
from fem_ks.pseudo.tables import MAX_L
from fem_ks.radial.atom import Atom, solve_atom
from fem_ks.radial.configuration import (
    Shell,
    find_atomic_number,
    find_ground_state,
    format_configuration,
    parse_configuration,
)
from fem_ks.radial.screening import require_local
from fem_ks.xc.functional import create_functional

logger = logging.getLogger(__name__)


def spell_shells(shells: Sequence[Shell]) -> str:
    """Write shells as ``2s2 2p4``, never with a noble-gas core."""
    return " ".join(f"{shell.label}{shell.occupation:g}" for shell in shells)


class AtomPair:
    """The two atoms of one pseudopotential.

    Attributes:
        neutral: The neutral pseudo-atom's shells.
        valence: Those of the reference configuration, which may be an ion's.
        core: The shells that the all-electron atom has besides.
        notices: What had to be assumed to find the counterpart.
    """

    def __init__(self, pseudo: Pseudopotential, xc: str, relativity: str) -> None:
        self.pseudo, self.relativity = pseudo, relativity
        self.functional = create_functional(xc)
        require_local(self.functional, "checking a pseudopotential", "only LDAs and GGAs are")
        self.neutral = _convert(find_valence_shells(pseudo))
        self.valence = _convert(pseudo.shells) or self.neutral
        self.notices: list[str] = []
        self._true_atoms: dict[tuple[tuple[Shell, ...], str], Atom] = {}
        closed = find_core(pseudo.symbol, pseudo.z_valence)
        self.core = _convert(closed or [])
        if closed is None or self._overlaps_core(self.valence):
            self.core = self._guess_open_core()
        nuclear = find_atomic_number(pseudo.symbol)
        # A virtual atom is compared with the real one, which has this many more electrons.
        self._surplus = round(nuclear - _count(self.core) - pseudo.z_valence, 9)
        if self._surplus:
            self.notices.append(
                f"a valence charge of {pseudo.z_valence:g} makes this a virtual atom; it is "
                f"compared with real {pseudo.symbol}"
            )

    def _guess_open_core(self) -> list[Shell]:
        """A core with part of an f shell in it, or else with a hole in its 1s."""
        symbol = self.pseudo.symbol
        core = [
            s for s in find_ground_state(symbol) if not any(_lies_above(s, v) for v in self.valence)
        ]
        missing = find_atomic_number(symbol) - round(self.pseudo.z_valence) - _count(core)
        if core and missing:
            i = max((i for i, shell in enumerate(core) if shell.l == 3), default=0)
            core[i] = replace(core[i], occupation=core[i].occupation + missing)
        if not all(0 <= shell.occupation <= shell.capacity for shell in core):
            raise InputError(f"no core of {symbol} leaves a charge of {self.pseudo.z_valence:g}")
        self.notices.append(f"the core is not closed; it is taken to be {spell_shells(core)}")
        return core

    def _overlaps_core(self, shells: Sequence[Shell]) -> bool:
        return any(shell.n < self.find_lowest_n(shell.l) for shell in shells)

    def find_lowest_n(self, l: int) -> int:
        """The principal quantum number of the first valence shell with this l."""
        return max((shell.n for shell in self.core if shell.l == l), default=l) + 1

    def parse(self, text: str) -> list[Shell]:
        """Read a valence configuration; the core may be written too."""
        shells = [shell for shell in parse_configuration(text) if shell not in self.core]
        if self._overlaps_core(shells):
            raise InputError(
                f"the configuration {text!r} changes the core; give the valence shells, as in "
                f"{spell_shells(self.valence)!r}"
            )
        if any(shell.up is not None for shell in shells) or not _count(shells):
            raise InputError(f"the configuration {text!r} must hold electrons, without spins")
        return shells

    def choose_tests(self) -> list[list[Shell]]:
        """The neutral atom, a cation, and promotions of an outer s electron to p and d."""
        outermost = max(self.neutral, key=lambda shell: (shell.n, shell.l))
        # The last electron stays in part, or there would be no atom left to solve.
        amount = min(1.0, _count(self.neutral) / 2)
        tests = [self.neutral, self._move(outermost, None, amount)]
        if s_shells := [shell for shell in self.neutral if shell.l == 0]:
            s = s_shells[-1]
            held = {(shell.n, shell.l): shell for shell in self.neutral}
            targets = [held.get((s.n, 1), Shell(s.n, 1, 0.0))] if s.n > 1 else []
            targets += [shell for shell in self.neutral if 2 <= shell.l <= MAX_L]
            room = [
                t
                for t in targets
                if t.occupation <= t.capacity - 1 and not self._overlaps_core([t])
            ]
            tests += [self._move(s, target, 1.0) for target in room[:2]]
        return [shells for shells in tests if shells != self.valence]

    def _move(self, source: Shell, target: Shell | None, amount: float) -> list[Shell]:
        amount = min(amount, source.occupation)
        shells = [shell for shell in self.neutral if shell not in (source, target)]
        shells.append(replace(source, occupation=source.occupation - amount))
        if target:
            shells.append(replace(target, occupation=target.occupation + amount))
        return sorted((s for s in shells if s.occupation > 1e-9), key=lambda s: (s.n, s.l))

    def solve(self, valence: Sequence[Shell], spin_orbit: bool = False) -> tuple[Atom, FreeAtom]:
        """Solve both atoms with these valence shells; with ``spin_orbit``, for each j."""
        logger.info(
            "solving %s %s%s", self.pseudo.symbol, spell_shells(valence), " for each j" * spin_orbit
        )
        true = self.solve_true(valence, "dirac" if spin_orbit else self.relativity)
        return true, solve_free_atom(self.pseudo, self.functional, valence, spin_orbit=spin_orbit)

    def solve_true(self, valence: Sequence[Shell], relativity: str) -> Atom:
        """Solve the all-electron atom with these valence shells, once."""
        if (key := (tuple(valence), relativity)) not in self._true_atoms:
            self._true_atoms[key] = self._solve_true(*key)
        return self._true_atoms[key]

    def _solve_true(self, valence: Sequence[Shell], relativity: str) -> Atom:
        real = [*valence]
        fullest = max(range(len(real)), key=lambda i: (real[i].occupation, i))
        roomiest = max(range(len(real)), key=lambda i: real[i].capacity - real[i].occupation)
        i = roomiest if self._surplus > 0 else fullest
        real[i] = replace(real[i], occupation=max(real[i].occupation + self._surplus, 0.0))
        return solve_atom(
            self.pseudo.symbol,
            xc=self.functional.name,
            relativity=relativity,
            configuration=format_configuration([*self.core, *real]),
            relativistic_exchange=False,
        )


def _convert(shells: Sequence[ValenceShell]) -> list[Shell]:
    return [Shell(shell.n, shell.l, shell.occupation) for shell in shells]


def _count(shells: Sequence[Shell]) -> float:
    return sum(shell.occupation for shell in shells)


def _lies_above(shell: Shell, other: Shell) -> bool:
    return shell.l == other.l and shell.n >= other.n

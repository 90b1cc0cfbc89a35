"""The all-electron atom that a pseudopotential is made from, split into core and valence."""

import re
from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, quote
from fem_ks.pseudo.data import ValenceShell
from fem_ks.pseudo.free_atom.scattering import scatter_off_atom
from fem_ks.pseudo.generator.troullier_martins import RadialFunction, SmoothOrbital, pseudise
from fem_ks.pseudo.spin_orbit import SIDES, find_j
from fem_ks.pseudo.tables import MAX_L
from fem_ks.radial.atom import Atom, solve_atom
from fem_ks.radial.configuration import (
    LETTERS,
    NOBLE_GASES,
    Shell,
    find_atomic_number,
    find_ground_state,
)
from fem_ks.radial.orbitals import RadialOrbital
from fem_ks.radial.screening import require_local
from fem_ks.xc.functional import create_functional

SMALLEST_RADIUS, LARGEST_RADIUS = 0.3, 6.0  # bohr
# Ha. Pseudising takes two derivatives of the potential, so it needs more digits than an energy.
_ACCURACY = 1e-9
# The default radii, tuned on H to Kr: about where the outermost orbital peaks (less for a wide
# one, or cores would overlap in a bond), clear of the last node, and wide enough for the cutoff.
_WIDE_PEAK, _WIDE_SLOPE = 1.6, 0.7  # bohr; beyond that peak, the radius grows by this much of it
_NODE_CLEARANCE, _TARGET_CUTOFF = 1.8, 35.0  # a ratio, and Ha
_RADIUS_STEP, _SMALLEST_DEFAULT = 0.05, 1.0


@dataclass(frozen=True, eq=False)
class ReferenceAtom:
    """An all-electron atom with its orbitals divided into core and valence, each by (n, l).

    A Dirac atom's channels are those of one ``side``, the sign in j = l ± ½.
    """

    atom: Atom
    core: tuple[RadialOrbital, ...]
    valence: tuple[RadialOrbital, ...]
    side: int = 0

    @property
    def sides(self) -> tuple["ReferenceAtom", ...]:
        """A Dirac atom's two sides, or else just this atom."""
        return tuple(replace(self, side=side) for side in SIDES) if self.side else (self,)

    @property
    def z_valence(self) -> float:
        """The charge of the ion."""
        return find_atomic_number(self.atom.symbol) - round(
            sum(o.occupation for o in self.core), 12
        )

    @property
    def shells(self) -> tuple[ValenceShell, ...]:
        """The valence configuration."""
        held: dict[tuple[int, int], float] = {}
        for o in self.valence:  # The two j of a shell add up to it but for rounding.
            held[o.n, o.l] = (
                round(held[o.n, o.l] + o.occupation, 12) if (o.n, o.l) in held else o.occupation
            )
        return tuple(ValenceShell(n, l, occupation) for (n, l), occupation in held.items())

    def _find_j(self, l: int) -> float | None:
        return find_j(l, self.side) if self.side else None

    def _select(self, orbitals: tuple[RadialOrbital, ...], l: int) -> list[RadialOrbital]:
        return [o for o in orbitals if (o.l, o.j) == (l, self._find_j(l))]

    def find_state(self, l: int) -> tuple[float, RadialFunction]:
        """The energy and P to pseudise: the deepest valence shell, or else a scattering state."""
        for orbital in self._select(self.valence, l):
            return orbital.eigenvalue, orbital
        energy = max(orbital.eigenvalue for orbital in self.valence if orbital.occupation > 0)
        coefficients = scatter_off_atom(self.atom, l, energy, 1.2 * LARGEST_RADIUS, self._find_j(l))
        return energy, lambda r: self.atom.basis.evaluate(coefficients, r)

    def find_allowed_radii(self, l: int) -> tuple[float, float]:
        """The last node that the core causes, and the next one: the radius must lie between."""
        r = np.geomspace(1e-3, LARGEST_RADIUS, 2000)
        values = self.find_state(l)[1](r)
        # Rounding errors change sign too, where a state is far below its peak.
        clear = np.abs(values) > 1e-7 * np.abs(values[r < 2]).max()
        nodes = r[clear][1:][np.diff(np.sign(values[clear])) != 0]
        bounds = [0.0, *nodes, np.inf, np.inf]
        count = min(len(self._select(self.core, l)), len(nodes))
        return bounds[count], bounds[count + 1]

    def pseudise(self, l: int, radius: float) -> SmoothOrbital:
        """Make the smooth orbital of one channel."""
        with located(f"the {LETTERS[l]} channel"):
            if not SMALLEST_RADIUS <= radius <= LARGEST_RADIUS:
                raise InputError(
                    f"a radius of {radius:g} bohr is out of range; give one from "
                    f"{SMALLEST_RADIUS:g} to {LARGEST_RADIUS:g}"
                )
            inner, outer = self.find_allowed_radii(l)
            if not inner < radius < outer:
                side, node = ("outside", inner) if radius <= inner else ("inside", outer)
                raise InputError(
                    f"the radius of {radius:g} bohr must lie well {side} the orbital's node at "
                    f"{node:.2f} bohr"
                )
            energy, orbital = self.find_state(l)
            small = orbital.small if self.side and isinstance(orbital, RadialOrbital) else None
            return pseudise(orbital, self.atom.potential, l, energy, radius, small)

    def choose_radius(self, l: int, at_least: float = _SMALLEST_DEFAULT) -> float:
        """The default radius of a channel, in bohr."""
        own = self._select(self.valence, l)
        # A semicore shell sets its own scale.
        occupied = [orbital for orbital in self.valence if orbital.occupation > 0]
        r = np.linspace(0.01, LARGEST_RADIUS, 600)
        peak = max(r[np.argmax(np.abs(o(r)))] for o in (own[:1] if len(own) > 1 else occupied))
        natural = min(peak, _WIDE_PEAK + _WIDE_SLOPE * (peak - _WIDE_PEAK))
        inner, outer = self.find_allowed_radii(l)
        start = min(max(natural, _NODE_CLEARANCE * inner, at_least), 0.8 * outer)
        radius = min(round(start / _RADIUS_STEP) * _RADIUS_STEP, LARGEST_RADIUS)
        while own and own[0].occupation > 0 and radius < LARGEST_RADIUS / 2:
            if self.pseudise(l, radius).estimate_cutoff() <= _TARGET_CUTOFF:
                break
            radius += _RADIUS_STEP
        return round(radius, 2)


def solve_reference(
    symbol: str, xc: str, relativity: str, configuration: str | None, valence: str | None
) -> ReferenceAtom:
    """Solve and divide the atom; the arguments are those of ``generate_pseudopotential``."""
    if relativity not in ("none", "scalar", "dirac"):
        raise InputError(
            f"pseudopotentials are made with relativity none, scalar or dirac, not {relativity}"
        )
    require_local(create_functional(xc), "making a pseudopotential", "use an LDA or a GGA")
    atom = solve_atom(
        symbol,
        xc=xc,
        relativity=relativity,
        configuration=configuration,
        accuracy=_ACCURACY,
        relativistic_exchange=False,  # It would not be applied where the pseudopotential is used.
    )
    if atom.spin_polarized:
        raise InputError("the reference configuration must not be spin-polarised")
    if atom.warnings:
        raise InputError(f"{atom.symbol} {atom.configuration} is no reference: {atom.warnings[0]}")
    labels = _choose_valence(atom) if valence is None else _parse_valence(atom, valence)
    reference = ReferenceAtom(
        atom,
        tuple(o for o in atom.orbitals if _name(o) not in labels and o.occupation > 0),
        tuple(o for o in atom.orbitals if _name(o) in labels),
        side=int(relativity == "dirac"),
    )
    if not any(orbital.occupation > 0 for orbital in reference.valence):
        raise InputError("the valence shells hold no electrons; name others with --valence")
    for orbital in reference.valence:
        if orbital.l > MAX_L:
            raise InputError(f"{_name(orbital)} cannot be a valence shell; l goes up to f")
        below = len(
            {
                o.n
                for o in reference.core + reference.valence
                if o.l == orbital.l and o.n < orbital.n
            }
        )
        above = [_name(o) for o in reference.core if o.l == orbital.l and o.n > orbital.n]
        if above:
            raise InputError(f"with {_name(orbital)} in the valence, {above[0]} must be there too")
        if below != orbital.n - orbital.l - 1:
            raise InputError(f"the configuration skips a shell below {_name(orbital)}; list it")
    return reference


def _name(orbital: RadialOrbital) -> str:
    """The name of an orbital's shell, without its j."""
    return Shell(orbital.n, orbital.l, 0).label


def _choose_valence(atom: Atom) -> set[str]:
    """Everything outside the noble-gas core, but for closed d and f shells that lie deep."""
    z = find_atomic_number(atom.symbol)
    gases = [gas for gas, number in NOBLE_GASES.items() if number < z]
    core = {shell.label for shell in find_ground_state(gases[-1])} if gases else set()
    outer = [shell for shell in find_ground_state(atom.symbol) if shell.label not in core]
    for shell in outer:
        # A d shell is deep once the next p has begun, and an f shell once the next d has.
        successor = (shell.n + 1, shell.l - 1)
        if shell.l >= 2 and shell.occupation == shell.capacity:
            core |= {shell.label for other in outer if (other.n, other.l) == successor}
    return set(map(_name, atom.orbitals)) - core


def _parse_valence(atom: Atom, text: str) -> set[str]:
    known = list(dict.fromkeys(map(_name, atom.orbitals)))
    labels = set(re.split(r"[\s,]+", text.strip().lower()))
    for label in sorted(labels - set(known)):
        raise InputError(
            f"the valence shell {quote(label)} is not in the configuration; choose among "
            f"{' '.join(known)}"
        )
    return labels

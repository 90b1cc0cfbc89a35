"""All that the three-dimensional problem needs to know of one kind of atom, as radial tables."""

from functools import cached_property

import numpy as np
from ase.data import atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.xc import Functional
from fem_ks.fem.radial_table import RadialTable
from fem_ks.pseudo.atom import solve_free_atom
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.responses import RadialState, find_responses
from fem_ks.radial.spline import Spline
from fem_ks.terms.neutral_atom import NeutralAtom, fade

VALENCE_WINDOW = 1.0  # Ha; orbitals this far below the highest take no part in bonds
_ORBITAL_REACH = 20.0  # bohr; beyond the cells that any enrichment touches
_NEGLIGIBLE = 1e-9  # of a projector's or a core density's peak
_ATOM_TOLERANCE = 1e-5  # the free atom only shapes the basis, so it need not be exact


class Species:
    """An element with a pseudopotential, or with all its electrons. Not collective.

    Attributes:
        charge: Of the ion.
        atom: The self-consistent free atom.
        neutral: Its electrostatics.
    """

    def __init__(self, symbol: str, pseudo: Pseudopotential | None, functional: Functional) -> None:
        self.symbol, self.pseudo, self._functional = symbol, pseudo, functional
        self.charge = find_charge(symbol, pseudo)
        self.atom = solve_free_atom(pseudo or symbol, functional, tolerance=_ATOM_TOLERANCE)
        self._local = Spline(pseudo.r, pseudo.local) if pseudo else None
        self.neutral = NeutralAtom(self.atom, self.charge, self._evaluate_ionic)
        self.enrichment = self._tabulate_enrichment()
        self.core_density = self._tabulate_core()
        self.projectors = self._tabulate_projectors()
        self.probe = RadialTable.spherical(self._evaluate_probe, self.neutral.reach, singular=True)

    def _tabulate_enrichment(self) -> dict[str, RadialTable]:
        orbitals = self.atom.orbitals
        lowest_valence = max(orbital.eigenvalue for orbital in orbitals) - VALENCE_WINDOW
        states: dict[str, list[RadialState]] = {"valence": [], "core": []}
        for orbital in orbitals:
            kind = "valence" if orbital.eigenvalue > lowest_valence else "core"
            states[kind].append(RadialState(orbital.l, orbital.coefficients))
        states["response"] = find_responses(self.atom)
        return {kind: self._tabulate(each) for kind, each in states.items() if each}

    def _tabulate_core(self) -> RadialTable | None:
        """The model core of the nonlinear core correction."""
        if not self.pseudo or self.pseudo.core_density is None:
            return None
        r, values = self.pseudo.r, self.pseudo.core_density
        return RadialTable.spherical(Spline(r, values), _find_reach(r, values))

    def _tabulate_projectors(self) -> RadialTable | None:
        """The Kleinman-Bylander projectors β Y_lm."""
        if not self.pseudo or not self.pseudo.channels:
            return None
        r, channels = self.pseudo.r, self.pseudo.channels
        values = np.vstack([channel.projectors for channel in channels])
        ls = [channel.l for channel in channels for _ in channel.projectors]
        return RadialTable(Spline(r, values), ls, _find_reach(r, values))

    @cached_property
    def coupling(self) -> Array:
        """The matrix D between the functions of `projectors`."""
        size = self.projectors.size if self.projectors else 0
        matrix, first = np.zeros((size, size)), 0
        for channel in self.pseudo.channels if self.pseudo else ():
            block = np.kron(channel.coupling, np.eye(2 * channel.l + 1))
            matrix[first : first + len(block), first : first + len(block)] = block
            first += len(block)
        return matrix

    def _evaluate_ionic(self, r: Array) -> Array:
        if self._local is None:
            return -self.charge / r
        return np.where(r < self._local.grid[-1], self._local(r), -self.charge / r)

    def _evaluate_radial(self, coefficients: Array, r: Array, derivative: int = 0) -> Array:
        """R = P/r, or R′. Dividing before interpolating keeps the digits near r = 0."""
        basis = self.atom.basis
        return basis.interpolate(basis.at_quadrature(coefficients) / basis.r, r, derivative)

    def _tabulate(self, states: list[RadialState]) -> RadialTable:
        coefficients = np.array([state.coefficients for state in states])

        def radial(r: Array) -> Array:
            window = fade(r, 0.7 * _ORBITAL_REACH, _ORBITAL_REACH)
            return self._evaluate_radial(coefficients, r) * window

        return RadialTable(radial, [state.l for state in states], _ORBITAL_REACH)

    def _evaluate_probe(self, r: Array) -> Array:
        """The density of the free atom's Lagrangian E − Σ f ε ⟨ψ|ψ⟩.

        The Lagrangian is stationary, so to first order a quadrature errs in the atom's energy by
        as much as it errs in the integral of this function.
        """
        atom, basis = self.atom, self.atom.basis
        coefficients = np.array([orbital.coefficients for orbital in atom.orbitals])
        R, slope = (self._evaluate_radial(coefficients, r, order) for order in (0, 1))
        channels = {channel.l: channel for channel in self.pseudo.channels} if self.pseudo else {}
        potential = self.neutral.potential.evaluate(np.zeros(3), np.outer([1, 0, 0], r))[0]
        total = np.zeros_like(r)
        for orbital, value, derivative in zip(atom.orbitals, R, slope, strict=True):
            centrifugal = orbital.l * (orbital.l + 1) / (2 * np.maximum(r, 1e-3) ** 2)
            part = derivative**2 / 2 + (centrifugal + potential - orbital.eigenvalue) * value**2
            if self.pseudo and (channel := channels.get(orbital.l)):
                beta = Spline(self.pseudo.r, channel.projectors)
                overlaps = basis.load(basis.r * beta(basis.r)) @ orbital.coefficients
                part += 2 * value * (overlaps @ channel.coupling @ beta(r))
            total += orbital.occupation / (4 * np.pi) * part
        occupations = np.array([orbital.occupation for orbital in atom.orbitals]) / (4 * np.pi)
        rho = np.array([occupations @ R**2, 2 * occupations @ (R * slope)])
        if self.pseudo and self.pseudo.core_density is not None:
            core = Spline(self.pseudo.r, self.pseudo.core_density)
            rho += [core(r), core(r, 1)]
        total += self._functional.evaluate(rho[:1], rho[None, 1:])[0]
        return total * fade(r, 0.5 * self.neutral.reach, self.neutral.reach)


def find_charge(symbol: str, pseudo: Pseudopotential | None) -> float:
    """Give the charge of an ion, or of the bare nucleus."""
    return float(pseudo.z_valence if pseudo else atomic_numbers[symbol])


def _find_reach(r: Array, values: Array) -> float:
    """The grid point after the last at which any of some functions matters."""
    sizes = np.atleast_2d(abs(values))
    last = np.flatnonzero((sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)).any(axis=0))
    return float(r[min(last.max(initial=0) + 1, len(r) - 1)])

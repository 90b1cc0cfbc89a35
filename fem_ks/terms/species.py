"""All that the three-dimensional problem needs to know of one kind of atom, as radial tables."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from ase.data import atomic_numbers
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import shared_errors
from fem_ks.core.xc import Functional
from fem_ks.fem.radial_table import L_MAX, RadialTable
from fem_ks.pseudo.atom import FreeAtom, FreeOrbital, solve_free_atom
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.filtering import (
    filter_projectors,
    find_bandwidth,
    find_reach,
    replace_pseudopotential,
)
from fem_ks.pseudo.responses import RadialState, polarise
from fem_ks.radial.spline import Spline
from fem_ks.terms.neutral_atom import NeutralAtom, fade

_VALENCE_WINDOW = 1.0  # Ha; orbitals this far below the highest take no part in bonds
_ORBITAL_REACH = 20.0  # bohr; beyond the cells that any enrichment touches
_RESPONSE_OCCUPATION = 0.01  # electrons in each polarisation function; about CO's
_FILTER_SHARE = 0.1  # of the accuracy: the kinetic energy that may lie above the bandwidth
_LEAST_BANDWIDTH = 9.0  # bohr⁻¹; a cutoff of 81 Ry, which any quadrature here can integrate
_ATOM_TOLERANCE = 1e-5  # the free atom only shapes the basis, so it need not be exact


class Species:
    """An element with a pseudopotential, or with all its electrons.

    Args:
        atom: The self-consistent free atom.
        bandwidth: The highest wave number of any orbital in the molecule, in bohr⁻¹.

    Attributes:
        pseudo: As the user gave it; None for all electrons.
        charge: Of the ion.
        bandwidth: Its own orbitals' highest wave number, as a measure of hardness.
        neutral: The free atom's electrostatics.
        enrichment: The ``valence`` orbitals, and any ``core`` and ``response`` functions.
        core_density: The model core of the nonlinear core correction.
        projectors: The Kleinman-Bylander projectors β Y_lm, filtered to the bandwidth.
        filter_error: What that does to the free atom's energy, in Ha.
        probe: A function that tells how good a quadrature is for this atom.
    """

    def __init__(
        self,
        symbol: str,
        pseudo: Pseudopotential | None,
        functional: Functional,
        atom: FreeAtom,
        bandwidth: float,
    ) -> None:
        self.symbol, self.pseudo, self._functional = symbol, pseudo, functional
        self.charge = find_charge(symbol, pseudo)
        self._filtered = pseudo and filter_projectors(pseudo, bandwidth)
        self.atom, self.bandwidth = atom, find_bandwidth(atom, 1e-5)
        if self._filtered and self._filtered is not pseudo:
            self.atom = replace_pseudopotential(atom, self._filtered)
        changes = zip(self.atom.orbitals, atom.orbitals, strict=True)
        self.filter_error = sum(
            new.occupation * (new.eigenvalue - old.eigenvalue) for new, old in changes
        )
        self._local = Spline(pseudo.r, pseudo.local) if pseudo else None
        self.neutral = NeutralAtom(atom, self.charge, self._evaluate_ionic)
        self.enrichment = self._tabulate_enrichment()
        self.core_density = self._tabulate_core()
        self.projectors = self._tabulate_projectors()
        self.probe = RadialTable.spherical(self._evaluate_probe, self.neutral.reach, singular=True)
        self.probe_integral = self.probe.integrate()

    @property
    def valence(self) -> list[FreeOrbital]:
        """The orbitals that take part in bonds."""
        highest = max(orbital.eigenvalue for orbital in self.atom.orbitals)
        return [o for o in self.atom.orbitals if o.eigenvalue > highest - _VALENCE_WINDOW]

    def _tabulate_enrichment(self) -> dict[str, tuple[RadialTable, Array]]:
        atom, valence = self.atom, self.valence
        core = [orbital for orbital in atom.orbitals if orbital not in valence]
        # Hydrogen has no core to sharpen its polarisation, so polynomials hold that well enough.
        covered = (
            {orbital.l for orbital in valence}
            | {L_MAX + 1}
            | ({1} if self.symbol == "H" else set())
        )
        outermost = {orbital.l: orbital for orbital in sorted(valence, key=lambda o: o.eigenvalue)}
        responses = [polarise(atom, o) for l, o in outermost.items() if l + 1 not in covered]
        enrichment = {}
        for kind, orbitals in (("valence", valence), ("core", core)):
            if orbitals:
                table = self._tabulate([RadialState(o.l, o.coefficients) for o in orbitals])
                shares = [o.occupation / (2 * o.l + 1) for o in orbitals]
                enrichment[kind] = table, np.repeat(np.maximum(shares, 1), 2 * table.ls + 1)
        if responses:
            table = self._tabulate(responses)
            enrichment["response"] = table, np.full(table.size, _RESPONSE_OCCUPATION)
        return enrichment

    def _tabulate_core(self) -> RadialTable | None:
        """The model core of the nonlinear core correction."""
        if not self.pseudo or self.pseudo.core_density is None:
            return None
        r, values = self.pseudo.r, self.pseudo.core_density
        return RadialTable.spherical(Spline(r, values), find_reach(r, values))

    def _tabulate_projectors(self) -> RadialTable | None:
        """The Kleinman-Bylander projectors β Y_lm."""
        if not self._filtered or not self._filtered.channels:
            return None
        r, channels = self._filtered.r, self._filtered.channels
        values = np.vstack([channel.projectors for channel in channels])
        ls = [channel.l for channel in channels for _ in channel.projectors]
        return RadialTable(Spline(r, values), ls, find_reach(r, values))

    @cached_property
    def coupling(self) -> Array:
        """The matrix D between the functions of `projectors`."""
        size = self.projectors.size if self.projectors else 0
        matrix, first = np.zeros((size, size)), 0
        for channel in self._filtered.channels if self._filtered else ():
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
        channels = (
            {channel.l: channel for channel in self._filtered.channels} if self._filtered else {}
        )
        potential = self.neutral.potential.evaluate_on_axis(r)[0]
        total = np.zeros_like(r)
        for orbital, value, derivative in zip(atom.orbitals, R, slope, strict=True):
            centrifugal = orbital.l * (orbital.l + 1) / (2 * np.maximum(r, 1e-3) ** 2)
            part = derivative**2 / 2 + (centrifugal + potential - orbital.eigenvalue) * value**2
            if self._filtered and (channel := channels.get(orbital.l)):
                beta = Spline(self._filtered.r, channel.projectors)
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


def create_species(
    comm: MPI.Comm,
    pseudos: Mapping[str, Pseudopotential | None],
    functional: Functional,
    accuracy: float,
) -> dict[str, Species]:
    """Prepare each element for an accuracy in Ha per atom, shared over the ranks. Collective."""
    with shared_errors(comm):
        atoms = {
            symbol: solve_free_atom(
                pseudos[symbol] or symbol, functional, tolerance=_ATOM_TOLERANCE
            )
            for symbol in list(pseudos)[comm.rank :: comm.size]
        }
    own = [find_bandwidth(atom, _FILTER_SHARE * accuracy) for atom in atoms.values()]
    bandwidth = comm.allreduce(max([_LEAST_BANDWIDTH, *own]), MPI.MAX)
    species = {s: Species(s, pseudos[s], functional, atom, bandwidth) for s, atom in atoms.items()}
    parts = comm.allgather(species) if comm.size > 1 else [species]
    return {symbol: each for part in parts for symbol, each in part.items()}


def find_charge(symbol: str, pseudo: Pseudopotential | None) -> float:
    """Give the charge of an ion, or of the bare nucleus."""
    return float(pseudo.z_valence if pseudo else atomic_numbers[symbol])

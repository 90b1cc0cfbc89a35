"""All that the three-dimensional problem needs to know of one kind of atom, as radial tables."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.data import atomic_numbers
from mpi4py import MPI

from fem_ks.atoms.augmentation_table import tabulate_augmentation
from fem_ks.atoms.cloud import Cloud
from fem_ks.atoms.neutral_atom import NeutralAtom, fade
from fem_ks.atoms.pair_potentials import tabulate_products
from fem_ks.atoms.probe import create_probe, estimate_core_error, evaluate_tau
from fem_ks.core.arrays import Array, join_diagonal
from fem_ks.core.parallel import shared_errors
from fem_ks.fem.space.radial_table import L_MAX, RadialTable
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom, FreeOrbital, solve_free_atom
from fem_ks.pseudo.free_atom.responses import RadialState, evaluate_radial, measure_radius, polarise
from fem_ks.pseudo.transforms.filtering import (
    estimate_ultrasoft_error,
    filter_projectors,
    find_bandwidth,
    find_reach,
    replace_pseudopotential,
)
from fem_ks.radial.screening import estimate_core_tau
from fem_ks.radial.spectrum import diagonalise
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import Functional

_VALENCE_WINDOW = 1.0  # Ha; orbitals this far below the highest take no part in bonds
_ORBITAL_EDGE = (14.0, 20.0)  # bohr; beyond the cells that any enrichment touches
_RESPONSE_OCCUPATION = 0.01  # electrons in each polarisation function; about CO's
_FILTER_SHARE = 0.1  # of the accuracy: the kinetic energy that may lie above the bandwidth
_LEAST_BANDWIDTH = 9.0  # bohr⁻¹; a cutoff of 81 Ry, which any quadrature here can integrate
_HARDNESS_ENERGY = 1e-5  # Ha; the kinetic energy above the bandwidth that measures hardness
_ATOM_TOLERANCE = 1e-5  # the free atom only shapes the basis, so it need not be exact
_FAINT_EDGE = 0.82  # of a cloud's reach; beyond it are a few 1e-4 electrons
_COLLAPSED_RADIUS = 2.5  # bohr; an f state is either inside its centrifugal barrier or far outside


@dataclass(frozen=True, eq=False)
class Shells:
    """Functions to enrich the basis with, and how many electrons each is expected to hold."""

    table: RadialTable
    occupations: Array
    are_orbitals: bool


class Species:
    """An element with a pseudopotential, or with all its electrons.

    Args:
        atom: The self-consistent free atom.
        bandwidth: The highest wave number of any orbital in the molecule, in bohr⁻¹.

    Attributes:
        pseudo: As the user gave it; None for all electrons.
        filtered: The same, with its projectors filtered to the bandwidth.
        zora: The potential in its relativistic kinetic energy, if it has one.
        charge: Of the ion.
        bandwidth: Its own orbitals' highest wave number, as a measure of hardness.
        neutral: The free atom's electrostatics.
        room: The radius that it has been confined to, if any.
        valence: The orbitals that take part in bonds.
        decay: The rate κ at which the outermost falls off; in a molecule it may be less bound.
        enrichment: The valence first; then any deeper orbitals, and any polarisation functions.
        pair_potentials: The enrichment for exact exchange; see `tabulate_products`.
        cloud: The neutral atom's density, with a τ if the functional needs one.
        smooth_cloud: The same without any augmentation, which is sharp and may be negative.
        core: The model core of the nonlinear core correction, if there is one.
        projectors: The Kleinman-Bylander projectors β Y_lm, filtered to the bandwidth, if any.
        coupling: The matrix D between them.
        augmentation: Their Q_ij, if they are ultrasoft.
        filter_error: What filtering does to the free atom's energy, in Ha.
        core_error: What an all-electron atom's tables, or an ultrasoft one's filter, miss, in Ha.
        probe: A function that tells how good a quadrature is for this atom.
        xc_probe: A meta-GGA's part of it.
    """

    def __init__(
        self,
        symbol: str,
        pseudo: Pseudopotential | None,
        functional: Functional,
        atom: FreeAtom,
        bandwidth: float,
        is_periodic: bool = False,
    ) -> None:
        self.symbol, self.pseudo, self.charge = symbol, pseudo, find_charge(symbol, pseudo)
        self.bandwidth = find_bandwidth(atom, _HARDNESS_ENERGY)
        self.neutral = NeutralAtom(atom, self.charge, pseudo, is_periodic)
        self.zora = _tabulate_zora(atom, self.neutral)
        self.filtered = filtered = pseudo and filter_projectors(pseudo, bandwidth, atom)
        self.atom = atom
        if filtered and filtered is not pseudo:
            self.atom = replace_pseudopotential(atom, filtered)
        self.filter_error = _sum_levels(self.atom) - _sum_levels(atom)
        highest = max(orbital.eigenvalue for orbital in self.atom.orbitals)
        self.valence = [o for o in self.atom.orbitals if o.eigenvalue > highest - _VALENCE_WINDOW]
        self.decay = float(np.sqrt(2 * max(-0.7 * highest, 0.03)))
        responses = self._polarise()
        self.enrichment = self._tabulate_enrichment(responses)
        self.pair_potentials = self._tabulate_products(responses) if functional.exchange else []
        self.core = _tabulate_core(pseudo, functional)
        self.projectors: RadialTable | None = None
        self.coupling: Array = np.zeros((0, 0))
        if filtered and filtered.channels:
            self.projectors, self.coupling = tabulate_channels(filtered.r, filtered.channels)
        self.augmentation = tabulate_augmentation(filtered)
        self.room: float | None = None
        self._tabulate_cloud(functional)
        self.core_error = (
            estimate_ultrasoft_error(atom, bandwidth)
            if pseudo
            else estimate_core_error(atom, self.neutral)
        )

    def confine(self, room: float, functional: Functional) -> "Species":
        """Give the same with a cloud and a probe that all but end within a radius, in bohr."""
        if room >= _FAINT_EDGE * self.neutral.reach:
            return self
        confined = copy(self)
        confined.room = room
        confined.neutral = NeutralAtom(self.atom, self.charge, self.pseudo, room=room)
        confined._tabulate_cloud(functional)
        return confined

    def tabulate_shell(
        self, orbital: FreeOrbital, edge: tuple[float, float] = _ORBITAL_EDGE
    ) -> RadialTable:
        """Give the functions of one of the free atom's shells, times its own S if it has one."""
        coefficients = orbital.coefficients
        if self.augmentation:
            loads = self.atom.overlap(orbital.l) @ coefficients
            coefficients = np.linalg.solve(self.atom.basis.mass, loads)
        return self._tabulate([RadialState(orbital.l, coefficients)], edge)

    @property
    def shells(self) -> list[FreeOrbital]:
        """The free atom's, in the enrichment's order: the valence, and then the core."""
        return [*self.valence, *(each for each in self.atom.orbitals if each not in self.valence)]

    @cached_property
    def magnetic_shell(self) -> tuple[Cloud, float] | None:
        """One electron of an open d or f shell, and how many of those may be unpaired."""
        shells = [o for o in self.valence if o.l >= 2 and 0 < o.occupation < 4 * o.l + 2]
        if not shells:
            return None
        shell, reach = max(shells, key=lambda o: o.l), self.neutral.reach

        def density(r: Array) -> Array:
            R = evaluate_radial(self.atom, shell.coefficients[None], r)[0]
            return R**2 / (4 * np.pi) * fade(r, 0.6 * reach, reach)

        table = RadialTable.spherical(density, reach, spacing=self.neutral.spacing)
        return Cloud(table), min(shell.occupation, 4 * shell.l + 2 - shell.occupation)

    def _tabulate_cloud(self, functional: Functional) -> None:
        self.cloud = Cloud(
            self.neutral.density, self._tabulate_tau() if functional.is_meta else None
        )
        self.smooth_cloud = self._tabulate_smooth() if self.augmentation else self.cloud
        parts = self.atom, self.neutral, self.filtered, functional
        self.probe = create_probe(*parts)
        self.xc_probe = create_probe(*parts, xc_alone=True) if functional.is_meta else None
        self.probe_integral = self.probe.integrate()

    def _tabulate_smooth(self) -> Cloud:
        def smooth(r: Array) -> Array:
            return self.cloud.density.evaluate_on_axis(r)[0] - self.atom.augmentation_density(r)

        return Cloud(RadialTable.spherical(smooth, self.neutral.reach))

    def _tabulate_tau(self) -> RadialTable:
        reach = self.neutral.reach
        return RadialTable.spherical(
            lambda r: evaluate_tau(self.atom, r) * fade(r, 0.6 * reach, reach),
            reach,
            spacing=self.neutral.spacing,
        )

    def _polarise(self) -> list[RadialState]:
        outermost = {o.l: o for o in sorted(self.valence, key=lambda o: o.eigenvalue)}
        lacking = [o for l, o in outermost.items() if l < L_MAX and l + 1 not in outermost]
        # Hydrogen has no core to sharpen its polarisation, so polynomials hold that well enough.
        return [polarise(self.atom, orbital) for orbital in lacking if self.symbol != "H"]

    def _tabulate_products(self, responses: list[RadialState]) -> list[tuple[RadialTable, Array]]:
        states = [RadialState(o.l, o.coefficients) for o in self.atom.orbitals]
        shares = [max(o.occupation / (4 * o.l + 2), 0.5) for o in self.atom.orbitals]
        shares += [_RESPONSE_OCCUPATION / 2] * len(responses)
        return tabulate_products(self.atom, states + responses, shares)

    def _tabulate_enrichment(self, responses: list[RadialState]) -> list[Shells]:
        core = self.shells[len(self.valence) :]
        enrichment = [self._tabulate_orbitals(each) for each in (self.valence, core) if each]
        if responses:
            table = self._tabulate(responses)
            enrichment.append(Shells(table, np.full(table.size, _RESPONSE_OCCUPATION), False))
        return enrichment

    def _tabulate_orbitals(self, orbitals: Sequence[FreeOrbital]) -> Shells:
        table = self._tabulate([RadialState(o.l, o.coefficients) for o in orbitals])
        # In a molecule, a shell that is nearly empty in the atom may fill.
        shares = [max(o.occupation / (2 * o.l + 1), 1.0) for o in orbitals]
        return Shells(table, np.repeat(shares, 2 * table.ls + 1), True)

    def _tabulate(
        self, states: Sequence[RadialState], edge: tuple[float, float] = _ORBITAL_EDGE
    ) -> RadialTable:
        coefficients = np.array([state.coefficients for state in states])

        def radial(r: Array) -> Array:
            return evaluate_radial(self.atom, coefficients, r) * fade(r, *edge)

        ls = [state.l for state in states]
        return RadialTable(radial, ls, edge[1], spacing=self.neutral.spacing)


def create_species(
    comm: MPI.Comm,
    pseudos: Mapping[str, Pseudopotential | None],
    functional: Functional,
    accuracy: float,
    is_periodic: bool = False,
    with_zora: Collection[str] = (),
) -> dict[str, Species]:
    """Prepare each element for an accuracy in Ha per atom, shared over the ranks. Collective."""
    with shared_errors(comm):
        atoms = {
            each: _solve_atom(each, pseudos[each], functional, each in with_zora)
            for each in list(pseudos)[comm.rank :: comm.size]
        }
    own = [find_bandwidth(atom, _FILTER_SHARE * accuracy) for atom in atoms.values()]
    bandwidth = comm.allreduce(max([_LEAST_BANDWIDTH, *own]), MPI.MAX)
    species = {
        s: Species(s, pseudos[s], functional, atom, bandwidth, is_periodic)
        for s, atom in atoms.items()
    }
    parts = comm.allgather(species) if comm.size > 1 else [species]
    return {symbol: each for part in parts for symbol, each in part.items()}


def find_charge(symbol: str, pseudo: Pseudopotential | None) -> float:
    """Give the charge of an ion, or of the bare nucleus."""
    return float(pseudo.z_valence if pseudo else atomic_numbers[symbol])


def _solve_atom(
    symbol: str, pseudo: Pseudopotential | None, functional: Functional, has_zora: bool
) -> FreeAtom:
    """The free atom, with any f shell that is empty but bound and tight, as lanthanum's 4f is.

    Bonds put electrons into it, so the mesh, the enrichment and the quadrature must allow for it.
    """
    zora = None
    if has_zora and not pseudo:
        from fem_ks.radial.zora import create_zora_potential  # it loads SciPy

        zora = create_zora_potential(symbol)
    atom = solve_free_atom(pseudo or symbol, functional, tolerance=_ATOM_TOLERANCE, zora=zora)
    if not pseudo or 3 not in {c.l for c in pseudo.channels} - {o.l for o in atom.orbitals}:
        return atom
    levels, states = diagonalise(atom.ion.overlap(3), atom.hamiltonian(3))
    shell = FreeOrbital(max(o.n for o in atom.orbitals) - 2, 3, 0.0, float(levels[0]), states[0])
    if shell.eigenvalue < 0 and measure_radius(atom, shell) < _COLLAPSED_RADIUS:
        return replace(atom, orbitals=(*atom.orbitals, shell))
    return atom


def _sum_levels(atom: FreeAtom) -> float:
    return sum(orbital.occupation * orbital.eigenvalue for orbital in atom.orbitals)


def _tabulate_zora(atom: FreeAtom, neutral: NeutralAtom) -> RadialTable | None:
    if not atom.ion.zora:
        return None
    from fem_ks.radial.zora import ZORA_REACH

    return RadialTable.spherical(atom.ion.zora, ZORA_REACH, True, neutral.spacing)


def _tabulate_core(pseudo: Pseudopotential | None, functional: Functional) -> Cloud | None:
    if not pseudo or pseudo.core_density is None:
        return None
    reach = find_reach(pseudo.r, pseudo.core_density)
    core = Spline(pseudo.r, pseudo.core_density)
    density = RadialTable.spherical(core, reach)
    if not functional.is_meta:
        return Cloud(density)
    return Cloud(
        density, RadialTable.spherical(lambda r: estimate_core_tau(core(r), core(r, 1)), reach)
    )


def tabulate_channels(
    r: Array,
    channels: Sequence[ProjectorChannel],
    angular: Callable[[int], Array] = lambda l: np.eye(2 * l + 1),
) -> tuple[RadialTable, Array]:
    """Give the functions β Y_lm, and the matrix between them, from each l's between its angles."""
    ls = [each.l for each in channels for _ in each.projectors]
    beta = np.vstack([each.projectors for each in channels])
    blocks = [np.kron(each.coupling, angular(each.l)) for each in channels]
    return RadialTable(Spline(r, beta), ls, find_reach(r, beta)), join_diagonal(blocks)

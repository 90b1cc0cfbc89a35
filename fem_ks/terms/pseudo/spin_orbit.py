"""Spin-orbit coupling: E = Σ f ⟨ψ| Σ_l V_l L·S |ψ⟩, a low-rank update on spinors.

A fully relativistic pseudopotential has a separable operator for each l and j = l ± ½. `Nonlocal`
holds their mean, and this is the rest: V_l = (V_{l+½} − V_{l−½}) / (l + ½). Bachelet and Schlüter,
Phys. Rev. B 25, 2103 (1982).
"""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from fem_ks.atoms.species import Shells, Species, tabulate_channels
from fem_ks.core.arrays import Array
from fem_ks.core.harmonics import evaluate_harmonics
from fem_ks.fem.enriched.basis import Basis
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.linalg.blocks.products import Coupling
from fem_ks.linalg.blocks.spinors import SpinCoupling
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.free_atom.atom import Ion
from fem_ks.pseudo.spin_orbit import average_over_j, list_js, weigh_j
from fem_ks.radial.spectrum import diagonalise
from fem_ks.terms.base import Ions
from fem_ks.terms.pseudo.projectors import FixedUpdate

_SPIN = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
_CANCELLED = 1e-12  # of the largest coupling; what rounding leaves of a part that both j share
_LEAST_CHANGE = 1e-6  # a squared norm; leaving out gold's 3e-5 costs 6e-5 Ha


class SpinOrbit(FixedUpdate):
    """It takes the components of spinors; see `fem_ks.linalg.blocks.spinors`."""

    name, couples_spins = "spin_orbit", True

    def __init__(self, basis: Basis, ions: Ions) -> None:
        parts = {each: _tabulate_spin_orbit(each.filtered) for each in set(ions.species)}
        by_atom = {atom: part for atom, each in enumerate(ions.species) if (part := parts[each])}
        super().__init__(basis, ions, by_atom)


def add_spin_orbit(species: Species) -> Species:
    """Give a species as spinors need it; the same if it has no spin-orbit part."""
    if not (species.filtered and list_spin_orbit_channels(species.filtered)):
        return species
    other, pseudo = copy(species), species.filtered
    # Filtering and averaging do not quite commute, and the two terms must add up to each j's.
    mean = average_over_j(pseudo.j_channels)
    other.projectors, other.coupling = tabulate_channels(pseudo.r, mean)
    other.enrichment = [*species.enrichment, *_tabulate_changes(species, pseudo)]
    return other


def list_spin_orbit_channels(pseudo: Pseudopotential | None) -> list[ProjectorChannel]:
    """Give each V_l that is not zero."""
    sides = [each for each in pseudo.j_channels if each.l] if pseudo else []
    scaled = [
        replace(c, coupling=c.coupling * np.sign(c.j - c.l) / (c.l + 0.5) / weigh_j(c.l, c.j))
        for c in sides
        if c.j
    ]
    least = _CANCELLED * max((abs(each.coupling).max(initial=0) for each in sides), default=0)
    return [
        ProjectorChannel(each.l, each.projectors[used], each.coupling[np.ix_(used, used)])
        for each in average_over_j(scaled)
        if (used := (abs(each.coupling) > least).any(axis=1)).any()
    ]


@cache
def couple_l_and_s(l: int) -> Array:
    """Give L·S between the real harmonics times a spin, indexed by 2(l + m) + σ."""
    x = np.random.default_rng(0).normal(size=(3, 8 * (2 * l + 1)))
    values, *gradient = (evaluate_harmonics(l, x, axes)[l * l :] for axes in [(), (0,), (1,), (2,)])
    # L = −i x × ∇ keeps to one l, so a fit on any points is exact.
    turned = np.cross(x[:, None], np.array(gradient), axis=0)
    momenta = [-1j * np.linalg.lstsq(values.T, each.T)[0] for each in turned]
    return np.sum([np.kron(L, S) for L, S in zip(momenta, _SPIN, strict=True)], axis=0)


def _tabulate_changes(species: Species, pseudo: Pseudopotential) -> list[Shells]:
    """Two functions for each shell, which with its own span those of both j.

    Without them the polynomials would have to hold the changes, and gold's error would be several
    times the scalar one. The j are solved in the scalar atom's field.
    """
    atom, basis, enrichment = species.atom, species.atom.basis, []
    ion = Ion(pseudo, basis, spin_orbit=True)
    for orbital in (each for each in atom.orbitals if each.l):
        l, load, changes = orbital.l, basis.mass @ orbital.coefficients, []
        screening = atom.hamiltonian(l) - ion.hamiltonian(l)
        for j in list_js(l):
            states = diagonalise(basis, screening + ion.hamiltonian(l, j=j))[1]
            state = states[np.argmax(abs(states @ load))]
            changes.append(weigh_j(l, j) ** 0.5 * (state / (state @ load) - orbital.coefficients))
        # The larger is of first order in the coupling, and the smaller of second.
        squares, axes = np.linalg.eigh(np.array(changes) @ basis.mass @ np.transpose(changes))
        for square, change in zip(squares[::-1], axes.T[::-1] @ changes, strict=True):
            if square > _LEAST_CHANGE:
                table = species.tabulate_shell(replace(orbital, coefficients=change / square**0.5))
                enrichment.append(Shells(table, np.full(table.size, 2 * square), False))
    return enrichment


def _tabulate_spin_orbit(pseudo: Pseudopotential | None) -> tuple[RadialTable, Coupling] | None:
    if not (pseudo and (channels := list_spin_orbit_channels(pseudo))):
        return None
    table, coupling = tabulate_channels(pseudo.r, channels, couple_l_and_s)
    return table, SpinCoupling(coupling)

"""Partial charges: each atom takes of the density the share that its pro-atom has there.

Hirshfeld's pro-atoms are the free atoms (Theor. Chim. Acta 44, 129 (1977)). Those of the minimal
basis iterative stockholder, MBIS, are sums of shells N e^(−r/σ) / 8πσ³, fitted to their own shares
(Verstraelen and others, J. Chem. Theory Comput. 12, 3894 (2016)). All of it is collective.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from ase.data import atomic_numbers

from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable, Spacing
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.terms.base import total_density
from fem_ks.xc.functional import create_functional

type Site = tuple[RadialTable, Array]

_FREE_REACH, _WIDTHS = 14.0, 20.0  # bohr; and a shell's reach over its σ
_NOTHING = 1e-30  # bohr⁻³
_ROWS = np.array([2, 8, 8, 18, 18, 32, 32])  # of the periodic table; each gets a shell
_TOLERANCE, _MOST_STEPS = 1e-5, 10000  # electrons
_COARSE = Spacing(100)


def compute_charges(state: State) -> dict[str, Array]:
    """Give both kinds."""
    return {"hirshfeld": compute_hirshfeld(state), "mbis": compute_mbis(state)}


def compute_hirshfeld(state: State) -> Array:
    """Give each atom's charge."""
    ions, quadrature = state.model.ions, state.system.quadrature
    tables = {each: _tabulate_free_atom(each) for each in set(ions.species)}
    sites = [(tables[species], position) for species, position in ions.items()]
    ratio = total_density(state.density) / (quadrature.superpose(sites)[0] + _NOTHING)
    return ions.charges - project_on_sites(quadrature, sites, ratio)[:, 0]


def compute_mbis(state: State) -> Array:
    """Likewise. A pseudo-atom gets the free atom's core back, and keeps all of that."""
    ions, quadrature, rho = state.model.ions, state.system.quadrature, total_density(state.density)
    numbers = np.array([atomic_numbers[each.symbol] for each in ions.species])
    cores = {each: _find_core(each) for each in set(ions.species)}
    guesses = [*map(_guess_shells, numbers)]
    atoms = np.repeat(np.arange(len(ions)), [each.shape[1] for each in guesses])
    shells = np.hstack(guesses)
    for _ in range(_MOST_STEPS):
        tables = [_tabulate_shell(*each) for each in shells.T]
        values, moments = (
            [(pair[n], R) for pair, R in zip(tables, ions.positions[atoms], strict=True)]
            for n in range(2)
        )
        ratio = np.maximum(rho, 0) / (quadrature.superpose(values)[0] + _NOTHING)
        sums = project_on_sites(quadrature, moments, ratio).T
        for atom, species in enumerate(ions.species):
            sums[:, atoms == atom] += _share_core(*cores[species], shells[:, atoms == atom])
        sums = np.maximum(state.system.pools.agree(sums), _NOTHING)
        fitted = np.array([sums[0], sums[1] / sums[0] / 3])
        if abs(fitted[0] * (fitted / shells - 1)).max() < _TOLERANCE:
            return numbers - np.bincount(atoms, fitted[0])
        shells = fitted  # a mixer would be drawn to the false solutions that have an empty shell
    raise ConvergenceError("the MBIS charges have not converged; leave out --charges")


def project_on_sites(quadrature: Quadrature, sites: Sequence[Site], field: Array) -> Array:
    """Integrate a field with each site's functions and their images; shape (sites, functions)."""
    weighted, sums = (quadrature.weights * field)[None], np.zeros((len(sites), sites[0][0].size))
    for own, (table, position) in zip(sums, sites, strict=True):
        for _, image, cells in quadrature.find_images(position, table.reach):
            table.project(weighted, own, image, quadrature.x, quadrature.list_ranges(cells))
    return sum_over_ranks(quadrature.comm, sums)


def _tabulate_free_atom(species: Species) -> RadialTable:
    return RadialTable.spherical(
        lambda r: abs(species.atom.density(r)), _FREE_REACH, spacing=species.neutral.spacing
    )


def _guess_shells(number: int) -> Array:
    """Their N and σ, in two rows."""
    held = np.diff(np.minimum(np.cumsum(_ROWS), number), prepend=0)
    held = held[held > 0]
    return np.array([held, np.geomspace(1 / (2 * number), 1 / 2, len(held))])


def _evaluate_shell(N: Array, sigma: Array, r: Array) -> Array:
    return N * np.exp(-r / sigma) / (8 * np.pi * sigma**3)


def _tabulate_shell(N: Array, sigma: Array) -> tuple[RadialTable, RadialTable]:
    """Its density; and that with r times that."""
    rho, reach = partial(_evaluate_shell, N, sigma), float(_WIDTHS * sigma)
    both = RadialTable(
        lambda r: np.sqrt(4 * np.pi) * rho(r) * [r**0, r], [0, 0], reach, spacing=_COARSE
    )
    return RadialTable.spherical(rho, reach, spacing=_COARSE), both


def _find_core(species: Species) -> tuple[Array, Array]:
    """Radii, and at each the electrons that a pseudopotential stands for."""
    if not (left := atomic_numbers[species.symbol] - species.charge):
        return np.zeros(0), np.zeros(0)
    atom = solve_free_atom(species.symbol, create_functional("lda"), tolerance=1e-4)
    orbitals = sorted(atom.orbitals, key=lambda each: (each.n, each.l))
    held = np.diff(np.minimum(np.cumsum([each.occupation for each in orbitals]), left), prepend=0)
    P = atom.basis.at_quadrature(np.array([each.coefficients for each in orbitals]))
    return atom.basis.r, atom.basis.weights * (held @ P**2)


def _share_core(r: Array, electrons: Array, shells: Array) -> Array:
    """Each of one atom's shells' electrons from it, and their sum of r."""
    densities = _evaluate_shell(shells[0, :, None], shells[1, :, None], r)
    return [electrons, electrons * r] @ (densities / (densities.sum(axis=0) + _NOTHING)).T

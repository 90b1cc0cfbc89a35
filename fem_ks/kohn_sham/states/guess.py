"""Where the self-consistent loop starts: the free atoms' densities and orbitals. Collective."""

from collections.abc import Iterable
from itertools import accumulate, compress, repeat

import numpy as np

from fem_ks.atoms.cloud import Cloud, superpose
from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import KPoint
from fem_ks.kohn_sham.operators.bloch_guess import ENOUGH_ORBITALS
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.periodic import PeriodicHamiltonian
from fem_ks.kohn_sham.problem.channels import Channel
from fem_ks.linalg.blocks.spinors import give_both_spins

_MOST_IN_A_SHELL = 0.8  # of a moment, which leaves the other spin some density


def guess_density(hamiltonian: Hamiltonian) -> Array:
    """Scale the neutral atoms' density to each channel's electrons; zero with no atoms.

    A molecular anion starts neutral: so tight a cloud of all its electrons would drive them off.
    """
    model, ions = hamiltonian.model, hamiltonian.model.ions
    most = ions.charges.sum() if model.lattice else max(ions.charges.sum(), sum(model.electrons))
    shares = np.array(model.electrons) / most
    if model.moments is None or model.spins == 1:
        return shares[:, None, None] * hamiltonian.reference
    magnetisation = np.zeros_like(hamiltonian.reference)
    kinds = [*zip(ions.species, model.moments.tolist(), strict=True)]
    for species, moment in dict.fromkeys(kinds):
        places = ions.positions[[each == (species, moment) for each in kinds]]
        for cloud, size in _share_moment(species, moment):
            clouds = [(cloud, position) for position in places]
            magnetisation += size * superpose(hamiltonian.quadrature, clouds, model.components)
    total = shares.sum() * hamiltonian.reference
    return np.array([total + magnetisation, total - magnetisation]) / 2


def _share_moment(species: Species, moment: float) -> list[tuple[Cloud, float]]:
    """An open d or f shell takes it first. Spread over all electrons, it may die out."""
    shell, most = species.magnetic_shell or (species.cloud, 0.0)
    inside = float(np.clip(moment, -most, most)) * _MOST_IN_A_SHELL
    rest = float(np.clip((moment - inside) / species.charge, -1, 1))
    return [part for part in ((shell, inside), (species.cloud, rest)) if part[1]]


def guess_orbitals(hamiltonian: Hamiltonian, count: int, channel: Channel) -> Array:
    """Give a consistent block whose span holds rough versions of the lowest ``count`` states."""
    if not channel.has_spinors:
        return _guess_scalar(hamiltonian, count, channel.kpoint)
    scalar = _guess_scalar(hamiltonian, count // 2, channel.kpoint)
    return give_both_spins(scalar, channel.is_paired)


def widen_with_guess(hamiltonian: Hamiltonian, block: Array, count: int, channel: Channel) -> Array:
    """Give a block as it is, or with a guess beside it if it has too few columns."""
    if block.shape[1] >= count:
        return block
    return np.hstack([block, guess_orbitals(hamiltonian, count, channel)])


def _guess_scalar(hamiltonian: Hamiltonian, count: int, kpoint: KPoint) -> Array:
    if isinstance(hamiltonian, PeriodicHamiltonian):
        return hamiltonian.guess(kpoint, count)
    sites = hamiltonian.basis.enrichment.sites
    kinds = [
        s.are_orbitals for species in hamiltonian.model.ions.species for s in species.enrichment
    ]
    if sum(site.table.size for site in compress(sites, kinds)) < ENOUGH_ORBITALS * count:
        kinds = [True] * len(sites)
    orbitals = sum(site.table.size for site in compress(sites, kinds))
    if count > orbitals:
        return tabulate_sites(hamiltonian, kinds, count + 2 - orbitals)
    return tabulate_sites(hamiltonian, kinds, real=np.float32)  # it is twice as wide as the states


def guess_tight_shells(hamiltonian: Hamiltonian) -> Array:
    """Give the atoms' valence d and f orbitals, as a consistent block."""
    species = hamiltonian.model.ions.species
    valence = [shells is each.enrichment[0] for each in species for shells in each.enrichment]
    ls = np.concatenate([[], *(s.enrichment[0].table.ls for s in species)]).astype(int)
    shells = tabulate_sites(hamiltonian, valence)[:, np.repeat(ls, 2 * ls + 1) >= 2]
    return give_both_spins(shells, is_paired=True) if hamiltonian.model.spin_orbit else shells


def tabulate_sites(
    hamiltonian: Hamiltonian,
    chosen: Iterable[bool] = repeat(True),
    waves: int = 0,
    real: type[np.floating] = np.float64,
) -> Array:
    """Give a consistent block of the functions of the enrichment's sites, and then some waves."""
    basis, positions = hamiltonian.basis, hamiltonian.model.ions.positions
    space, enrichment = basis.space, basis.enrichment
    x = space.locate_nodes(hamiltonian.quadrature)
    firsts = accumulate((site.table.size for site in enrichment.sites), initial=0)
    sites = list(compress(zip(enrichment.sites, firsts, strict=False), chosen))
    width = sum(site.table.size for site, _ in sites) + waves
    block, column = np.zeros((basis.size, width), real), 0
    axis = np.argmax(positions.var(axis=0)) if sites else 0
    for site, first in sites:
        size, centre = site.table.size, positions[site.atom]
        near = np.flatnonzero(abs(x[axis] - centre[axis]) < site.table.reach)
        block[near, column : column + size] = site.table.evaluate(centre, x[:, near].copy()).T
        is_same = enrichment.numbers[:, None] == first + np.arange(size)
        block[space.size :, column : column + size] = is_same
        column += size
    block[: space.size, column:] = _create_waves(hamiltonian, x, waves)
    block[hamiltonian.engine.unknowns.fixed] = 0
    return space.halo.update_ghosts(block)


def _create_waves(hamiltonian: Hamiltonian, x: Array, count: int) -> Array:
    """Smooth functions of no symmetry, the same whatever the number of ranks."""
    if not count:
        return np.empty((x.shape[1], 0))
    offsets = x.T - hamiltonian.discretisation.centre
    distances = np.linalg.norm(offsets, axis=1)
    width = hamiltonian.comm.allreduce(distances.max(initial=0), max) / 3
    generator = np.random.default_rng(0)
    wave_vectors = generator.normal(size=(3, count)) * count ** (1 / 3) / width
    waves = np.cos(offsets @ wave_vectors + generator.uniform(0, np.pi, count))
    return waves * np.exp(-((distances / width) ** 2))[:, None]

"""Where the self-consistent loop starts: the free atoms' densities and orbitals. Collective."""

from collections.abc import Iterable
from itertools import repeat

import numpy as np

from fem_ks.atoms.cloud import Cloud, superpose
from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.operators.atomic_guess import AtomicGuess
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Channel
from fem_ks.linalg.blocks.spinors import give_both_spins

_MOST_IN_A_SHELL = 0.8  # of a moment, which leaves the other spin some density


def guess_density(system: System) -> Array:
    """Scale the neutral atoms' density to each channel's electrons; zero with no atoms.

    A molecular anion starts neutral: so tight a cloud of all its electrons would drive them off.
    """
    model, ions = system.model, system.model.ions
    most = max(ions.charges.sum(), sum(model.electrons) if not model.domain.has_bands else 0)
    shares = np.array(model.electrons) / most
    if model.moments is None or model.spins == 1:
        return shares[:, None, None] * system.reference
    magnetisation = np.zeros_like(system.reference)
    kinds = [*zip(ions.species, model.moments.tolist(), strict=True)]
    for species, moment in dict.fromkeys(kinds):
        places = ions.positions[[each == (species, moment) for each in kinds]]
        for cloud, size in _share_moment(species, moment):
            clouds = [(cloud, position) for position in places]
            magnetisation += size * superpose(system.quadrature, clouds, model.components)
    total = shares.sum() * system.reference
    return np.array([total + magnetisation, total - magnetisation]) / 2


def _share_moment(species: Species, moment: float) -> list[tuple[Cloud, float]]:
    """An open d or f shell takes it first. Spread over all electrons, it may die out."""
    shell, most = species.magnetic_shell or (species.cloud, 0.0)
    inside = float(np.clip(moment, -most, most)) * _MOST_IN_A_SHELL
    rest = float(np.clip((moment - inside) / species.charge, -1, 1))
    return [part for part in ((shell, inside), (species.cloud, rest)) if part[1]]


def guess_orbitals(system: System, count: int, channel: Channel) -> Array:
    """Give a consistent block whose span holds rough versions of the lowest ``count`` states."""
    if not channel.has_spinors:
        return system.guess(channel.kpoint, count)
    scalar = system.guess(channel.kpoint, count // 2)
    return give_both_spins(scalar, channel.is_paired)


def widen_with_guess(system: System, block: Array, count: int, channel: Channel) -> Array:
    """Give a block as it is, or with a guess beside it if it has too few columns."""
    if block.shape[1] >= count:
        return block
    return np.hstack([block, guess_orbitals(system, count, channel)])


def guess_tight_shells(system: System) -> Array:
    """Give the atoms' valence d and f orbitals, as a consistent block."""
    species = system.model.ions.species
    valence = [shells is each.enrichment[0] for each in species for shells in each.enrichment]
    ls = np.concatenate([[], *(s.enrichment[0].table.ls for s in species)]).astype(int)
    shells = tabulate_sites(system, valence)[:, np.repeat(ls, 2 * ls + 1) >= 2]
    return give_both_spins(shells, is_paired=True) if system.model.spin_orbit else shells


def tabulate_sites(system: System, chosen: Iterable[bool] = repeat(True), waves: int = 0) -> Array:
    """Give a consistent block of the functions of a molecule's enrichment, and of smooth waves."""
    guess = AtomicGuess(system.basis, system.model.ions, system.discretisation)
    return guess.tabulate_sites(chosen, waves)

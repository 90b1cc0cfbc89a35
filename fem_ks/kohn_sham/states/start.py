"""What the self-consistent loop starts from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import Mixer
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.filling import Filler
from fem_ks.kohn_sham.states.guess import guess_density, guess_orbitals
from fem_ks.linalg.blocks.spinors import spread_over_components
from fem_ks.options.settings import Settings
from fem_ks.terms.base import States

_FIRST_RESIDUAL = 0.1  # for one electron; what the free atoms' density typically has


@dataclass(frozen=True, eq=False)
class Start:
    """Each channel's orbitals, and a density, to start from.

    Attributes:
        residual: About how far the density is from the solution.
        occupations: Of the blocks' columns, if those are states rather than functions to combine.
        is_minimised: Whether mixing alone is known not to do.
        mixer: One that has learned from a similar problem.
        variables: The dependent terms', in place of the blocks' own.
    """

    blocks: Sequence[Array]
    density: Array
    residual: float
    occupations: Sequence[Array] | None = None
    is_minimised: bool = False
    mixer: Mixer | None = None
    variables: Array | None = None


def start_from_atoms(system: System, settings: Settings) -> Start:
    """Start from the free atoms' orbitals and densities. Collective."""
    model = system.model
    residual = _FIRST_RESIDUAL * np.sqrt(sum(model.electrons))
    if not system.guess.serves_all:
        return start_from_density(system, guess_density(system), residual)
    count = max(Filler(model, settings).count_states())
    blocks = [guess_orbitals(system, count, model.channels[0])] * len(model.channels)
    return Start(blocks, guess_density(system), residual)


def start_from_density(
    system: System, density: Array, residual: float, variables: Array | None = None
) -> Start:
    """Start with no orbitals; each channel's are guessed when their turn comes."""
    model = system.model
    rows = system.basis.size * model.states_per_orbital
    blocks = [np.empty((rows, 0))] * len(model.channels)
    return Start(blocks, density, residual, variables=variables)


def start_from_orbitals(
    system: System,
    blocks: Sequence[Array],
    occupations: Sequence[Array],
    residual: float,
    is_minimised: bool,
) -> Start:
    """Start from each channel's occupied states, and their density. Collective."""
    density = np.zeros(system.shape)
    for channel, block, f in zip(system.model.channels, blocks, occupations, strict=True):
        shares = spread_over_components(f) if channel.has_spinors else f
        columns = channel.split(block)
        density[channel.spin] += system.basis.compute_density(columns, shares, density.shape[1])
        system.augment(density, States(channel.spin, block, f))
    return Start(blocks, density, residual, occupations, is_minimised)

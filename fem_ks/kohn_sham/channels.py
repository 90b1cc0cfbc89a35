"""Channels: the sets of orbitals that share an eigenproblem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fem_ks.core.arrays import Array
from fem_ks.core.kpoints import GAMMA, KPoint, Sampling
from fem_ks.linalg.pencil import Eigenpairs
from fem_ks.terms.base import States


@dataclass(frozen=True)
class Channel:
    """One eigenproblem's place in the whole.

    Attributes:
        spin: The index of the potential that it feels, and of the density that it adds to.
        weight: The electrons in a full state, with its share of the zone.
        electrons: Those that it holds at the start.
        label: What sets its fields' names apart: ``_up``, ``_down`` or nothing.
        point, share: The index of its k-point, and the part of the zone that this stands for.
    """

    spin: int
    weight: float
    electrons: float
    label: str = ""
    kpoint: KPoint = GAMMA
    point: int = 0
    share: float = 1.0

    @property
    def bands(self) -> int:
        """The states that its electrons fill at the start."""
        return math.ceil(round(self.electrons / self.weight, 9))


@dataclass(frozen=True, eq=False)
class Orbitals(Eigenpairs):
    """A channel's states, with the electrons in each."""

    channel: Channel
    occupations: Array

    @property
    def per_band(self) -> Array:
        """The occupations if its k-point stood for the whole zone."""
        return self.occupations / self.channel.share

    @property
    def states(self) -> States:
        """As the terms take them."""
        return States(self.channel.spin, self.vectors, self.occupations, self.channel.kpoint)

    def truncate(self, count: int) -> "Orbitals":
        """The lowest of them."""
        values, errors, f = (x[:count] for x in (self.values, self.errors, self.occupations))
        return Orbitals(values, self.vectors[:, :count].copy(), errors, self.channel, f)

    def occupy(self, occupations: Array) -> "Orbitals":
        """The same states with other occupations."""
        return replace(self, occupations=occupations)


def list_occupied(orbitals: Sequence[Orbitals]) -> list[tuple[Array, Array]]:
    """Give each channel's block and occupations."""
    return [(each.vectors, each.occupations) for each in orbitals]


def find_highest_occupied(orbitals: Sequence[Orbitals]) -> float:
    """Give the highest level that holds a good part of an electron."""
    return max(float(o.values[o.per_band > 0.01].max(initial=-math.inf)) for o in orbitals)


def sum_levels(orbitals: Sequence[Orbitals]) -> float:
    """Give Σ f ε over all channels."""
    return sum(float(each.occupations @ each.values) for each in orbitals)


def create_channels(electrons: tuple[float, ...], sampling: Sampling) -> tuple[Channel, ...]:
    """Give a channel for each k-point: of paired electrons, or of spin up and then of spin down."""
    labels = ("",) if len(electrons) == 1 else ("_up", "_down")
    return tuple(
        Channel(spin, 2 / len(electrons) * share, count * share, labels[spin], kpoint, point, share)
        for spin, count in enumerate(electrons)
        for point, (kpoint, share) in enumerate(zip(sampling.kpoints, sampling.shares, strict=True))
    )


def occupy(
    channels: Sequence[Channel], pairs: Sequence[Eigenpairs], occupations: Sequence[Array]
) -> list[Orbitals]:
    """Put each channel's states and occupations together."""
    parts = zip(channels, pairs, occupations, strict=True)
    return [Orbitals(p.values, p.vectors, p.errors, channel, f) for channel, p, f in parts]

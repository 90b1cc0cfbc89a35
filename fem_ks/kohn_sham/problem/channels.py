"""Channels: the sets of orbitals that share an eigenproblem."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from fem_ks.core.arrays import Array, Mask
from fem_ks.crystal.kpoints import GAMMA, KPoint, Sampling
from fem_ks.linalg.blocks.pencil import Eigenpairs
from fem_ks.linalg.blocks.products import to_double
from fem_ks.linalg.blocks.spinors import split_spinors, spread_over_components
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
        has_spinors: Whether its blocks are those of `fem_ks.linalg.blocks.spinors`.
    """

    spin: int
    weight: float
    electrons: float
    label: str = ""
    kpoint: KPoint = GAMMA
    point: int = 0
    share: float = 1.0
    has_spinors: bool = False

    @property
    def is_paired(self) -> bool:
        """Whether its states come in Kramers pairs, as spinors do where k = −k."""
        return self.has_spinors and all((2 * k).is_integer() for k in self.kpoint)

    @property
    def bands(self) -> int:
        """The states that its electrons fill at the start."""
        return math.ceil(round(self.electrons / self.weight, 9))

    def split(self, block: Array) -> Array:
        """Give a block as scalar functions."""
        return split_spinors(block, not any(self.kpoint)) if self.has_spinors else block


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
        each, channel = self.components, self.channel
        return States(channel.spin, each.vectors, each.occupations, channel.kpoint, each.values)

    @property
    def components(self) -> "Orbitals":
        """As scalar functions with the same density, of which spinors have several each."""
        if not self.channel.has_spinors:
            return self
        own, is_real = self.merge_pairs(), not any(self.channel.kpoint)
        values, errors, f = (
            spread_over_components(x, is_real) for x in (own.values, own.errors, own.occupations)
        )
        scalar = replace(self.channel, has_spinors=False)
        return Orbitals(values, self.channel.split(own.vectors), errors, scalar, f)

    def merge_pairs(self) -> "Orbitals":
        """Give one state of each Kramers pair, with the electrons of both."""
        if not self.channel.is_paired:
            return self
        f = self.occupations[::2] + self.occupations[1::2]
        return Orbitals(self.values[::2], self.vectors[:, ::2], self.errors[::2], self.channel, f)

    def take(self, some: slice | Mask) -> "Orbitals":
        """A copy of some of them."""
        values, errors, f = (x[some] for x in (self.values, self.errors, self.occupations))
        return Orbitals(values, self.vectors[:, some].copy(), errors, self.channel, f)

    def truncate(self, count: int) -> "Orbitals":
        """The lowest of them."""
        return self.take(slice(count))

    def in_double(self) -> "Orbitals":
        """The same with its vectors in double precision, which only the loop does without."""
        return replace(self, vectors=to_double(self.vectors))

    def occupy(self, occupations: Array) -> "Orbitals":
        """The same states with other occupations."""
        return replace(self, occupations=occupations)


def list_components(orbitals: Sequence[Orbitals]) -> Iterator[Orbitals]:
    """Give each channel's scalar functions in turn."""
    return (each.components for each in orbitals)


def list_occupied(orbitals: Sequence[Orbitals]) -> list[tuple[Array, Array]]:
    """Give each channel's block and occupations."""
    return [(each.vectors, each.occupations) for each in orbitals]


def find_highest_occupied(orbitals: Sequence[Orbitals]) -> float:
    """Give the highest level that holds a good part of an electron."""
    return max(float(o.values[o.per_band > 0.01].max(initial=-math.inf)) for o in orbitals)


def sum_levels(orbitals: Sequence[Orbitals]) -> float:
    """Give Σ f ε over all channels."""
    return sum(float(each.occupations @ each.values) for each in orbitals)


def create_channels(
    electrons: tuple[float, ...], sampling: Sampling, has_spinors: bool = False
) -> tuple[Channel, ...]:
    """Give a channel for each k-point: of both spins, or of spin up and then of spin down."""
    full = 1 if has_spinors else 2 / len(electrons)
    labels = ("",) if len(electrons) == 1 else ("_up", "_down")
    return tuple(
        Channel(spin, full * share, count * share, labels[spin], kpoint, point, share, has_spinors)
        for spin, count in enumerate(electrons)
        for point, (kpoint, share) in enumerate(zip(sampling.kpoints, sampling.shares, strict=True))
    )


def occupy(
    channels: Sequence[Channel], pairs: Sequence[Eigenpairs], occupations: Sequence[Array]
) -> list[Orbitals]:
    """Put each channel's states and occupations together."""
    parts = zip(channels, pairs, occupations, strict=True)
    return [Orbitals(p.values, p.vectors, p.errors, channel, f) for channel, p, f in parts]

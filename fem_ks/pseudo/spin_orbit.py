"""The two total angular momenta j = l ± ½ of a channel, and operators that depend on them.

A *side* is the sign in j = l ± ½, or 0 where there is no spin-orbit coupling. An s channel has
only j = ½, which serves as both of its sides.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fem_ks.pseudo.data import ProjectorChannel
from fem_ks.radial.configuration import LETTERS

SIDES = (-1, 1)


def find_j(l: int, side: int) -> float:
    """Give l ± ½."""
    return abs(l + side / 2)


def list_js(l: int) -> list[float]:
    """Give the one or two j of an l, ascending."""
    return sorted({find_j(l, side) for side in SIDES})


def find_kappa(l: int, j: float) -> int:
    """Give Dirac's κ: l for j = l − ½, and −(l + 1) for j = l + ½."""
    return l if j < l else -l - 1


def weigh_j(l: int, j: float) -> float:
    """Give the share (2j + 1)/(2(2l + 1)) of one j among the states of its l."""
    return (2 * j + 1) / (4 * l + 2)


def weigh_side(l: int, side: int) -> float:
    """Give the share of a side; the upper one takes all of an s channel."""
    return weigh_j(l, l + side / 2) if side else 1.0


def spell_channel(l: int, j: float | None) -> str:
    """Write ``p``, or ``p3/2``."""
    return LETTERS[l] + ("" if j is None else f"{2 * j:g}/2")


def label_sides(
    lower: Iterable[ProjectorChannel], upper: Iterable[ProjectorChannel]
) -> tuple[ProjectorChannel, ...]:
    """Give the channels of the two sides their j, and order them by l and j."""
    channels = [replace(c, j=find_j(c.l, -1)) for c in lower if c.l]
    channels += [replace(c, j=find_j(c.l, 1)) for c in upper]
    return tuple(sorted(channels, key=lambda channel: (channel.l, channel.j)))


def split_by_j(
    average: Sequence[ProjectorChannel], spin_orbit: Sequence[ProjectorChannel]
) -> tuple[ProjectorChannel, ...]:
    """Give V_l + V_l^SO L·S for each j, where L·S = (j(j + 1) − l(l + 1) − ¾)/2.

    There are no channels if there is no spin-orbit term.
    """
    channels = []
    for l in sorted({channel.l for channel in (*average, *spin_orbit)}) if spin_orbit else ():
        for j in list_js(l):
            l_dot_s = (j * (j + 1) - l * (l + 1) - 0.75) / 2
            terms = [(1.0, c) for c in average if c.l == l]
            terms += [(l_dot_s, c) for c in spin_orbit if c.l == l]
            channels.append(replace(_add(terms), j=j))
    return tuple(channels)


def average_over_j(channels: Sequence[ProjectorChannel]) -> tuple[ProjectorChannel, ...]:
    """Give the mean operator of each l, with weights 2j + 1; it keeps every projector."""
    return tuple(
        _add([(weigh_j(l, c.j), c) for c in channels if c.l == l and c.j])
        for l in sorted({channel.l for channel in channels})
    )


def _add(terms: Sequence[tuple[float, ProjectorChannel]]) -> ProjectorChannel:
    """Sum multiples of the operators of one l; a projector that several have is held once."""
    rows = {row.tobytes(): row for _, channel in terms for row in channel.projectors}
    coupling = np.zeros((len(rows), len(rows)))
    for factor, channel in terms:
        places = np.eye(len(rows))[[list(rows).index(row.tobytes()) for row in channel.projectors]]
        coupling += factor * places.T @ channel.coupling @ places
    return ProjectorChannel(terms[0][1].l, np.array(list(rows.values())), coupling)

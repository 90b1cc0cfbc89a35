"""Making up for the short waves that a filter takes from ultrasoft projectors.

With c = ⟨β|ψ⟩, the projectors act on a state of level ε through W c = (D − εq) c, where D is
screened. Let L be the part of ⟨β|G|β⟩ that the filter loses. The smooth state then has projections
(1 + LW) c, and lacks the energy −(Wc)ᵀ L (Wc). So the projectors are mixed by (1 + LW)⁻¹, which
leaves the augmentation as it is, and D gains Wᵀ L W. W takes each state of the free atom at its
own level. What the levels still move by, since G is only the free one, is taken out of D too.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom, replace_pseudopotential


def restore_ultrasoft(
    smooth: Pseudopotential, losses: Mapping[int, Array], atom: FreeAtom
) -> Pseudopotential:
    """Correct filtered projectors, given each l's L and the free atom from before the filter."""
    channels = tuple(_mix(channel, losses[channel.l], atom) for channel in smooth.channels)
    moved = replace_pseudopotential(atom, replace(smooth, channels=channels))
    return replace(smooth, channels=tuple(_keep_levels(c, atom, moved) for c in channels))


def _mix(channel: ProjectorChannel, lost: Array, atom: FreeAtom) -> ProjectorChannel:
    levels, projections = _list_states(atom, channel.l)
    identity = np.eye(len(lost))
    usual = max(levels, default=max(orbital.eigenvalue for orbital in atom.orbitals))
    energy = usual * identity + projections * (levels - usual) @ np.linalg.pinv(projections)
    W = atom.screened_coupling(channel.l) - atom.ion.augmented[channel.l].charges @ energy
    gain = W.T @ lost @ W
    projectors = np.linalg.solve(identity + lost @ W, channel.projectors)
    return replace(channel, projectors=projectors, coupling=channel.coupling + (gain + gain.T) / 2)


def _keep_levels(channel: ProjectorChannel, atom: FreeAtom, moved: FreeAtom) -> ProjectorChannel:
    levels, projections = _list_states(moved, channel.l)
    shifts, duals = levels - _list_states(atom, channel.l)[0], np.linalg.pinv(projections)
    return replace(channel, coupling=channel.coupling - duals.T * shifts @ duals)


def _list_states(atom: FreeAtom, l: int) -> tuple[Array, Array]:
    """The levels of one l, and their projections c as columns."""
    own = [orbital for orbital in atom.orbitals if orbital.l == l]
    states = np.reshape([orbital.coefficients for orbital in own], (-1, atom.basis.size))
    return np.array([o.eigenvalue for o in own]), atom.ion.augmented[l].loads @ states.T

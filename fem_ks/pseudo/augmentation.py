"""The augmentation of an ultrasoft pseudopotential: Vanderbilt, Phys. Rev. B 41, 7892 (1990)."""

from collections.abc import Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.pseudo.data import Augmentation, ProjectorChannel, Pseudopotential
from fem_ks.radial.screening import require_local
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import Functional

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # exact for r² times a cubic


def create_augmentation(r: Array, functions: Array) -> Augmentation:
    """Give Q^L_ij on the grid ``r`` together with the exact integrals of their splines."""
    knots = np.r_[0.0, r]
    halves = np.diff(knots)[:, None] / 2
    points = (knots[:-1, None] + halves * (1 + _NODES)).ravel()
    weights = (halves * _WEIGHTS).ravel() * points**2
    return Augmentation(functions, Spline(r, functions[0])(points) @ weights)


def pad_augmentation(augmentation: Augmentation, points: int) -> Augmentation:
    """Give it on a grid that has this many more points at its end."""
    functions = np.pad(augmentation.functions, [(0, 0)] * 3 + [(0, points)])
    return Augmentation(functions, augmentation.charges)


def list_multipoles(first_l: int, second_l: int) -> range:
    """Give the L in a product of two spherical harmonics."""
    return range(abs(first_l - second_l), first_l + second_l + 1, 2)


def slice_channels(channels: Sequence[ProjectorChannel]) -> dict[int, slice]:
    """Give, for each l, the places of its projectors among those of all channels."""
    ends = np.cumsum([len(channel.projectors) for channel in channels]).tolist()
    return {c.l: slice(end - len(c.projectors), end) for c, end in zip(channels, ends, strict=True)}


def check_ultrasoft_use(pseudo: Pseudopotential, functional: Functional, spin_orbit: bool) -> None:
    """Refuse what only a norm-conserving pseudopotential can do."""
    if pseudo.augmentation is None:
        return
    name = f"the ultrasoft pseudopotential of {pseudo.symbol}"
    require_local(functional, name, "use an LDA or a GGA, or a norm-conserving file")
    if spin_orbit:
        raise InputError(
            f"spin-orbit coupling is not supported with {name}; use a fully relativistic "
            "norm-conserving file"
        )

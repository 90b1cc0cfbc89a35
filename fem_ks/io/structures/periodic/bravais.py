"""The cell vectors that pw.x means by each value of ibrav."""

import math

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.io.structures.base.cell import create_vectors

_PRIMITIVE = ((2, 0, 0), (0, 2, 0), (0, 0, 2))
_BODY = ((1, 1, 1), (-1, 1, 1), (-1, -1, 1))
_BASE = ((1, 1, 0), (-1, 1, 0), (0, 0, 2))
# In halves of the conventional cell's vectors; those of −13 are as since version 6.5.
_CENTRINGS = {
    **dict.fromkeys((1, 4, 6, 8, 12, -12, 14), _PRIMITIVE),
    2: ((-1, 0, 1), (0, 1, 1), (-1, 1, 0)),
    3: _BODY,
    -3: ((-1, 1, 1), (1, -1, 1), (1, 1, -1)),
    7: ((1, -1, 1), (1, 1, 1), (-1, -1, 1)),
    9: _BASE,
    -9: ((1, -1, 0), (1, 1, 0), (0, 0, 2)),
    91: ((2, 0, 0), (0, 1, -1), (0, 1, 1)),
    10: ((1, 0, 1), (1, 1, 0), (0, 1, 1)),
    11: _BODY,
    13: ((1, 0, -1), (0, 2, 0), (1, 0, 1)),
    -13: _BASE,
}


def create_bravais_vectors(ibrav: int, b: float, c: float, *cosines: float) -> Array:
    """Give the rows in units of a, from celldm(2) to celldm(6)."""
    if abs(ibrav) == 5:
        return _create_rhombohedron(cosines[0], is_along_z=ibrav > 0)
    if ibrav not in _CENTRINGS:
        raise InputError(f"ibrav={ibrav} is not one of pw.x's lattices")
    lengths = (1, b if abs(ibrav) > 7 else 1, c if abs(ibrav) > 3 else 1)
    used = {
        4: (0, 0, -0.5),
        **dict.fromkeys((12, 13), (0, 0, cosines[0])),
        **dict.fromkeys((-12, -13), (0, cosines[1], 0)),
        14: cosines,
    }.get(ibrav, (0, 0, 0))
    if min(lengths) <= 0 or max(map(abs, used)) >= 1:
        raise InputError(f"ibrav={ibrav} lacks a length or a cosine, or has an impossible one")
    conventional = create_vectors([*lengths, *np.degrees(np.arccos(used))])
    return np.array(_CENTRINGS[ibrav]) / 2 @ conventional


def _create_rhombohedron(cosine: float, is_along_z: bool) -> Array:
    """With its threefold axis along z, or else along (1, 1, 1)."""
    if not -0.5 < cosine < 1:
        raise InputError(f"no rhombohedron has an angle whose cosine is {cosine:g}")
    x, y, z = (
        math.sqrt(each) for each in ((1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3)
    )
    if is_along_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + math.sqrt(2) * y * (1 - 3 * np.eye(3))) / math.sqrt(3)

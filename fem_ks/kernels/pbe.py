"""The commonest functionals on a vectorised kernel, which gives libxc's numbers to rounding."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kernels import Struct, call_kernel

_PBE = {"exchange": 1.0, "kappa": 0.804, "mu": 0.2195149727645171, "beta": 0.06672455060314922}

PBE_FORMS = {
    ("GGA_X_PBE", "GGA_C_PBE"): _PBE,
    ("GGA_X_PBE_R", "GGA_C_PBE"): _PBE | {"kappa": 1.245},
    ("GGA_X_PBE_SOL", "GGA_C_PBE_SOL"): _PBE | {"mu": 10 / 81, "beta": 0.046},
    ("HYB_GGA_XC_PBEH",): _PBE | {"exchange": 0.75},
}
"""The constants of the functionals that have PBE's form, by their parts."""


def evaluate_pbe(parts: tuple[str, ...], density: Array) -> Array:
    """Give the energy in each volume, and below it each spin's potential; (1 + 4 spins, points).

    Args:
        density: With its gradient; shape (spins, 4, points).
    """
    rows = np.empty((1 + 4 * len(density), density.shape[2]))
    call_kernel(
        "evaluate_pbe",
        pbe=Struct("Pbe", **PBE_FORMS[parts]),
        density=np.ascontiguousarray(density, dtype=float),
        energy=rows[0],
        potential=rows[1:].reshape(density.shape),
    )
    return rows

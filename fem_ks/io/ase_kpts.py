"""ASE's ``kpts``, in each of its forms, as a Γ-centred grid."""

import logging
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets

from fem_ks.core.errors import InputError
from fem_ks.options.checks import check_grid

logger = logging.getLogger(__name__)

_KEYS = {"size", "density", "gamma", "even"}


def check_kpts(kpts: Any) -> dict[str, Any]:
    """Give three counts, a density or ASE's dictionary as such a dictionary, of plain values."""
    if not isinstance(kpts, Mapping):
        kpts = {"density" if isinstance(kpts, Real) else "size": kpts}
    plain = {key: value for key, value in kpts.items() if value is not None}
    size, density = plain.get("size"), plain.get("density")
    is_list = hasattr(size, "kpts") or np.array(size, dtype=object).ndim > 1
    if plain.keys() - _KEYS or is_list or not plain.get("gamma", True):
        raise InputError(
            "kpts must be a Γ-centred grid: three counts, a density, or a dictionary of size or "
            "density, even, and gamma=True; for the bands along a path, use fem-ks bands"
        )
    if size is not None and density is not None:
        raise InputError("kpts has both a size and a density; keep one")
    if density is not None and not (isinstance(density, Real) and 0 < float(density) < np.inf):
        raise InputError(f"the density of kpts must be positive, in points per 1/Å: {density!r}")
    flags = {key: bool(plain[key]) for key in ("gamma", "even") if key in plain}
    if density is not None:
        return {"density": float(density), **flags}
    return {"size": check_grid("kpoints", (1, 1, 1) if size is None else size), **flags}


def count_kpts(kpts: Mapping[str, Any], atoms: Atoms) -> tuple[int, ...]:
    """Give the grid that a checked ``kpts`` means for some atoms."""
    size, _ = kpts2sizeandoffsets(atoms=atoms, **kpts)
    # ASE rounds the 1 of an open axis up to an even number too.
    counts = tuple(np.where(atoms.pbc, size, kpts.get("size", 1)).tolist())
    if "gamma" not in kpts and any(count % 2 == 0 for count in counts):
        logger.warning(
            "kpts: the grid %s is centred on Γ, where ASE's own would be shifted off it; "
            "gamma=True in kpts, or kpoints=, says that this is meant",
            "×".join(map(str, counts)),
        )
    return counts

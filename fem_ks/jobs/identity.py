"""What a checkpoint must share with the job that goes on from it. Nothing here is collective."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.checkpoint.layout import is_same_pseudo
from fem_ks.io.checkpoint.read import Checkpoint
from fem_ks.io.structures.read import Structure
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.options.settings import OPTIONS, Settings

_PHYSICS = [name for name, each in OPTIONS.items() if each.is_physics]
_NO_CELL: dict[str, Any] = {"cell": [[0.0] * 3] * 3, "pbc": [False] * 3}


def identify_system(
    structure: Structure, model: Model, inputs: Mapping[str, Any]
) -> dict[str, Any]:
    """Give it as JSON, from a job's input as understood."""
    lattice, moments = structure.lattice, structure.initial_moments
    files = {"geometry": model.surroundings.device, "point_charges": model.surroundings.charges}
    return {
        "atoms": " ".join(structure.symbols),
        "positions": structure.positions.tolist(),
        **_as_stored({key: inputs[key] for key in (*_PHYSICS, "terms", "own_mesh")}),
        "moments": None if moments is None else moments.round(6).tolist(),
        "channels": model.spins,
        **{name: each and each.digest for name, each in files.items()},
    } | ({"cell": lattice.cell.tolist(), "pbc": list(lattice.pbc)} if lattice else {})


def check_same_system(
    checkpoint: Checkpoint, system: dict[str, Any], model: Model, relaxing: bool
) -> None:
    """Raise InputError with all that differs. A relaxation may name its start or its end."""
    # A checkpoint from before an option was added has the default.
    defaults: dict[str, Any] = _as_stored(asdict(Settings())) | {"with_zora": []}
    stored, given = defaults | _NO_CELL | checkpoint.job["system"], _NO_CELL | system
    differences = [
        f"{key} ({stored[key]} there, {value} here)"
        for key, value in given.items()
        if key not in ("positions", "cell", "moments") and stored[key] != value
    ]
    if stored.get("moments", given["moments"]) != given["moments"]:  # old ones cannot tell
        differences.append("the initial magnetic moments")
    if stored["atoms"] == given["atoms"]:
        now = {"positions": checkpoint.positions, "cell": checkpoint.lattice.cell}
        shifts = min(
            (_measure_shifts(given, each) for each in [now, *[stored] * relaxing]),
            key=lambda each: max(each.values()),
        )
        differences += [
            f"{name} (by up to {shift * ANGSTROM_PER_BOHR:.2g} Å)"
            for name, shift in shifts.items()
            if shift > 1e-6
        ]
        pseudos = {each.symbol: each.pseudo for each in model.ions.species}
        differences += [
            f"the pseudopotential of {symbol}"
            for symbol, pseudo in pseudos.items()
            if not is_same_pseudo(pseudo, checkpoint.pseudos[symbol])
        ]
    if differences:
        raise InputError(
            f"{checkpoint.path} is of another system; it differs in {', '.join(differences)}. "
            "Give the same input as before, or leave out --restart"
        )


def _as_stored(values: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(values))


def _measure_shifts(given: dict[str, Any], stored: dict[str, Any]) -> dict[str, float]:
    """By how much two geometries differ, in bohr."""
    return {
        key: float(abs(np.ravel(given[key]) - np.ravel(stored[key])).max(initial=0))
        for key in ("positions", "cell")
    }

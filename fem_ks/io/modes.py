"""Normal modes as an animation for ParaView. Serial."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.paraview import write_atoms
from fem_ks.io.results import atomic_path

_FRAMES, _AMPLITUDE = 20, 0.5  # of one period; bohr


def write_modes(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``modes.pvd``: the atoms at rest, with each mode's swinging vectors to warp them by."""
    positions, moves = (
        np.array(record["positions"]) / ANGSTROM_PER_BOHR,
        np.array(record["normal_modes"]),
    )
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>"]
    (folder / "modes").mkdir(exist_ok=True)
    for frame in range(_FRAMES):
        name, swing = f"modes/{frame:02d}.vtu", _AMPLITUDE * np.cos(2 * np.pi * frame / _FRAMES)
        vectors = {f"mode_{n:03d}": swing * each for n, each in enumerate(moves, 1)}
        with atomic_path(folder / name) as path:
            write_atoms(path, record["symbols"], positions, vectors)
        lines.append(f'<DataSet timestep="{frame / _FRAMES}" file="{name}"/>')
    with atomic_path(folder / "modes.pvd") as path:
        path.write_text("\n".join([*lines, "</Collection>", "</VTKFile>\n"]), encoding="utf-8")

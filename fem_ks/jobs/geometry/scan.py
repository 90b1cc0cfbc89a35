"""A relaxed scan: one coordinate is held at some values in turn, while the rest relaxes."""

import logging
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import ase.io
import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import on_root
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.results import atomic_path
from fem_ks.io.structures.read import Structure
from fem_ks.jobs.geometry.energy_surface import TRAJECTORY_NAME
from fem_ks.jobs.geometry.relaxation import apply_constraints, relax
from fem_ks.jobs.study import Study
from fem_ks.nuclei.coordinates import Coordinate
from fem_ks.options.geometry import Relaxing, read_coordinate
from fem_ks.options.settings import Settings

logger = logging.getLogger(__name__)

_KEYS = {
    "free_energies": "free_energy",
    "error_estimates": "error_estimate",
    "positions": "positions",
}


@dataclass(frozen=True, eq=False)
class Scan:
    """A result. Its values are in Å or degrees, its positions in Å, and its energies in Ha."""

    converged: bool
    values: Array
    free_energies: Array
    error_estimates: Array
    positions: Array
    warnings: list[str]
    record: dict[str, Any] = field(repr=False)


def scan(study: Study, structure: Structure, settings: Settings, options: Relaxing) -> Scan:
    """Start each point from the one before it, on a mesh of its own. Collective."""
    atoms, (first, last, count) = read_coordinate(str(options.scan))
    values, points, warnings, extra = np.linspace(first, last, int(count)), [], [], {}
    for number, value in enumerate(values.tolist(), 1):
        held = Coordinate(atoms, value)
        logger.info("Point %d of %d: the %s at %g %s", number, count, held, value, held.unit)
        job = study.create_job(_name(number), apply_constraints(structure, options, held), settings)
        points.append(point := relax(job, replace(options, scan=None)).record)
        warnings += [x if x in job.warnings else f"point {number}: {x}" for x in point["warnings"]]
        if job.stopped_by:
            extra["stopped_by"] = job.stopped_by
            break
        structure = replace(structure, positions=np.array(point["positions"]) / ANGSTROM_PER_BOHR)
    found = {"values": values[: len(points)]}
    found |= {name: np.array([x[key] for x in points], float) for name, key in _KEYS.items()}
    converged = all(each["converged"] for each in points)
    summary = {"coordinate": str(held), "unit": held.unit, **found}
    summary["converged"] = [each["converged"] for each in points]
    record = study.finish(
        {"converged": converged, "symbols": structure.symbols, "scan": summary, **extra},
        points[0]["input"] | asdict(options),
        warnings := [*dict.fromkeys(warnings)],
    )
    if (folder := study.output) and not extra:
        on_root(study.comm, lambda: _write_files(folder, record))
    return Scan(converged, **found, warnings=warnings, record=record)


def _name(number: int) -> str:
    return f"point_{number:03d}"


def _write_files(folder: Path, record: dict[str, Any]) -> None:
    from fem_ks.io.plots.spectra import draw_scan

    paths = (folder / _name(n) / TRAJECTORY_NAME for n, _ in enumerate(record["scan"]["values"], 1))
    images = [ase.io.read(each, parallel=False) for each in paths if each.is_file()]
    with atomic_path(folder / "scan.extxyz") as path:
        ase.io.write(path, images, format="extxyz", parallel=False)
    draw_scan(folder, record)

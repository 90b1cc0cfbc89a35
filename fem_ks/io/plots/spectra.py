"""Draw an infrared spectrum, and the energy along a scan. Serial."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.formula import Formula
from matplotlib.figure import Figure

from fem_ks.core.units import KCAL_MOL_PER_HARTREE
from fem_ks.io.plots import save_figure

_HALF_WIDTH = 12.0  # cm⁻¹
_COLOUR = "#2166ac"


def draw_spectrum(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``spectrum.png``. In a cell, which has no intensities, each mode counts as one."""
    lines, heights = np.array(record["frequencies"]), record["ir_intensities"]
    label = "modes" if heights is None else "intensity (km/mol)"
    heights = np.ones(len(lines)) if heights is None else np.array(heights)
    x = np.linspace(min(lines[0] - 100, 0), lines[-1] + 200, 4000)
    figure = _create_figure(record, "wavenumber (cm⁻¹)", label)
    (axes,) = figure.axes
    axes.plot(x, heights @ (1 / (1 + ((x - lines[:, None]) / _HALF_WIDTH) ** 2)), color=_COLOUR)
    axes.plot(lines, 0 * lines, "|", color="black", markersize=10, clip_on=False)
    axes.set(xlim=x[[-1, 0]], ylim=(0, max(axes.get_ylim()[1], 1)))
    save_figure(folder / "spectrum.png", figure)


def draw_scan(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``scan.png``."""
    scan = record["scan"]
    energies = KCAL_MOL_PER_HARTREE * np.array(scan["free_energies"])
    figure = _create_figure(record, f"{scan['coordinate']} ({scan['unit']})", "energy (kcal/mol)")
    figure.axes[0].plot(scan["values"], energies - energies.min(), "o-", color=_COLOUR)
    save_figure(folder / "scan.png", figure)


def _create_figure(record: Mapping[str, Any], across: str, upward: str) -> Figure:
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    title = f"{Formula.from_list(record['symbols']).format('hill')}, {record['input']['xc']}"
    figure.add_subplot(
        xlabel=across,
        ylabel=upward,
        title=title if record["converged"] else f"{title}: not converged",
    )
    return figure

"""Draw spectra, and the energy along a scan. Serial."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.formula import Formula
from matplotlib.figure import Figure

from fem_ks.core.units import EV_PER_HARTREE, KCAL_MOL_PER_HARTREE
from fem_ks.io.plots import save_figure

_HALF_WIDTH = 12.0  # cm⁻¹
COLOUR = "#2166ac"


def draw_spectrum(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``spectrum.png``, and any ``raman.png``. In a cell, each mode counts as one."""
    lines, heights = np.array(record["frequencies"]), record["ir_intensities"]
    spectra = {
        "spectrum": (heights, "intensity (km/mol)") if heights else (np.ones(len(lines)), "modes")
    }
    if "raman_activities" in record:
        spectra["raman"] = record["raman_activities"], "Raman activity (Å⁴/Da)"
    x = np.linspace(min(lines[0] - 100, 0), lines[-1] + 200, 4000)
    for name, (heights, label) in spectra.items():
        figure = create_figure(record, "wavenumber (cm⁻¹)", label)
        (axes,) = figure.axes
        axes.plot(x, heights @ (1 / (1 + ((x - lines[:, None]) / _HALF_WIDTH) ** 2)), color=COLOUR)
        axes.plot(lines, 0 * lines, "|", color="black", markersize=10, clip_on=False)
        axes.set(xlim=x[[-1, 0]], ylim=(0, max(axes.get_ylim()[1], 1)))
        save_figure(folder / f"{name}.png", figure)


def draw_absorption(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``spectrum.png`` for some excitations."""
    roots, spectrum = record["excitations"], record["spectrum"]
    x, lines = (
        EV_PER_HARTREE * np.array(each)
        for each in (spectrum["energies"], [x["energy"] for x in roots])
    )
    figure = create_figure(record, "energy (eV)", "molar absorptivity (L mol⁻¹ cm⁻¹)")
    (axes,) = figure.axes
    axes.plot(x, spectrum["absorptivity"], color=COLOUR)
    axes.set(xlim=x[[0, -1]], ylim=(0, max(axes.get_ylim()[1], 100)))
    sticks = axes.twinx()
    sticks.vlines(lines, 0, [each["oscillator_strength"] for each in roots], color="black")
    sticks.plot(lines, 0 * lines, "|", color="black", markersize=10, clip_on=False)
    sticks.set(ylabel="oscillator strength", ylim=(0, max(sticks.get_ylim()[1], 0.01)))
    if (threshold := record["ionization_threshold"]) is not None and EV_PER_HARTREE * threshold < x[
        -1
    ]:
        axes.axvspan(EV_PER_HARTREE * threshold, x[-1], color="0.9", label="continuum")
        axes.legend(loc="upper left")
    save_figure(folder / "spectrum.png", figure)


def draw_scan(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``scan.png``."""
    scan = record["scan"]
    energies = KCAL_MOL_PER_HARTREE * np.array(scan["free_energies"])
    figure = create_figure(record, f"{scan['coordinate']} ({scan['unit']})", "energy (kcal/mol)")
    figure.axes[0].plot(scan["values"], energies - energies.min(), "o-", color=COLOUR)
    save_figure(folder / "scan.png", figure)


def create_figure(record: Mapping[str, Any], across: str, upward: str) -> Figure:
    """Give one with a title and one pair of axes."""
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    figure.add_subplot(xlabel=across, ylabel=upward, title=find_title(record))
    return figure


def find_title(record: Mapping[str, Any]) -> str:
    """Give the formula and the functional."""
    name = Formula.from_list(record["symbols"]).format("hill") or "quantum dot"
    return f"{name}, {record['input']['xc']}" + ("" if record["converged"] else ": not converged")

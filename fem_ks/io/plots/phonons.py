"""Draw phonons: their dispersion and density of states, and their thermal properties. Serial."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_ks.core.units import KJ_MOL_PER_HARTREE
from fem_ks.io.plots import save_figure
from fem_ks.io.plots.bands import draw_path
from fem_ks.io.plots.spectra import COLOUR, create_figure, find_title


def draw_phonons(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``phonons.png`` and ``thermal.png``."""
    figure, path, dos = (
        Figure(figsize=(8, 5), layout="constrained"),
        record["dispersion"],
        record["phonon_dos"],
    )
    axes, beside = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    draw_path(axes, path["distances"], path["labels"], np.array([path["frequencies"]]))
    axes.set(ylabel="frequency (cm⁻¹); imaginary ones are negative")
    axes.axhline(0, color="0.4", linewidth=0.8)
    beside.fill_betweenx(dos["frequencies"], dos["states"], color=COLOUR, alpha=0.5, linewidth=0)
    beside.set(xlabel="states / cm⁻¹", xlim=(0, None))
    figure.suptitle(find_title(record))
    save_figure(folder / "phonons.png", figure)

    figure, thermal = (
        create_figure(record, "temperature (K)", "for a mole of cells"),
        record["thermal_properties"],
    )
    units = {"free_energy": (1, "kJ"), "entropy": (1000, "J/K"), "heat_capacity": (1000, "J/K")}
    for name, (factor, unit) in units.items():
        values = factor * KJ_MOL_PER_HARTREE * np.array(thermal[name], float)
        figure.axes[0].plot(
            thermal["temperatures"], values, label=f"{name.replace('_', ' ')} ({unit})"
        )
    figure.axes[0].legend()
    save_figure(folder / "thermal.png", figure)

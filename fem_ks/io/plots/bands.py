"""Draw a band structure and a density of states, in eV from the Fermi level. Serial."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase.formula import Formula
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_ks.core.arrays import Array
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.io.plots import save_figure

_DEEPEST = -30.0  # eV; bands that lie wholly below are a core's, and would squeeze the others
_HIGHEST = 15.0  # eV above the lowest empty level
_COLOURS = ("#2166ac", "#d6604d")
_FULL: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8}


def draw_bands(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``bands.png`` and ``dos.png`` from the record of ``fem-ks bands``."""
    for name, figure in (("bands", _draw_structure(record)), ("dos", _draw_states(record))):
        figure.suptitle(_find_title(record))
        save_figure(folder / f"{name}.png", figure)


def draw_path(axes: Axes, distances: Sequence[float], labels: Sequence[str], levels: Array) -> None:
    """Draw bands along a path; ``levels`` has the shape (spins, points, bands)."""
    x = np.array(distances)
    for run in np.split(np.arange(len(x)), np.flatnonzero(np.diff(x) == 0) + 1):
        for each, colour in zip(levels, _COLOURS, strict=False):
            axes.plot(x[run], each[run], color=colour, linewidth=1.3)
    ticks: dict[float, list[str]] = {}
    for distance, label in zip(x, labels, strict=True):
        if label:
            ticks.setdefault(distance, []).append(re.sub(r"(\d+)", r"$_{\1}$", label))
    axes.set_xticks(list(ticks), ["|".join(each).replace("G", "Γ") for each in ticks.values()])
    axes.grid(axis="x", color="0.8")
    axes.set(xlim=x[[0, -1]])


def _draw_structure(record: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, beside = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    draw_path(axes, record["distances"], record["labels"], _shift(record, record["eigenvalues"]))
    axes.set(ylim=_find_window(record), ylabel="energy − Fermi level (eV)")
    _mark_edges(axes, record)
    energies, states = _list_states(record)
    for each, colour, name in zip(states, _COLOURS, ("up", "down"), strict=False):
        beside.plot(each, energies, color=colour, linewidth=1, label=name)
        beside.fill_betweenx(energies, each, where=energies <= 0, color=colour, **_FULL)
    beside.set(xlim=(0, _find_peak(record)), xlabel="states / eV")
    if len(states) == 2:
        beside.legend(fontsize=8)
    for panel in (axes, beside):
        panel.axhline(0, linestyle="--", **_GUIDE)
    if record["vacuum_level"] is not None:
        vacuum = float(_shift(record, record["vacuum_level"]))
        axes.axhline(vacuum, linestyle=":", **_GUIDE)
        beside.annotate("vacuum", (0.1, vacuum), xycoords=("axes fraction", "data"), fontsize=8)
    return figure


def _draw_states(record: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="energy − Fermi level (eV)", ylabel="states / eV in a cell")
    (energies, states), peak = _list_states(record), _find_peak(record)
    for each, sign, colour, name in zip(states, (1, -1), _COLOURS, ("up", "down"), strict=False):
        axes.plot(energies, sign * each, color=colour, linewidth=1.2, label=name)
        axes.fill_between(energies, sign * each, where=energies <= 0, color=colour, **_FULL)
    low, high = _find_window(record)
    axes.set(xlim=(low, min(high, energies[-1])), ylim=(-peak * (len(states) - 1), peak))
    axes.axvline(0, linestyle="--", **_GUIDE)
    if len(states) == 2:
        axes.legend()
    return figure


def _mark_edges(axes: Axes, record: Mapping[str, Any]) -> None:
    """Put a dot on each edge of the gap that lies on the path."""
    for edge in filter(None, (record["valence_edge"], record["conduction_edge"])):
        levels = np.array(record["eigenvalues"][edge["spin"]])
        misses = abs(levels - edge["energy"]).min(axis=1)
        if misses.min() < 0.02 * record["gap"]:
            x = record["distances"][misses.argmin()]
            axes.plot(x, _shift(record, edge["energy"]), "o", color="black", ms=4, clip_on=False)


def _shift(record: Mapping[str, Any], energies: Any) -> Array:
    return (np.array(energies) - record["fermi_level"]) * EV_PER_HARTREE


def _list_states(record: Mapping[str, Any]) -> tuple[Array, Array]:
    dos = record["dos"]
    return _shift(record, dos["energies"]), np.array(dos["states_by_spin"]) / EV_PER_HARTREE


def _find_window(record: Mapping[str, Any]) -> tuple[float, float]:
    """From the valence bands up to where bands are missing, or are the vacuum's."""
    levels = _shift(record, record["eigenvalues"])
    low = float(levels.min(axis=1)[levels.max(axis=1) > _DEEPEST].min())
    empty, high = record["gap"] * EV_PER_HARTREE / 2, float(levels[:, :, -1].min())
    if record["vacuum_level"] is not None:
        high = min(high, float(_shift(record, record["vacuum_level"])))
    return min(low, 0) - 1, min(max(high, empty), empty + _HIGHEST) + 1


def _find_peak(record: Mapping[str, Any]) -> float:
    """The height to show. A flat band's spike is cut off."""
    (energies, states), (low, high) = _list_states(record), _find_window(record)
    shown = states[(states > 0) & (low < energies) & (energies < high)]
    return 1.05 * min(shown.max(), 2 * np.quantile(shown, 0.95)) if len(shown) else 1.0


def _find_title(record: Mapping[str, Any]) -> str:
    formula = Formula.from_list(record["symbols"]).format("metal")
    if not record["gap"]:
        return f"{formula}: no gap"
    kind = "direct" if record["gap_is_direct"] else "indirect"
    return f"{formula}: {kind} gap of {record['gap'] * EV_PER_HARTREE:.2f} eV"

"""Draw a band structure and a density of states, in eV from the Fermi level. Serial."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.formula import Formula
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_ks.core.arrays import Array
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.io.plots import save_figure

_DEEPEST = -30.0  # eV; bands that lie wholly below are a core's, and would squeeze the others
_HIGHEST = 15.0  # eV above the lowest empty level
_COLOURS, _GREYS = ("#2166ac", "#d6604d"), ("0.45", "0.75")  # by spin
_DOT, _FAINTEST = 40.0, 0.05  # the area for a whole state, in points; the least share to show
_FULL: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8}


def draw_bands(folder: Path, record: Mapping[str, Any]) -> None:
    """Write ``bands.png`` and ``dos.png``, or a molecule's ``levels.png``, from a record."""
    if "path" not in record:
        save_figure(folder / "levels.png", _draw_levels(record))
        return
    for name, figure in (("bands", _draw_structure(record)), ("dos", _draw_states(record))):
        figure.suptitle(_find_title(record))
        save_figure(folder / f"{name}.png", figure)


def draw_path(
    axes: Axes,
    distances: Sequence[float],
    labels: Sequence[str],
    levels: Array,
    colours: Sequence[str] = _COLOURS,
) -> None:
    """Draw bands along a path; ``levels`` has the shape (spins, points, bands)."""
    x = np.array(distances)
    for run in np.split(np.arange(len(x)), np.flatnonzero(np.diff(x) == 0) + 1):
        for each, colour in zip(levels, colours, strict=False):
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
    levels, window = _shift(record, record["eigenvalues"]), _find_window(record)
    parts, colours = _list_parts(record, window), _choose_colours(record)
    draw_path(axes, record["distances"], record["labels"], levels, colours)
    axes.set(ylim=window, ylabel="energy − Fermi level (eV)")
    energies, states = _list_states(record)
    for each, colour, name in zip(states, colours, ("up", "down"), strict=False):
        beside.plot(each, energies, color=colour, linewidth=1, label=name * (len(states) - 1))
        beside.fill_betweenx(energies, each, where=energies <= 0, color=colour, **_FULL)
    x = np.broadcast_to(np.array(record["distances"])[:, None], levels.shape)
    for part in parts:
        axes.scatter(x, levels, _DOT * part.weights, part.colour, alpha=0.6, linewidths=0, zorder=3)
        for each, style, name in zip(part.states, ("-", "--"), (part.name, ""), strict=False):
            beside.plot(each, energies, style, color=part.colour, linewidth=1, label=name)
    _mark_edges(axes, record)
    beside.set(xlim=(0, _find_peak(record)), xlabel="states / eV")
    if len(states) == 2 or parts:
        figure.legend(fontsize=8, loc="outside right upper")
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
    (low, high), colours = _find_window(record), _choose_colours(record)
    for each, sign, colour, name in zip(states, (1, -1), colours, ("up", "down"), strict=False):
        axes.plot(
            energies, sign * each, color=colour, linewidth=1.2, label=name * (len(states) - 1)
        )
        axes.fill_between(energies, sign * each, where=energies <= 0, color=colour, **_FULL)
    for part in (parts := _list_parts(record, (low, high))):
        for each, sign, name in zip(part.states, (1, -1), (part.name, ""), strict=False):
            axes.plot(energies, sign * each, color=part.colour, linewidth=1.2, label=name)
    axes.set(xlim=(low, min(high, energies[-1])), ylim=(-peak * (len(states) - 1), peak))
    axes.axvline(0, linestyle="--", **_GUIDE)
    if len(states) == 2 or parts:
        figure.legend(fontsize=8, loc="outside right upper")
    return figure


def _draw_levels(record: Mapping[str, Any]) -> Figure:
    """A bar for each of a molecule's levels, which its shells share out."""
    figure = Figure(figsize=(6, 6), layout="constrained")
    axes = figure.add_subplot(ylabel="level (eV)", title=_name(record))
    levels = np.array(record["eigenvalues"], dtype=float)[:, 0] * EV_PER_HARTREE
    fermi = record["fermi_level"] * EV_PER_HARTREE
    is_shown = levels > fermi + _DEEPEST
    height = max(float(np.ptp(levels[is_shown])), 5) / 80
    # Levels that would hide each other stand side by side.
    places = np.tril(abs(levels[:, :, None] - levels[:, None]) < height, -1).sum(axis=2)
    width = 1.1 * (places[is_shown].max() + 1.5)
    left = 1.1 * places + width * np.arange(len(levels))[:, None]
    axes.barh(levels[is_shown], 1, height, left[is_shown], color="0.85", label="the rest")
    for part in _list_parts(record, (_DEEPEST, np.inf)):
        bars = levels[is_shown], part.weights[:, 0][is_shown], height, left[is_shown]
        axes.barh(*bars, color=part.colour, label=part.name)
        left += part.weights[:, 0]
    axes.axhline(fermi, linestyle="--", **_GUIDE)
    axes.set_xticks(*(([0.5, 0.5 + width], ["up", "down"]) if len(levels) == 2 else ([],)))
    figure.legend(fontsize=8, loc="outside right upper")
    return figure


class _Part(NamedTuple):
    """One shell of an element: its weights in the levels, and its states for one eV."""

    name: str
    colour: str
    weights: Array
    states: Array


def _list_parts(record: Mapping[str, Any], window: tuple[float, float]) -> list[_Part]:
    """Those that have a good share of some level in a window."""
    if not (projections := record.get("projections")):
        return []
    levels, weights = _shift(record, record["eigenvalues"]), np.array(projections["weights"])
    kinds, parts = [(x["symbol"], x["shell"]) for x in projections["shells"]], list[_Part]()
    for symbol, label in dict.fromkeys(kinds):
        own = weights[..., [each == (symbol, label) for each in kinds]].sum(axis=3)
        if own[(window[0] < levels) & (levels < window[1])].max(initial=0) > _FAINTEST:
            states = np.array(projections["dos_by_element"][symbol][label]) / EV_PER_HARTREE
            parts.append(_Part(f"{symbol} {label}", f"C{len(parts)}", own, states))
    return parts


def _choose_colours(record: Mapping[str, Any]) -> tuple[str, str]:
    return _GREYS if "projections" in record else _COLOURS


def _mark_edges(axes: Axes, record: Mapping[str, Any]) -> None:
    """Put a dot on each edge of the gap that lies on the path."""
    for edge in filter(None, (record["valence_edge"], record["conduction_edge"])):
        levels = np.array(record["eigenvalues"][edge["spin"]])
        misses = abs(levels - edge["energy"]).min(axis=1)
        if misses.min() < 0.02 * record["gap"]:
            x = record["distances"][misses.argmin()]
            axes.plot(x, _shift(record, edge["energy"]), "o", color="black", ms=4, clip_on=False)


def _shift(record: Mapping[str, Any], energies: Any) -> Array:
    return (np.array(energies, dtype=float) - record["fermi_level"]) * EV_PER_HARTREE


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


def _name(record: Mapping[str, Any]) -> str:
    return str(Formula.from_list(record["symbols"]).format("metal"))


def _find_title(record: Mapping[str, Any]) -> str:
    formula = _name(record)
    if not record["gap"]:
        return f"{formula}: no gap"
    kind = "direct" if record["gap_is_direct"] else "indirect"
    return f"{formula}: {kind} gap of {record['gap'] * EV_PER_HARTREE:.2f} eV"

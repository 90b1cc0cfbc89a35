"""Draw a finished run from its ``result.json`` and ParaView file, with no screen. Serial."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from math import ceil, sqrt
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_ks.core.errors import InputError
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.lattice import OPEN, create_lattice
from fem_ks.io.plots import save_figure
from fem_ks.io.plots.scenes import Panel, Scenes, read_fields
from fem_ks.io.plots.slabs import draw_across_slab
from fem_ks.io.results import RESULT_NAME, prepare_output, read_result

logger = logging.getLogger(__name__)

_MOST_STATES = 20  # in a gallery, unless others are asked for
_PANEL_INCHES = 2.6
_STATE_NAME = re.compile(r"(?:state|orbital)_(?:(up|down)_)?(\d+)")


def parse_state_range(text: str) -> range:
    """Read ``N`` as states 1 to N, and ``A-B`` as states A to B."""
    match = re.fullmatch(r"(?:([0-9]{1,9})-)?([0-9]{1,9})", text.strip())
    numbers = range(int(match[1] or 1), int(match[2]) + 1) if match else range(0)
    if not numbers or numbers[0] < 1:
        raise InputError(
            f"cannot read the states {text!r}; give a count like 6, or a range like 4-9"
        )
    return numbers


def draw_run(
    folder: Path, output: Path | None = None, numbers: range | None = None
) -> tuple[list[Path], list[str]]:
    """Write the PNG files that suit a run.

    Args:
        folder: The run's output folder, its ``result.json`` or its ``fields.vtm``.
        output: Where to write; by default, the run's folder.
        numbers: The states to draw, counted from 1.

    Returns:
        The pictures, and warnings about them.
    """
    record = read_result(folder.parent if folder.name == "fields.vtm" else folder)
    folder = folder.parent if folder.is_file() else folder
    prepare_output(output := output or folder)
    warnings = [] if record.get("converged", True) else ["the run that is drawn did not converge"]
    # The runs themselves have drawn these.
    drawn = [
        folder / f"{name}.png"
        for name in ("atom", "log_derivatives", "bands", "dos", "spectrum", "scan")
    ]
    pictures = [path for path in drawn if path.is_file()]

    def save(name: str, figure: Figure) -> None:
        if not record.get("converged", True):
            figure.suptitle("not converged", color="red")
        save_figure(output / f"{name}.png", figure)
        pictures.append(output / f"{name}.png")
        logger.info("Drew %s.png", name)

    if record.get("history") and "orbitals" not in record:
        save("convergence", _draw_convergence(record["history"]))
    if (folder / "fields.vtm").is_file():
        for name, figure in _draw_fields(folder / "fields.vtm", record, numbers):
            save(name, figure)
    elif not pictures:
        raise InputError(f"{folder} has {RESULT_NAME} but no fields.vtm; run the job again with -o")
    elif record.get("history") and "orbitals" not in record:
        warnings.append(f"{folder} has no fields.vtm, so only the convergence is drawn")
    return pictures, warnings


def _draw_fields(
    path: Path, record: Mapping[str, Any], numbers: range | None
) -> Iterator[tuple[str, Figure]]:
    grid, atoms = read_fields(path)
    states = _choose_states(list(grid.point_data), record, numbers)
    dim = grid.get_cell(0).dimension
    if dim == 1:
        yield "states", _draw_levels(grid, states)
        return
    lattice = OPEN
    if "pbc" in record:
        lattice = create_lattice(np.array(record["cell"]) / ANGSTROM_PER_BOHR, record["pbc"])
    if lattice.rank == 2:
        yield "potential", draw_across_slab(grid, lattice, record)
    where = " at Γ" if lattice else ""
    titles = {name: f"{_label(name)}{where}: {energy:.5g} Ha" for name, energy in states.items()}
    densities = {
        name: _label(name) for name in ("density", "spin_density") if name in grid.point_data
    }
    stem = "orbitals" if densities else "states"
    with Scenes(grid, atoms, lattice) as scenes:
        solid = (
            (scenes.draw_surface, "surfaces") if dim == 2 else (scenes.draw_solid, "isosurfaces")
        )
        flat = (scenes.draw_flat, "flat" if dim == 2 else "cuts")
        for draw, kind in (flat, solid) if titles else ():
            yield f"{stem}_{kind}", _arrange([(text, draw(name)) for name, text in titles.items()])
        if densities:
            panels = [
                (densities[name], draw(name)) for name in densities for draw, _ in (solid, flat)
            ]
            yield "density", _arrange(panels, scale=1.8)
        panels = [("mesh", scenes.draw_mesh(None))]
        if lattice.rank < 3:
            panels.append(("close-up", scenes.draw_mesh(next(iter(densities or titles)))))
        yield "mesh", _arrange(panels, scale=1.8)


def _choose_states(
    names: Sequence[str], record: Mapping[str, Any], numbers: range | None
) -> dict[str, float]:
    """Give the fields to draw, with their eigenvalues."""
    eigenvalues, occupations = record.get("eigenvalues", []), record.get("occupations", [[]])
    if "pbc" in record:  # the fields are the orbitals at Γ
        eigenvalues, occupations = ([spin[0] for spin in x] for x in (eigenvalues, occupations))
    channels = eigenvalues if "occupations" in record else [eigenvalues]
    available = {}
    for match in filter(None, map(_STATE_NAME.fullmatch, names)):
        channel, number = channels[-1 if match[1] == "down" else 0], int(match[2])
        if 1 <= number <= len(channel):
            available[match[0]] = number, channel[number - 1]
    highest = max((number for number, _ in available.values()), default=0)
    if numbers is None:
        count = _MOST_STATES // len(channels)
        occupied = sum(electrons > 0.1 for electrons in occupations[0])
        first = max(1, min(occupied + 2, highest) - count + 1)
        numbers = range(first, first + count)
    chosen = {name: energy for name, (number, energy) in available.items() if number in numbers}
    if not chosen and (highest or "density" not in names):
        raise InputError(f"the run has {highest} states; choose from those with --states")
    return chosen


def _label(name: str) -> str:
    return re.sub(r"_0*", " ", name)


def _arrange(panels: Sequence[tuple[str, Panel]], scale: float = 1.0) -> Figure:
    """Set rendered panels in a grid, each under its title and over its caption."""
    columns = len(panels) if len(panels) <= 4 else ceil(sqrt(len(panels)))
    rows = ceil(len(panels) / columns)
    size = scale * _PANEL_INCHES
    figure = Figure(figsize=(columns * size, rows * (size + 0.4)), layout="constrained")
    for index, (title, panel) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, xticks=[], yticks=[], frame_on=False)
        axes.imshow(panel.image, interpolation="antialiased")
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(panel.caption, fontsize=8, color="0.35")
    return figure


def _draw_convergence(history: Sequence[Mapping[str, float]]) -> Figure:
    energies, residuals = (
        np.array([step[key] for step in history], dtype=float) for key in ("energy", "residual")
    )
    steps = np.arange(1, len(history) + 1)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="SCF step", yscale="log")
    axes.plot(steps, residuals, "o-", label="residual")
    axes.plot(steps[:-1], np.abs(energies[:-1] - energies[-1]), "s-", label="|E − last E| (Ha)")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _draw_levels(grid: Any, states: Mapping[str, float]) -> Figure:
    """Draw the 1D potential, and each state on the line of its energy."""
    segments = grid.cell_connectivity.reshape(-1, 2)
    path = segments[np.argsort(grid.points[segments, 0].sum(axis=1))].ravel()
    x, energies = grid.points[path, 0], np.array(list(states.values()))
    potential = grid.point_data["potential"][path] if "potential" in grid.point_data else 0 * x
    shapes = np.array([grid.point_data[name][path] for name in states])
    shapes /= np.abs(shapes).max(axis=1, keepdims=True)
    bottom = min(
        energies[0], max(potential.min(), energies[0] - 3 * abs(energies[0]) - np.ptp(energies))
    )
    height = 0.45 * (energies[-1] - bottom) / (len(energies) - 0.5)

    figure = Figure(figsize=(7, 4 + 0.15 * len(states)), layout="constrained")
    axes = figure.add_subplot(xlabel="x (bohr)", ylabel="energy (Ha)")
    axes.plot(x, potential, color="black", linewidth=1.5)
    for energy, shape in zip(energies, shapes, strict=True):
        (line,) = axes.plot(x, energy + height * shape, linewidth=1.2)
        axes.fill_between(x, energy, energy + height * shape, color=line.get_color(), alpha=0.2)
    visible = x[np.abs(shapes).max(axis=0) > 1e-3]
    axes.set(xlim=(visible[0], visible[-1]), ylim=(bottom - height, energies[-1] + 2 * height))
    return figure

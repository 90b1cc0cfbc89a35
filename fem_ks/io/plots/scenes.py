"""Render fields with PyVista, off screen, one panel at a time."""

import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyvista
from ase.data.colors import jmol_colors

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.io.plots.cells import (
    clip_to_cell,
    list_cell_edges,
    orient_view,
    repeat_on_faces,
    sample_periodically,
)

_PIXELS = 700
_SAMPLES = 100  # along each edge of the grid for an isosurface
_ENCLOSED = 0.8  # the share of the probability, or of the charge, inside an isosurface
_IN_VIEW = 0.995  # and the share inside the frame
_POSITIVE, _NEGATIVE = "#d6604d", "#4393c3"
_GLOSSY = {"smooth_shading": True, "ambient": 0.25, "specular": 0.3}
_BOND_REACH = 1.2  # times the sum of the covalent radii

_WINDOW_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_WINDOWS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow", "vtkXOpenGLRenderWindow")
_RENDER_PROBE = """
import os, vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(1)
window.Render()
os._exit(not window.SupportsOpenGL())
"""


@dataclass(frozen=True)
class Panel:
    """An RGB image, and a line that gives its scale."""

    image: Array
    caption: str


def read_fields(path: Path) -> tuple[Any, Any | None]:
    """Read a run's ParaView file: its pieces as one grid, and its atoms if it has any."""
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        blocks = pyvista.read(path)
    pieces = list(blocks["fields"]) if "fields" in blocks.keys() else []  # noqa: SIM118
    if catcher.events or not pieces or any(each is None or not each.n_cells for each in pieces):
        raise InputError(
            f"cannot read {path}: it, or a piece in the folder beside it, is missing or damaged; "
            "copy the whole output folder, or run the job again"
        )
    atoms = blocks["atoms"] if "atoms" in blocks.keys() else None  # noqa: SIM118
    return blocks["fields"].combine(merge_points=False), atoms


class Scenes:
    """Draws the fields of one 2D or 3D grid. Use it in a ``with`` block."""

    def __init__(self, grid: Any, atoms: Any | None, lattice: Lattice = OPEN) -> None:
        _choose_window()
        self.grid, self.atoms, self.lattice = grid, atoms, lattice
        self.dim = grid.get_cell(0).dimension
        self.weights = _weigh_points(grid)
        self.plotter = pyvista.Plotter(off_screen=True, window_size=(_PIXELS, _PIXELS))
        self.plotter.set_background("white")
        # Rows: the direction to draw across, the one to draw upward, and the one to look along.
        self.axes: Array = np.eye(3)
        self._centre = np.array(grid.center if atoms is None else atoms.points.mean(axis=0))
        self._edges: Array = np.empty((0, 2, 3))
        if lattice and atoms is not None:
            self.axes = orient_view(lattice, atoms.points)
            self._edges = list_cell_edges(lattice, self._centre)
            self.atoms = repeat_on_faces(lattice, atoms)
        elif self.dim == 3 and atoms is not None and atoms.n_points > 1:
            self.axes = np.linalg.svd(atoms.points - atoms.points.mean(axis=0))[2].astype(float)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.plotter.close()

    def draw_flat(self, name: str) -> Panel:
        """Colour a 2D field, or the principal cut through a 3D one that shows most of it."""
        centre, radius = self._frame(name)
        sheet, axes = max(self._sheets, key=lambda each: each[0][name] ** 2 @ each[0]["weight"])
        peak = float(np.abs(sheet[name]).max()) or 1.0
        colours: dict[str, Any] = {"cmap": "RdBu_r", "clim": (-peak, peak)}
        is_log = name == "density" and self.lattice.rank < 3  # a crystal's has no tails to show
        if name == "density":
            sheet, axes = self._sheets[0]  # the plane that fits the atoms best
            colours = {"cmap": "Blues", "clim": (1e-3 * peak, peak), "log_scale": is_log}
        self._add(sheet, scalars=name, lighting=False, **colours)
        self._add_markers(sheet, axes[2], radius)
        image = self._shoot(centre, axes[2], axes[1], 1.05 * radius)
        scale = "; log scale" if is_log else ""
        return Panel(image, f"{2.1 * radius:.3g} bohr across; peak {peak:.3g}{scale}")

    def draw_surface(self, name: str) -> Panel:
        """Draw a 2D field as a landscape."""
        centre, radius = self._frame(name)
        peak = float(np.abs(self.grid[name]).max())
        box = np.column_stack([centre - radius, centre + radius]).ravel()
        sheet = self._select(name).clip_box(box, invert=False)
        sheet = (
            _extract_surface(sheet)
            .clean()
            .warp_by_scalar(name, factor=0.7 * radius / peak, normal=(0, 0, 1))
        )
        self._add(sheet, scalars=name, cmap="coolwarm", clim=(-peak, peak), **_GLOSSY)
        image = self._shoot(centre, np.array([0.5, -1, 0.7]), self.axes[2], 1.35 * radius)
        return Panel(image, f"{2 * radius:.3g} bohr across")

    def draw_solid(self, name: str) -> Panel:
        """Draw the isosurfaces of a 3D field, with the atoms."""
        level = self._find_level(name, _ENCLOSED)
        centre, radius = self._frame(name, _ENCLOSED)
        opacity = 1.0 if self.atoms is None or self.atoms.n_points == 1 else 0.6
        # On a regular grid, a surface has no seams where one element meets the next.
        half = 1.5 * radius
        spacing = 2 * half / (_SAMPLES - 1)
        box = pyvista.ImageData(
            dimensions=3 * [_SAMPLES], spacing=3 * [spacing], origin=centre - half
        )
        grid, lattice = self._select(name), self.lattice
        box = sample_periodically(lattice, box, grid, name) if lattice else box.sample(grid)
        for sign, colour in ((1, _NEGATIVE if name == "density" else _POSITIVE), (-1, _NEGATIVE)):
            if (surface := box.contour([sign * level], scalars=name)).n_cells:
                surface = clip_to_cell(lattice, surface.smooth_taubin(n_iter=30))
            if surface.n_cells:
                self._add(surface, color=colour, opacity=opacity, **_GLOSSY)
        self._add_atoms(radius)
        if len(self._edges):
            lines = pyvista.line_segments_from_points(self._edges.reshape(-1, 3))
            self._add(lines, color="#33475b", line_width=2)
        image = self._shoot(
            centre, np.array([0.35, -0.6, 1]) @ self.axes, self.axes[1], 1.3 * radius
        )
        return Panel(image, f"{2.6 * radius:.3g} bohr across; level {level:.2g}")

    def draw_mesh(self, name: str | None) -> Panel:
        """Draw the cells, or a cut through them: around a field, or all of them."""
        sheet, axes = self._sheets[0]
        centre, radius = np.array(self.grid.center), np.ptp(self.grid.points, axis=0).max() / 2
        if name is not None or self.lattice.rank == 3:
            centre, radius = self._frame(name or "density")
        self._add(sheet, color="#eef2f6", lighting=False)
        self._add(self._outlines.translate(1e-3 * radius * axes[2]), color="#33475b", line_width=2)
        self._add_markers(sheet, axes[2], radius)
        image = self._shoot(centre, axes[2], axes[1], 1.05 * radius)
        return Panel(image, f"{2.1 * radius:.3g} bohr across")

    @cached_property
    def _origin(self) -> Array:
        """Where the cuts cross: just off the centre, or they would run along the cells' faces."""
        centre = self._centre
        if self.lattice:  # whose atoms may lie on its faces
            centre = centre + 1e-3 * (self._edges.mean(axis=(0, 1)) - centre)
        return centre + 1e-6 * self.grid.length * np.array([0.6, 0.8, 1.0])

    @cached_property
    def _sheets(self) -> list[tuple[Any, Array]]:
        """The 2D grid itself, or three cuts through the 3D one; each with its axes."""
        frames = [np.roll(self.axes, turn, axis=0) for turn in range(3 if self.dim == 3 else 1)]
        cuts = [
            self.grid.slice(axes[2], origin=self._origin) if self.dim == 3 else self.grid
            for axes in frames
        ]
        sheets: list[tuple[Any, Array]] = [
            (cut, axes) for cut, axes in zip(cuts, frames, strict=True) if cut.n_cells
        ]
        if not sheets:
            raise InputError("no cut through the centre meets the mesh; open the run in ParaView")
        for sheet, _ in sheets:
            sheet.point_data["weight"] = _weigh_points(sheet.triangulate())
        return sheets

    @cached_property
    def _outlines(self) -> Any:
        """No point is shared between finite elements, so each element has a surface of its own."""
        surface = _extract_surface(self._select())
        if self.dim == 3:
            return surface.slice(self._sheets[0][1][2], origin=self._origin)
        return surface.extract_feature_edges(feature_edges=False, manifold_edges=False)

    def _select(self, *names: str) -> Any:
        """Give the grid with only some fields, to spare a filter the others."""
        grid = self.grid.copy(deep=False)
        grid.clear_data()
        for name in names:
            grid.point_data[name] = self.grid[name]
        return grid

    def _find_level(self, name: str, share: float) -> float:
        """Find the magnitude above which a share of a density, or of a state's square, lies."""
        magnitudes = np.abs(self.grid[name]).astype(float)
        order = np.argsort(-magnitudes)
        amounts = np.cumsum((self.weights * magnitudes ** (1 if "density" in name else 2))[order])
        return float(magnitudes[order[np.searchsorted(amounts, share * amounts[-1])]])

    def _frame(self, name: str, share: float = _IN_VIEW) -> tuple[Array, float]:
        """Give the centre and the half-width of a view of a field, the atoms and any cell."""
        points = self.grid.points[np.abs(self.grid[name]) >= self._find_level(name, share)]
        if self.atoms is not None:
            points = np.vstack([points, self.atoms.points, *self._edges])
        local = points @ self.axes.T
        low, high = local.min(axis=0), local.max(axis=0)
        return (low + high) / 2 @ self.axes, float(np.max(high - low)) / 2 or self.grid.length / 2

    def _add(self, mesh: Any, **style: Any) -> None:
        self.plotter.add_mesh(mesh, show_scalar_bar=False, render=False, **style)

    def _add_markers(self, sheet: Any, normal: Array, radius: float) -> None:
        """Mark the atoms that lie near a flat sheet."""
        for position in () if self.atoms is None else self.atoms.points:
            if abs(height := (position - sheet.points[0]) @ normal) < 0.1 * radius:
                dot = pyvista.Sphere(radius=0.018 * radius, center=position - height * normal)
                self._add(dot, color="black", lighting=False)

    def _add_atoms(self, view_radius: float) -> None:
        if self.atoms is None:
            return
        positions, radii = self.atoms.points, self.atoms["radius"]
        for position, radius, number in zip(
            positions, radii, self.atoms["atomic_number"], strict=True
        ):
            ball = pyvista.Sphere(
                radius=min(0.15 + 0.2 * radius, 0.15 * view_radius), center=position
            )
            self._add(
                ball, color=0.9 * jmol_colors[int(number) % len(jmol_colors)], smooth_shading=True
            )
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        for i, j in np.argwhere(np.triu(distances < _BOND_REACH * (radii[:, None] + radii), 1)):
            bond = pyvista.Tube(
                pointa=positions[i], pointb=positions[j], radius=min(0.1, 0.05 * view_radius)
            )
            self._add(bond, color="grey", smooth_shading=True)

    def _shoot(self, centre: Array, towards_eye: Array, up: Array, half_width: float) -> Array:
        """Render what has been added, and clear it away."""
        self.plotter.enable_parallel_projection()
        self.plotter.camera_position = [centre + 10 * half_width * towards_eye, centre, up]
        self.plotter.camera.parallel_scale = half_width
        self.plotter.camera.clipping_range = (2 * half_width, 30 * half_width)
        self.plotter.render()
        image = self.plotter.screenshot(return_img=True)
        self.plotter.clear_actors()
        return image


def _extract_surface(grid: Any) -> Any:
    return grid.extract_surface(pass_pointid=False, pass_cellid=False, algorithm="dataset_surface")


def _weigh_points(grid: Any) -> Array:
    """Share the volume or area of each simplex among its points."""
    simplices = grid.cast_to_unstructured_grid().cell_connectivity.reshape(grid.n_cells, -1)
    edges = (grid.points[simplices[:, 1:]] - grid.points[simplices[:, :1]]).astype(float)
    normals = np.cross(edges[:, 0], edges[:, 1])
    is_solid = edges.shape[1] == 3
    sizes = (
        np.abs(np.sum(normals * edges[:, -1], 1)) if is_solid else np.linalg.norm(normals, axis=1)
    )
    return np.bincount(simplices.ravel(), np.repeat(sizes, simplices.shape[1]), grid.n_points)


def _choose_window() -> None:
    """Find a way to render, in another process, because VTK crashes if there is none."""
    if sys.platform != "linux":
        return
    for window in [os.environ[_WINDOW_VARIABLE]] if _WINDOW_VARIABLE in os.environ else _WINDOWS:
        environment = {**os.environ, _WINDOW_VARIABLE: window}
        command = [sys.executable, "-c", _RENDER_PROBE]
        if subprocess.run(command, env=environment, capture_output=True).returncode == 0:
            os.environ[_WINDOW_VARIABLE] = window
            return
    raise InputError(
        "VTK found no OpenGL to draw with; install Mesa's software renderer (Debian, Ubuntu: "
        "apt-get install libosmesa6), or open fields.vtm in ParaView on another machine"
    )

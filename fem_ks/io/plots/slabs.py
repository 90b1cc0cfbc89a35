"""Draw the potential and the density across a slab, as means over planes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_ks.core.arrays import Array
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.crystal.lattice import Lattice

_SPACING = 0.1  # bohr, between the planes


def draw_across_slab(grid: Any, lattice: Lattice, record: Mapping[str, Any]) -> Figure:
    """Give the figure, from the home cell of a ParaView file and the run's result."""
    (normal,) = lattice.vectors[~lattice.is_periodic]
    heights, (potential, density) = average_planes(grid, normal, "potential", "density")
    potential += heights * (normal @ (record["input"]["field"] or np.zeros(3)))
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    axes, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    axes.plot(heights, potential * EV_PER_HARTREE, color="#2166ac", label="electrostatic potential")
    fermi = record["fermi_level"] * EV_PER_HARTREE
    axes.axhline(fermi, color="0.4", linestyle="--", linewidth=0.8, label="Fermi level")
    lower, upper = EV_PER_HARTREE * np.array(record["work_functions"])
    axes.set(
        ylabel="energy (eV)", title=f"work functions: {lower:.2f} eV left, {upper:.2f} eV right"
    )
    axes.legend()
    below.fill_between(heights, density, color="#4393c3", alpha=0.5, linewidth=0)
    below.set(xlabel="height (bohr)", ylabel="density (1/bohr³)", xlim=heights[[0, -1]], ylim=0)
    return figure


def average_planes(grid: Any, normal: Array, *names: str) -> tuple[Array, list[Array]]:
    """Give heights along a normal, and the means of some fields over the planes there."""
    bare = grid.copy(deep=False)
    bare.clear_data()
    bare.point_data.update({name: grid[name] for name in names})
    bare.point_data["height"] = along = grid.points @ normal
    heights = np.arange(along.min() + _SPACING / 2, along.max(), _SPACING)
    cuts = bare.contour(heights.tolist(), scalars="height").triangulate()
    corners = cuts.regular_faces
    planes = np.round((cuts.points[corners[:, 0]] @ normal - heights[0]) / _SPACING).astype(int)
    areas = cuts.compute_cell_sizes(length=False, volume=False)["Area"]
    sums = [np.bincount(planes, areas * cuts[name][corners].mean(axis=1)) for name in names]
    return heights, [each / np.bincount(planes, areas) for each in sums]

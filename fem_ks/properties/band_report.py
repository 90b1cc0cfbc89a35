"""What is reported of the levels on a grid and along a path. Nothing here is collective."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.band_gap import Edge, Gap
from fem_ks.crystal.band_path import BandPath
from fem_ks.crystal.kpoints import Sampling
from fem_ks.crystal.tetrahedra import ONE_POINT, divide_zone
from fem_ks.crystal.whole_grid import express_kpoints
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.properties.projections import list_shells, share_among_equals
from fem_ks.properties.state_density import StateDensity

_NEAR_VACUUM = 0.02  # Ha; at twice this depth, the mesh's end moves a BN sheet's gap by under 1e-4
_MOMENT_CHANGE = 0.05


def report_bands(
    model: Model,
    run: Mapping[str, Any],
    grid: Sampling,
    path: BandPath,
    levels: Array,
    weights: Array,
    gap: Gap | None,
    searched: Array,
) -> tuple[dict[str, Any], list[str]]:
    """Give the values of a result's keys, and reasons to doubt them.

    Args:
        run: The ground state's result.
        levels: Shape (spins, k-points, bands); first the grid's, and then the path's.
        weights: From `solve_levels`.
        gap, searched: From `search_band_gap`.
    """
    on_grid, on_path = np.split(levels, [len(grid.kpoints)], axis=1)
    zone, full = divide_zone(model.lattice, grid), model.electrons_per_state
    bands = model.count / full
    given, labels = len(grid.kpoints), dict(enumerate(path.labels, len(grid.kpoints)))
    kpoints = express_kpoints(model.lattice, searched)
    kpoints[given : given + len(labels)] = path.kpoints
    fermi = gap.middle if gap else zone.find_fermi_level(np.hstack([*on_grid]), bands)

    def describe(edge: Edge) -> dict[str, Any]:
        where = {"kpoint": kpoints[edge.point], "label": labels.get(edge.point, "")}
        return {"energy": edge.energy, "spin": edge.spin, **where}

    # Above the lowest point of the last band, or above the vacuum, the states are not all there.
    vacuum = find_vacuum_level(run)
    density = StateDensity(zone, on_grid, full, fermi, min(float(on_grid[:, :, -1].min()), vacuum))
    values = {
        "path": path.name,
        "kpoints": path.kpoints,
        "labels": path.labels,
        "distances": path.distances,
        "eigenvalues": on_path,
        "fermi_level": fermi,
        "vacuum_level": vacuum if vacuum < math.inf else None,
        "gap": gap.width if gap else 0.0,
        "gap_is_direct": gap.is_direct if gap and gap.width else None,
        "direct_gap": gap.direct_width if gap else None,
        "valence_edge": describe(gap.valence) if gap else None,
        "conduction_edge": describe(gap.conduction) if gap else None,
        "kpoint_grid": grid.counts,
        "dos": density.tabulate(),
    }
    if weights.size:
        shells = list_shells(model.ions)
        even = share_among_equals(weights[:, :given], shells, grid.symmetry)
        values["projections"] = density.project(shells, even, weights[:, given:])
    held = [zone.count_states(each, np.array([fermi]))[0] for each in on_grid]
    return values, _list_warnings(model, run, values, levels, held[0] - held[-1])


def report_levels(model: Model, run: Mapping[str, Any], weights: Sequence[Array]) -> dict[str, Any]:
    """Give the values for a molecule, which has the one point Γ.

    Args:
        weights: Of each spin's lowest states. One spin may have fewer: null stands for the others.
    """
    weights = [each[: len(own)] for each, own in zip(weights, run["eigenvalues"], strict=True)]
    count, spins = max(map(len, weights)), len(weights)
    levels, held = np.full((spins, 1, count), np.inf), np.zeros((spins, 1, count))
    shares = np.zeros((spins, 1, count, weights[0].shape[1]))
    for spin, each in enumerate(weights):
        some = spin, 0, slice(len(each))
        levels[some], held[some] = (
            run[x][spin][: len(each)] for x in ("eigenvalues", "occupations")
        )
        shares[some] = each
    fermi = run.get("fermi_level") or levels[held > 0].max()
    top = levels[np.isfinite(levels)].max()
    density = StateDensity(
        ONE_POINT, levels.clip(max=top + 1), model.electrons_per_state, fermi, top
    )
    return {
        "kpoints": np.zeros((1, 3)),
        "labels": ["G"],
        "distances": np.zeros(1),
        "eigenvalues": levels,
        "occupations": held,
        "fermi_level": fermi,
        "gap": run["gap"],
        "gap_is_direct": None,
        "dos": density.tabulate(),
        "projections": density.project(list_shells(model.ions), shares, shares, held),
    }


def find_vacuum_level(run: Mapping[str, Any]) -> float:
    """Give the lower of a slab's two, a wire's, or infinity for a crystal."""
    return math.inf if all(run["pbc"]) else min(run.get("vacuum_levels", [0.0]))


def _list_warnings(
    model: Model, run: Mapping[str, Any], values: Mapping[str, Any], levels: Array, moment: float
) -> list[str]:
    """``moment`` is that of the states below the Fermi level."""
    warnings = [] if run["converged"] else ["the relaxation had not reached its end"]
    if levels[:, :, -1].min() < values["fermi_level"] and not values["conduction_edge"]:
        warnings.append("the last band dips below the Fermi level; give more --empty-states")
    if not model.free_moment and abs(moment - run["magnetic_moment"]) > _MOMENT_CHANGE:
        warnings.append(
            f"the run held the moment at {run['magnetic_moment']:z.2f}, but with one Fermi level "
            f"for both spins, as here, it is {moment:z.2f}"
        )
    if values["gap"] and values["vacuum_level"] is not None:
        depth = values["vacuum_level"] - values["conduction_edge"]["energy"]
        if depth < 0:
            warnings.append(
                "no empty level was found below the vacuum's, so the gap depends on where the "
                "mesh ends"
            )
        elif depth < _NEAR_VACUUM and not run["input"]["empty_states"]:
            warnings.append(
                "the lowest empty level is weakly bound, and the gap may be too wide; a run with "
                "--empty-states 1 gets a mesh that has room for it"
            )
    return warnings

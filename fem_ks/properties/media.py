"""The matter around the atoms, at any points of the field's mesh. Nothing here communicates."""

from collections.abc import Sequence

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.electrostatics.cavity import find_wet
from fem_ks.electrostatics.medium import Medium
from fem_ks.fem.enriched.patches import Patch, find_starts
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.kohn_sham.problem.model import Model


def sample_conductors(solids: Medium, patches: Sequence[Patch]) -> Array:
    """Give each point's conductor, counted from 1; 0 where there is none."""
    assert solids.conductors is not None
    labels = 1 + solids.conductors
    parts = [
        np.maximum((labels[c, :4, None] * (x < 1e-9)).max(axis=0), labels[c, 4]) for c, x in patches
    ]
    return np.concatenate([[], *parts])


def sample_permittivity(model: Model, solids: Medium, patches: Sequence[Patch], x: Array) -> Array:
    """Give it at the patches' points x. The user's own is that at a cell's nearest known point."""
    starts = find_starts(patches)
    hosts = np.array([cell for cell, _ in patches], int).repeat(np.diff(starts))
    values = np.asarray(solids.permittivity)[hosts]
    if variation := solids.variation:
        known = dict(zip(variation.cells.tolist(), variation.values, strict=True))
        for start, (cell, hats) in zip(starts, patches, strict=False):
            if cell in known:
                squares = np.sum(variation.rule.hats**2, axis=0) - 2 * hats.T @ variation.rule.hats
                values[start : start + hats.shape[1]] *= known[cell][squares.argmin(axis=1)]
    if not (solvent := model.surroundings.solvent):
        return values
    share = np.exp(superpose_at(model, model.spheres, x, starts))
    return np.where(find_wet(solids)[hosts], 1 + (solvent.static - 1) * share, values)


def superpose_at(model: Model, tables: Sequence[RadialTable], x: Array, starts: Indices) -> Array:
    """Add up a spherical function about each atom and its images, at runs of nearby points."""
    total, x = np.zeros((1, x.shape[1])), np.ascontiguousarray(x)
    middle = x.sum(axis=1) / max(x.shape[1], 1)
    extent = np.linalg.norm(x.T - middle, axis=1).max(initial=0)
    for table, position in zip(tables, model.ions.positions, strict=True):
        shifts = model.lattice.list_shifts(position - middle, extent + table.reach)
        table.superpose(position + shifts @ model.lattice.vectors, x, starts, total)
    return total[0]

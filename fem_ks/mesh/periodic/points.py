"""Vertices for one cell of a wire, slab or crystal, spaced also from their images. Serial."""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.mesh.periodic.domain import Domain
from fem_ks.mesh.placer import choose_vertices
from fem_ks.mesh.points import RADIUS, SURFACE_CLEARANCE, list_shells

_MIN_SIDES = 10  # the prism then comes within 5% of the cylinder
# In units of the local size.
_GRID_SPACING = 0.7  # the most between the candidates that fill what the shells leave open
_SURFACE_RADIUS = 0.45  # spaces a slab's surface as a molecule's is
_EXCLUSION = 1.2  # no ball overlaps one whose centre is farther off
_WIDEST_HALO = 0.75  # of a cell: a nearest image is no farther, however large the balls


def add_sides(domain: Domain, vacuum: float) -> Domain:
    """Give a wire's prism sides about as wide as the cells there, and well clear of the atoms."""
    spacing = _measure_on_cylinder(domain)
    widest_angle = np.arccos(1 - vacuum / (4 * domain.radius))
    sides = max(_MIN_SIDES, 2 * np.pi * domain.radius / spacing, np.pi / widest_angle)
    return replace(domain, sides=round(sides))


def place_periodic_vertices(domain: Domain) -> tuple[Array, int]:
    """Give the vertices, and how many must stay where they are: the atoms, then the surface."""
    fixed = np.vstack([domain.grading.centres, _place_surface(domain)])
    points, sizes = [fixed], [domain.measure_sizes(fixed)]
    # The shells go first: they surround an atom more evenly than a grid can.
    for candidates, wanted in (_place_shells(domain), _place_grid(domain, 0, domain.radius)):
        inside = np.flatnonzero(domain.measure_depths(candidates) > SURFACE_CLEARANCE * wanted)
        order = inside[np.argsort(wanted[inside].round(9), kind="stable")]
        points.append(candidates[order])
        sizes.append(wanted[order])
    return _choose(domain, np.vstack(points), RADIUS * np.concatenate(sizes), len(fixed)), len(
        fixed
    )


def space_out(domain: Domain, points: Array) -> Array:
    """Drop the points that are within half the usual spacing of an earlier one or its images."""
    return _choose(domain, domain.wrap(points), RADIUS / 2 * domain.measure_sizes(points), 0)


def _choose(domain: Domain, points: Array, radii: Array, fixed: int) -> Array:
    """Keep the fixed points, and in turn those that overlap no image of one already kept."""
    widths = np.minimum(domain.to_fractions(radii * _EXCLUSION / RADIUS), _WIDEST_HALO)
    indices, shifts = domain.list_images(points, widths)
    images = indices, points[indices] + shifts @ domain.vectors
    chosen = choose_vertices(points, radii, fixed, np.arange(len(points)), images)
    return np.vstack([points[:fixed], points[chosen]])


def _place_shells(domain: Domain) -> tuple[Array, Array]:
    """Candidates and their sizes, on spheres about each atom for as long as it sets the size."""
    sources = [list_shells(domain.grading, i, np.inf) for i in range(len(domain.grading.centres))]
    points, sizes = [], []
    while sources:
        shells, asked = zip(*map(next, sources), strict=True)
        owners = np.repeat(np.arange(len(shells)), [len(shell) for shell in shells])
        candidates = domain.wrap(np.vstack(shells))
        wanted = domain.measure_sizes(candidates)
        is_own = (wanted > np.array(asked)[owners] - 1e-9) & (domain.measure_depths(candidates) > 0)
        points.append(candidates[is_own])
        sizes.append(wanted[is_own])
        sources = [sources[owner] for owner in np.flatnonzero(np.bincount(owners[is_own]))]
    return np.vstack(points), np.concatenate(sizes)


def _place_grid(domain: Domain, height: float, thickness: float) -> tuple[Array, Array]:
    """Candidates and their sizes, one in each box of a graded grid.

    The grid reaches `thickness` to either side of `height` along the open axes. Each side of a box
    is halved on its own, so far from the atoms a box is a whole period wide and much longer. There
    the shells fail, as their points lie farther apart than the atoms.
    """
    is_periodic = np.arange(3) < domain.rank
    sides = domain.vectors * np.where(is_periodic, 1, 2 * thickness)[:, None]
    centres = (is_periodic @ sides / 2 + height * ~is_periodic)[None]
    generator, points = np.random.default_rng(0), []
    while len(centres):
        lengths = np.linalg.norm(sides, axis=1)
        # Toward a nucleus the shells suffice.
        sizes = np.maximum(domain.measure_sizes(centres), domain.grading.size.min())
        is_fine = lengths.max() < _GRID_SPACING * sizes
        # Off the centres, or the vertices would line up in squares, which make flat cells.
        points.append(centres[is_fine] + generator.uniform(-0.25, 0.25, (is_fine.sum(), 3)) @ sides)
        centres = centres[~is_fine]
        for axis in np.flatnonzero(lengths > 0.75 * lengths.max()):
            sides[axis] /= 2
            centres = np.vstack([centres - sides[axis] / 2, centres + sides[axis] / 2])
    return np.vstack(points), domain.measure_sizes(np.vstack(points))


def _place_surface(domain: Domain) -> Array:
    if domain.rank == 3:
        return np.zeros((0, 3))
    if domain.rank == 2:
        planes = (_place_grid(domain, side * domain.radius, 0) for side in (-1, 1))
        return np.vstack([_choose(domain, at, _SURFACE_RADIUS * sizes, 0) for at, sizes in planes])
    rings = max(1, round(domain.vectors[0, 0] / _measure_on_cylinder(domain)))
    return _place_rings(domain, rings, domain.sides)


def _place_rings(domain: Domain, rings: int, sides: int) -> Array:
    """Points on the edges of a prism, staggered so that its faces are cut into even triangles."""
    ring, side = np.indices((rings, sides)).reshape(2, -1)
    along = (ring + 0.25 + 0.5 * (side % 2)) / rings * domain.vectors[0, 0]
    angles = 2 * np.pi * side / sides
    return np.column_stack([along, domain.radius * np.cos(angles), domain.radius * np.sin(angles)])


def _measure_on_cylinder(domain: Domain) -> float:
    """The smallest size on a wire's surface, which lies straight out from one of the atoms."""
    points = domain.grading.centres.copy()
    angles = np.arctan2(points[:, 2], points[:, 1])
    points[:, 1:] = domain.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return float(domain.measure_sizes(points).min())

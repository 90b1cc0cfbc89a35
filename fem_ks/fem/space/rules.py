"""Quadrature rules on a reference cell, and the choice of one for each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.team import ALONE, Team
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.fem.space.cells import Cells, to_hats
from fem_ks.fem.space.radial_table import RadialTable

_HIGHEST_COMPACT_DEGREE = 15  # of Basix's Xiao-Gimbutas rules, whose weights are positive
_HIGHEST_DEGREE = 30  # of its rules on a triangle
NO_APEX = -1


@dataclass(frozen=True, order=True)
class Rule:
    """A rule that is exact to ``degree``.

    With ``radial`` points, it is conical: a triangle rule on the face opposite the vertex ``apex``,
    times Gauss points on each ray. Its weights vanish as r² there, which tames a nucleus.
    If it ``is_steep``, they are Gauss points in √r, for a relativistic nucleus's fractional powers.
    The family ``nodes`` is for sampling alone: its points are the Lagrange nodes of that degree.
    """

    degree: int
    radial: int = 0
    apex: int = 0
    cell: str = "tetrahedron"
    family: str = "xiao_gimbutas"
    is_steep: bool = False

    @property
    def points(self) -> Array:
        """Shape (points, dim)."""
        return self.hats[1:].T.copy()

    @property
    def hats(self) -> Array:
        """The points' barycentric coordinates; shape (dim + 1, points)."""
        return _tabulate(self)[0]

    @property
    def weights(self) -> Array:
        """The weights, which add up to the reference cell's volume."""
        return _tabulate(self)[1]

    def refine(self) -> "Rule":
        """Give a tetrahedron's rule whose error is much smaller."""
        degree = min(self.degree + 4, _HIGHEST_DEGREE)
        if not self.radial:
            return create_rule(degree)
        return replace(self, degree=degree, radial=self.radial + max(self.radial // 3, 3))


def create_rule(degree: int, dim: int = 3) -> Rule:
    """Give the cheapest rule of a degree on a tetrahedron or a triangle."""
    if dim == 2:
        return Rule(degree, cell="triangle", family="default")
    return Rule(degree) if degree <= _HIGHEST_COMPACT_DEGREE else Rule(degree, degree // 2 + 2)


def choose_rules(
    cells: Cells,
    degree: int,
    probes: Sequence[tuple[RadialTable, Array]],
    tolerance: float,
    lattice: Lattice = OPEN,
    team: Team = ALONE,
) -> tuple[list[Rule], Array]:
    """Give each cell the cheapest rule that integrates a probe well enough.

    Args:
        cells: A cell with a probe's centre as a vertex gets a conical rule.
        degree: The least degree that a rule must have.
        probes: Spherical functions and their centres; their sum over all images is the probe.
        tolerance: The error allowed in each cell.
        team: The ranks that have the same cells. It is collective only over those.

    Returns:
        Each cell's rule, and its error against the next finer rule.
    """
    if cells.dim == 2:  # where there are no atoms
        return [create_rule(degree, cells.dim)] * len(cells), np.zeros(len(cells))
    apexes, are_steep = np.full(len(cells), NO_APEX), np.zeros(len(cells), dtype=bool)
    images = cells.group_images(lattice, probes)
    for table, centres in images.items():
        cell, vertex = cells.find_corners(centres)
        apexes[cell], are_steep[cell] = vertex, table.is_steep

    def integrate(rule: Rule, chosen: Indices) -> Array:
        return team.map_points(lambda some: integrate_alone(rule, chosen[some]), len(chosen))

    def integrate_alone(rule: Rule, chosen: Indices) -> Array:
        x, count = cells.map_points(rule.hats, chosen), len(rule.weights)
        values = np.zeros((1, x.shape[1]))
        for table, centres in images.items():
            table.superpose(centres, x, count * np.arange(len(chosen) + 1), values)
        return values.reshape(-1, count) @ rule.weights * cells.determinants[chosen]

    rules, errors = np.empty(len(cells), dtype=object), np.zeros(len(cells))
    for apex, is_steep in sorted(set(zip(apexes.tolist(), are_steep.tolist(), strict=True))):
        ladder = _list_rules(degree, apex, is_steep)
        todo = np.flatnonzero((apexes == apex) & (are_steep == is_steep))
        coarser, current = integrate(ladder[0], todo), integrate(ladder[1], todo)
        for rule, next_rule in zip(ladder[1:], ladder[2:], strict=False):
            finer = integrate(next_rule, todo)
            rules[todo], errors[todo] = rule, current - finer
            # Two rules may agree by accident; then the one before them is far off.
            unsure = np.maximum(abs(current - finer), abs(coarser - finer) / 30) > tolerance
            todo, coarser, current = todo[unsure], current[unsure], finer[unsure]
            if not len(todo):
                break
    return list(rules), errors


def _list_rules(degree: int, apex: int, is_steep: bool) -> list[Rule]:
    """Rules of rising cost. The first and the last serve only for comparison."""
    if apex == NO_APEX:
        compact = [*range(max(degree - 2, 1), _HIGHEST_COMPACT_DEGREE - 1, 2)]
        higher = [each for each in (15, 18, 22, 26, 30) if each > max(compact, default=0)]
        return [create_rule(each) for each in compact + higher]
    radial = degree + 3 if is_steep else degree // 2 + 2
    steps = [(-2, 0), (0, 1), (2, 3), (4, 6), (7, 10), (10, 16), (14, 24), (18, 36)]
    return [
        Rule(min(max(degree + more, 1), _HIGHEST_DEGREE), radial + rays, apex, is_steep=is_steep)
        for more, rays in steps
    ]


@cache
def _tabulate(rule: Rule) -> tuple[Array, Array]:
    if rule.family == "nodes":
        cell, variant = basix.CellType.tetrahedron, basix.LagrangeVariant.gll_warped
        points = basix.create_element(basix.ElementFamily.P, cell, rule.degree, variant).points
        return to_hats(points), np.full(len(points), 1 / (6 * len(points)))
    family = basix.QuadratureType[rule.family]
    if not rule.radial:
        points, weights = basix.make_quadrature(basix.CellType[rule.cell], rule.degree, family)
        return to_hats(points), np.asarray(weights)
    face, face_weights = basix.make_quadrature(basix.CellType.triangle, rule.degree, family)
    ray, ray_weights = basix.make_quadrature(basix.CellType.interval, 2 * rule.radial - 1)
    if rule.is_steep:
        ray, ray_weights = ray**2, 2 * ray[:, 0] * ray_weights
    points = (ray[:, None] * to_hats(face).T).reshape(-1, 3)
    weights = np.outer(ray_weights * ray[:, 0] ** 2, face_weights).ravel()
    return np.roll(to_hats(points), rule.apex, axis=0), weights

"""Whether a relaxed geometry is a saddle along a direction that its symmetry hides.

No force has a part along such a direction, so an optimiser never tries one. Davidson's method finds
the softest, from differences of gradients. Each of those counts for all of its symmetric images.
"""

import logging
from collections.abc import Callable

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress

from fem_ks.core.arrays import Array
from fem_ks.crystal.lattice import Lattice
from fem_ks.crystal.operations import Operation, find_operations
from fem_ks.jobs.geometry.energy_surface import EnergySurface
from fem_ks.kohn_sham.solver import Solution
from fem_ks.nuclei.modes import list_rigid_moves
from fem_ks.nuclei.springs import BOND, create_springs

logger = logging.getLogger(__name__)

_TOLERANCE = 0.03  # bohr; nearer than this to a ridge, the forces are too weak to lead off it
_PROBE, _KICK = 0.05, 0.3  # bohr: a difference's length, and the most that an atom then moves
_FLAT = 5e-4  # Ha/bohr²; about a difference's error, and a seventh of eclipsed ethane's curvature
_FEWEST_PROBES, _MOST_PROBES, _SETTLED = 4, 16, 0.7  # the last is a residual over its curvature
_FAINTEST = 0.1  # of the largest, for a probe's share in a species; the errors grow as its inverse
_SOFT = 0.03  # Ha/bohr², beside the springs that precondition
_LEVER = 5.0  # bohr; a strain counts as this times √atoms


def find_way_down(surface: EnergySurface, relax_cell: bool) -> tuple[Array, Lattice] | None:
    """Give positions and a lattice off the ridge, if the present geometry is on one. Collective."""
    hidden, comm = _Hidden(surface, relax_cell), surface.solution.system.pools.world
    here = hidden.collect_gradient(surface.solution)

    def multiply(move: Array) -> Array:
        logger.info("Trying a direction that the symmetry hides")
        there = surface.probe(*comm.bcast(hidden.displace(_PROBE * move)))
        return hidden.project(hidden.collect_gradient(there) - here) / _PROBE

    if (mode := _find_falling_mode(hidden, multiply, comm.bcast)) is None:
        logger.info("No direction leads further down; the geometry before any trials stands")
        return None
    mode *= -1 if mode @ here > 0 else 1
    return comm.bcast(
        hidden.displace(_KICK * mode / np.linalg.norm(mode.reshape(-1, 3), axis=1).max())
    )


class _Hidden:
    """The moves that break the symmetry: the atoms' rows, then any strain's three, flattened."""

    def __init__(self, surface: EnergySurface, relax_cell: bool) -> None:
        model = surface.solution.model
        self._surface, self._ions, self._count = surface, model.ions, len(model.ions)
        self.size, self._lever = 3 * (self._count + 3 * relax_cell), _LEVER * self._count**0.5
        moments = np.zeros(self._count) if model.moments is None else model.moments.round(2)
        kinds = [*zip((each.symbol for each in model.ions.species), moments.tolist(), strict=True)]
        found = find_operations(model.lattice, model.ions.positions, kinds, _TOLERANCE)
        field, self._random = np.array(surface.field), np.random.default_rng(0)
        move = self.draw()

        def is_kept(each: Operation) -> bool:
            turned = self._turn(each, self._constrain(move)) - self._constrain(
                self._turn(each, move)
            )
            keeps_field = np.linalg.norm(field @ each.turn - field) <= 0.05 * np.linalg.norm(field)
            return bool(keeps_field and abs(turned).max() < 0.2)

        self._operations = [*filter(is_kept, found)]
        self._rigid = self._list_rigid_moves(field)
        symbols = [each.symbol for each in model.ions.species]
        springs = create_springs(symbols, model.ions.positions, model.lattice, 0.0, 0.0)
        springs = np.pad(springs, (0, self.size - len(springs))) + _SOFT * np.eye(self.size)
        self._compliance = np.linalg.inv(springs)

    def draw(self) -> Array:
        """Give a random move."""
        return self._random.normal(size=self.size)

    def list_images(self, move: Array) -> Array:
        """Give a row for each operation."""
        return np.array([self._turn(each, move) for each in self._operations])

    def project(self, move: Array) -> Array:
        """Give the part that is free, is not rigid, and has no symmetric share."""
        move = self._constrain(move)
        move -= self.list_images(move).mean(axis=0)
        return move - self._rigid @ move @ self._rigid

    def soften(self, gradient: Array) -> Array:
        """Give about the move that a gradient would cause."""
        return self.project(self._compliance @ self.project(gradient))

    def displace(self, move: Array) -> tuple[Array, Lattice]:
        """Give the positions and the lattice after a move."""
        shifts, rows = np.vsplit(move.reshape(-1, 3), [self._count])
        strain, lattice = np.eye(3) + (rows / self._lever if len(rows) else 0), self._ions.lattice
        cell = np.where(lattice.is_periodic[:, None], lattice.cell @ strain, lattice.cell)
        return (self._ions.positions + shifts) @ strain, lattice.with_cell(cell)

    def collect_gradient(self, solution: Solution) -> Array:
        """Give a solution's, by such moves."""
        assert solution.forces is not None
        rows = -solution.forces
        if solution.stress is not None:
            virial = solution.stress * solution.model.lattice.volume
            rows = np.vstack([rows, virial / self._lever])
        return rows.ravel()[: self.size]

    def _turn(self, operation: Operation, move: Array) -> Array:
        shifts, rows = np.vsplit(move.reshape(-1, 3), [self._count])
        rows = operation.turn.T @ rows @ operation.turn if len(rows) else rows
        return np.vstack([operation.move(shifts), rows]).ravel()

    def _constrain(self, move: Array) -> Array:
        """ASE's constraints do to a move what they do to forces and a stress."""
        shifts, rows = np.vsplit(move.reshape(-1, 3), [self._count])
        frame = self._surface.describe_geometry() | {"forces": shifts}
        if not len(rows):
            return self._surface.create_atoms(frame).get_forces().ravel()
        along = np.eye(3) - self._ions.lattice.across
        frame["stress"] = full_3x3_to_voigt_6_stress(along @ (rows + rows.T) / 2 @ along)
        atoms = self._surface.create_atoms(frame)
        return np.vstack([atoms.get_forces(), atoms.get_stress(voigt=False)]).ravel()

    def _list_rigid_moves(self, field: Array) -> Array:
        """Orthonormal rows, of those that cost nothing and that no constraint stops."""
        is_anchored = self._surface.job.model.surroundings.is_anchored
        rows = list_rigid_moves(self._ions.positions, self._ions.lattice, field, is_anchored)
        rows = np.pad(rows, ((0, 0), (0, self.size - 3 * self._count)))
        if not len(rows):
            return rows
        shares, mixes = np.linalg.eigh(rows @ np.transpose([*map(self._constrain, rows)]))
        return mixes[:, shares > 0.999].T @ rows


def _find_falling_mode(
    hidden: _Hidden,
    multiply: Callable[[Array], Array],
    agree: Callable[[Array | None], Array | None],
) -> Array | None:
    """``agree`` gives all ranks the first one's value."""
    basis, products = np.empty((2, 0, hidden.size))
    residuals = [hidden.draw()]
    for probes in range(1, _MOST_PROBES + 1):
        if (move := agree(_choose_probe(hidden, basis, residuals))) is None:
            return None
        images, answers = hidden.list_images(move), hidden.list_images(multiply(move))
        known = images @ basis.T
        mixes, sizes, rows = np.linalg.svd(images - known @ basis, False)
        is_new = sizes > _FAINTEST * sizes[0]
        new = (mixes[:, is_new] / sizes[is_new]).T @ (answers - known @ products)
        basis, products = np.vstack([basis, rows[is_new]]), np.vstack([products, new])
        curvatures, modes = np.linalg.eigh((basis @ products.T + products @ basis.T) / 2)
        lowest, mode = curvatures[0], modes[:, 0] @ basis
        if (falling := agree(mode if lowest < -_FLAT else None)) is not None:
            return falling
        residual = modes[:, 0] @ products - lowest * mode
        is_settled = np.linalg.norm(residual) < _SETTLED * lowest + _FLAT
        residuals = [] if is_settled and probes >= _FEWEST_PROBES else [residual, hidden.draw()]
    return None


def _choose_probe(hidden: _Hidden, basis: Array, residuals: list[Array]) -> Array | None:
    """A unit move from the first residual that leads out of the basis."""
    for residual in residuals:
        move = hidden.project(hidden.soften(residual) - hidden.soften(residual) @ basis.T @ basis)
        if (size := np.linalg.norm(move)) > 0.02 * np.linalg.norm(residual) / BOND:
            return move / size
    return None

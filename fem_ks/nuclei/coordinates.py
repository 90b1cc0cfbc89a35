"""Bonds, angles and dihedrals that are held, in Å and degrees, as ASE's constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, geometry
from ase.constraints import FixAtoms, FixCartesian, FixInternals
from ase.neighborlist import natural_cutoffs, neighbor_list

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.errors import InputError

_KINDS = {2: "bond", 3: "angle", 4: "dihedral"}
_STRAIGHT = 175.0  # degrees; beyond this an angle has no plane to speak of
_BONDED = 1.2  # of the covalent radii


@dataclass(frozen=True)
class Coordinate:
    """Two, three or four atoms, which count from 0, and a value; None is the present one."""

    atoms: tuple[int, ...]
    value: float | None = None

    def __str__(self) -> str:
        return f"{_KINDS[len(self.atoms)]} {'-'.join(str(n + 1) for n in self.atoms)}"

    @property
    def unit(self) -> str:
        return "Å" if len(self.atoms) == 2 else "degrees"

    def measure(self, atoms: Atoms) -> float:
        """Give its value in a geometry."""
        method = (atoms.get_distance, atoms.get_angle, atoms.get_dihedral)[len(self.atoms) - 2]
        return float(method(*self.atoms, mic=True))

    def differentiate(self, atoms: Atoms) -> Array:
        """Give the direction of its gradient; shape (atoms, 3)."""
        pairs = zip(self.atoms, self.atoms[1:], strict=False)
        bonds = [atoms.get_distances(a, [b], mic=True, vector=True) for a, b in pairs]
        if len(bonds) == 1:
            own = geometry.get_distances_derivatives(*bonds)
        elif len(bonds) == 2:
            own = geometry.get_angles_derivatives(-bonds[0], bonds[1])
        else:
            own = geometry.get_dihedrals_derivatives(*bonds)
        gradient = np.zeros((len(atoms), 3))
        gradient[[*self.atoms]] = own[0] / np.linalg.norm(own)
        return gradient


class _Held(FixInternals):
    """ASE's own projection fails for atoms in a line, and does not heed frozen ones."""

    def adjust_forces(self, atoms: Atoms, forces: Array) -> None:
        rows = np.array([forces, *(each.differentiate(atoms) for each in _unpack(self))])
        for other in (each for each in atoms.constraints if not _is_plain(each)):
            for row in rows:
                other.adjust_forces(atoms, row)
        free, normals = rows[0].ravel(), rows[1:].reshape(len(rows) - 1, forces.size)
        forces[:] = (free - np.linalg.pinv(normals, 1e-6) @ (normals @ free)).reshape(-1, 3)


def copy_constraint(constraint: Any) -> Any:
    """Give a copy, which for held coordinates has a projection that works on any molecule."""
    return _Held(**constraint.todict()["kwargs"]) if _is_plain(constraint) else constraint.copy()


def find_frozen(count: int, constraints: Sequence[Any]) -> Mask:
    """Give which atoms cannot move at all."""
    fixed = np.zeros((count, 3), bool)
    for each in constraints:
        if isinstance(each, FixAtoms | FixCartesian):
            fixed[each.index] |= getattr(each, "mask", True)
    return fixed.all(axis=1)


def constrain(atoms: Atoms, frozen: Sequence[int], held: Sequence[Coordinate]) -> None:
    """Add constraints to some atoms, and move them so that the coordinates have their values.

    A coordinate that they hold already gets the new value.
    """
    for n in (*frozen, *(n for each in held for n in each.atoms)):
        if n >= len(atoms):
            raise InputError(f"there is no atom {n + 1}; the structure has {len(atoms)}")
    others = [each for each in atoms.constraints if not (held and _is_plain(each))]
    others += [FixAtoms(frozen)] if frozen else []
    earlier = [x for each in atoms.constraints if held and _is_plain(each) for x in _unpack(each)]
    atoms.set_constraint(others)
    if not held:
        return
    values = {}
    for each in {min(x.atoms, x.atoms[::-1]): x for x in (*earlier, *held)}.values():
        _require_bent(atoms, each)
        if each.value is not None and abs(each.value - each.measure(atoms)) > 1e-9:
            _set(atoms, each, find_frozen(len(atoms), others))
        values[each] = each.measure(atoms)
    lists = [[[x, [*c.atoms]] for c, x in values.items() if len(c.atoms) == n] for n in _KINDS]
    fixed = FixInternals(bonds=lists[0], angles_deg=lists[1], dihedrals_deg=lists[2], mic=True)
    atoms.set_constraint([fixed, *others])
    try:
        atoms.set_positions(atoms.positions)  # setting one may have changed another
    except ValueError:
        raise InputError(f"{', '.join(map(str, values))} cannot all be held so") from None


def _is_plain(constraint: Any) -> bool:
    return isinstance(constraint, FixInternals) and not constraint.bondcombos


def _unpack(fixed: FixInternals) -> list[Coordinate]:
    return [Coordinate(tuple(n), x) for x, n in (*fixed.bonds, *fixed.angles, *fixed.dihedrals)]


def _require_bent(atoms: Atoms, coordinate: Coordinate) -> None:
    chain = coordinate.atoms
    for three in zip(chain, chain[1:], chain[2:], strict=False):
        if not 180 - _STRAIGHT < atoms.get_angle(*three, mic=True) < _STRAIGHT:
            raise InputError(
                f"the {coordinate} has three atoms in a line; bend the structure first"
            )


def _set(atoms: Atoms, coordinate: Coordinate, frozen: Mask) -> None:
    """Move the whole side that hangs on one end, or in a ring the end alone."""
    ends = (coordinate.atoms, coordinate.atoms[::-1])
    choices = [(chain, _find_side(atoms, chain)) for chain in ends]
    choices = sorted((x for x in choices if x[1]), key=lambda x: len(x[1]))
    choices += [(chain, [chain[-1]]) for chain in ends]
    chain, moving = next((x for x in choices if not frozen[x[1]].any()), ((), []))
    if not chain:
        raise InputError(f"both ends of the {coordinate} are frozen, so it cannot change")
    # ASE turns atoms where they are, so the images that are meant stand in for them.
    near = Atoms(atoms.numbers, atoms.get_distances(chain[-2], range(len(atoms)), True, True))
    before = near.positions.copy()
    if len(chain) == 2:
        near.set_distance(*chain, coordinate.value, fix=0, indices=moving)
    else:
        method = near.set_angle if len(chain) == 3 else near.set_dihedral
        method(*chain, coordinate.value, indices=moving)
    atoms.positions += near.positions - before


def _find_side(atoms: Atoms, chain: Sequence[int]) -> list[int]:
    """The atoms beyond a coordinate's hinge; none if bonds lead back around it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    near, far = chain[1:3] if len(chain) == 4 else chain[-2:]
    a, b = neighbor_list("ij", atoms, natural_cutoffs(atoms, _BONDED))
    is_kept = ~(np.isin(a, (near, far)) & np.isin(b, (near, far)))
    bonds = coo_array((np.ones(is_kept.sum()), (a[is_kept], b[is_kept])), shape=(len(atoms),) * 2)
    parts = connected_components(bonds, directed=False)[1]
    is_moved = np.isin(parts, parts[[far, chain[-1]]])
    return [] if is_moved[[near, chain[0]]].any() else np.flatnonzero(is_moved).tolist()

"""ASE's constraints, from masks and to a line of text. Its module is loaded late: it is slow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms


def create_constraints(fixed: Any) -> tuple[Any, ...]:
    """Those of a mask with a row for each atom: one column, or three."""
    mask = np.array(fixed, dtype=bool)
    if not mask.any():
        return ()
    from ase.constraints import FixAtoms, FixCartesian

    if (mask == mask[:, :1]).all():
        return (FixAtoms(mask=mask[:, 0]),)
    return tuple(FixCartesian(atom, row) for atom, row in enumerate(mask) if row.any())


def list_constraints(atoms: Atoms) -> tuple[Any, ...]:
    """Give some atoms', with lines and planes for FixScaled, which skews a skew cell's forces."""
    return tuple(new for each in atoms.constraints for new in _convert(each, atoms))


def store_constraints(atoms: Atoms, constraints: Sequence[Any]) -> None:
    """Give atoms some constraints, in a form that extended xyz keeps: a mask, and the rest."""
    from ase.constraints import FixAtoms, FixCartesian
    from ase.io.jsonio import encode

    mask, rest = np.zeros((len(atoms), 3), dtype=bool), []
    for each in constraints:
        if isinstance(each, FixAtoms | FixCartesian):
            mask[each.index] |= getattr(each, "mask", True)
        else:
            rest.append(each.todict())
    atoms.set_constraint([*create_constraints(mask)])
    if rest:
        atoms.info["ase_constraints"] = encode(rest)


def restore_constraints(text: str, atoms: Atoms) -> tuple[Any, ...]:
    """Give that rest back, once it is seen to suit the atoms."""
    from ase.constraints import dict2constraint
    from ase.io.jsonio import decode

    from fem_ks.nuclei.coordinates import copy_constraint

    constraints = tuple(map(dict2constraint, decode(text)))
    for each in constraints:
        copy_constraint(each).adjust_forces(atoms, np.zeros((len(atoms), 3)))
    return constraints


def _convert(constraint: Any, atoms: Atoms) -> list[Any]:
    from ase.constraints import FixAtoms, FixedLine, FixedPlane, FixScaled

    if not isinstance(constraint, FixScaled):
        return [constraint]
    free = atoms.cell.complete()[~constraint.mask]
    if len(free) == 2:
        return [FixedPlane(constraint.index, np.cross(*free))]
    if len(free) == 1:
        return [FixedLine(constraint.index, free[0])]
    return [] if len(free) else [FixAtoms(constraint.index)]

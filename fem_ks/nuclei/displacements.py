"""The fewest displacements that give a Hessian by central differences, with a symmetry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_ks.core.arrays import Array, Mask
from fem_ks.crystal.operations import Operation

# In a site's own frame: the axes, and then skew directions, whose images span more.
_DIRECTIONS = np.array([*np.eye(3), (1, 1, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)])
_DIRECTIONS /= np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
_GENERIC = np.array([(1.0, 0.31, 0.17), (0.31, 2.3, 0.59), (0.17, 0.59, 3.9)])
_FLATTEST = 0.2  # the least mean square of the images along any axis; 1/3 is the best


@dataclass(frozen=True)
class Displacement:
    """An atom, and a unit vector along which it moves, or against which."""

    atom: int
    direction: tuple[float, ...]
    sign: int = 1

    @property
    def vector(self) -> Array:
        return self.sign * np.array(self.direction)


def plan_displacements(
    operations: Sequence[Operation], is_free: Mask, is_central: bool = True, mirrors: bool = True
) -> list[Displacement]:
    """Give them, with any opposite one right after its own.

    Args:
        mirrors: Whether a displacement's symmetric image may stand for its opposite.
    """
    plan, is_covered = [], ~is_free
    for atom in range(len(is_free)):
        if is_covered[atom]:
            continue
        is_covered[[each.atoms[atom] for each in operations]] = True
        turns = np.array([each.turn for each in operations if each.atoms[atom] == atom])
        # A tensor that has the site's symmetry has its axes.
        frame = np.linalg.eigh(np.mean(turns.mT @ _GENERIC @ turns, axis=0))[1]
        directions = _DIRECTIONS @ frame.T
        images = np.einsum("di,tij->dtj", directions, turns)
        is_own_opposite = np.linalg.norm(images + directions[:, None], axis=2).min(axis=1) < 2e-3
        is_own_opposite &= mirrors
        signs = [(1,) if is_own or not is_central else (1, -1) for is_own in is_own_opposite]
        spreads = np.einsum("dti,dtj->dij", images, images) / len(turns)
        choices = (c for n in (1, 2, 3) for c in combinations(range(len(_DIRECTIONS)), n))
        best = min(
            (c for c in choices if np.linalg.eigvalsh(spreads[[*c]].mean(axis=0))[0] > _FLATTEST),
            key=lambda chosen: sum(len(signs[d]) for d in chosen),
        )
        vectors = directions.round(8).tolist()
        plan += [Displacement(atom, tuple(vectors[d]), sign) for d in best for sign in signs[d]]
    return plan


def fit_slopes(operations: Sequence[Operation], changes: Mapping[Displacement, Array]) -> Array:
    """Give the derivatives by each atom's position; 0 for one that nothing has moved.

    Args:
        changes: For a unit move: of the gradient on each atom, in a further row of the dipole,
            and maybe in three more of the polarisability.

    Returns:
        Shape (atoms, 3, rows, 3).
    """
    count = len(operations[0].atoms)
    rows = max(map(len, changes.values()), default=count + 1)
    normal, right = np.zeros((count, 3, 3)), np.zeros((count, 3, rows, 3))
    for displacement, change in changes.items():
        for each in operations:
            atom, move = each.atoms[displacement.atom], displacement.vector @ each.turn
            dipole, tensor = np.vsplit(change[count:] @ each.turn, [1])
            image = np.vstack(
                [
                    each.move(change[:count]),
                    dipole,
                    each.turn.T[: len(tensor), : len(tensor)] @ tensor,
                ]
            )
            normal[atom] += np.outer(move, move)
            right[atom] += move[:, None, None] * image
    return np.einsum("aij,ajbk->aibk", np.linalg.pinv(normal), right)

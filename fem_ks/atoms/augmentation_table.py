"""An ultrasoft element's Q_ij, as combinations of far fewer functions R(r) Y_LM."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.harmonics import integrate_triples
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.transforms.filtering import find_reach
from fem_ks.radial.spline import Spline

# Of the largest singular value. The spherical part holds the charge, and is kept whole.
_NEGLIGIBLE, _NEGLIGIBLE_IN_CHARGE = 1e-4, 1e-8


@dataclass(frozen=True, eq=False)
class AugmentationTable:
    """One element's.

    Attributes:
        weights: Of the table's functions in each Q_ij; shape (functions, projectors, projectors).
        charges: q_ij = ∫ Q_ij.
    """

    table: RadialTable
    weights: Array
    charges: Array


def tabulate_augmentation(pseudo: Pseudopotential | None) -> AugmentationTable | None:
    """Give it for the projectors in the order of their own table, if they are ultrasoft."""
    if not (pseudo and pseudo.augmentation):
        return None
    r, functions = pseudo.r, pseudo.augmentation.functions
    ls = np.array([channel.l for channel in pseudo.channels for _ in channel.projectors])
    shell = np.repeat(np.arange(len(ls)), 2 * ls + 1)
    lm = np.concatenate([np.arange(l**2, (l + 1) ** 2) for l in ls])
    gaunt = integrate_triples(int(ls.max()))[:, lm[:, None], lm]
    root = r * np.sqrt(np.gradient(r))
    # A file may scale its projectors as it likes; with their norms, all Q_ij weigh alike.
    norms = np.linalg.norm(np.vstack([c.projectors for c in pseudo.channels]) * root, axis=1)
    scales = np.outer(norms, norms).reshape(-1, 1)
    scaled = functions.reshape(len(functions), -1, len(r)) * scales
    largest = np.linalg.norm(scaled[0] * root, 2)
    radial, weights, Ls = [], [], []
    for L, pairs in enumerate(scaled):
        axes, sizes, _ = np.linalg.svd(pairs * root, full_matrices=False)
        for axis in axes.T[sizes > (_NEGLIGIBLE if L else _NEGLIGIBLE_IN_CHARGE) * largest]:
            by_shell = (axis / scales[:, 0]).reshape(len(ls), len(ls))
            radial.append(axis @ pairs)
            weights.append(gaunt[L**2 : (L + 1) ** 2] * by_shell[np.ix_(shell, shell)])
            Ls.append(L)
    table = RadialTable(Spline(r, np.array(radial)), Ls, find_reach(r, np.array(radial)))
    charges = pseudo.augmentation.charges[np.ix_(shell, shell)] * (lm[:, None] == lm)
    return AugmentationTable(table, np.vstack(weights), charges)

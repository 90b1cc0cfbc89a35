"""How far a pseudo-atom may be from the true one before that is a fault of the pseudopotential."""

import numpy as np

from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom, FreeOrbital
from fem_ks.pseudo.tables import MIN_POINTS
from fem_ks.radial.configuration import NOBLE_GASES, find_atomic_number, find_ground_state

# Ha (0.27 eV). Any larger error gets a warning, and no smaller one is a fault.
NOTICEABLE = 1e-2
# Electrons. A valence level that is off by δε makes its shell take about δε/U too much or too
# little charge in a bond, where U is the repulsion of two electrons in the shell.
_MISPLACED_CHARGE = 0.02
# The few parameters of the GTH form are fitted to the outer shells, at the cost of the semicore
# levels. Such a shell stays full and acts through energy denominators, so its relative error is
# what counts. Other potentials are built to give every level, and get no such allowance.
_SEMICORE_SHARE = 0.1
# An excitation energy is useless once it is off by as much as a weak bond. One of many electrons
# is allowed its share.
_WEAK_BOND, _EXCITATION_SHARE = 1 / EV_PER_HARTREE, 0.02
# Published files are within a few percent; a wrong factor in L·S costs a third or more.
_SPLITTING_SHARE = 0.1


def limit_level(
    pseudo: Pseudopotential, atom: FreeAtom, orbital: FreeOrbital, true_level: float
) -> float:
    """The largest error that one of the pseudo-atom's eigenvalues may have, in Ha."""
    if _is_semicore(pseudo.symbol, orbital) and _has_gth_form(pseudo):
        return max(NOTICEABLE, _SEMICORE_SHARE * abs(true_level))
    basis = atom.basis
    density = atom.ion.compute_density(orbital.l, orbital.coefficients[None], np.ones(1))
    charges = density * basis.weights
    repulsion = charges @ (1 / np.maximum.outer(basis.r, basis.r)) @ charges  # Slater's F⁰
    return max(NOTICEABLE, _MISPLACED_CHARGE * float(repulsion))


def limit_excitation(true_energy: float) -> float:
    """The largest error that an excitation energy may have, in Ha."""
    return max(_WEAK_BOND, _EXCITATION_SHARE * abs(true_energy))


def limit_splitting(true_splitting: float) -> float:
    """The largest error that a shell's spin-orbit splitting may have, in Ha."""
    return max(NOTICEABLE, _SPLITTING_SHARE * abs(true_splitting))


def _is_semicore(symbol: str, orbital: FreeOrbital) -> bool:
    """Whether the shell belongs to a noble gas before the element."""
    gases = [gas for gas, number in NOBLE_GASES.items() if number < find_atomic_number(symbol)]
    return any((s.n, s.l) == (orbital.n, orbital.l) for g in gases for s in find_ground_state(g))


def _has_gth_form(pseudo: Pseudopotential) -> bool:
    """Whether a projector is rˡ times a Gaussian; that tells a GTH potential in UPF too."""
    for channel in pseudo.channels:
        for size in np.abs(channel.projectors):
            kept = (size > 1e-3 * size.max()) & (pseudo.r > 0)
            r = pseudo.r[kept]
            if len(r) >= MIN_POINTS:
                logarithm = np.log(size[kept] / r**channel.l)
                line = np.polynomial.Polynomial.fit(r**2, logarithm, 1)
                if np.abs(line(r**2) - logarithm).max() < 1e-3:
                    return True
    return False

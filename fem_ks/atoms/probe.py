"""The function by which a quadrature is judged: the density of a free atom's Lagrangian.

The Lagrangian E − Σ f ε ⟨ψ|ψ⟩ is stationary, so to first order a quadrature errs in the atom's
energy by as much as it errs in the integral of this function.
"""

from collections.abc import Callable

import numpy as np

from fem_ks.atoms.neutral_atom import NeutralAtom, fade
from fem_ks.core.arrays import Array
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.pseudo.augmentation import slice_channels
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom
from fem_ks.pseudo.free_atom.responses import evaluate_radial
from fem_ks.radial.screening import estimate_core_tau
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import Functional, create_functional

# In bohr. R/r is not formed within the first. A heavy atom's p shells have 1e-2 Ha of centrifugal
# energy within the second, but a pseudo-atom's only 1e-8.
_INNERMOST, _INNERMOST_PSEUDO = 1e-5, 1e-3
_PASSED_ON = 0.3  # of a probe's own error; with coarse tables, 0.1 in argon and 0.27 in xenon
_IN_AN_EMPTY_SHELL = 0.5  # electrons; between lanthanum's free atom and cerium's


def create_probe(
    atom: FreeAtom,
    neutral: NeutralAtom,
    pseudo: Pseudopotential | None,
    functional: Functional,
    xc_alone: bool = False,
) -> RadialTable:
    """Tabulate the probe, or its semilocal part, faded out toward the neutral atom's edge."""
    innermost = _INNERMOST_PSEUDO if pseudo else _INNERMOST
    probe = _define_probe(atom, neutral, pseudo, functional, innermost, xc_alone)
    return RadialTable.spherical(probe, neutral.reach, singular=True, spacing=neutral.spacing)


def estimate_core_error(atom: FreeAtom, neutral: NeutralAtom) -> float:
    """Give what an all-electron atom's tables miss of its energy, which no mesh can show.

    That is the potential's error, and the probe's, which calibration passes on to the energy.
    Exchange and correlation are left out: they are weak at a nucleus, and rough elsewhere.
    """
    hartree = create_functional("hartree")
    exact = _define_probe(atom, neutral, None, hartree, 0.0, False)
    probe = create_probe(atom, neutral, None, hartree)
    return abs(neutral.table_error) + _PASSED_ON * abs(probe.measure_error(exact))


def _define_probe(
    atom: FreeAtom,
    neutral: NeutralAtom,
    pseudo: Pseudopotential | None,
    functional: Functional,
    innermost: float,
    xc_alone: bool,
) -> Callable[[Array], Array]:
    coefficients = np.array([orbital.coefficients for orbital in atom.orbitals])
    ls, levels = np.array([(o.l, o.eigenvalue) for o in atom.orbitals]).T[:, :, None]
    shares = np.array([o.occupation or _IN_AN_EMPTY_SHELL for o in atom.orbitals]) / (4 * np.pi)

    def evaluate(r: Array) -> Array:
        R, slope = (evaluate_radial(atom, coefficients, r, order) for order in (0, 1))
        K, local = atom.ion.inverse_mass(r), neutral.potential.evaluate_on_axis(r)[0]
        centrifugal = K * ls * (ls + 1) / (2 * np.maximum(r, innermost) ** 2)
        potential = centrifugal + local - levels
        parts = K * slope**2 / 2 + potential * R**2
        if pseudo:
            # The energy is quadratic in the integral ⟨β|ψ⟩, so that integral's error counts twice.
            parts += 2 * R * _apply_projectors(atom, pseudo, r)
        rho = np.array([shares @ R**2, 2 * shares @ (R * slope)])
        augmentation = np.array([atom.augmentation_density(r, order) for order in (0, 1)])
        rho += augmentation
        tau = evaluate_tau(atom, r) if functional.is_meta else 0 * r
        if pseudo and pseudo.core_density is not None:
            core = Spline(pseudo.r, pseudo.core_density)
            rho += [core(r), core(r, 1)]
            tau += estimate_core_tau(core(r), core(r, 1))
        total = functional.evaluate(rho[:1], rho[None, 1:], tau[None])[0]
        if not xc_alone:
            total += shares @ parts + augmentation[0] * local
        return total * fade(r, 0.5 * neutral.reach, neutral.reach)

    return evaluate


def evaluate_tau(atom: FreeAtom, r: Array) -> Array:
    """Give the free atom's ½ Σ f |∇ψ|²."""
    coefficients = np.array([orbital.coefficients for orbital in atom.orbitals])
    ls, f = np.array([(o.l, o.occupation) for o in atom.orbitals]).T
    R, slope = (evaluate_radial(atom, coefficients, r, order) for order in (0, 1))
    ratio = np.where(r > _INNERMOST, R / np.maximum(r, _INNERMOST), slope)
    return (f @ slope**2 + f * ls * (ls + 1) @ ratio**2) / (8 * np.pi)


def _apply_projectors(atom: FreeAtom, pseudo: Pseudopotential, r: Array) -> Array:
    """The nonlocal part of H − εS times each orbital; shape (orbitals, points)."""
    products = np.zeros((len(atom.orbitals), len(r)))
    for channel in pseudo.channels:
        beta = Spline(pseudo.r, channel.projectors)
        loads = atom.basis.load(atom.basis.r * beta(atom.basis.r))
        D, q = channel.coupling, np.zeros_like(channel.coupling)
        if pseudo.augmentation:
            own = slice_channels(pseudo.channels)[channel.l]
            D, q = atom.screened_coupling(channel.l), pseudo.augmentation.charges[own, own]
        for row, orbital in enumerate(atom.orbitals):
            if orbital.l == channel.l:
                products[row] = (
                    loads @ orbital.coefficients @ (D - orbital.eigenvalue * q) @ beta(r)
                )
    return products

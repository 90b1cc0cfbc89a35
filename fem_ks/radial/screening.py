"""The Hartree and exchange-correlation potentials of a spherical density.

Densities here are radial: n(r) = 4πr²ρ(r), in electrons per bohr, at the quadrature points, with
shape (spins, points). One row is the total; two are up and down.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.radial.basis import RadialBasis
from fem_ks.xc.functional import Functional

_BY_TAU_RANGE = (-0.8, 2.0)  # from −1 down, the kinetic energy would have no minimum
_FAR_TAIL = 1e-11  # bohr⁻³; moves the alkali atoms' levels by about 1e-9 Ha
_FAINT_CORE = 1e-6  # bohr⁻³; below this, a table's ρ′²/ρ may be noise, and the valence τ swamps it


@dataclass(frozen=True, eq=False)
class Screening:
    """The electrons' own potentials at the quadrature points, and their energies, in Ha.

    Attributes:
        hartree: Shape (points,).
        xc: Shape (spins, points).
        xc_per_bohr: The integrand of ``xc_energy`` over r; shape (points,).
        by_tau: A meta-GGA's ∂e/∂τ, which has no unit; shape (spins, points).
    """

    hartree: Array
    xc: Array
    xc_per_bohr: Array
    hartree_energy: float
    xc_energy: float
    by_tau: Array | None = None


@dataclass(frozen=True, eq=False)
class Interaction:
    """How the electrons of an atom act on each other.

    Attributes:
        functional: Exchange and correlation.
        core: A model core's ρ (bohr⁻³) and dρ/dr at the quadrature points; shape (2, points).
        speed_of_light: If given, Slater exchange gets MacDonald and Vosko's correction.
    """

    functional: Functional
    core: Array | None = None
    speed_of_light: float | None = None


def is_local(functional: Functional) -> bool:
    """Tell whether a functional acts by a potential alone, with no exact exchange and no τ."""
    return functional.exchange is None and not functional.is_meta


def require_local(functional: Functional, task: str, cure: str) -> None:
    """Refuse exact exchange and τ, for a task that is built for potentials only."""
    if not is_local(functional):
        need = "exact exchange" if functional.exchange else "a term in τ"
        raise InputError(
            f"{task} is not supported with {functional.name}, which has {need}; {cure}"
        )


def compute_screening(
    basis: RadialBasis,
    density: Array,
    slope: Array,
    interaction: Interaction,
    tau: Array | None = None,
) -> Screening:
    """Compute both potentials from a radial density, its slope dn/dr, and a meta-GGA's 4πr²τ."""
    total = density.sum(axis=0)
    hartree = solve_poisson(basis, total)
    xc_per_bohr, xc, by_tau = _compute_xc(basis, density, slope, tau, interaction)
    hartree_energy, xc_energy = np.array([total * hartree / 2, xc_per_bohr]) @ basis.weights
    return Screening(hartree, xc, xc_per_bohr, float(hartree_energy), float(xc_energy), by_tau)


def estimate_core_tau(density: Array, slope: Array) -> Array:
    """Give a model core's τ from its ρ and dρ/dr, both spins together, in Ha/bohr³.

    It is Thomas and Fermi's (3/10)(3π²)^⅔ ρ^(5/3) plus von Weizsäcker's ρ′²/8ρ.
    """
    rho = np.maximum(density, 0.0)
    thomas_fermi = 0.3 * rho * np.cbrt(3 * np.pi**2 * rho) ** 2
    return thomas_fermi + slope**2 / 8 * rho / (rho**2 + _FAINT_CORE**2)


def solve_poisson(basis: RadialBasis, density: Array) -> Array:
    """Give V(r) = (1/r) ∫₀ʳ n + ∫ᵣ^∞ n/r′ at the quadrature points, for n of shape (points,)."""
    outside = basis.weights @ (density / basis.r) - basis.accumulate(density / basis.r)
    return basis.accumulate(density) / basis.r + outside


def evaluate_density(basis: RadialBasis, density: Array, r: ArrayLike, derivative: int) -> Array:
    """Evaluate ρ = n/(4πr²), or a derivative, at any r ≥ 0, for n of shape (points,)."""
    values = basis.interpolate(density / (4 * np.pi * basis.r**2), r, derivative)
    return values if derivative else np.maximum(values, 0.0)


def evaluate_hartree(basis: RadialBasis, hartree: Array, electrons: float, r: ArrayLike) -> Array:
    """Evaluate a Hartree potential at any r ≥ 0, from its values at the quadrature points."""
    r = np.asarray(r, dtype=float)
    far_field = electrons / np.maximum(r, basis.radius)
    return np.where(r > basis.radius, far_field, basis.interpolate(hartree, r))


def _compute_xc(
    basis: RadialBasis, density: Array, slope: Array, tau: Array | None, interaction: Interaction
) -> tuple[Array, Array, Array | None]:
    """Give the exchange-correlation energy per bohr, the potential, and any ∂e/∂τ.

    The GGA potential ∂e/∂ρ − ∇·(∂e/∂∇ρ) takes its divergence in the weak sense, so that it is the
    exact derivative of the discrete energy.
    """
    r, functional = basis.r, interaction.functional
    area = 4 * np.pi * r**2
    rho = density / area
    gradient = slope / area - 2 * rho / r
    tau = None if tau is None else tau / area
    if interaction.core is not None:
        rho = rho + interaction.core[0] / len(rho)
        gradient = gradient + interaction.core[1] / len(rho)
        tau = None if tau is None else tau + estimate_core_tau(*interaction.core) / len(rho)
    energy, potential, flux, by_tau = functional.evaluate(rho, gradient[:, None], tau)
    if flux is not None and by_tau is not None:
        potential, flux[:, 0], by_tau = _tame(rho, gradient, potential, flux[:, 0], by_tau)
    if flux is not None:
        potential -= basis.differentiate(flux[:, 0]) + 2 * flux[:, 0] / r
    if interaction.speed_of_light is not None:
        energy_shift, potential_shift = _correct_exchange(rho, interaction.speed_of_light)
        energy += energy_shift
        potential += potential_shift
    return area * energy, potential, by_tau


def _tame(
    rho: Array, gradient: Array, by_rho: Array, by_gradient: Array, by_tau: Array
) -> tuple[Array, Array, Array]:
    """Keep a meta-GGA's derivatives from making spurious states where they diverge.

    They do so where one orbital is all there is: in the tail, and for TPSS at a smooth peak of the
    density. There τ = ρ′²/8ρ, so the excess of ∂e/∂τ may act through that instead. In the far tail
    they fade out. The energy is still the functional's own, so it changes only in second order.
    """
    bounded = np.clip(by_tau, *_BY_TAU_RANGE)
    excess, decay = by_tau - bounded, gradient / np.maximum(rho, 1e-30)
    fade = rho**2 / (rho**2 + _FAR_TAIL**2)
    by_rho, by_gradient = by_rho - excess * decay**2 / 8, by_gradient + excess * decay / 4
    return fade * by_rho, fade * by_gradient, fade * bounded


def _correct_exchange(rho: Array, c: float) -> tuple[Array, Array]:
    """Give what relativity adds to Slater's energy per volume and potential.

    With β = k_F/c and μ = √(1 + β²), the energy is multiplied by 1 − (3/2)((βμ − asinh β)/β²)²
    and the potential by (3/2) asinh β/(βμ) − 1/2 (MacDonald and Vosko, 1979). Each spin counts
    as half of an unpolarised gas of twice its density.
    """
    k_fermi = np.cbrt(3 * np.pi**2 * len(rho) * rho)
    beta = np.maximum(k_fermi / c, 1e-8)  # below this the correction is under rounding error
    mu, rapidity = np.sqrt(1 + beta**2), np.arcsinh(beta)
    slater = -k_fermi / np.pi
    energy = 0.75 * slater * rho * -1.5 * ((beta * mu - rapidity) / beta**2) ** 2
    return energy.sum(axis=0), slater * 1.5 * (rapidity / (beta * mu) - 1)

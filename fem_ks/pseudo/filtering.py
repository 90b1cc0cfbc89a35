"""Taking from projectors the short waves that no orbital has, and that only trouble a quadrature.

Each projector is replaced by the function of somewhat longer range that matches it best at the wave
numbers that orbitals have, and is least at the others; the idea is that of King-Smith, Payne and
Lin, Phys. Rev. B 44, 13063 (1991). The waves that are taken out lowered the energy in second order.
That is put back by correcting D: D⁻¹ + ⟨β|G|β⟩ stays the same, with G the free Green's function.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.atom import FreeAtom
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.ion import Ion
from fem_ks.pseudo.tables import pad_channel
from fem_ks.radial.spectrum import diagonalise
from fem_ks.radial.spline import Spline

_HIGHEST_WAVE_NUMBER = 40.0  # bohr⁻¹; 1600 Ry
_Q = np.arange(0.125, _HIGHEST_WAVE_NUMBER, 0.25)
_Q_WEIGHTS = 2 / np.pi * 0.25 * _Q**2
_SPACING = 0.02  # bohr
# With these, PseudoDojo's projectors lose 99% of their waves at 1.6 times the bandwidth, and the
# free atoms' energies move by a few 1e-6 Ha.
_EXTRA_REACH = 8.0  # over the bandwidth
_ORBITAL_DECAY, _ALIASING = 7.0, 3e-5
_NEGLIGIBLE = 1e-9  # of a function's peak


def find_bandwidth(atom: FreeAtom, energy: float) -> float:
    """Give the wave number above which an atom's orbitals have only so much kinetic energy."""
    r = np.arange(_SPACING, 6.0, _SPACING)
    window = np.exp(-((r / 3.5) ** 8))  # smooth, so it adds no short waves
    spectrum = np.zeros_like(_Q)
    for orbital in atom.orbitals:
        radial = window * atom.basis.evaluate(orbital.coefficients, r) / r
        spectrum += orbital.occupation * (_create_transform(orbital.l, r) @ radial) ** 2
    above = np.cumsum((spectrum * _Q_WEIGHTS * _Q**2 / 2)[::-1])[::-1]
    return float(_Q[np.sum(above > energy) - 1])


def filter_projectors(pseudo: Pseudopotential, bandwidth: float) -> Pseudopotential:
    """Give the pseudopotential for orbitals of a bandwidth, if its projectors are much rougher.

    ``channels`` and ``j_channels`` are judged and filtered apart, so neither affects the other.
    """
    if pseudo.augmentation:
        return pseudo
    sets = {"channels": pseudo.channels, "j_channels": pseudo.j_channels}
    samples = {name: _sample_if_rough(pseudo.r, each, bandwidth) for name, each in sets.items()}
    longest = max((r for r in samples.values() if r is not None), key=len, default=None)
    if longest is None:
        return pseudo
    added = longest[longest > pseudo.r[-1] + _SPACING / 2]
    grid = np.r_[pseudo.r, added]
    channels, j_channels = (
        tuple(
            pad_channel(c, len(added)) if r is None else _filter(c, pseudo.r, r, grid, bandwidth)
            for c in sets[name]
        )
        for name, r in samples.items()
    )
    return replace(
        pseudo,
        r=grid,
        local=np.r_[pseudo.local, -pseudo.z_valence / added],
        core_density=None if pseudo.core_density is None else np.r_[pseudo.core_density, 0 * added],
        channels=channels,
        j_channels=j_channels,
    )


def _sample_if_rough(
    grid: Array, channels: Sequence[ProjectorChannel], bandwidth: float
) -> Array | None:
    """The even grid that the filtered projectors will span; None if they need no filter."""
    if not channels or bandwidth > _HIGHEST_WAVE_NUMBER / 2:
        return None
    reach = find_reach(grid, np.vstack([channel.projectors for channel in channels]))
    r = np.arange(0, reach + _EXTRA_REACH / bandwidth, _SPACING)
    spectra = [Spline(grid, c.projectors)(r) @ _create_transform(c.l, r).T for c in channels]
    powers = np.vstack(spectra) ** 2 * _Q_WEIGHTS
    is_smooth = np.all(powers[:, 1.3 * bandwidth < _Q].sum(axis=1) < 1e-4 * powers.sum(axis=1))
    return None if is_smooth else r


def _filter(
    channel: ProjectorChannel, old_grid: Array, r: Array, grid: Array, bandwidth: float
) -> ProjectorChannel:
    """Fit smooth projectors that span the even grid ``r``, and tabulate them on ``grid``."""
    # How large orbitals are at each wave number, and how badly a quadrature aliases it.
    wanted = np.exp(-_ORBITAL_DECAY * (_Q / bandwidth) ** 2)
    unwanted = _ALIASING * np.minimum(_Q / bandwidth, 2) ** 8
    transform = _create_transform(channel.l, r)
    spectrum = Spline(old_grid, channel.projectors)(r) @ transform.T
    terms = int(1.5 * bandwidth * r[-1] / np.pi) + 6
    shapes = _create_shapes(channel.l, r / r[-1], terms) @ transform.T
    design = np.hstack([shapes * wanted * _Q, shapes * unwanted * _Q])
    target = np.hstack([spectrum * wanted * _Q, 0 * spectrum])
    fit = np.linalg.lstsq(design.T, target.T)[0].T
    green, smooth = _Q_WEIGHTS / (_Q**2 / 2 + 1), fit @ shapes
    lost = (spectrum * green) @ spectrum.T - (smooth * green) @ smooth.T
    D = np.linalg.solve(np.eye(len(lost)) + channel.coupling @ lost, channel.coupling)
    projectors = fit @ _create_shapes(channel.l, np.minimum(grid / r[-1], 1), terms)
    return replace(channel, projectors=projectors, coupling=(D + D.T) / 2)


def replace_pseudopotential(atom: FreeAtom, pseudo: Pseudopotential) -> FreeAtom:
    """Give the orbitals of a slightly different pseudopotential, with the screening held fixed."""
    atom = replace(atom, ion=Ion(pseudo, atom.basis))
    ls = {orbital.l for orbital in atom.orbitals}
    spectra = {l: diagonalise(atom.ion.overlap(l), atom.hamiltonian(l)) for l in ls}
    orbitals = []
    for orbital in atom.orbitals:
        values, vectors = spectra[orbital.l]
        same = np.argmin(abs(values - orbital.eigenvalue))
        orbitals.append(replace(orbital, eigenvalue=values[same], coefficients=vectors[same]))
    return replace(atom, orbitals=tuple(orbitals))


def find_reach(r: Array, values: Array) -> float:
    """Give the grid point after the last at which any of some tabulated functions matters."""
    sizes = np.atleast_2d(abs(values))
    last = np.flatnonzero((sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)).any(axis=0))
    return float(r[min(int(last.max(initial=0)) + 1, len(r) - 1)])


def _create_shapes(l: int, x: Array, count: int) -> Array:
    """Polynomials that behave as x^l at 0 and end smoothly at 1; shape (count, points)."""
    return np.polynomial.legendre.legvander(x, 2 * count - 2)[:, ::2].T * x**l * (1 - x**2) ** 3


def _create_transform(l: int, r: Array) -> Array:
    """The matrix of ∫ r² j_l(qr) f(r) dr on an even grid; shape (wave numbers, points)."""
    x = np.maximum(np.outer(_Q, r), 1e-9)
    before, bessel = np.cos(x) / x, np.sin(x) / x
    for n in range(l):
        before, bessel = bessel, (2 * n + 1) / x * bessel - before
    # The recurrence loses its digits near 0, where the series needs few terms.
    series = x**l / np.prod(np.arange(1, 2 * l + 2, 2))
    series *= 1 - x**2 / (4 * l + 6) * (1 - x**2 / (8 * l + 20))
    return np.where(x < 0.1, series, bessel) * r**2 * _SPACING

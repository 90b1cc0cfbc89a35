"""Taking from projectors the short waves that no orbital has, and that only trouble a quadrature.

Each projector is replaced by the function of somewhat longer range that matches it best at the wave
numbers that orbitals have, and is least at the others; the idea is that of King-Smith, Payne and
Lin, Phys. Rev. B 44, 13063 (1991). The waves that are taken out lowered the energy in second order.
That is put back by correcting D: D⁻¹ + ⟨β|G|β⟩ stays the same, with G the free Green's function.
An ultrasoft pseudopotential needs more; see `fem_ks.pseudo.transforms.ultrasoft_filtering`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.augmentation import pad_augmentation
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom, replace_pseudopotential, solve_free_atom
from fem_ks.pseudo.tables import pad_channel
from fem_ks.pseudo.transforms.ultrasoft_filtering import restore_ultrasoft
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

_SPACING, _FINE_SPACING = 0.02, 0.01  # bohr; the second follows the ends of ultrasoft projectors
_ORBITAL_GRID = np.arange(_SPACING, 6.0, _SPACING)
_HIGHEST_PHASE = 0.8  # of a wave over one spacing; with the first, that is 40 bohr⁻¹ or 1600 Ry
_WAVE_STEP = 0.25  # bohr⁻¹
_HIGHEST_BANDWIDTH = 20.0  # bohr⁻¹; beyond it, the fit has waves that it does not see
# With these, PseudoDojo's projectors lose 99% of their waves at 1.6 times the bandwidth, and the
# free atoms' energies move by a few 1e-6 Ha.
_EXTRA_REACH = 8.0  # over the bandwidth
_ORBITAL_DECAY, _ALIASING = 7.0, 3e-5
_NEGLIGIBLE = 1e-9  # of a function's peak
_ULTRASOFT_BANDWIDTH = 9.0  # bohr⁻¹; 81 Ry, about twice the cutoff that such files are made for
_NOT_TRANSFERRED = 0.15  # of the energy that is put back; as in nickel, against pw.x at 700 Ry
_ATOM_TOLERANCE = 1e-3  # Ha; the screening enters only a correction


def find_bandwidth(atom: FreeAtom, energy: float) -> float:
    """Give the wave number above which an atom's orbitals have only so much kinetic energy.

    Ultrasoft orbitals have a long tail of short waves that only the abrupt ends of the projectors
    put there. The filter takes it out and makes up for it, so it does not count.
    """
    bandwidth, pseudo = _measure_bandwidth(atom, energy), atom.ion.species
    if isinstance(pseudo, str) or not pseudo.augmentation or bandwidth < _ULTRASOFT_BANDWIDTH:
        return bandwidth
    filtered = replace_pseudopotential(atom, filter_projectors(pseudo, _ULTRASOFT_BANDWIDTH, atom))
    return min(bandwidth, _measure_bandwidth(filtered, energy))


def estimate_ultrasoft_error(atom: FreeAtom, bandwidth: float) -> float:
    """Give about what the filter leaves wrong in a compound, though the free atom is right."""
    if not atom.ion.augmented:
        return 0.0
    return _NOT_TRANSFERRED * float(np.interp(bandwidth, *_sum_short_waves(atom)))


def _measure_bandwidth(atom: FreeAtom, energy: float) -> float:
    q, above = _sum_short_waves(atom)
    return float(q[np.sum(above > energy) - 1])


def _sum_short_waves(atom: FreeAtom) -> tuple[Array, Array]:
    """Wave numbers, and the orbitals' kinetic energy above each."""
    r = _ORBITAL_GRID
    window = np.exp(-((r / 3.5) ** 8))  # smooth, so it adds no short waves
    q, weights = _list_waves(_SPACING)
    spectrum = np.zeros_like(q)
    for orbital in atom.orbitals:
        radial = window * atom.basis.evaluate(orbital.coefficients, r) / r
        spectrum += orbital.occupation * (_transform_orbitals(orbital.l) @ radial) ** 2
    return q, np.cumsum((spectrum * weights * q**2 / 2)[::-1])[::-1]


@cache
def _transform_orbitals(l: int) -> Array:
    return _create_transform(l, _ORBITAL_GRID)


def filter_projectors(
    pseudo: Pseudopotential, bandwidth: float, atom: FreeAtom | None = None
) -> Pseudopotential:
    """Give the pseudopotential for orbitals of a bandwidth, if its projectors are much rougher.

    ``channels`` and ``j_channels`` are judged and filtered apart, so neither affects the other.
    An ultrasoft pseudopotential keeps the levels of its free ``atom``, by default PBE's.
    """
    if pseudo.augmentation:  # It needs the filter even beside the hardest atoms.
        bandwidth = min(bandwidth, _HIGHEST_BANDWIDTH)
    sets = {"channels": pseudo.channels, "j_channels": pseudo.j_channels}
    samples = {name: _sample_if_rough(pseudo, each, bandwidth) for name, each in sets.items()}
    longest = max((r for r in samples.values() if r is not None), key=len, default=None)
    if longest is None:
        return pseudo
    added = longest[longest > pseudo.r[-1] + _SPACING / 2]
    grid = np.r_[pseudo.r, added]
    losses: dict[int, Array] = {}

    def filter_channel(channel: ProjectorChannel, r: Array | None) -> ProjectorChannel:
        if r is None:
            return pad_channel(channel, len(added))
        projectors, lost = _smooth(channel, pseudo.r, r, grid, bandwidth)
        if pseudo.augmentation:
            losses[channel.l] = lost
            return replace(channel, projectors=projectors)
        D = np.linalg.solve(np.eye(len(lost)) + channel.coupling @ lost, channel.coupling)
        return replace(channel, projectors=projectors, coupling=(D + D.T) / 2)

    channels, j_channels = (
        tuple(filter_channel(channel, r) for channel in sets[name]) for name, r in samples.items()
    )
    smooth = replace(
        pseudo,
        r=grid,
        local=np.r_[pseudo.local, -pseudo.z_valence / added],
        core_density=None if pseudo.core_density is None else np.r_[pseudo.core_density, 0 * added],
        channels=channels,
        j_channels=j_channels,
        augmentation=pseudo.augmentation and pad_augmentation(pseudo.augmentation, len(added)),
    )
    if not pseudo.augmentation:
        return smooth
    atom = atom or solve_free_atom(pseudo, create_functional("pbe"), tolerance=_ATOM_TOLERANCE)
    return restore_ultrasoft(smooth, losses, atom)


def _sample_if_rough(
    pseudo: Pseudopotential, channels: Sequence[ProjectorChannel], bandwidth: float
) -> Array | None:
    """The even grid that the filtered projectors will span; None if they need no filter."""
    if not channels or bandwidth > _HIGHEST_BANDWIDTH:
        return None
    grid, spacing = pseudo.r, _FINE_SPACING if pseudo.augmentation else _SPACING
    q, weights = _list_waves(spacing)
    reach = find_reach(grid, np.vstack([channel.projectors for channel in channels]))
    r = np.arange(0, reach + _EXTRA_REACH / bandwidth, spacing)
    spectra = [Spline(grid, c.projectors)(r) @ _create_transform(c.l, r).T for c in channels]
    powers = np.vstack(spectra) ** 2 * weights
    is_smooth = np.all(powers[:, 1.3 * bandwidth < q].sum(axis=1) < 1e-4 * powers.sum(axis=1))
    return None if is_smooth else r


def _smooth(
    channel: ProjectorChannel, old_grid: Array, r: Array, grid: Array, bandwidth: float
) -> tuple[Array, Array]:
    """Fit projectors over the even grid ``r``; give them on ``grid``, and the lost ⟨β|G|β⟩."""
    q, weights = _list_waves(r[1] - r[0])
    # How large orbitals are at each wave number, and how badly a quadrature aliases it.
    wanted = np.exp(-_ORBITAL_DECAY * (q / bandwidth) ** 2)
    unwanted = _ALIASING * np.minimum(q / bandwidth, 2) ** 8
    transform = _create_transform(channel.l, r)
    spectrum = Spline(old_grid, channel.projectors)(r) @ transform.T
    terms = int(1.5 * bandwidth * r[-1] / np.pi) + 6
    shapes = _create_shapes(channel.l, r / r[-1], terms) @ transform.T
    design = np.hstack([shapes * wanted * q, shapes * unwanted * q])
    target = np.hstack([spectrum * wanted * q, 0 * spectrum])
    fit = np.linalg.lstsq(design.T, target.T)[0].T
    green, smooth = weights / (q**2 / 2 + 1), fit @ shapes
    lost = (spectrum * green) @ spectrum.T - (smooth * green) @ smooth.T
    return fit @ _create_shapes(channel.l, np.minimum(grid / r[-1], 1), terms), lost


def find_reach(r: Array, values: Array) -> float:
    """Give the grid point after the last at which any of some tabulated functions matters."""
    sizes = np.atleast_2d(abs(values))
    last = np.flatnonzero((sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)).any(axis=0))
    return float(r[min(int(last.max(initial=0)) + 1, len(r) - 1)])


def _create_shapes(l: int, x: Array, count: int) -> Array:
    """Polynomials that behave as x^l at 0 and end smoothly at 1; shape (count, points)."""
    return np.polynomial.legendre.legvander(x, 2 * count - 2)[:, ::2].T * x**l * (1 - x**2) ** 3


def _list_waves(spacing: float) -> tuple[Array, Array]:
    """The wave numbers that an even grid can follow, and their weights in Parseval's integral."""
    q = np.arange(_WAVE_STEP / 2, _HIGHEST_PHASE / spacing, _WAVE_STEP)
    return q, 2 / np.pi * _WAVE_STEP * q**2


def _create_transform(l: int, r: Array) -> Array:
    """The matrix of ∫ r² j_l(qr) f(r) dr on an even grid; shape (wave numbers, points)."""
    x = np.maximum(np.outer(_list_waves(r[1] - r[0])[0], r), 1e-9)
    before, bessel = np.cos(x) / x, np.sin(x) / x
    for n in range(l):
        before, bessel = bessel, (2 * n + 1) / x * bessel - before
    # The recurrence loses its digits near 0, where the series needs few terms.
    series = x**l / np.prod(np.arange(1, 2 * l + 2, 2))
    series *= 1 - x**2 / (4 * l + 6) * (1 - x**2 / (8 * l + 20))
    return np.where(x < 0.1, series, bessel) * r**2 * (r[1] - r[0])

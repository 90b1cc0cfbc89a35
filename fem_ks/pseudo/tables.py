"""From the radial tables of a file to a checked Pseudopotential, whatever the format."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.pseudo.augmentation import create_augmentation, pad_augmentation
from fem_ks.pseudo.data import Augmentation, ProjectorChannel, Pseudopotential

MAX_L = 3
MIN_POINTS = 16
AVERAGED_OVER_J = "fully relativistic; it is averaged over j, and spin-orbit coupling is left out"
SPIN_ORBIT_LEFT_OUT = "its spin-orbit terms are left out"
# bohr. Farther out a table holds only its generator's noise; pw.x stops here too.
TAIL_RADIUS = 10.0
# bohr. What is left of V + Z/r at the end of a table goes smoothly to zero over this distance.
_FADE_LENGTH = 1.5
_FADE_POINTS = 32
# The tails of PseudoDojo's local potentials are smooth, and within _QUIET (Ha) of −Z/r, up to a
# jump far out: 3e-4 Ha at 10 bohr for copper. Lengths are in bohr.
_QUIET, _QUIET_LENGTH, _EARLIEST_END = 2e-6, 1.0, 4.0
# Ha. |V + Z/r| at the end of published tables is below 3e-5; a wrong Z gives at least 0.1.
_TAIL_WARNING, _TAIL_ERROR = 1e-4, 2e-2
# A table of short range is zero from where it stays below this part of its peak.
_NEGLIGIBLE = 1e-8
# Far above anything physical, and far enough below overflow for products of a few values.
_LARGEST_VALUE = 1e30


def refuse_kind(kind: str) -> InputError:
    """The error for a sound file that fem-ks cannot use."""
    return InputError(
        f"this is {kind}, which fem-ks cannot use; take a norm-conserving UPF or psp8 file "
        "(from PseudoDojo or SG15, or made with `fem-ks pseudo generate`), an ultrasoft UPF file "
        "without spin-orbit coupling, or --pseudo gth"
    )


def refuse_bare_nucleus(symbol: str) -> InputError:
    """The error for a file that stands for no pseudopotential at all."""
    return InputError(
        "holds the bare Coulomb potential, not a pseudopotential; "
        f"use --pseudo {symbol}=all-electron"
    )


def check_grid(r: Array) -> None:
    """Refuse a radial grid that nothing could be interpolated on."""
    if len(r) < MIN_POINTS:
        raise InputError(f"the radial grid has only {len(r)} points")
    faults = np.flatnonzero(np.diff(r) <= 1e-14 * np.abs(r[1:]) + 1e-20)
    if r[0] < 0 or len(faults):
        point = faults[0] + 2 if len(faults) else 1
        raise InputError(f"the radial grid must rise from r >= 0, and does not at point {point}")
    if r[MIN_POINTS - 1] > TAIL_RADIUS or r[-1] < 0.5:
        raise InputError(f"the radial grid ({r[0]:g} to {r[-1]:g} bohr) does not span an atom")


def check_valence(symbol: str, z_valence: float) -> None:
    """Refuse an ionic charge that the element cannot have."""
    # Passivating pseudo-hydrogens have charges up to 1.75.
    if not 0 < z_valence <= max(atomic_numbers[symbol], 2):
        raise InputError(f"{symbol} cannot have a valence charge of {z_valence:g}")


def check_magnitude(values: Array) -> Array:
    """Return the values, unless one is so large that it can only be a fault of the file."""
    if np.any(np.abs(values) > _LARGEST_VALUE):
        raise InputError(f"a value of {np.abs(values).max():.3g} cannot be right")
    return values


def divide_by_r(r: Array, r_times_f: Array, l: int) -> Array:
    """Turn rows of r·f into f, where f ~ r^l (a + b r² + ...) supplies the value at r = 0."""
    f = r_times_f / np.where(r > 0, r, 1.0)
    if r[0] == 0:
        x = (r[1:5] / r[4]) ** 2
        lagrange = [np.prod(np.delete(x, i) / (np.delete(x, i) - x[i])) for i in range(len(x))]
        f[..., 0] = f[..., 1:5] @ lagrange if l == 0 else 0.0
    return f


def group_channels(
    r: Array, ls: Sequence[int], r_beta: Array, coupling: Array, keep_all: bool = False
) -> tuple[ProjectorChannel, ...]:
    """Sort projectors by angular momentum, and drop those that do nothing.

    Args:
        r: The grid.
        ls: The angular momentum of each projector.
        r_beta: r·β; shape (projectors, points).
        coupling: D in Ha; shape (projectors, projectors).
        keep_all: Drop none, since they may act in other ways than through D.
    """
    check_magnitude(r_beta)
    check_magnitude(coupling)
    if not np.allclose(coupling, coupling.T, rtol=1e-5, atol=1e-8):
        raise InputError("the projectors' coupling matrix is not symmetric")
    if np.any(np.abs(coupling[np.not_equal.outer(ls, ls)]) > 1e-10):
        raise InputError("the coupling matrix joins projectors of different angular momentum")
    active = r_beta.any(axis=1) & coupling.any(axis=1) | keep_all
    channels = []
    for l in sorted(set(ls)):
        rows = np.flatnonzero(active & np.equal(ls, l))
        if len(rows):
            block = coupling[np.ix_(rows, rows)]
            channels.append(
                ProjectorChannel(l, divide_by_r(r, r_beta[rows], l), (block + block.T) / 2)
            )
    return tuple(channels)


def trim_tail(r: Array, values: Array, what: str) -> Array:
    """Give a table of short range an exact end, so that its noise does not lengthen its reach."""
    size = np.abs(values * r)
    if size[-1] > 1e-2 * size.max():
        raise InputError(f"{what} has not died out at r = {r[-1]:.3g} bohr")
    to_come = np.maximum.accumulate(size[::-1])[::-1]
    return np.where(to_come > _NEGLIGIBLE * size.max(), values, 0.0)


def find_reach(r: Array, tables: Iterable[Array], part: float = 0.0) -> float:
    """The radius from which r·f stays within this part of its peak, for every table f."""
    sizes = [np.abs(table * r) for table in tables if table.any()]
    last = max((np.flatnonzero(size > part * size.max())[-1] for size in sizes), default=-1)
    return float(r[min(last + 1, len(r) - 1)])


def finish_tables(raw: Pseudopotential) -> Pseudopotential:
    """Make the tables of a file end as Pseudopotential promises.

    The file's values are kept as they are out to TAIL_RADIUS, or the end of a shorter table, or
    where the local potential turns noisy. From there it is led smoothly to −Z/r.
    """
    end = int(np.searchsorted(raw.r, TAIL_RADIUS, side="right"))
    r, z = raw.r[:end], raw.z_valence
    residual = raw.local[:end] + z / np.maximum(r, r[1])
    sound = _count_sound_points(r, residual)
    gap, warnings = abs(residual[sound - 1]), raw.warnings
    mismatch = (
        f"at r = {r[sound - 1]:.3g} bohr the local potential is {gap:.1e} Ha away from -Z/r with "
        f"Z = {z:g}"
    )
    if gap > _TAIL_ERROR:
        raise InputError(f"{mismatch}: the table is too short, or its unit or charge is wrong")
    if gap > _TAIL_WARNING:
        warnings += (f"{mismatch}; it is continued smoothly to -Z/r",)

    grid = np.append(r, r[-1] + np.linspace(0, _FADE_LENGTH, _FADE_POINTS + 1)[1:])
    local = np.append(raw.local[:sound], _fade(grid, residual[:sound]) - z / grid[sound:])
    core = raw.core_density
    if core is not None:
        core = np.append(core[:end], _fade(grid, core[:end])) if core.any() else None

    def finish(channel: ProjectorChannel) -> ProjectorChannel:
        what = f"a projector with l = {channel.l}"
        trimmed = [trim_tail(r, projector[:end], what) for projector in channel.projectors]
        return pad_channel(replace(channel, projectors=np.array(trimmed)), _FADE_POINTS)

    def finish_augmentation(functions: Array) -> Augmentation:
        is_kept = trim_tail(r, abs(functions).max(axis=(0, 1, 2)), "the augmentation") > 0
        return pad_augmentation(create_augmentation(r, functions * is_kept), _FADE_POINTS)

    return replace(
        raw,
        r=grid,
        local=local,
        channels=tuple(map(finish, raw.channels)),
        j_channels=tuple(map(finish, raw.j_channels)),
        core_density=core,
        warnings=warnings,
        augmentation=raw.augmentation
        and finish_augmentation(raw.augmentation.functions[..., :end]),
    )


def pad_channel(channel: ProjectorChannel, points: int) -> ProjectorChannel:
    """Give a channel on a grid that has this many more points at its end."""
    return replace(channel, projectors=np.pad(channel.projectors, [(0, 0), (0, points)]))


def _count_sound_points(r: Array, residual: Array) -> int:
    """Find where V + Z/r is quiet for the last time; if it grows again, that is noise."""
    candidates = np.arange(int(np.searchsorted(r, min(_EARLIEST_END, r[-1]))), len(r))
    candidates = candidates[:: -max(len(candidates) // 200, 1)]
    starts = np.searchsorted(r, r[candidates] - _QUIET_LENGTH)
    size = np.abs(residual)
    levels = np.array([size[a : b + 1].max() for a, b in zip(starts, candidates, strict=True)])
    return int(candidates[np.argmax(levels <= max(2 * levels.min(), _QUIET))]) + 1


def _fade(grid: Array, values: Array) -> Array:
    """Continue a table over the rest of the grid, decaying as it did, and smoothly to zero."""
    last = len(values) - 1
    distance = grid[last + 1 :] - grid[last]
    falling = abs(values[-1]) < abs(values[-2]) and values[-1] * values[-2] > 0
    ratio = values[-1] / values[-2] if falling else 1.0
    decay = ratio ** (distance / (grid[last] - grid[last - 1]))
    return values[-1] * decay * smooth_step(distance / _FADE_LENGTH)


def smooth_step(t: Array) -> Array:
    """One up to t = 0 and zero from t = 1, with two continuous derivatives."""
    t = np.clip(t, 0.0, 1.0)
    return (1 - t) ** 3 * (1 + 3 * t + 6 * t**2)

"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.units import HARTREE_PER_RYDBERG
from fem_ks.pseudo.augmentation import create_augmentation
from fem_ks.pseudo.data import Augmentation, ProjectorChannel, Pseudopotential
from fem_ks.pseudo.formats.functionals import translate_espresso
from fem_ks.pseudo.formats.simpson import follow_simpson
from fem_ks.pseudo.formats.upf_augmentation import AugmentationTables
from fem_ks.pseudo.formats.upf_tables import RadialTable, State, UpfTables, read_upf_tables
from fem_ks.pseudo.free_atom.shells import number_shells, read_oncv_occupations
from fem_ks.pseudo.spin_orbit import SIDES, find_j, label_sides, weigh_j
from fem_ks.pseudo.tables import (
    AVERAGED_OVER_J,
    check_valence,
    divide_by_r,
    finish_tables,
    group_channels,
    refuse_kind,
    trim_tail,
)

_RELATIVITY = {"no": "none", "non": "none", "sca": "scalar", "ful": "scalar"}
_CHARGE_TOLERANCE = 1e-2  # of the largest q_ij; published files are within 3e-4


def parse_upf(text: str) -> Pseudopotential:
    """Read a norm-conserving or ultrasoft UPF file."""
    tables = read_upf_tables(text)
    symbol, z_valence, r = tables.symbol, tables.z_valence, tables.r
    check_valence(symbol, z_valence)
    augmentation = None
    if tables.augmentation:
        tables, augmentation = _interpret_ultrasoft(tables, tables.augmentation)
    # The average over j of a separable operator is again one, with all of its projectors.
    channels = _group(tables, [_weigh(projector) for projector in tables.projectors])
    is_averaged = any(table.j for table in tables.projectors + tables.semilocal)
    sides = (
        _group(tables, [_is_on_side(projector, side) for projector in tables.projectors])
        for side in SIDES
    )
    occupations = _sum_states(tables.states) or read_oncv_occupations(text)
    pseudo = Pseudopotential(
        symbol,
        z_valence,
        r,
        HARTREE_PER_RYDBERG * tables.local,
        channels,
        tables.core_density,
        xc=translate_espresso(tables.functional),
        shells=number_shells(symbol, z_valence, occupations),
        relativity="dirac" if is_averaged else _RELATIVITY.get(tables.relativity[:3].lower()),
        warnings=(AVERAGED_OVER_J,) if is_averaged else (),
        j_channels=label_sides(*sides) if is_averaged else (),
        augmentation=augmentation,
    )
    pseudo = finish_tables(pseudo)
    return _separate(pseudo, tables) if tables.semilocal else pseudo


def _group(tables: UpfTables, weights: list[float]) -> tuple[ProjectorChannel, ...]:
    """The channels in which each projector counts with a weight; zero leaves it out."""
    roots = np.sqrt(weights)
    return group_channels(
        tables.r,
        [projector.l for projector in tables.projectors],
        np.array([projector.values for projector in tables.projectors]).reshape(-1, len(tables.r)),
        HARTREE_PER_RYDBERG * tables.coupling * np.outer(roots, roots),
        keep_all=tables.augmentation is not None,
    )


def _interpret_ultrasoft(
    tables: UpfTables, given: AugmentationTables
) -> tuple[UpfTables, Augmentation]:
    """Give the tables as pw.x integrates them, and Q in the order of the channels."""
    if any(projector.j for projector in tables.projectors):
        raise refuse_kind("a fully relativistic ultrasoft pseudopotential")
    r, ls = tables.r, np.array([projector.l for projector in tables.projectors])
    end = max(projector.length for projector in tables.projectors)  # pw.x's kkbeta
    order = np.argsort(ls, kind="stable")
    scaled = follow_simpson(given.functions[:, order][:, :, order], end)
    functions = [divide_by_r(r, divide_by_r(r, each, 1), L) for L, each in enumerate(scaled)]
    augmentation = create_augmentation(r, np.array(functions))
    stated = (given.stated_charges * np.equal.outer(ls, ls))[np.ix_(order, order)]
    _check_charges(augmentation.charges, stated, order + 1)
    core = tables.core_density
    return replace(
        tables,
        local=follow_simpson(tables.local),
        core_density=None if core is None else follow_simpson(core),
        projectors=[replace(p, values=follow_simpson(p.values, end)) for p in tables.projectors],
    ), augmentation


def _check_charges(found: Array, stated: Array, numbers: Indices) -> None:
    i, j = np.unravel_index(np.argmax(abs(found - stated)), found.shape)
    if abs(found - stated)[i, j] > _CHARGE_TOLERANCE * abs(stated).max(initial=0.01):
        raise InputError(
            f"the augmentation of projectors {numbers[i]} and {numbers[j]} holds a charge of "
            f"{found[i, j]:.4g}, but the file states {stated[i, j]:.4g}; it is damaged"
        )


def _is_on_side(table: RadialTable, side: int) -> float:
    """One if the table acts on j = l ± ½, and else zero."""
    return float(not table.j or abs(table.j - find_j(table.l, side)) < 0.5)


def _weigh(table: RadialTable) -> float:
    """The table's share in the average over j."""
    if not table.j:
        return 1.0
    if table.j < 0 or abs(abs(table.j - table.l) - 0.5) > 1e-6:
        raise InputError(f"j = {table.j:g} is impossible with l = {table.l}")
    return weigh_j(table.l, table.j)


def _sum_states(states: list[State]) -> list[tuple[int, float]]:
    """The (l, occupation) of each shell, from the deepest up.

    States of one l and j are told apart by the n in their labels, or else by their order. The
    k-th state of j = l − ½ and the k-th of j = l + ½ make one shell, whatever their labels.
    """
    ladders: dict[tuple[int, float], dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for position, state in enumerate(states):
        digit = re.match("[0-9]", state.label)
        n = int(digit[0]) if digit else 10 + position
        ladders[state.l, state.j][n] += max(state.occupation, 0.0)  # Negative means unbound.
    shells: dict[tuple[int, int], float] = defaultdict(float)
    for (l, _), ladder in ladders.items():
        for k, n in enumerate(sorted(ladder)):
            shells[k, l] += ladder[n]
    return [(l, occupation) for (_, l), occupation in sorted(shells.items())]


def _separate(pseudo: Pseudopotential, tables: UpfTables) -> Pseudopotential:
    """Give projectors to a file that holds only the semilocal potentials."""
    from fem_ks.pseudo.transforms.separable import Semilocal, convert_semilocal

    average = convert_semilocal(Semilocal(pseudo, _sum_semilocal(pseudo.r, tables, _weigh)))
    if not any(table.j for table in tables.semilocal):
        return average
    sides = [
        Semilocal(pseudo, _sum_semilocal(pseudo.r, tables, partial(_is_on_side, side=side)), side)
        for side in SIDES
    ]
    try:
        return replace(average, j_channels=convert_semilocal(*sides).j_channels)
    except InputError as error:  # The average is still of use.
        return replace(average, warnings=(*average.warnings, f"for each j, {error}"))


def _sum_semilocal(
    r: Array, tables: UpfTables, weigh: Callable[[RadialTable], float]
) -> dict[int, Array]:
    """The weighted sum of V − V_local for each l, in Ha on ``r``."""
    differences = {}
    for l in sorted({table.l for table in tables.semilocal}):
        own = [table for table in tables.semilocal if table.l == l]
        if abs(sum(map(_weigh, own)) - 1) > 1e-6:
            raise InputError(f"the semilocal potentials with l = {l} are repeated or incomplete")
        total = sum(weigh(table) * (table.values - tables.local) for table in own)
        difference = np.interp(r, tables.r, HARTREE_PER_RYDBERG * total, right=0.0)
        differences[l] = trim_tail(r, difference, f"the semilocal potential with l = {l}")
    return differences

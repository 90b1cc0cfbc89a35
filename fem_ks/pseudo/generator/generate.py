"""Norm-conserving Troullier-Martins pseudopotentials, made from our own all-electron atom."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.generator.reference import (
    LARGEST_RADIUS,
    SMALLEST_RADIUS,
    ReferenceAtom,
    solve_reference,
)
from fem_ks.pseudo.generator.troullier_martins import (
    SmoothOrbital,
    differentiate_at,
    match_derivatives,
)
from fem_ks.pseudo.tables import AVERAGED_OVER_J, MAX_L, TAIL_RADIUS, smooth_step
from fem_ks.pseudo.transforms.separable import (
    MAX_PROJECTORS,
    Semilocal,
    SemilocalAtom,
    create_core_basis,
    join_sides,
    make_separable,
    occupy_shells,
    solve_sides,
)
from fem_ks.radial.configuration import LETTERS, NOBLE_GASES, find_atomic_number
from fem_ks.radial.screening import Interaction, compute_screening
from fem_ks.xc.functional import create_functional

logger = logging.getLogger(__name__)

GENERATED = "generated"  # the source of a new pseudopotential
# bohr. The grid of ONCVPSP's files, halved for radii under 0.8 bohr.
_STEP, _HARD_RADIUS = 0.01, 0.8
# Ha. A separable form is faithful if it moves no level below the ceiling by more than this, which
# is a phase shift of about 0.05. A bound level that moves ten times as far marks a ghost.
_FAITHFUL, _CEILING = 1e-3, 0.5
# The model core is the true one from where that falls below twice the valence density, but no
# nearer than this part of the largest radius, which keeps it as soft as the orbitals.
_CORE_TO_VALENCE, _SOFTEST_CORE = 2.0, 0.4
# Where the core density is below this part of the valence density, the ion is a point charge.
_CORE_GONE = 1e-5


@dataclass(frozen=True, eq=False)
class GeneratedPseudopotential:
    """A new pseudopotential, with every choice that went into it.

    Attributes:
        pseudopotential: The separable form, ready for use.
        settings: The arguments of ``generate_pseudopotential`` that make it again.
        cutoff: The plane-wave cutoff in Ha that leaves out 1 mHa for each electron.
    """

    pseudopotential: Pseudopotential
    settings: dict[str, object]
    cutoff: float


@dataclass(frozen=True)
class _ModelCore:
    """The core density, replaced inside ``radius`` by an even polynomial that joins smoothly."""

    reference: ReferenceAtom
    radius: float

    def __call__(self, r: Array) -> Array:
        """Give ρ and dρ/dr; shape (2, points)."""
        true = differentiate_at(lambda r: _sum_core(self.reference, r)[0], self.radius, 4)
        targets = np.array(true) * self.radius ** np.arange(4)
        model = match_derivatives(Polynomial([0.0]), [0, 2, 4, 6], targets)
        x = np.minimum(r / self.radius, 1.0)
        inside = np.array([model(x), model.deriv()(x) / self.radius])
        if inside[0].min() < 0:
            raise InputError("the model core turns negative; try another core radius")
        return np.where(x < 1, inside, _sum_core(self.reference, np.maximum(r, self.radius)))


def generate_pseudopotential(
    symbol: str,
    *,
    xc: str = "pbe",
    relativity: str = "scalar",
    configuration: str | None = None,
    valence: str | None = None,
    radii: float | Mapping[str, float] | None = None,
    local: str | None = None,
    projectors: int | None = None,
    core_correction: bool | None = None,
    core_radius: float | None = None,
) -> GeneratedPseudopotential:
    """Make a Troullier-Martins pseudopotential. Not collective.

    Args:
        symbol: Chemical symbol.
        xc: ``lda``, ``pbe`` or libxc names.
        relativity: ``none``, ``scalar``, or ``dirac`` for projectors that depend on j.
        configuration: The reference atom's, such as ``[Ar] 3d7 4s1``; default: the ground state.
        valence: The valence shells, such as ``3s 3p 3d 4s``; default: the outer ones.
        radii: In bohr: one for all channels, or some by letter, as in ``{"s": 1.3, "p": 1.4}``.
        local: The letter of the local channel; default: the first usual one that has no ghost.
        projectors: For each l: 1 is Kleinman and Bylander's form, more is Blöchl's.
            Default: 1, or 2 where one would not reproduce the semilocal potential.
        core_correction: Whether to add a model core. Default: yes, but for B to Ne and Al to Ar.
        core_radius: Where the model core joins the true one, in bohr. Implies a model core.

    Raises:
        InputError: If a choice is impossible, with what to choose instead.
    """
    if projectors not in (None, *range(1, MAX_PROJECTORS + 1)):
        raise InputError(f"give 1 to {MAX_PROJECTORS} projectors for each l, not {projectors}")
    if core_correction is False and core_radius is not None:
        raise InputError("a core radius needs the core correction; leave one of the two out")
    local_l = None if local is None else _parse_letter(local)
    reference = solve_reference(symbol, xc, relativity, configuration, valence)
    atom = reference.atom
    logger.info("pseudising %s %s", atom.symbol, atom.configuration)
    chosen = _choose_radii(reference, radii, local_l)
    sides = {
        each.side: {l: each.pseudise(l, r) for l, r in chosen.items()} for each in reference.sides
    }
    orbitals = sides[reference.side]
    core = _choose_core(reference, orbitals, core_correction, core_radius)
    template, potentials = _unscreen(reference, sides, core)

    local_ls = _rank_local_channels(reference, orbitals) if local_l is None else [local_l]
    counts = [projectors] if projectors else [1, 2]
    pseudo, local_l, projectors = _separate(template, potentials, local_ls, counts)
    if pseudo.j_channels:
        pseudo = replace(pseudo, warnings=(*pseudo.warnings, AVERAGED_OVER_J))

    settings = {
        "symbol": atom.symbol,
        "xc": atom.xc,
        "relativity": relativity,
        "configuration": atom.configuration,
        "valence": " ".join(f"{shell.n}{LETTERS[shell.l]}" for shell in reference.shells),
        "radii": {LETTERS[l]: radius for l, radius in chosen.items()},
        "local": LETTERS[local_l],
        "projectors": projectors,
        "core_correction": core is not None,
        "core_radius": core.radius if core else None,
    }
    occupied = {shell.l for shell in reference.shells if shell.occupation > 0}
    cutoff = max(side[l].estimate_cutoff() for side in sides.values() for l in occupied)
    return GeneratedPseudopotential(pseudo, settings, cutoff)


def _parse_letter(letter: str) -> int:
    letters = list(LETTERS[: MAX_L + 1])
    if letter not in letters:
        raise InputError(f"{letter!r} is not a channel; use one of {', '.join(letters)}")
    return letters.index(letter)


def _choose_radii(
    reference: ReferenceAtom, radii: float | Mapping[str, float] | None, local_l: int | None
) -> dict[int, float]:
    """For s and p, d from lithium on, and any channel that the valence or the user names."""
    given = {_parse_letter(k): v for k, v in radii.items()} if isinstance(radii, Mapping) else {}
    bound = {shell.l for shell in reference.shells}
    usual = 2 if find_atomic_number(reference.atom.symbol) > 2 else 1
    ls = range(max(usual, local_l or 0, *bound, *given) + 1)
    if not (radii is None or isinstance(radii, Mapping)):
        given = dict.fromkeys(ls, radii)
    chosen = {l: given[l] if l in given else reference.choose_radius(l) for l in bound}
    widest = max(chosen.values())
    chosen |= {l: reference.choose_radius(l, widest) for l in ls if l not in chosen | given}
    return {l: float((chosen | given)[l]) for l in ls}


def _rank_local_channels(
    reference: ReferenceAtom, orbitals: Mapping[int, SmoothOrbital]
) -> list[int]:
    """Shallow potentials first, since a deep one breeds ghosts. Up to argon, the highest l.

    The local potential also acts on every l without a channel, which the highest one suits best.
    """
    r = np.linspace(0.01, LARGEST_RADIUS, 600)
    ranked = sorted(orbitals, key=lambda l: -orbitals[l].potential(r).min())
    is_light = find_atomic_number(reference.atom.symbol) <= NOBLE_GASES["Ar"]
    return sorted(ranked, key=lambda l: l != max(orbitals)) if is_light else ranked


def _separate(
    template: Pseudopotential,
    potentials: Mapping[int, Mapping[int, Array]],
    local_ls: Sequence[int],
    counts: Sequence[int],
) -> tuple[Pseudopotential, int, int]:
    """Give the first faithful separable form, or else the best, with its local l and count."""
    attempts = []
    for local_l in local_ls:
        sides = _take_out_local(template, potentials, local_l)
        atoms = solve_sides(sides, create_functional(str(template.xc)))
        for count in counts:
            forms = [make_separable(atom, count) for atom in atoms]
            pseudo = join_sides(forms)
            error = max(
                a.measure_error(form, _CEILING) for a, form in zip(atoms, forms, strict=True)
            )
            if error < _FAITHFUL:
                return pseudo, local_l, count
            if (shift := max(map(SemilocalAtom.measure_error, atoms, forms))) > 10 * _FAITHFUL:
                warning = (
                    f"the separable form moves a bound level by {shift:.2g} Ha, the sign of a "
                    "ghost state; try another local channel, other radii or more projectors"
                )
                pseudo = replace(pseudo, warnings=(warning,))
            attempts.append((error, (pseudo, local_l, count)))
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _take_out_local(
    template: Pseudopotential, potentials: Mapping[int, Mapping[int, Array]], local_l: int
) -> list[Semilocal]:
    """Give each side as the one local potential and the differences from it."""
    if 0 in potentials:
        local = potentials[0][local_l]
    else:
        # Just beyond the pair, so that both differences have one sign: without lspinorb, pw.x
        # averages them through the square root of their ratio.
        lower, upper = potentials[-1][local_l], potentials[1][local_l]
        local = upper + (upper - lower)
    ion = replace(template, local=local)
    return [
        Semilocal(ion, {l: v - local for l, v in own.items() if (v != local).any()}, side)
        for side, own in potentials.items()
    ]


def _sum_core(reference: ReferenceAtom, r: Array) -> Array:
    """The true core's ρ and dρ/dr at r > 0, from its large components; shape (2, points)."""
    total = np.zeros((2, len(r)))
    for orbital in reference.core:
        p = orbital(r)
        total += orbital.occupation * p * np.array([p, 2 * (orbital(r, 1) - p / r)])
    return total / (4 * np.pi * r**2)


def _find_core_edge(reference: ReferenceAtom, ratio: float) -> float:
    """The radius from which the core density stays below this multiple of the valence density."""
    r = np.linspace(0.01, TAIL_RADIUS, 1000)
    core = _sum_core(reference, r)[0]
    above = (core > ratio * (reference.atom.density(r) - core)) & (core > 1e-12)
    return float(r[above].max(initial=0.0))


def _choose_core(
    reference: ReferenceAtom,
    orbitals: Mapping[int, SmoothOrbital],
    wanted: bool | None,
    radius: float | None,
) -> _ModelCore | None:
    if wanted is None:
        z = find_atomic_number(reference.atom.symbol)
        is_light_p_block = 5 <= z <= 10 or 13 <= z <= 18
        wanted = radius is not None or (bool(reference.core) and not is_light_p_block)
    if not wanted:
        return None
    if not reference.core:
        raise InputError("there are no core electrons, so there can be no core correction")
    if radius is None:
        softest = _SOFTEST_CORE * max(orbital.radius for orbital in orbitals.values())
        radius = max(_find_core_edge(reference, _CORE_TO_VALENCE), softest)
        radius = round(max(min(radius, _find_core_edge(reference, 1e-2)), SMALLEST_RADIUS), 2)
    largest = max(_find_core_edge(reference, _CORE_GONE), SMALLEST_RADIUS)
    if not SMALLEST_RADIUS <= radius <= largest:
        raise InputError(
            f"a core radius of {radius:g} bohr is out of range; give one from "
            f"{SMALLEST_RADIUS:g} to {largest:.2f}, where this core ends"
        )
    return _ModelCore(reference, radius)


def _unscreen(
    reference: ReferenceAtom,
    sides: Mapping[int, Mapping[int, SmoothOrbital]],
    core: _ModelCore | None,
) -> tuple[Pseudopotential, dict[int, dict[int, Array]]]:
    """Take the valence electrons' own potential out of the screened ones.

    Returns:
        The pseudopotential without any potential yet, and V on its grid, by side and then by l.
    """
    atom, z = reference.atom, reference.z_valence
    radii = [orbital.radius for orbital in sides[reference.side].values()]
    basis = create_core_basis(max(radii), radii + ([core.radius] if core else []))
    density = np.zeros((1, len(basis.r)))
    for side, orbitals in sides.items():
        screened = {l: orbital.potential(basis.r) for l, orbital in orbitals.items()}
        density += occupy_shells(basis, screened, reference.shells, side)[1]
    interaction = Interaction(create_functional(atom.xc), core(basis.r) if core else None)
    own = compute_screening(basis, density, basis.differentiate(density), interaction)

    step = _STEP if min(radii) >= _HARD_RADIUS else _STEP / 2
    grid = step * np.arange(round(TAIL_RADIUS / step) + 1)
    r = np.maximum(grid, step / 100)  # The potentials are flat at the origin.
    screening = basis.interpolate(own.hartree + own.xc[0], r, degree=basis.degree + 4)
    # Far out, the two exchange-correlation potentials cancel but for their rounding errors.
    edge = min(max(_find_core_edge(reference, _CORE_GONE), max(radii) + 1), TAIL_RADIUS - 2)
    outside = 1 - smooth_step((r - edge) / 2)
    potentials = {
        side: {
            l: (1 - outside) * (orbital.potential(r) - screening) - outside * z / r
            for l, orbital in orbitals.items()
        }
        for side, orbitals in sides.items()
    }
    template = Pseudopotential(
        atom.symbol,
        z,
        grid,
        np.zeros_like(grid),
        core_density=core(grid)[0] if core else None,
        xc=atom.xc,
        shells=reference.shells,
        relativity=atom.relativity,
        source=GENERATED,
    )
    return template, potentials

"""The physics of a Kohn-Sham problem, before anything is discretised."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_ks.atoms.species import create_species, find_charge
from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.crystal.kpoints import Sampling, count_points, sample_zone
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.crystal.symmetry import Symmetry, find_symmetry
from fem_ks.electrostatics.own_regions import OwnRegions
from fem_ks.electrostatics.solvents import choose_radius, tabulate_sphere
from fem_ks.electrostatics.surroundings import Surroundings, create_surroundings
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.kohn_sham.problem.channels import Channel, create_channels
from fem_ks.kohn_sham.problem.domain import DOMAINS, Domain
from fem_ks.kohn_sham.problem.refusals import Request, refuse_unbuilt
from fem_ks.options.checks import read_hubbard
from fem_ks.options.settings import Settings
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.terms.base import Ions
from fem_ks.terms.dispersion import Correction, choose_correction
from fem_ks.terms.pseudo.hubbard import find_hubbard_shell
from fem_ks.terms.pseudo.spin_orbit import add_spin_orbit
from fem_ks.terms.user.bilinear_form import BilinearForm
from fem_ks.terms.user.energy_density import EnergyDensity
from fem_ks.terms.user.external import Term, UniformField
from fem_ks.xc.functional import Functional
from fem_ks.xc.names import find_parts

MAX_STATES = 10_000
_BOHR_PER_DIGIT = 4.0  # of the first grid's supercell; enough for a wide gap
_WIDTH = 0.028  # Ha, at an accuracy of 1e-4: the widest smearing tried; its error goes as width⁴
MAGNETIC_WIDTH = 0.01  # Ha; the widest with two spins. At 0.04, nickel loses its moment for good.
_BUILT_IN_TERMS = ("kinetic", "local", "nonlocal", "hartree", "xc", "ion_ion")
_OF_SURROUNDINGS = ("surroundings", "cavity", "point_charges")

type UserTerm = Term | BilinearForm | EnergyDensity


@dataclass(frozen=True, eq=False)
class Model:
    """Ions, electrons and their interactions.

    Attributes:
        electrons: The number in each spin channel, at the start; there are one or two.
        free_moment: Whether electrons may change channel.
        moments: Each atom's magnetic moment at the start, if the user has said.
        terms: The user's own.
        dim: 3, or 2 for electrons in a plane.
        hubbard: U of each element that has one, in Ha.
        kinds: What sets each atom apart for symmetry; None if that is not to be used.
        spin_orbit: Whether the states are spinors, which hold one electron each.
        will_respond: Whether a response is to follow, which feels the loop's error in first order.
    """

    ions: Ions
    functional: Functional
    electrons: tuple[float, ...]
    free_moment: bool = False
    moments: Array | None = None
    terms: tuple[UserTerm, ...] = ()
    dim: int = 3
    hubbard: Mapping[str, float] = field(default_factory=dict)
    dispersion: Correction | None = None
    sampling: Sampling = Sampling()
    kinds: tuple[tuple[str, float], ...] | None = None
    spin_orbit: bool = False
    will_respond: bool = False
    surroundings: Surroundings = Surroundings()

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return create_channels(self.electrons, self.sampling, self.spin_orbit)

    @property
    def lattice(self) -> Lattice:
        return self.ions.lattice

    @property
    def domain(self) -> Domain:
        return DOMAINS[self.lattice.rank]

    @cached_property
    def symmetry(self) -> Symmetry | None:
        """All of it; a grid of k-points may keep less."""
        found = find_symmetry(self.lattice, self.ions.positions, self.kinds) if self.kinds else None
        if found and self.surroundings.has_gates:  # which tell up from down
            across = self.lattice.across
            found = found.select(np.isclose(found.turns @ across, across).all(axis=(1, 2)))
        return found if found and len(found) > 1 else None

    @property
    def spins(self) -> int:
        return len(self.electrons)

    @property
    def states_per_orbital(self) -> int:
        """The states that a scalar orbital turns into; a channel has a multiple of this."""
        return 2 if self.spin_orbit else 1

    @property
    def electrons_per_state(self) -> float:
        return 2 / (self.spins * self.states_per_orbital)

    def round_up_states(self, count: int) -> int:
        """Give a count of states that parts no Kramers pair."""
        return count + -count % self.states_per_orbital

    @property
    def components(self) -> int:
        """Of a density: its value, then its gradient and τ as far as any term needs them."""
        is_derived = any(isinstance(term, EnergyDensity) for term in self.terms)
        return max(self.functional.components, 4 if is_derived else 1)

    @property
    def count(self) -> float:
        """Of all electrons. Only a slab that is an electrode may have a fraction."""
        return _tidy(sum(self.electrons))

    @property
    def charge(self) -> float:
        return float(self.ions.charges.sum() - sum(self.electrons))

    @property
    def spheres(self) -> list[RadialTable]:
        """Each atom's in any solvent; see `tabulate_sphere`."""
        wet = self.ions.species if self.surroundings.solvent else ()
        state = round(self.charge), bool(self.lattice)
        return [tabulate_sphere(choose_radius(each.symbol, *state)) for each in wet]

    def with_surroundings(self, **changes: Any) -> "Model":
        """The same, with some other attributes of those."""
        return replace(self, surroundings=replace(self.surroundings, **changes))

    def with_charge(self, charge: float) -> "Model":
        """The same with another, which the spins share."""
        more = (self.charge - charge) / self.spins
        return replace(self, electrons=tuple(each + more for each in self.electrons))

    def with_spin(self, spin: int, is_broken: bool = False) -> "Model":
        """The same with a fixed spin; if that is 0, in two channels only if ``is_broken``."""
        count = round(sum(self.electrons))
        electrons = ((count + spin) / 2, (count - spin) / 2) if spin or is_broken else (count,)
        moments = _fit_moments(self.moments, spin)
        return replace(self, electrons=electrons, free_moment=False, moments=moments)

    def with_moments(self, moments: ArrayLike | None) -> "Model":
        """The same cell, paired or with a free moment from these, and with their symmetry."""
        moments = None if moments is None else np.array(moments, dtype=float)
        electrons, free = _divide_among_bands(self.count, None, moments)
        model = replace(self, electrons=electrons, free_moment=free, moments=moments)
        model = replace(model, kinds=_list_kinds(model)) if self.kinds else model
        return model.with_sampling(model.regrid(self.sampling.counts))

    def with_least_spin(self) -> "Model":
        """The same with its spins paired, as far as the number of electrons allows."""
        if self.lattice:
            return self.with_moments(None)
        return self.with_spin(round(sum(self.electrons)) % 2)

    def with_room(self, radii: Mapping[str, float]) -> "Model":
        """The same, with some elements' neutral atoms confined; see `Species.confine`."""
        confined = {
            each: each.confine(radii.get(each.symbol, np.inf), self.functional)
            for each in dict.fromkeys(self.ions.species)
        }
        species = tuple(confined[each] for each in self.ions.species)
        return replace(self, ions=replace(self.ions, species=species))

    def with_sampling(self, sampling: Sampling) -> "Model":
        """The same, with other k-points."""
        return replace(self, sampling=sampling)

    def without_symmetry(self) -> "Model":
        """The same, with its k-points reduced by time reversal alone."""
        bare = replace(self, kinds=None)
        return bare.with_sampling(bare.regrid(self.sampling.counts))

    def regrid(self, counts: tuple[int, ...]) -> Sampling:
        """Give its sampling on another grid."""
        return self.sampling.regrid(self.lattice, counts, self.symmetry)

    def moved_to(self, positions: Array, lattice: Lattice | None = None) -> "Model":
        """The same, with the atoms elsewhere, maybe a strained lattice, and their symmetry."""
        ions = Ions(self.ions.species, np.array(positions, dtype=float), lattice or self.lattice)
        moved = replace(self, ions=ions)
        return moved.with_sampling(moved.regrid(self.sampling.counts)) if self.lattice else moved


def create_model(
    comm: MPI.Comm,
    symbols: Sequence[str],
    positions: Array,
    pseudos: Mapping[str, Pseudopotential | None],
    settings: Settings,
    moments: Array | None = None,
    terms: Sequence[UserTerm] = (),
    dim: int = 3,
    lattice: Lattice = OPEN,
    with_zora: Collection[str] = (),
    has_own_mesh: bool = False,
    regions: OwnRegions | None = None,
) -> Model:
    """Count the electrons and solve the free atoms, which the ranks share out. Collective.

    With no atoms, the number of electrons is minus the charge.

    Args:
        with_zora: The all-electron elements that have it whatever the settings say.
        regions: Only to be checked here; `add_parts` completes the surroundings.
    """
    functional = Functional(find_parts(settings.xc or "lda", dim, settings.dispersion))
    dispersion = choose_correction(comm, settings.dispersion, functional, symbols)
    charge = settings.charge or 0
    count = sum(find_charge(symbol, pseudos[symbol]) for symbol in symbols) - charge
    _check_size(count, charge, settings.empty_states)
    if lattice or charge % 1:
        electrons, free = _divide_among_bands(_tidy(count), settings.spin, moments)
    else:
        electrons, free = _divide_electrons(round(count), round(charge), settings.spin, moments)
    chosen = [name for name in ("hubbard", "dispersion", "spin_orbit") if getattr(settings, name)]
    field = [UniformField(settings.field)] if settings.field else []
    if settings.solvent or settings.geometry or settings.point_charges or regions:
        chosen += _OF_SURROUNDINGS
    _check_terms([*terms, *field], [*_BUILT_IN_TERMS, *chosen])
    is_polarised = len(electrons) > 1
    request = Request(
        settings, lattice, functional, terms, pseudos, is_polarised, has_own_mesh, dim
    )
    refuse_unbuilt(replace(request, regions=regions))
    surroundings = create_surroundings(settings, lattice, positions)
    terms = (*terms, *field)
    with_zora = symbols if settings.relativity == "zora" else with_zora
    species = create_species(comm, pseudos, functional, settings.accuracy, bool(lattice), with_zora)
    if settings.spin_orbit:
        species = {symbol: add_spin_orbit(each) for symbol, each in species.items()}
    ions = Ions(
        tuple(species[symbol] for symbol in symbols), np.array(positions, dtype=float), lattice
    )
    moments = _fit_moments(moments, electrons[0] - electrons[-1])
    strengths = read_hubbard(settings.hubbard)
    for symbol in strengths:
        if symbol not in species:
            raise InputError(f"--hubbard names {symbol}, but the structure has no such atom")
        find_hubbard_shell(species[symbol])
    model = Model(ions, functional, electrons, free, moments, terms, dim, strengths, dispersion)
    model = replace(model, spin_orbit=settings.spin_orbit, surroundings=surroundings)
    return _sample_first(model, settings) if lattice else model


def _sample_first(model: Model, settings: Settings) -> Model:
    """Give a periodic model its symmetry, and the user's k-points or else a first, coarse grid."""
    if not (settings.no_symmetry or model.terms):  # a user's term may have any shape
        model = replace(model, kinds=_list_kinds(model))
    lattice, digits, is_given = model.lattice, -np.log10(settings.accuracy), bool(settings.kpoints)
    counts = settings.kpoints or count_points(lattice, model.symmetry, _BOHR_PER_DIGIT * digits)
    sampling = sample_zone(lattice, tuple(counts), is_given, model.symmetry)
    width = round(_WIDTH * min(settings.accuracy / 1e-4, 16) ** 0.25, 4)
    width = min(width, MAGNETIC_WIDTH) if model.spins == 2 else width
    return model.with_sampling(replace(sampling, width=width, errors=None))


def _list_kinds(model: Model) -> tuple[tuple[str, float], ...]:
    moments = np.zeros(len(model.ions)) if model.moments is None else model.moments.round(3)
    return tuple(zip([each.symbol for each in model.ions.species], moments.tolist(), strict=True))


def _fit_moments(moments: Array | None, spin: float) -> Array | None:
    """Make initial moments add up to a spin, and keep what they say of the magnetic order.

    Where they have both signs, each side is scaled by itself.
    """
    if moments is None or abs(moments.sum() - spin) <= 0.5:
        return moments
    up, down = np.maximum(moments, 0), np.maximum(-moments, 0)
    if not (up.any() and down.any()):
        return moments * spin / moments.sum() if spin and moments.any() else None
    mean = max(float(abs(moments).sum()), 2 * abs(spin)) / 2
    return up * (mean + spin / 2) / up.sum() - down * (mean - spin / 2) / down.sum()


def _tidy(count: float) -> float:
    return round(count) if abs(count - round(count)) < 1e-9 else count


def _check_size(electrons: float, charge: float, empty_states: int) -> None:
    if abs((valence := electrons + charge) - round(valence)) > 1e-6:
        raise InputError(f"the pseudopotentials give {valence:g} electrons, not a whole number")
    if electrons < (0.5 if charge % 1 else 1):
        most = round(valence) - 1
        raise InputError(f"a charge of {charge} leaves no electrons; the most is {most}")
    if (states := round(electrons / 2) + empty_states) > MAX_STATES:
        raise InputError(f"{states} states are more than the limit of {MAX_STATES}")


def _divide_electrons(
    count: int, charge: int, spin: int | str | None, moments: Array | None
) -> tuple[tuple[float, ...], bool]:
    """The number of electrons in each channel, and whether it may change."""
    initial = float(moments.sum()) if moments is not None and moments.any() else None
    # Moments of the wrong parity were meant for another charge.
    fitting = initial is not None and (not initial.is_integer() or (count - initial) % 2 == 0)
    if spin == "free" or (spin is None and fitting):
        # A pair starts half polarised: with no density of one spin, none would ever turn to it.
        usual = 1 if count == 2 else 2 - count % 2
        start = float(np.clip(usual if initial is None else initial, -count, count))
        return ((count + start) / 2, (count - start) / 2), True
    spin = count % 2 if spin in (None, "auto") else int(spin or 0)
    if abs(spin) > count or (count - spin) % 2:
        possible = sorted(range(-count, count + 1, 2), key=lambda each: abs(each - spin))
        nearest = sorted(
            each for each in possible[:2] if abs(each - spin) == abs(possible[0] - spin)
        )
        charges = f", or a charge of {charge - 1} or {charge + 1}"
        raise InputError(
            f"a charge of {charge} leaves {count} electrons, which cannot have spin "
            f"{spin} (up minus down); take a spin of {' or '.join(map(str, nearest))}"
            + (charges if abs(spin) < count else "")
        )
    if spin == 0 and initial != 0:
        return (count,), False
    return ((count + spin) // 2, (count - spin) // 2), False


def _divide_among_bands(
    count: float, spin: int | str | None, moments: Array | None
) -> tuple[tuple[float, ...], bool]:
    """Likewise for one cell of many, whose spins need no whole numbers of electrons."""
    initial = float(moments.sum()) if moments is not None and moments.any() else None
    if spin == "free" or (spin in (None, "auto") and initial is not None):
        start = float(np.clip(min(2, count / 2) if initial is None else initial, -count, count))
        return ((count + start) / 2, (count - start) / 2), True
    if abs(moment := spin if isinstance(spin, int) else 0) > count:
        raise InputError(f"{count} electrons in a cell cannot have spin {moment} (up minus down)")
    if not moment and initial is None:
        return (count,), False
    return ((count + moment) / 2, (count - moment) / 2), False


def _check_terms(terms: Sequence[UserTerm], names: list[str]) -> None:
    for term in terms:
        if not isinstance(term, Term | BilinearForm | EnergyDensity):
            raise InputError(
                f"{term!r} is not a Term; wrap a potential in ExternalPotential, and a UFL form "
                "in BilinearForm"
            )
        if term.name in names:
            raise InputError(f"two terms are named {term.name!r}; give each a name of its own")
        names.append(term.name)

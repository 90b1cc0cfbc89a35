"""How well a pseudopotential stands in for the all-electron atom."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import located
from fem_ks.pseudo.atom import FreeAtom
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.generator.limits import NOTICEABLE, limit_excitation, limit_level
from fem_ks.pseudo.generator.pair import AtomPair, spell_shells
from fem_ks.pseudo.scattering import find_potential, scatter_off_atom, solve_regular
from fem_ks.pseudo.sources import warn_about_functional
from fem_ks.pseudo.tables import find_reach
from fem_ks.radial.atom import Atom
from fem_ks.radial.configuration import LETTERS
from fem_ks.radial.equation import Level, RadialEquation, choose_speed_of_light

# Ha. From here on, it is worth asking whether the atom is the one that the file was made from.
_SUSPICIOUS = 1e-3
# Ha. Shallower states are held by the box as much as by the atom.
_BOUND = -5e-3
_SPARE_STATES = 4
_ENERGY_POINTS = 161


@dataclass(frozen=True)
class Comparison:
    """An eigenvalue or an excitation energy in both atoms, and the largest error allowed; Ha."""

    label: str
    all_electron: float
    pseudo: float
    limit: float = NOTICEABLE

    @property
    def error(self) -> float:
        """The pseudo-atom's value minus the all-electron one."""
        return self.pseudo - self.all_electron

    @property
    def is_within_limit(self) -> bool:
        """Whether the error is one that a sound pseudopotential may have."""
        return abs(self.error) <= self.limit


@dataclass(frozen=True)
class Ghost:
    """A bound state of the pseudo-atom that the all-electron atom does not have; energy in Ha."""

    l: int
    energy: float


@dataclass(frozen=True, eq=False)
class LogDerivatives:
    """d ln P/dr (1/bohr) at ``radius`` (bohr); shape (l, energies) for l = 0, 1, ..."""

    radius: float
    energies: Array = field(repr=False)
    all_electron: Array = field(repr=False)
    pseudo: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class PseudoReport:
    """The result of ``check_pseudopotential``.

    Attributes:
        passed: Whether both atoms converged, there is no ghost, and the eigenvalues and
            excitation energies are within their limits.
        converged: Whether both atoms converged in the reference configuration.
        xc, relativity: Those of the all-electron atom.
        configuration: The reference configuration: the file's, or else the neutral atom's.
        total_energy: The pseudo-atom's, in Ha.
        eigenvalues: One for each shell of that configuration.
        excitations: Other configurations' energies, counted from it. The true core relaxes.
        warnings: Why it failed, and what else the user should know.
    """

    passed: bool
    converged: bool
    xc: str
    relativity: str
    configuration: str
    total_energy: float
    eigenvalues: tuple[Comparison, ...]
    excitations: tuple[Comparison, ...]
    ghosts: tuple[Ghost, ...]
    log_derivatives: LogDerivatives
    warnings: tuple[str, ...]


def check_pseudopotential(
    pseudo: Pseudopotential,
    *,
    xc: str | None = None,
    relativity: str | None = None,
    configurations: Sequence[str] | None = None,
) -> PseudoReport:
    """Compare the pseudo-atom with the all-electron atom, and look for ghosts. Not collective.

    Args:
        pseudo: The pseudopotential.
        xc: The functional of both atoms; default: the pseudopotential's own.
        relativity: Of the all-electron atom; default: the pseudopotential's own, unless another
            fits it far better. With ``dirac``, its eigenvalues are averaged over j.
        configurations: Valence configurations to excite to, such as ``2s1 2p3``. Default: the
            neutral atom, its cation, and one or two promotions.
    """
    if relativity == "zora":
        raise InputError("pseudopotentials are not checked with relativity zora; use scalar")
    if not (xc := xc or pseudo.xc):
        raise InputError(f"{pseudo.source}: names no functional that fem-ks knows; give --xc")
    with located(pseudo.source):
        pair = AtomPair(pseudo, xc, relativity or pseudo.relativity or "scalar")
    tests = pair.choose_tests() if configurations is None else [*map(pair.parse, configurations)]
    warnings = [*pseudo.warnings, *warn_about_functional(pseudo, pair.functional.name)]
    warnings += pair.notices

    true, smooth = pair.solve(pair.valence)
    eigenvalues = wrong = _compare_levels(pseudo, true, smooth)
    if relativity is None and _find_worst(eigenvalues) > _SUSPICIOUS:
        rival = pair.solve_true(pair.valence, "none" if true.relativity == "scalar" else "scalar")
        others = _compare_levels(pseudo, rival, smooth)
        if true.relativity == "dirac":
            # To second order in the spin-orbit coupling, an averaged operator's level is neither
            # the mean of Dirac's levels nor the scalar-relativistic one. It may lie between them.
            wrong = [a for a, b in zip(eigenvalues, others, strict=True) if a.error * b.error > 0]
            warnings += [
                f"through the average over j, the eigenvalue of {_spell_error(row)}"
                for row in eigenvalues
                if row not in wrong and abs(row.error) > NOTICEABLE
            ]
        elif _find_worst(others) < _find_worst(eigenvalues) / 10:  # Converters often mislabel.
            warnings.append(f"it fits an atom with relativity {rival.relativity}, which is used")
            true, eigenvalues, wrong, pair.relativity = rival, others, others, rival.relativity
    ls = range(max(2, *(c.l for c in pseudo.channels), *(s.l for s in pair.valence)) + 1)
    ghosts = [ghost for l in ls for ghost in _find_ghosts(true, smooth, l, pair.find_lowest_n(l))]
    converged = true.converged and smooth.converged
    faults = [] if converged else [_explain_failure(true, smooth)]
    faults += [f"there is a ghost {LETTERS[g.l]} state at {g.energy:.4f} Ha" for g in ghosts]

    excitations = []
    for shells in tests if not faults else []:
        label, (excited, pseudo_excited) = spell_shells(shells), pair.solve(shells)
        if excited.converged and pseudo_excited.converged:
            gap = excited.total_energy - true.total_energy
            pseudo_gap = pseudo_excited.total_energy - smooth.total_energy
            excitations.append(Comparison(label, gap, pseudo_gap, limit_excitation(gap)))
        else:
            warnings.append(f"{label} is left out: {_explain_failure(excited, pseudo_excited)}")
    judged = [("the eigenvalue of", row) for row in wrong]
    judged += [("poor transferability: the excitation to", row) for row in excitations]
    doubts: list[str] = []
    for what, row in judged:
        if not row.is_within_limit:
            faults.append(f"{what} {_spell_error(row)}, beyond the limit of {row.limit:.2g}")
        elif abs(row.error) > NOTICEABLE:
            doubts.append(f"{what} {_spell_error(row)}, within the limit of {row.limit:.2g}")
    return PseudoReport(
        passed=not faults,
        converged=converged,
        xc=pair.functional.name,
        relativity=pair.relativity,
        configuration=spell_shells(pair.valence),
        total_energy=smooth.total_energy,
        eigenvalues=tuple(eigenvalues),
        excitations=tuple(excitations),
        ghosts=tuple(ghosts),
        log_derivatives=_compare_scattering(pseudo, true, smooth, ls, eigenvalues),
        warnings=(*faults, *doubts, *warnings),
    )


def _compare_levels(pseudo: Pseudopotential, true: Atom, smooth: FreeAtom) -> list[Comparison]:
    rows = []
    for state in smooth.orbitals:
        own = [orbital for orbital in true.orbitals if (orbital.n, orbital.l) == (state.n, state.l)]
        mean = np.average([o.eigenvalue for o in own], weights=[abs(o.kappa or 1) for o in own])
        limit = limit_level(pseudo, smooth, state, float(mean))
        rows.append(
            Comparison(f"{state.n}{LETTERS[state.l]}", float(mean), state.eigenvalue, limit)
        )
    return rows


def _find_worst(rows: Sequence[Comparison]) -> float:
    return max(abs(row.error) for row in rows)


def _spell_error(row: Comparison) -> str:
    return f"{row.label} is off by {row.error:+.2g} Ha"


def _explain_failure(true: Atom, smooth: FreeAtom) -> str:
    if not true.converged:
        return f"in the all-electron atom, {true.warnings[0]}"
    return f"the pseudo-atom did not converge (residual {smooth.scf.residuals[-1]:.0e} Ha)"


def _find_ghosts(true: Atom, smooth: FreeAtom, l: int, lowest_n: int) -> list[Ghost]:
    """A ghost is a bound state that the all-electron valence states do not span."""
    energies, states = smooth.ion.solve(l, smooth.scf.potential[0])
    bound = energies < _BOUND
    levels = [Level(lowest_n + i, l) for i in range(np.count_nonzero(bound) + _SPARE_STATES)]
    equation = RadialEquation(true.basis, levels, choose_speed_of_light(true.relativity))
    equation.solve(find_potential(true))
    values = smooth.basis.evaluate(states[bound], true.basis.r)
    spanned = (((values * true.basis.weights) @ equation.large.T) ** 2).sum(axis=1)
    # A ghost that mixes with a true state leaves half of each unspanned: count them together.
    count = max(np.count_nonzero(spanned < 0.5), int((1 - spanned).sum() + 0.25))
    return [Ghost(l, float(energies[i])) for i in sorted(np.argsort(spanned)[:count])]


def _compare_scattering(
    pseudo: Pseudopotential, true: Atom, smooth: FreeAtom, ls: range, levels: Sequence[Comparison]
) -> LogDerivatives:
    projectors = [row for channel in pseudo.channels for row in channel.projectors]
    tables = [*projectors, pseudo.local + pseudo.z_valence / np.maximum(pseudo.r, pseudo.r[1])]
    radius = round(max(find_reach(pseudo.r, tables, 1e-2), 1.0) + 0.25, 1)
    reach = max(find_reach(pseudo.r, projectors), radius + 0.01)
    lowest = min(level.all_electron for level in levels)
    energies = np.linspace(min(lowest - 0.5, -1.0), 1.0, _ENERGY_POINTS)
    basis, curves = smooth.basis, []
    for l in ls:
        hamiltonian = smooth.hamiltonian(l)
        exact = [scatter_off_atom(true, l, e, radius + 0.01) for e in energies]
        approximate = [solve_regular(basis, hamiltonian - e * basis.mass, reach) for e in energies]
        curves.append(
            [
                b.evaluate(np.array(states), radius, 1) / b.evaluate(np.array(states), radius)
                for b, states in ((true.basis, exact), (basis, approximate))
            ]
        )
    return LogDerivatives(radius, energies, *np.swapaxes(curves, 0, 1))

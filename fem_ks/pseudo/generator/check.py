"""How well a pseudopotential stands in for the all-electron atom."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fem_ks.core.errors import InputError
from fem_ks.core.text import located
from fem_ks.pseudo.choice.sources import warn_about_functional
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom
from fem_ks.pseudo.generator.compare import (
    Comparison,
    Ghost,
    LogDerivatives,
    compare_levels,
    compare_scattering,
    compare_splittings,
    find_ghosts,
)
from fem_ks.pseudo.generator.limits import NOTICEABLE, limit_excitation
from fem_ks.pseudo.generator.pair import AtomPair, spell_shells
from fem_ks.pseudo.spin_orbit import list_js, spell_channel
from fem_ks.pseudo.tables import AVERAGED_OVER_J, SPIN_ORBIT_LEFT_OUT
from fem_ks.radial.atom import Atom
from fem_ks.radial.configuration import Shell

# Ha. From here on, it is worth asking whether the atom is the one that the file was made from.
_SUSPICIOUS = 1e-3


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
        splittings: ε(l + ½) − ε(l − ½) of each shell; only in the report under ``spin_orbit``.
        spin_orbit: The same check for each j, against the Dirac atom, if the pseudopotential has
            a spin-orbit part. It counts in ``passed`` and ``warnings``; the rest is of the average.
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
    splittings: tuple[Comparison, ...] = ()
    spin_orbit: "PseudoReport | None" = None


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
            fits it far better. With ``dirac``, its eigenvalues are averaged over j. ``none`` and
            ``scalar`` leave out the check of each j.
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
    has_j = bool(pseudo.j_channels) and relativity in (None, "dirac")
    left_out = (AVERAGED_OVER_J, SPIN_ORBIT_LEFT_OUT) if has_j else ()  # not true of this check
    warnings = [warning for warning in pseudo.warnings if not warning.endswith(left_out)]
    warnings += [*warn_about_functional(pseudo, pair.functional.name), *pair.notices]

    true, smooth = pair.solve(pair.valence)
    eigenvalues = wrong = compare_levels(pseudo, true, smooth)
    if relativity is None and _find_worst(eigenvalues) > _SUSPICIOUS:
        rival = pair.solve_true(pair.valence, "none" if true.relativity == "scalar" else "scalar")
        others = compare_levels(pseudo, rival, smooth)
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
    report = _judge(pair, true, smooth, tests, wrong)
    if has_j:
        true, smooth = pair.solve(pair.valence, spin_orbit=True)
        each_j = _judge(pair, true, smooth, tests, compare_levels(pseudo, true, smooth))
        report = replace(
            report,
            passed=report.passed and each_j.passed,
            warnings=(
                *report.warnings,
                *(f"with spin-orbit coupling, {w}" for w in each_j.warnings),
            ),
            spin_orbit=each_j,
        )
    return replace(report, warnings=(*report.warnings, *warnings))


def _judge(
    pair: AtomPair,
    true: Atom,
    smooth: FreeAtom,
    tests: Sequence[Sequence[Shell]],
    wrong: Sequence[Comparison],
) -> PseudoReport:
    """Report on two solved atoms; of the eigenvalues, only those in ``wrong`` can be faults."""
    pseudo, has_j = pair.pseudo, smooth.orbitals[0].j is not None
    eigenvalues, splittings = compare_levels(pseudo, true, smooth), compare_splittings(true, smooth)
    projected = pseudo.j_channels if has_j else pseudo.channels
    ls = range(max(2, *(c.l for c in projected), *(s.l for s in pair.valence)) + 1)
    channels = [(l, j) for l in ls for j in (list_js(l) if has_j else [None])]
    ghosts = [g for c in channels for g in find_ghosts(true, smooth, c, pair.find_lowest_n(c[0]))]
    converged = true.converged and smooth.converged
    faults = [] if converged else [_explain_failure(true, smooth)]
    faults += [
        f"there is a ghost {spell_channel(g.l, g.j)} state at {g.energy:.4f} Ha" for g in ghosts
    ]

    excitations, warnings = [], []
    for shells in tests if not faults else []:
        label, (excited, pseudo_excited) = spell_shells(shells), pair.solve(shells, has_j)
        if excited.converged and pseudo_excited.converged:
            gap = excited.total_energy - true.total_energy
            pseudo_gap = pseudo_excited.total_energy - smooth.total_energy
            excitations.append(Comparison(label, gap, pseudo_gap, limit_excitation(gap)))
        else:
            warnings.append(f"{label} is left out: {_explain_failure(excited, pseudo_excited)}")
    judged = [("the eigenvalue of", row) for row in wrong]
    judged += [("the splitting of", row) for row in splittings]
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
        relativity=true.relativity,
        configuration=spell_shells(pair.valence),
        total_energy=smooth.total_energy,
        eigenvalues=tuple(eigenvalues),
        excitations=tuple(excitations),
        ghosts=tuple(ghosts),
        log_derivatives=compare_scattering(pseudo, true, smooth, channels, eigenvalues),
        warnings=(*faults, *doubts, *warnings),
        splittings=tuple(splittings),
    )


def _find_worst(rows: Sequence[Comparison]) -> float:
    return max(abs(row.error) for row in rows)


def _spell_error(row: Comparison) -> str:
    return f"{row.label} is off by {row.error:+.2g} Ha"


def _explain_failure(true: Atom, smooth: FreeAtom) -> str:
    if not true.converged:
        return f"in the all-electron atom, {true.warnings[0]}"
    return f"the pseudo-atom did not converge (residual {smooth.scf.residuals[-1]:.0e} Ha)"

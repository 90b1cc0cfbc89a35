"""What spin-orbit coupling asks of a run's input. Nothing here is collective."""

from collections.abc import Mapping, Sequence

from ase.data import atomic_numbers

from fem_ks.core.errors import InputError
from fem_ks.kohn_sham.problem.settings import Settings
from fem_ks.pseudo.choice.sources import PseudoChoice
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.tables import AVERAGED_OVER_J, SPIN_ORBIT_LEFT_OUT
from fem_ks.terms.pseudo.spin_orbit import list_spin_orbit_channels
from fem_ks.terms.user.external import Term
from fem_ks.xc.functional import Functional

_FIRST_HEAVY = atomic_numbers["Ga"]  # from here on, valence shells split by 0.1 eV or more


def refuse_for_spin_orbit(
    settings: Settings,
    functional: Functional,
    terms: Sequence[object],
    pseudos: Mapping[str, Pseudopotential | None],
    is_polarised: bool,
) -> None:
    """Raise InputError, by name, for what is not built for spinors."""
    if not any(map(list_spin_orbit_channels, pseudos.values())):
        raise InputError(
            "--spin-orbit needs a fully relativistic pseudopotential, and no atom here has one; "
            "give such a file with --pseudo, or make one with pseudo generate --relativity dirac"
        )
    ultrasoft = [symbol for symbol, each in pseudos.items() if each and each.augmentation]
    unbuilt = {
        f"an ultrasoft pseudopotential ({', '.join(ultrasoft)})": ultrasoft,
        f"exact exchange ({functional.name})": functional.exchange,
        "--hubbard": settings.hubbard,
        "--spin auto": settings.spin == "auto",
        "a term in UFL": not all(isinstance(term, Term) for term in terms),
        "the engine fenics, which is real": settings.engine == "fenics",
        "the eigensolver eps, which is real": settings.eigensolver == "eps",
    }
    for name in filter(unbuilt.get, unbuilt):
        raise InputError(f"--spin-orbit is not built for {name}; leave one of them out")
    if is_polarised:
        raise InputError(
            "--spin-orbit is not built for a magnetic moment, which comes from --spin, from the "
            "structure's spin or initial moments, or from a molecule's odd number of electrons; "
            "leave out --spin-orbit, or take a system with paired spins"
        )


def warn_about_spin_orbit(choice: PseudoChoice, is_on: bool) -> tuple[str, ...]:
    """Give a choice's warnings, with what is true of spin-orbit coupling in this run."""
    left_out = (AVERAGED_OVER_J, SPIN_ORBIT_LEFT_OUT)
    if not is_on:
        return tuple(
            w + "; to keep the coupling, add --spin-orbit" * w.endswith(left_out)
            for w in choice.warnings
        )
    lacking = [
        symbol
        for symbol, pseudo in choice.species.items()
        if atomic_numbers[symbol] >= _FIRST_HEAVY and not list_spin_orbit_channels(pseudo)
    ]
    return (
        *(warning for warning in choice.warnings if not warning.endswith(left_out)),
        *(
            f"{symbol} is heavy, but gets no spin-orbit coupling; for that it needs a fully "
            "relativistic pseudopotential"
            for symbol in lacking
        ),
    )

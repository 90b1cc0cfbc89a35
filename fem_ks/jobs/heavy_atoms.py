"""Warnings about what a run leaves out of its heavy atoms. Nothing here is collective."""

from ase.data import atomic_numbers

from fem_ks.options.settings import Settings
from fem_ks.pseudo.choice.sources import PseudoChoice
from fem_ks.pseudo.tables import AVERAGED_OVER_J, SPIN_ORBIT_LEFT_OUT
from fem_ks.terms.pseudo.spin_orbit import list_spin_orbit_channels

_FIRST_RELATIVISTIC = atomic_numbers["Rb"]  # from here on, bonds shorten by about 1% or more
_FIRST_HEAVY = atomic_numbers["Ga"]  # from here on, valence shells split by 0.1 eV or more


def warn_about_relativity(settings: Settings, choice: PseudoChoice) -> list[str]:
    """Give a warning if a heavy atom has all its electrons, and no relativity."""
    bare = [s for s, pseudo in choice.species.items() if not (pseudo or s in choice.with_zora)]
    heavy = [symbol for symbol in bare if atomic_numbers[symbol] >= _FIRST_RELATIVISTIC]
    if settings.relativity != "none" or not heavy:
        return []
    return [
        f"heavy atoms ({', '.join(heavy)}) have all their electrons but no relativity, whose "
        "effect on bonds and levels is far above the error estimate; add --relativity zora"
    ]


def warn_about_spin_orbit(choice: PseudoChoice, is_on: bool) -> tuple[str, ...]:
    """Give a choice's warnings, with what is true of spin-orbit coupling in this run."""
    left_out = (AVERAGED_OVER_J, SPIN_ORBIT_LEFT_OUT)
    if not is_on:
        return tuple(
            f"{w}; to keep the coupling, add --spin-orbit" if w.endswith(left_out) else w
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

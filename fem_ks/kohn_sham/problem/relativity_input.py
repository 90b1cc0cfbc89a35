"""What ZORA, or the lack of it, means for a run's input. Nothing here is collective."""

from collections.abc import Sequence

from ase.data import atomic_numbers

from fem_ks.core.errors import InputError
from fem_ks.kohn_sham.problem.settings import Settings
from fem_ks.pseudo.choice.sources import PseudoChoice
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.xc.functional import Functional

_FIRST_HEAVY = atomic_numbers["Rb"]  # from here on, relativity shortens bonds by about 1% or more


def refuse_relativity(
    settings: Settings, functional: Functional, pseudos: Sequence[Pseudopotential | None]
) -> None:
    """Raise InputError, by name, for what ZORA is not built for."""
    if settings.relativity == "none":
        return
    if all(pseudos):
        raise InputError(
            "--relativity zora acts on all-electron atoms, and there are none; a pseudopotential "
            "has its own relativity, so leave it out, or add --pseudo all-electron"
        )
    if functional.is_meta:
        raise InputError(
            f"a meta-GGA ({functional.name}) is not built for --relativity zora, whose τ is "
            "infinite at a nucleus; take another functional, or pseudopotentials"
        )


def warn_about_relativity(settings: Settings, choice: PseudoChoice) -> list[str]:
    """Give a warning if a heavy atom has all its electrons, and no relativity."""
    bare = [s for s, pseudo in choice.species.items() if not (pseudo or s in choice.with_zora)]
    heavy = [symbol for symbol in bare if atomic_numbers[symbol] >= _FIRST_HEAVY]
    if settings.relativity != "none" or not heavy:
        return []
    return [
        f"heavy atoms ({', '.join(heavy)}) have all their electrons but no relativity, whose "
        "effect on bonds and levels is far above the error estimate; add --relativity zora"
    ]

"""The shells that a free atom fills, and their places in its spectrum."""

from collections.abc import Iterable

from fem_ks.core.errors import InputError
from fem_ks.pseudo.data import Pseudopotential, ValenceShell
from fem_ks.radial.configuration import (
    NOBLE_GASES,
    Shell,
    find_atomic_number,
    find_ground_state,
    remove_electrons,
)


def find_valence_shells(pseudopotential: Pseudopotential) -> tuple[ValenceShell, ...]:
    """Give the neutral atom's occupied valence shells: the file's own, unless they are an ion's."""
    shells: Iterable[ValenceShell | Shell] = pseudopotential.shells
    if abs(sum(shell.occupation for shell in shells) - pseudopotential.z_valence) > 1e-8:
        shells = _split_ground_state(pseudopotential)[1]
    return tuple(ValenceShell(s.n, s.l, s.occupation) for s in shells if s.occupation > 0)


def _split_ground_state(pseudopotential: Pseudopotential) -> tuple[list[Shell], list[Shell]]:
    """Divide the ground state into the core that the pseudopotential stands for, and the rest."""
    symbol, z_valence = pseudopotential.symbol, pseudopotential.z_valence
    ground_state = find_ground_state(symbol, min(find_atomic_number(symbol) - z_valence, 0))
    core_size = max(find_atomic_number(symbol) - z_valence, 0)
    # Terbium with 11 electrons has [Kr] 4d10 4f8 in its core, which only counts like xenon.
    gases = [] if (symbol, z_valence) == ("Tb", 11) else NOBLE_GASES
    closed = [s for gas in gases if NOBLE_GASES[gas] == core_size for s in find_ground_state(gas)]
    core_first = sorted(ground_state, key=lambda shell: shell not in closed)
    valence = {(s.n, s.l): s.occupation for s in remove_electrons(core_first, core_size)}
    for shell in ground_state:
        # An f shell frozen with fewer electrons than the atom has gives the others to the next d.
        if shell.l == 3 and valence.get((shell.n, 3), shell.occupation) < shell.occupation:
            d = (shell.n + 1, 2)
            valence[d] = valence.get(d, 0.0) + valence.pop((shell.n, 3))
    core = [shell for shell in ground_state if (shell.n, shell.l) not in valence]
    return core, [Shell(n, l, occupation) for (n, l), occupation in sorted(valence.items())]


def count_nodes(species: Pseudopotential | str, shell: ValenceShell | Shell) -> int:
    """Count the states of the same l that lie below a shell's."""
    lowest = shell.l + 1
    if not isinstance(species, str):
        lowest += sum(frozen.l == shell.l for frozen in _split_ground_state(species)[0])
        occupied = [s.n for s in find_valence_shells(species) if s.l == shell.l]
        lowest = min(occupied, default=lowest)
    if shell.n < lowest:
        label = Shell(shell.n, shell.l, 0).label
        raise InputError(f"{label} is not a valence shell; for this l they start at n = {lowest}")
    return shell.n - lowest

"""The options that do not go with a lattice, or with the lack of one."""

from collections.abc import Sequence

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.crystal.lattice import Lattice
from fem_ks.kohn_sham.problem.settings import Settings
from fem_ks.terms.user.external import UniformField
from fem_ks.xc.functional import Functional


def refuse_unbuilt(
    lattice: Lattice, settings: Settings, functional: Functional, terms: Sequence[object]
) -> None:
    """Raise InputError, by name, for what has no meaning or is not built."""
    refuse_open_kpoints(lattice, settings.kpoints)
    if not lattice:
        if settings.stress:
            raise InputError(
                "a molecule has no cell, and so no stress; leave out --stress or --relax-cell"
            )
        return
    kind = lattice.kind
    if functional.exchange:
        raise InputError(
            f"exact exchange ({functional.name}) is not built for a periodic {kind}; take an LDA, "
            "a GGA or a meta-GGA, perhaps with --hubbard"
        )
    if settings.charge and lattice.rank < 3:
        raise InputError(
            f"a charged {kind} has an infinite energy, as its field does not fall off; add "
            "counter-ions, or leave out the charge"
        )
    if settings.field:
        field = np.array(settings.field)
        if np.linalg.norm(field - field @ lattice.across) > 1e-6 * np.linalg.norm(field):
            cure = "give it at right angles to them" if lattice.rank < 3 else "leave it out"
            raise InputError(f"a uniform field along a {kind}'s periodic axes is not built; {cure}")
    if any(not isinstance(term, UniformField) for term in terms):
        raise InputError(f"terms of your own are not built for a periodic {kind}")


def refuse_open_kpoints(lattice: Lattice, counts: Sequence[int] | None) -> None:
    """Likewise for a grid with several points along an open axis."""
    for axis, count in enumerate(counts or ()):
        if count > 1 and not lattice.pbc[axis]:
            raise InputError(
                f"--kpoints has {count} along axis {axis + 1}, which is not periodic in this "
                f"{lattice.kind}; give 1 there, or choose the periodic axes with --pbc"
            )

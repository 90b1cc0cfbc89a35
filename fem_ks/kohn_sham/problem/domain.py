"""The four kinds of space that electrons may live in, and how each is best solved."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Domain:
    """The defaults are those of a molecule, or of a quantum dot.

    Attributes:
        has_vacuum: Whether there is a place for electrons to escape to.
        has_bands: Whether the states are Bloch's, which may be a metal's.
        screening: What the mixer's preconditioner models: ``bound`` electrons, or a ``metal``.
        minimises_occupations: Whether the minimiser may take over from mixing.
        residual_per_accuracy: The loop's tolerance for one atom, over the accuracy.
        plateau_with_forces: The loosest accuracy by which a stalled residual is then judged.
        least_orbital_error: Over the loop's tolerance; the orbitals need never be better.
        early_loosening: Of many orbitals' error, while the density is far from its limit.
        single_error: For one atom. Above it, orbitals are found in single precision; if it is
            None, only those of a large system are, and only at first.
        ends_in_single: Whether the last step may be in single precision too. Then the orbitals
            are kept in double from step to step, and the last levels are measured again.
    """

    name: str = "molecule"
    has_vacuum: bool = True
    has_bands: bool = False
    screening: str = "bound"
    minimises_occupations: bool = True
    residual_per_accuracy: float = 2
    plateau_with_forces: float = 1e-3
    least_orbital_error: float = 0.0
    early_loosening: float = 2  # near the end, it would double the levels' errors
    single_error: float | None = None
    ends_in_single: bool = False


_WIRE = Domain(
    "wire",
    has_bands=True,
    screening="metal",
    minimises_occupations=False,
    residual_per_accuracy=10,  # the levels are held by the loop's check of their shift instead
    plateau_with_forces=1e-4,
    least_orbital_error=0.15,
    early_loosening=1,
    single_error=1e-4,
    ends_in_single=True,
)
DOMAINS = (
    Domain(),
    _WIRE,
    replace(_WIRE, name="slab"),
    replace(_WIRE, name="crystal", has_vacuum=False),
)
"""By the number of periodic axes."""

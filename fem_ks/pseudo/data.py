"""The one form in which every pseudopotential is held, whatever its file."""

from dataclasses import dataclass

from fem_ks.core.arrays import Array


@dataclass(frozen=True, eq=False)
class ProjectorChannel:
    """The separable operator Σ_m Σ_ij |β_i Y_lm⟩ D_ij ⟨β_j Y_lm| of one angular momentum.

    Attributes:
        l: Angular momentum, 0 to 3.
        projectors: β_i(r), not r·β, on the pseudopotential's grid; shape (n, points). Zero
            beyond their range.
        coupling: The symmetric matrix D in Ha; shape (n, n). If ultrasoft, it is unscreened.
        j: l ± ½ if it acts only on that total angular momentum. The spinor harmonics of l and j
            then take the place of Y_lm.
    """

    l: int
    projectors: Array
    coupling: Array
    j: float | None = None


@dataclass(frozen=True, eq=False)
class Augmentation:
    """The density that an ultrasoft orbital lacks: Σ_ij ⟨ψ|β_i Y⟩ Q_ij(x) ⟨β_j Y|ψ⟩.

    Here Q_ij(x) = Σ_LM Q^L_ij(r) Y_LM ∫ Y_i Y_j Y_LM dΩ, as for a product of two orbitals. i and j
    count the projectors of all channels, in order.

    Attributes:
        functions: Q^L_ij(r) in bohr⁻³, not r²·Q, on the pseudopotential's grid; shape
            (2 l_max + 1, n, n, points). Symmetric in i and j. Zero beyond their range, and for
            an L that the product does not hold.
        charges: q_ij = ∫ r² Q^0_ij dr, which make the overlap 1 + Σ |β_i⟩ q_ij ⟨β_j|; shape (n, n).
    """

    functions: Array
    charges: Array


@dataclass(frozen=True)
class ValenceShell:
    """A shell of the reference configuration; ``n`` is the all-electron quantum number."""

    n: int
    l: int
    occupation: float


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """A norm-conserving or ultrasoft pseudopotential in separable form, in Hartree atomic units.

    Attributes:
        symbol: Chemical symbol.
        z_valence: Charge of the ion.
        r: Strictly increasing radial grid in bohr, evenly spaced or not; r[0] ≥ 0.
        local: The local potential on ``r``. Beyond the grid it is −z_valence/r, which it has
            reached at the last point.
        channels: At most one for each l, by increasing l. Spin-orbit coupling is averaged out.
        core_density: The model core's number density (bohr⁻³) on ``r``, if there is one.
        xc: The functional it was made with, as ``create_functional`` spells it, if known.
        shells: The reference configuration, where the file gives it.
        relativity: ``none``, ``scalar`` or ``dirac``: the kind of atom it was made from, if known.
        source: Where it came from, for messages and results.
        warnings: What the user should know about how the file was understood.
        j_channels: The whole nonlocal operator with spin-orbit coupling, to use instead of
            ``channels``: at most one for each l and j, s included, by increasing l and j. Empty
            if the source has no spin-orbit part.
        augmentation: None if it is norm-conserving.
    """

    symbol: str
    z_valence: float
    r: Array
    local: Array
    channels: tuple[ProjectorChannel, ...] = ()
    core_density: Array | None = None
    xc: str | None = None
    shells: tuple[ValenceShell, ...] = ()
    relativity: str | None = None
    source: str = ""
    warnings: tuple[str, ...] = ()
    j_channels: tuple[ProjectorChannel, ...] = ()
    augmentation: Augmentation | None = None

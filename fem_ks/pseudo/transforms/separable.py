"""From a semilocal pseudopotential to the separable form of Kleinman, Bylander and Blöchl.

With δV_l the difference from the local potential and φᵢ a few states of the pseudo-atom,

    δV_l ≈ Σᵢⱼ δV_l|φᵢ⟩ (⟨φ|δV_l|φ⟩⁻¹)ᵢⱼ ⟨φⱼ|δV_l,

which is exact on every φᵢ. See Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982) for one
state, and Blöchl, Phys. Rev. B 41, 5414 (1990) for several.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.pseudo.data import ProjectorChannel, Pseudopotential, ValenceShell
from fem_ks.pseudo.free_atom.ion import Ion
from fem_ks.pseudo.free_atom.scattering import solve_regular
from fem_ks.pseudo.free_atom.valence import find_valence_shells
from fem_ks.pseudo.spin_orbit import average_over_j, label_sides, weigh_side
from fem_ks.pseudo.tables import divide_by_r, find_reach
from fem_ks.radial.basis import RadialBasis, grade_edges
from fem_ks.radial.scf import iterate_to_self_consistency
from fem_ks.radial.screening import Interaction, require_local
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import Functional, create_functional

MAX_PROJECTORS = 6  # More states than this are no longer independent inside the core.

_BOX_RADIUS, _DEGREE, _CORE_ELEMENT = 40.0, 10, 0.3  # levels to about 1e-7 Ha
# Ha. The spacing of the further states, which spreads them over the energies of chemistry.
_ENERGY_STEP = 0.5
# Ha. A converted file's bound levels stay this close to the semilocal ones.
_FAITHFUL = 1e-5


@dataclass(frozen=True, eq=False)
class Semilocal:
    """A semilocal pseudopotential.

    Attributes:
        ion: Everything but the nonlocal part: it has no channels.
        differences: δV_l = V_l − V_local in Ha on ``ion.r``, by l; zero outside the core.
        side: The sign in j = l ± ½, if these are half of a fully relativistic pseudopotential.
    """

    ion: Pseudopotential
    differences: Mapping[int, Array]
    side: int = 0


@dataclass(frozen=True, eq=False)
class SemilocalAtom:
    """The self-consistent atom of a semilocal pseudopotential, in its reference configuration.

    Attributes:
        screening: The Hartree and exchange-correlation potential at ``basis.r``.
        potentials: The whole potential of each l there.
        eigenvalues: Those of ``shells``, in Ha.
    """

    semilocal: Semilocal
    basis: RadialBasis
    screening: Array
    potentials: Mapping[int, Array]
    shells: tuple[ValenceShell, ...]
    eigenvalues: Array

    def find_levels(self, l: int, separable: Pseudopotential | None = None) -> Array:
        """All eigenvalues of one l in this atom's screening: its own, or a separable form's."""
        if separable is None:
            return _solve(self.basis, l, self.potentials[l])[0]
        return Ion(separable, self.basis).solve(l, self.screening)[0]

    def measure_error(self, separable: Pseudopotential, ceiling: float = 0.0) -> float:
        """The largest shift that a separable form gives a level below ``ceiling``, in Ha.

        A ghost shows as a large one. Levels above zero are the box's, and test the scattering.
        """
        shifts = [
            np.minimum(self.find_levels(l, separable), ceiling)
            - np.minimum(self.find_levels(l), ceiling)
            for l in self.semilocal.differences
        ]
        return float(np.abs(shifts).max(initial=0.0))


def create_core_basis(reach: float, kinks: Sequence[float] = ()) -> RadialBasis:
    """Small elements out to ``reach`` with an edge at each kink, then growing ones."""
    stops = sorted({0.0, reach, *kinks})
    inner = [
        np.linspace(start, stop, int(np.ceil((stop - start) / _CORE_ELEMENT)), endpoint=False)
        for start, stop in zip(stops, stops[1:], strict=False)
    ]
    outer = stops[-1] + grade_edges(_CORE_ELEMENT, _BOX_RADIUS - stops[-1], 1.4)
    return RadialBasis(np.concatenate([*inner, outer]), _DEGREE)


def occupy_shells(
    basis: RadialBasis,
    potentials: Mapping[int, Array],
    shells: Sequence[ValenceShell],
    side: int = 0,
) -> tuple[Array, Array]:
    """Give the shells' eigenvalues, and one side's 4πr²ρ; the first shell of an l has no node."""
    spectra = {l: _solve(basis, l, potentials[l]) for l in {shell.l for shell in shells}}
    eigenvalues, density = [], np.zeros_like(basis.r)
    for shell in shells:
        values, vectors = spectra[shell.l]
        nodes = shell.n - min(other.n for other in shells if other.l == shell.l)
        eigenvalues.append(values[nodes])
        electrons = shell.occupation * weigh_side(shell.l, side)
        density += electrons * basis.at_quadrature(vectors[:, nodes]) ** 2
    return np.array(eigenvalues), density


def _solve(basis: RadialBasis, l: int, potential: Array) -> tuple[Array, Array]:
    return scipy.linalg.eigh(basis.kinetic(l) + basis.potential_matrix(potential), basis.mass)


def solve_sides(sides: Sequence[Semilocal], functional: Functional) -> list[SemilocalAtom]:
    """Solve the one atom of a pseudopotential's sides, which share their ion and screening."""
    pseudo = sides[0].ion
    shells = pseudo.shells or find_valence_shells(pseudo)
    occupations = np.array([shell.occupation for shell in shells])
    tables = [table for each in sides for table in each.differences.values()]
    basis = create_core_basis(max(find_reach(pseudo.r, tables), 1.0))
    ion = Ion(pseudo, basis)
    bare = {
        each: dict.fromkeys((shell.l for shell in shells), ion.local)
        | {l: ion.local + Spline(pseudo.r, v)(basis.r) for l, v in each.differences.items()}
        for each in sides
    }

    def screen(each: Semilocal, screening: Array) -> tuple[SemilocalAtom, Array]:
        potentials = {l: v + screening for l, v in bare[each].items()}
        values, density = occupy_shells(basis, potentials, shells, each.side)
        return SemilocalAtom(each, basis, screening, potentials, shells, values), density

    def solve_orbitals(screening: Array) -> tuple[float, Array, Array]:
        energy, density = 0.0, np.zeros_like(screening)
        for each in sides:
            atom, own = screen(each, screening[0])
            shares = [weigh_side(shell.l, each.side) for shell in shells]
            energy, density = energy + float(occupations * shares @ atom.eigenvalues), density + own
        return energy, density, basis.differentiate(density)

    guess = max(occupations.sum() - 0.5, 0) / np.hypot(basis.r, 1.0)
    scf = iterate_to_self_consistency(
        basis, Interaction(functional, ion.core), solve_orbitals, guess[None], tolerance=1e-7
    )
    if not scf.converged:
        raise InputError("the atom of the semilocal potentials does not become self-consistent")
    return [screen(each, scf.potential[0])[0] for each in sides]


def make_separable(atom: SemilocalAtom, projectors: int = 1) -> Pseudopotential:
    """Build the separable form with this many projectors for each l, or one for each shell.

    The states φᵢ are the shells of that l, or else the solution at the highest occupied level,
    followed by solutions at higher energies.
    """
    pseudo = atom.semilocal.ion
    levels = list(zip(atom.shells, atom.eigenvalues, strict=True))
    highest = max(energy for shell, energy in levels if shell.occupation > 0)
    channels = []
    for l, difference in sorted(atom.semilocal.differences.items()):
        if difference.any():
            energies = [energy for shell, energy in levels if shell.l == l] or [highest]
            while len(energies) < projectors:
                energies.append(max(*energies, highest) + _ENERGY_STEP)
            channels.append(_make_channel(atom, l, energies))
    return replace(pseudo, channels=tuple(channels))


def join_sides(forms: Sequence[Pseudopotential]) -> Pseudopotential:
    """Make one pseudopotential of the separable forms of j = l − ½ and l + ½, or of a lone one."""
    if len(forms) == 1:
        return forms[0]
    j_channels = label_sides(*(form.channels for form in forms))
    return replace(forms[0], channels=average_over_j(j_channels), j_channels=j_channels)


def _make_channel(atom: SemilocalAtom, l: int, energies: Sequence[float]) -> ProjectorChannel:
    basis, r, difference = atom.basis, atom.semilocal.ion.r, atom.semilocal.differences[l]
    reach = find_reach(r, [difference])
    hamiltonian = basis.kinetic(l) + basis.potential_matrix(atom.potentials[l])
    states = np.array([solve_regular(basis, hamiltonian - e * basis.mass, reach) for e in energies])
    metric = basis.weights * Spline(r, difference)(basis.r) * (basis.r < reach)
    # δV is not definite: make the states orthonormal in |δV| first, then orthogonal in δV.
    triangle = np.linalg.qr((basis.at_quadrature(states) * np.sqrt(abs(metric))).T, mode="r")
    states = np.linalg.solve(triangle.T, states)
    values = basis.at_quadrature(states)
    norms, rotation = np.linalg.eigh((values * metric) @ values.T)
    r_beta = difference * basis.evaluate(rotation.T @ states, r)
    sizes = np.sqrt(np.trapezoid(r_beta**2, r))
    return ProjectorChannel(
        l, divide_by_r(r, r_beta / sizes[:, None], l), np.diag(sizes**2 / norms)
    )


def convert_semilocal(*sides: Semilocal) -> Pseudopotential:
    """Give the separable form that stands in for semilocal potentials, or for two sides."""
    try:
        functional = create_functional(sides[0].ion.xc or "lda")
    except InputError:  # It only shapes the states, and several of them make up for that.
        functional = create_functional("lda")
    require_local(functional, "a file of semilocal potentials", "take a file with projectors")
    atoms = solve_sides(sides, functional)
    for count in range(3, MAX_PROJECTORS + 1):
        forms = [make_separable(atom, count) for atom in atoms]
        if max(map(SemilocalAtom.measure_error, atoms, forms)) < _FAITHFUL:
            pseudo = join_sides(forms)
            notice = f"semilocal only; it is made separable with {count} projectors for each l"
            return replace(pseudo, warnings=(*pseudo.warnings, notice))
    raise InputError(
        "its semilocal potentials have no separable form that is free of ghost states; take a "
        "file with projectors, or one with another local channel"
    )

"""Whether a cell's paired electrons would rather be magnetic, and in which order. Collective.

Stoner's criterion, atom by atom: a moment m on an atom splits its valence shells by I m, and the
bands answer with the moments χ I m. An eigenvalue of χ I above 1 grows, and its vector is the
order. I is Slater's exchange in the free atom, and χ comes from the bands near the Fermi level.
"""

from dataclasses import dataclass

import numpy as np

from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import on_root, sum_over_ranks
from fem_ks.kohn_sham.accuracy.kpoint_convergence import survey_given_grid
from fem_ks.kohn_sham.operators.bloch_guess import BlochGuess
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.filling import Filler, create_cold_smearing
from fem_ks.kohn_sham.problem.model import MAGNETIC_WIDTH, Model
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.stability.orbital_rotations import find_slater_kernel
from fem_ks.occupations.smearing import SMEARINGS, Smearing, find_chemical_potential
from fem_ks.options.settings import Settings
from fem_ks.pseudo.free_atom.responses import evaluate_radial
from fem_ks.terms.pseudo.hubbard import find_hubbard_shell

_MOST_BANDS = 128  # the nearest to the Fermi level
# The model leaves out the higher bands and all that is not spherical, so it is doubted early.
_SUSPECT = 0.7
# A narrower smearing may uncover a flat band's moment. It also makes a coarse grid's levels look
# like flat bands, so it is tried only for a clear instability that would gain enough.
_NARROWER, _CLEAR, _WORTH_A_TRIAL = (2, 4), 1.2, 0.1
_LEAST_SHARE = 0.25  # of the largest moment; an atom with less starts with none
_SMALLEST_START = 1.0  # for an atom whose own shells are closed


@dataclass(frozen=True, eq=False)
class MagneticStarts:
    """Initial moments to try, and an automatic smearing's width that would let them live."""

    moments: list[Array]
    width: float


def find_magnetic_starts(state: State, settings: Settings) -> MagneticStarts:
    """Give the parallel order and the likeliest other one, if they may be lower than a state.

    With ``--spin auto``, they are given whatever the criterion says.
    """
    starts = _apply_criterion(state.hamiltonian, state.orbitals, settings)
    if starts.moments and settings.spin != "auto" and (fair := survey_given_grid(state, settings)):
        return _apply_criterion(fair[0], fair[1], settings)
    return starts


def _apply_criterion(
    hamiltonian: Hamiltonian, bands: list[Orbitals], settings: Settings
) -> MagneticStarts:
    model, is_forced = hamiltonian.model, settings.spin == "auto"
    filler, width = Filler(model, settings), min(model.sampling.width, MAGNETIC_WIDTH)
    levels = [each.values for each in bands]
    if not is_forced and filler.find_direct_gap(levels) > _find_clear_gap(model):
        return MagneticStarts([], width)
    widths = [width, *(width / n for n in _NARROWER if settings.smearing == "auto")]
    smearings = [filler.smearing or create_cold_smearing(each) for each in widths]
    responses, counts = _compute_responses(hamiltonian, bands, filler, smearings)

    def choose() -> MagneticStarts:
        allowed = settings.accuracy * len(model.ions)
        if starts := _list_orders(model, responses[0], -np.inf if is_forced else _SUSPECT):
            return MagneticStarts(starts, width)
        for narrow, response, count in zip(widths[1:], responses[1:], counts[1:], strict=True):
            # About half of the states in that width change their spin, and each gains this much.
            gain = count * narrow * (np.linalg.eigvalsh(response)[-1] - 1)
            if gain > _WORTH_A_TRIAL * allowed and (
                starts := _list_orders(model, response, _CLEAR)
            ):
                return MagneticStarts(starts, narrow)
        return MagneticStarts([], width)

    return on_root(hamiltonian.system.pools.world, choose)


def _find_clear_gap(model: Model) -> float:
    """No shell is split by more than its I, and +U widens a gap by as much as it adds to that."""
    strongest = max(_find_stoner_parameters(model, each).max() for each in set(model.ions.species))
    return float(strongest) + max(model.hubbard.values(), default=0.0)


def _compute_responses(
    hamiltonian: Hamiltonian, bands: list[Orbitals], filler: Filler, smearings: list[Smearing]
) -> tuple[Array, Array]:
    """For each smearing, √I χ √I between the atoms, and the states within its width."""
    model, levels = hamiltonian.model, [each.values for each in bands]
    weights = [each.weight for each in model.channels]
    fermis = [
        find_chemical_potential(levels, filler.fill_with(levels, s), weights) for s in smearings
    ]
    parameters = {each: _find_stoner_parameters(model, each) for each in set(model.ions.species)}
    roots = [parameters[each] ** 0.5 for each in model.ions.species]
    responses, counts = np.zeros((len(smearings), len(roots), len(roots))), np.zeros(len(smearings))
    for orbitals in hamiltonian.system.select(bands):
        near = np.argsort(abs(orbitals.values - fermis[0]))[:_MOST_BANDS]
        parts = np.split(_project(hamiltonian, orbitals, near), np.cumsum([*map(len, roots)])[:-1])
        couplings = np.array(
            [(P.conj().T * I @ P).ravel() for P, I in zip(parts, roots, strict=True)]
        )
        share = orbitals.channel.weight / 2
        for n, (smearing, fermi) in enumerate(zip(smearings, fermis, strict=True)):
            x = (fermi - orbitals.values[near]) / smearing.width
            lindhard = _divide_differences(smearing.kind, x).ravel() / smearing.width
            responses[n] += share * (couplings * lindhard @ couplings.conj().T).real
            counts[n] += share * np.exp(-(x**2)).sum()
    total = hamiltonian.system.pools.add_up(responses)
    if symmetry := model.sampling.symmetry:
        total = np.mean([total[:, atoms][:, :, atoms] for atoms in symmetry.atoms], axis=0)
    return total, hamiltonian.system.pools.add_up(counts)


def _project(hamiltonian: Hamiltonian, orbitals: Orbitals, bands: Indices) -> Array:
    """Some bands on the atoms' valence orbitals, made orthonormal in Löwdin's way."""
    guess = hamiltonian.system.guess
    assert isinstance(guess, BlochGuess)
    atomic = guess.sum_valence(orbitals.channel.kpoint)
    loads = (hamiltonian.create_pencil(orbitals.channel).mass @ atomic).conj().T
    overlaps = sum_over_ranks(
        hamiltonian.system.comm, loads @ np.c_[atomic, orbitals.vectors[:, bands]]
    )
    norms, axes = np.linalg.eigh(overlaps[:, : len(loads)])
    return axes / np.sqrt(np.maximum(norms, 1e-3)) @ axes.conj().T @ overlaps[:, len(loads) :]


def _divide_differences(kind: str, x: Array) -> Array:
    """(f(x) − f(x′)) / (x − x′) of a smearing, for all pairs."""
    ahead, behind = x[:, None] + 1e-4, x[None] - 1e-4
    return (SMEARINGS[kind](ahead)[0] - SMEARINGS[kind](behind)[0]) / (ahead - behind + 1e-300)


def _find_stoner_parameters(model: Model, species: Species) -> Array:
    """I in Ha, for each of an atom's valence orbitals."""
    atom, r = species.atom, species.atom.basis.r
    kernel = atom.basis.weights * 4 * np.pi * r**2 * find_slater_kernel(atom.density(r) / 2)
    radial = evaluate_radial(atom, np.array([each.coefficients for each in species.valence]), r)
    parameters = -((radial**2 / (4 * np.pi)) ** 2) @ kernel
    sizes = np.array([2 * each.l + 1 for each in species.valence])
    if strength := model.hubbard.get(species.symbol):
        parameters += (
            strength / sizes * [each is find_hubbard_shell(species) for each in species.valence]
        )
    return np.repeat(parameters, sizes)


def _list_orders(model: Model, response: Array, least: float) -> list[Array]:
    """Initial moments for each order whose eigenvalue is at least so large."""
    values, modes = np.linalg.eigh(response)
    # With no signs against each other, a matrix has a leading mode that is parallel.
    parallel = abs(np.linalg.eigh(np.maximum(response, 0))[1][:, -1])
    orders = [parallel] if parallel @ response @ parallel > least else []
    for value, mode in zip(values[::-1], modes.T[::-1], strict=True):
        if value > least and np.ptp(_find_signs(mode)) == 2:
            orders.append(mode)
            break
    sizes = np.array([*map(_count_unpaired, model.ions.species)])
    return [sizes * _find_signs(each) for each in orders]


def _find_signs(mode: Array) -> Array:
    """The first that is not 0 is positive."""
    signs = np.sign(mode) * (abs(mode) > _LEAST_SHARE * abs(mode).max())
    return signs * signs[np.flatnonzero(signs)[0]] + 0.0


def _count_unpaired(species: Species) -> float:
    """Hund's moment of a d or f shell. Bonds pair the electrons of the others."""
    shells = [each for each in species.valence if each.l >= 2]
    unpaired = sum(min(each.occupation, 4 * each.l + 2 - each.occupation) for each in shells)
    return float(min(max(unpaired, _SMALLEST_START), 0.8 * species.charge))

"""An insulator's polarisability for each cell, and its Born charges, on one grid. Collective.

The bands are solved in the ground state's potential. A field keeps the operations that leave its
direction alone, and those reduce the k-points; the others give the rest of each tensor.
Baroni, de Gironcoli, Dal Corso and Giannozzi, Rev. Mod. Phys. 73, 515 (2001).
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.errors import InputError
from fem_ks.crystal.kpoints import Sampling
from fem_ks.kohn_sham.accuracy.kpoint_convergence import solve_bands
from fem_ks.kohn_sham.operators.energy import differentiate
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals, occupy
from fem_ks.kohn_sham.problem.filling import find_gap
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.linalg.blocks.products import to_double
from fem_ks.response.occupied import find_full
from fem_ks.response.orbital_hessian import OrbitalHessian
from fem_ks.response.polarisation import Limits, polarise
from fem_ks.response.position import load_position
from fem_ks.response.sternheimer import Sternheimer
from fem_ks.response.subspace import Subspace

logger = logging.getLogger(__name__)

METAL = (
    "linear response is not built for a metal, or for states that a smearing fills in part; "
    "it needs a gap"
)
_LEAST_GAP = 2e-3  # Ha
_LEVELS_SHARE, _SLOPE_SHARE = 0.05, 0.3  # of the tolerance, in Ha; and of its root
_TURN = 0.01  # of the states, in the forces' central difference


@dataclass(frozen=True, eq=False)
class Dielectric:
    """In atomic units.

    Attributes:
        polarisability: Of one cell, in the macroscopic field if it is a crystal's.
        charges: ∂Pᵢ/∂uⱼ for each atom, before the sum rule.
    """

    polarisability: Array
    charges: Array
    converged: bool = True


def polarise_cell(
    hamiltonian: Hamiltonian, state: State, sampling: Sampling, limits: Limits
) -> Dielectric:
    """The Hamiltonian is the state's, in an engine that takes any k-point."""
    model, symmetry = hamiltonian.model, sampling.symmetry
    turns = symmetry.turns if symmetry else np.eye(3)[None]
    atoms = symmetry.atoms if symmetry else np.arange(len(model.ions))[None]
    fields, answers = [], []
    for is_kept, axes in _choose_fields(turns):
        group = symmetry.select(is_kept) if symmetry and is_kept.sum() > 1 else None
        reduced = sampling.regrid(model.lattice, sampling.counts, group)
        logger.info("A field along %d direction%s; %s", len(axes), "s" * (len(axes) > 1), reduced)
        rows, is_converged = _respond(hamiltonian.resample(reduced), state, axes, limits)
        if not is_converged:
            return Dielectric(
                np.full((3, 3), np.nan), np.full((len(model.ions), 3, 3), np.nan), False
            )
        for R, images in zip(turns, atoms, strict=True):
            fields.append(axes @ R.T)
            answers.append(rows[:, np.r_[np.argsort(images), -1]] @ R.T)
    slopes = np.einsum("if,faj->aij", np.linalg.pinv(np.vstack(fields)), np.vstack(answers))
    return Dielectric((slopes[-1] + slopes[-1].T) / 2, slopes[:-1])


def _choose_fields(turns: Array) -> list[tuple[Mask, Array]]:
    """Some subgroups, as large as can be, each with the directions that it leaves alone."""
    generic, chosen = np.array([0.83, 0.31, 0.47]), []
    left = np.eye(3)  # projects on the directions that are not yet covered
    while np.trace(left) > 0.5:
        # The mean of an operation's powers projects on what it leaves alone.
        means = [np.mean([np.linalg.matrix_power(R, n) for n in range(12)], axis=0) for R in turns]
        trials = [
            x / size
            for mean in means
            if (size := np.linalg.norm(x := mean @ left @ generic)) > 1e-3
        ]
        masks = (np.linalg.norm(turns @ x - x, axis=1) < 1e-4 for x in trials)
        is_kept = max(
            masks, key=np.count_nonzero, default=np.all(abs(turns - np.eye(3)) < 1e-4, axis=(1, 2))
        )
        mean = turns[is_kept].mean(axis=0)
        shares, axes = np.linalg.eigh(mean + mean.T)
        chosen.append((is_kept, axes[:, shares > 1].T))
        covered = np.vstack([x @ R.T for _, x in chosen for R in turns])
        left = np.eye(3) - np.linalg.pinv(covered, 1e-3) @ covered
    return chosen


def _respond(
    hamiltonian: Hamiltonian, state: State, axes: Array, limits: Limits
) -> tuple[Array, bool]:
    """For each field, the force on each atom, and in a last row the dipole."""
    orbitals, system = _solve_full(hamiltonian, state, limits), hamiltonian.system
    hessian = OrbitalHessian(hamiltonian, orbitals, state.density)
    sternheimer, reduction = Sternheimer(hessian), _SLOPE_SHARE * limits.tolerance**0.5
    parts = [load_position(hessian, sternheimer, axis, reduction) for axis in axes]
    loads, dragged = map(np.array, zip(*parts, strict=True))
    found = polarise(Subspace(hessian, sternheimer), loads, 0.0, limits)
    if not found.converged:
        return np.empty(0), False
    forces = np.array([_differentiate_forces(hessian, orbitals, x) for x in found.P[:, None]])
    forces += system.model.ions.charges[:, None] * axes[:, None] - dragged
    return np.concatenate([forces, (found.tensor @ axes)[:, None]], axis=1), True


def _solve_full(hamiltonian: Hamiltonian, state: State, limits: Limits) -> list[Orbitals]:
    system, channels = hamiltonian.system, hamiltonian.model.channels
    counts = {each.channel.spin: int(find_full(each).sum()) for each in state.orbitals}
    most = max(counts.values())
    pairs = solve_bands(hamiltonian, most + 2, _LEVELS_SHARE * limits.tolerance, wanted=most)
    pairs = system.pools.agree(pairs) if system.shares_states else pairs
    shares = [1.0 * (np.arange(most + 2) < counts[each.spin]) for each in channels]
    for spin in counts:
        own = [n for n, each in enumerate(channels) if each.spin == spin]
        if find_gap([pairs[n].values for n in own], [shares[n] for n in own]) < _LEAST_GAP:
            raise InputError(METAL)
    held = [each.weight * f for each, f in zip(channels, shares, strict=True)]
    return [each.take(find_full(each)) for each in occupy(channels, pairs, held)]


def _differentiate_forces(hessian: OrbitalHessian, orbitals: list[Orbitals], P: Array) -> Array:
    """Their change as the states and their multipliers follow a unit field."""
    hamiltonian, changes, induced = hessian.bare.tighten(), hessian.changes, hessian.induce(P)
    square = changes.multiply_rows(P, hessian.apply_mass(P))[0] / sum(hamiltonian.model.electrons)
    load, step, forces = hessian.load_induced(induced), _TURN / np.sqrt(square), []
    shifts = {each: each.overlap(each.block, load(each)) for each in changes}
    for t in (-step, step):
        states = {each.channel: each for each in orbitals}
        for each in changes:
            levels, turn = each.comm.bcast(np.linalg.eigh(np.diag(each.levels) + t * shifts[each]))
            block = (each.block + t * to_double(each.unpack(P))) @ turn
            states[each.channel] = replace(states[each.channel], values=levels, vectors=block)
        potential = hamiltonian.potential + t * induced.potential
        moved = hamiltonian.with_potential(potential, hamiltonian.slopes + t * induced.slopes)
        density = moved.system.compute_density([*states.values()])
        forces.append(differentiate(moved.evaluate(density), [*states.values()], density)[0])
    return (forces[0] - forces[1]) / (2 * step)

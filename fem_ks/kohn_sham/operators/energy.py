"""The energy of a Hamiltonian's orbitals, and its derivatives. All of it is collective."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.kohn_sham.operators.hamiltonian import Evaluation
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Orbitals, list_components, list_occupied, sum_levels
from fem_ks.terms.base import DependentTerm, FieldTerm
from fem_ks.terms.pseudo.augmentation import AugmentingTerm

_THINNEST, _DEPLETED = 1e-12, 0.25  # bohr⁻³; and of the neutral atoms' density


def compute_energies(
    evaluation: Evaluation, orbitals: Sequence[Orbitals], density: Array
) -> dict[str, float]:
    """Give the energies by name of a Hamiltonian's Ritz pairs, once evaluated at their density."""
    hamiltonian, system = evaluation.hamiltonian, evaluation.hamiltonian.system
    packed = system.pack(density, list_occupied(orbitals))
    kinetic = sum_levels(orbitals) - hamiltonian.compute_linear_energy(packed)
    energies = defaultdict(float, kinetic=kinetic)
    variables = iter(system.split_variables(system.unpack(packed)[1]))
    for term in hamiltonian.terms:
        if isinstance(term, FieldTerm):
            shares = term.itemise(evaluation.energies[term])
        elif isinstance(term, DependentTerm):
            shares = {term.name: term.evaluate(next(variables))[0]}
        else:
            own = sum(term.compute_energy(each.states) for each in system.share(orbitals))
            energy = float(system.pools.add_up(own))
            shares = {term.name: energy + term.offset, "kinetic": -energy}
        for name, share in shares.items():
            energies[name] += share
    return system.pools.agree(dict(energies))


def differentiate(
    evaluation: Evaluation, orbitals: Sequence[Orbitals], density: Array
) -> tuple[Array, Array | None]:
    """Likewise give the forces, of shape (atoms, 3), and any stress."""
    hamiltonian, potential = evaluation.hamiltonian, evaluation.potential
    system = hamiltonian.system
    sensitivity, own = (
        system.engine.create_sensitivity(),
        [*list_components(system.share(orbitals))],
    )
    for spin, felt in enumerate(hamiltonian.potential):
        system.engine.add_sensitivity([o for o in own if o.channel.spin == spin], felt, sensitivity)
    channels = [each.states for each in own]
    for term in hamiltonian.operator_terms:
        if isinstance(term, AugmentingTerm):
            term = term.with_screening(term.integrate(potential, system.quadrature))
        term.add_sensitivity(channels, sensitivity)
    for part in (sensitivity.atoms, sensitivity.corners, sensitivity.strain):
        part[:] = system.pools.add_up(part)
    if augmentation := system.augmentation:
        for spin, felt in enumerate(potential):
            moments = system.measure_moments(augmentation, channels, spin)
            augmentation.charges.add_sensitivity(moments, felt, sensitivity)
    for field_term in hamiltonian.field_terms:
        field_term.add_sensitivity(density, sensitivity)
    _add_unconverged_part(system, density, potential - hamiltonian.potential, sensitivity)
    return system.collect_derivatives(sensitivity, orbitals, hamiltonian.potential)


def _add_unconverged_part(
    system: System, density: Array, mismatch: Array, sensitivity: Sensitivity
) -> None:
    """Add ∫ (V_out − V_in) dρ, which vanishes only at exact self-consistency.

    For dρ, the free atoms' densities move rigidly and each cell keeps the rest of its charge.
    That cuts the loop's error in the forces about tenfold.
    """
    # Each spin moves its own share. Where it has none, a GGA's mismatch means nothing.
    shares = np.maximum(density[:, :1], _THINNEST)
    shares /= shares.sum(axis=0)
    # Nor does it in the outer shell that a cation has lost.
    held = density[:, 0].sum(axis=0) / (_DEPLETED * system.reference[0] + _THINNEST)
    mismatch = mismatch * np.clip(held, 0, 1)
    bonding = density - shares * system.reference
    sensitivity.add_energy_density(-np.einsum("skn,skn->n", mismatch, bonding))
    mean = np.sum(shares * mismatch, axis=0)
    for atom, species in enumerate(system.model.ions.species):
        species.cloud.add_sensitivity(atom, mean, sensitivity)

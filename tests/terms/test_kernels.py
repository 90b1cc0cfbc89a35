"""Each term's kernel, against finite differences of its potential."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from ase import Atoms
from molecules import create_job

from fem_ks import EnergyDensity, ExternalPotential, Term
from fem_ks.kohn_sham.problem.channels import list_occupied
from fem_ks.terms.base import DependentTerm, FieldTerm, HeldTerm
from fem_ks.terms.hartree import Hartree

pytestmark = pytest.mark.mpi


class Cubic(Term):
    name = "cubic"

    def energy_density(self, x, density):
        strength = 0.05 * (1 + 0.2 * np.tanh(x[0]))
        return strength * density**3, 3 * strength * density**2


OWN = [ExternalPotential("0.01 * exp(-(x - 1)^2)"), Cubic()]
IN_UFL = [EnergyDensity(lambda rho, g, x: 0.01 * (2 + ufl.tanh(x[2])) * rho * ufl.dot(g, g))]
RADICAL = Atoms("BeH", [(0.1, 0, 0), (0.7, 0.9, -0.6)])
HYDRIDE = Atoms("CuH", [(0.1, 0, 0), (0.8, 1.1, -0.7)])  # whose copper has a model core
CASES = {
    "lda": (RADICAL, OWN, {"xc": "lda", "field": (0, 0, 1e-3)}, {"xc", "cubic"}),
    "ufl": ("LiH", IN_UFL, {"xc": "blyp"}, {"xc", "energy_density"}),
    "hubbard": (HYDRIDE, [], {"hubbard": "Cu=0.2", "dispersion": "d3bj"}, {"xc", "hubbard"}),
    "hybrid": (RADICAL, [], {"xc": "wb97x-v"}, {"xc", "vv10", "exact_exchange"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_terms_kernel_is_the_derivative_of_its_potential(case):
    atoms, terms, options, nonlinear = CASES[case]
    state = create_job(atoms, terms, accuracy=1e-2, max_iterations=4, **options).solve().state
    system, hartree = state.system, state.hamiltonian.find_term(Hartree)
    hamiltonian = state.hamiltonian.replace_terms({hartree: replace(hartree, reduction=1e-9)})
    integrate, comm = system.quadrature.integrate, system.comm
    held = [(X[:, f > 0.5], f[f > 0.5]) for X, f in list_occupied(state.orbitals)]
    height = np.zeros((system.basis.size, 1))
    height[: system.basis.space.size, 0] = np.tanh(
        system.basis.space.locate_nodes(system.quadrature)[2] / 3
    )
    steps = [(0.3 + height) * X * (1 + spin) + 0.2 * X[:, ::-1] for spin, (X, _) in enumerate(held)]

    def move(t):
        return [(X + t * step, f) for (X, f), step in zip(held, steps, strict=True)]

    def find_density(t):
        return np.array([system.basis.compute_density(*x, system.shape[1]) for x in move(t)])

    def slope(function, h=1e-4):
        return (function(h) - function(-h)) / (2 * h)

    def compare_fields(term):
        """As they act on a change of the density, since neither means much in a vacuum."""
        density, change = find_density(0), slope(find_density)
        expected = slope(lambda t: term.evaluate(find_density(t))[1], 1e-3)
        found = term.linearise(density).apply_kernel(density, change)
        energies = [np.sum(x * change[:, : x.shape[1]], axis=(0, 1)) for x in (found, expected)]
        return integrate(abs(energies[0] - energies[1])), integrate(abs(energies[1]))

    def compare_variables(term):
        variables, change = (
            system.compute_variables(held),
            slope(lambda t: system.compute_variables(move(t))),
        )
        expected = slope(lambda t: term.evaluate(variables + t * change)[1])
        return abs(term.apply_kernel(variables, change) - expected).max(), abs(expected).max()

    def compare_images(term):
        def find_image(t):
            (X, f), *_ = move(t)
            image = np.zeros_like(X)
            term.rebuild(0, X, f / f, is_like_last=False).get_operator(0).add_product(X, image)
            return image

        parts = term.linearise(held[0][0]).apply_kernel(steps[0])
        tests = np.hstack([held[0][0], steps[0]])
        found, expected = (
            comm.allreduce(tests.T @ x) for x in (sum(parts), slope(find_image, 3e-3))
        )
        return abs(found - expected).max(), abs(expected).max()

    kinds = {FieldTerm: compare_fields, DependentTerm: compare_variables, HeldTerm: compare_images}
    seen = set()
    for kind, compare in kinds.items():
        for term in hamiltonian.find_terms(kind):
            miss, size = compare(term)
            assert miss <= 1e-3 * size + 1e-12, term.name
            seen |= {term.name} if size > 1e-6 else set()
    assert seen == {"hartree", *nonlinear}

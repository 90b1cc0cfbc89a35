"""Each term's operator, and the forces, against finite differences of the energy."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from ase import Atoms
from molecules import assert_forces_are_the_slope, create_job

from fem_ks import BilinearForm, EnergyDensity, ExternalPotential, Term
from fem_ks.kohn_sham.problem.channels import list_occupied
from fem_ks.terms.base import DependentTerm, FieldTerm, States
from fem_ks.terms.exchange.term import ExactExchange
from fem_ks.terms.hartree import Hartree

pytestmark = pytest.mark.mpi


class Contact(Term):
    name = "contact"

    def energy_density(self, x, density):
        strength = 0.05 * (1 + 0.2 * np.tanh(x[0]))
        return strength * density**2, 2 * strength * density


TERMS = [ExternalPotential("0.01 * exp(-(x - 1)^2)"), Contact()]
UFL_TERMS = [
    BilinearForm(
        lambda u, v, x: 0.02 * ufl.exp(-((x[0] - 1) ** 2) / 4) * ufl.dot(u.dx(1), v.dx(1)) * ufl.dx
    ),
    EnergyDensity(lambda rho, g, x: 0.01 * (2 + ufl.tanh(x[2])) * (rho**2 + ufl.dot(g, g))),
]
BENT = Atoms("SH", [(0.1, 0, 0), (0.7, 0.9, -0.6)])  # sulphur has two s projectors, coupled
HYDRIDE = Atoms("ZnH", [(0.1, 0, 0), (0.8, 1.1, -0.7)])


CASES = {
    "lda": (BENT, TERMS, {"xc": "lda"}),
    "pbe": (BENT, TERMS, {"xc": "pbe"}),
    "r2scan": (BENT, [], {"xc": "r2scan"}),
    "ufl": (BENT, UFL_TERMS, {"xc": "lda"}),
    "hubbard": (HYDRIDE, [], {"xc": "lda", "hubbard": "Zn=0.2"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_terms_operator_is_the_derivative_of_its_energy(case):
    atoms, terms, more = CASES[case]
    options = {"field": (0, 1e-3, 2e-3), "accuracy": 1e-2, "max_iterations": 2}
    solution = create_job(atoms, terms, **{"pseudo": "gth"} | options | more).solve()
    system, state, hartree = (
        solution.system,
        solution.state,
        solution.state.hamiltonian.find_term(Hartree),
    )
    basis, engine, comm = system.basis, system.engine, system.comm
    X, f = state.orbitals[1].vectors, state.orbitals[1].occupations
    _, rates = system.evaluate_dependent(system.compute_variables(list_occupied(state.orbitals)))
    hamiltonian = state.hamiltonian.with_potential(state.hamiltonian.potential, rates)
    hamiltonian = hamiltonian.replace_terms({hartree: replace(hartree, reduction=1e-8)})
    # The orbitals' signs are arbitrary, so a term may happen to be flat along any one of these.
    changes = X @ np.random.default_rng(0).normal(size=(3, len(f), len(f))) + 0.1 * X**2

    def find_density(block):
        down = basis.compute_density(block, f, hamiltonian.model.components)
        return np.array([state.density[0], down])

    def apply(field, operators=()):
        potential = np.zeros_like(hamiltonian.potential)
        potential[:, : field.shape[1]] = field
        return engine.create_pencil(engine.assemble(potential), 1, operators).apply(X)

    def check(name, energy, product):
        slopes = np.array([energy(X + 1e-5 * d) - energy(X - 1e-5 * d) for d in changes]) / 2e-5
        found = 2 * comm.allreduce(np.sum(changes * product * f, axis=(1, 2)))
        assert np.linalg.norm(found - slopes) <= 1e-5 * np.linalg.norm(slopes) + 1e-12, name
        return np.linalg.norm(slopes)

    def find_energy(term, block):
        if not isinstance(term, DependentTerm):
            return term.compute_energy(States(1, block, f))
        return term.evaluate(np.array([term.guess[0], term.measure(block, block) @ f]))[0]

    def integrate_kinetic(block):
        squares = np.sum(basis.evaluate(block, 4)[:, 1:] ** 2, axis=1)
        return hamiltonian.system.quadrature.integrate(f @ squares) / 2

    nothing = np.zeros_like(hamiltonian.potential)
    slopes = {"kinetic": check("kinetic", integrate_kinetic, apply(nothing))}
    for term in hamiltonian.terms:
        kinetic = apply(nothing)
        if isinstance(term, FieldTerm):
            product = apply(term.evaluate(find_density(X))[1]) - kinetic
            slope = check(term.name, lambda Y, t=term: t.evaluate(find_density(Y))[0], product)
        else:
            product = apply(nothing, [term.get_operator(1)]) - kinetic
            slope = check(term.name, lambda Y, t=term: find_energy(t, Y), product)
        slopes[term.name] = max(slope, slopes.get(term.name, 0))
    assert {name for name, slope in slopes.items() if slope < 1e-4} <= {"ion_ion"}
    assert slopes.keys() == solution.energies.keys()


@pytest.mark.parametrize("xc", ["hf", "hse06"])
def test_exact_exchanges_operator_is_the_derivative_of_its_energy(xc):
    """It is only exact on the states that it was made of, so it is made anew for each energy."""
    solution = create_job(BENT, xc=xc, accuracy=1e-2, max_iterations=2).solve()
    term, comm = solution.state.hamiltonian.find_term(ExactExchange), solution.system.comm
    X, shares = solution.state.orbitals[1].vectors[:, :4].copy(), np.array([1, 0.9, 0.6, 0.3])
    change = X @ np.random.default_rng(0).normal(size=(4, 4)) + 0.1 * X**2

    def find_energy(block):
        return term.rebuild(1, block, shares, is_like_last=False).operators[1].energy

    slope = (find_energy(X + 2e-3 * change) - find_energy(X - 2e-3 * change)) / 4e-3
    product = np.zeros_like(X)
    term.rebuild(1, X, shares, is_like_last=False).get_operator(1).add_product(X, product)
    assert 2 * comm.allreduce(np.sum(change * product * shares)) == pytest.approx(slope, 3e-4)


@pytest.mark.slow
def test_forces_with_spin_smearing_and_user_terms():
    options = {"field": (0, 1e-3, 2e-3), "smearing": "gaussian:0.03", "accuracy": 1e-2}
    assert_forces_are_the_slope(create_job(BENT, TERMS, forces=True, **options))


@pytest.mark.slow
def test_forces_with_ufl_terms():
    assert_forces_are_the_slope(create_job("LiH", UFL_TERMS, forces=True, accuracy=1e-2))


@pytest.mark.slow
def test_forces_with_hubbards_term():
    options = {"xc": "lda", "hubbard": "Zn=6eV", "accuracy": 1e-2}
    assert_forces_are_the_slope(create_job(HYDRIDE, forces=True, **options))


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["lda", "pbe"], ids=["fractions", "whole"])
def test_forces_with_an_open_degenerate_shell(xc):
    assert_forces_are_the_slope(create_job("NO", xc=xc, forces=True))


@pytest.mark.slow
def test_forces_with_all_electrons_beside_a_pseudopotential():
    pseudo = {"O": "all-electron", "H": "gth"}
    water = Atoms("OH2", [(0, 0, 0), (0.1, 0.9, -0.6), (0, -0.7, -0.5)])
    assert_forces_are_the_slope(create_job(water, pseudo=pseudo, forces=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "xc, pseudo", [("hf", "all-electron"), ("cam-b3lyp", "gth"), ("r2scan", "gth")]
)
def test_forces_with_exact_exchange_or_tau(xc, pseudo):
    """The step is long, since exact exchange rounds the energy by about 2e-7 Ha."""
    radical = Atoms("BeH", [(0.1, 0, 0), (0.7, 0.9, -0.6)])
    job = create_job(radical, xc=xc, pseudo=pseudo, forces=True, accuracy=1e-2)
    assert_forces_are_the_slope(job, step=0.02)


@pytest.mark.slow
def test_forces_need_no_further_steps(monkeypatch):
    """Without their correction for the loop's residual, these differ by 6e-5."""
    usual = create_job("SO2", forces=True).solve()
    monkeypatch.setattr("fem_ks.kohn_sham.states.convergence._MOST_WITH_FORCES", 5e-7)
    tight = create_job("SO2", forces=True).solve()
    assert len(tight.state.history) > len(usual.state.history)
    assert usual.forces == pytest.approx(tight.forces, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["pbe", "tpssh"])
def test_forces_with_a_core_correction(data_dir, xc):
    pseudo = data_dir / "pseudo" / "dojo_sr_pbe"
    assert_forces_are_the_slope(create_job("CO", pseudo=pseudo, xc=xc, forces=True))

"""The engine in which DOLFINx assembles the matrices, from `fem_ks.fem.forms`."""

from collections.abc import Callable, Sequence

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem import forms
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.fem.ufl.enriched_forms import Assembler, FormOperator
from fem_ks.fem.ufl.nodal_field import NodalField
from fem_ks.fem.ufl.pointwise import Integrand
from fem_ks.fem.ufl.potential_form import PotentialForm
from fem_ks.fem.ufl.tabulated_basis import TabulatedBasis
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.kohn_sham.operators.engines.base import Assembled, Operators
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.linalg.blocks.pencil import Matrix, Pencil
from fem_ks.linalg.blocks.products import LowRank, join_updates
from fem_ks.linalg.inverse.orbital_preconditioner import Factorised
from fem_ks.terms.zora import create_zora


class FenicsEngine:
    """An `Engine`.

    Attributes:
        assembler: For further forms.
    """

    def __init__(self, model: Model, discretisation: Discretisation) -> None:
        discretisation.quadrature.update_mesh()
        space, quadrature = discretisation.space, discretisation.quadrature
        self._positions, self.unknowns = model.ions.positions, discretisation.unknowns
        self.basis = TabulatedBasis(discretisation.enrichment, quadrature, self._positions)
        self.assembler = Assembler(self.basis, self.unknowns)
        self._zora = create_zora(quadrature, model.ions)
        self._kinetic = self._create_kinetic()
        self._mass = self.assembler.create_operator(forms.mass_form(space.V), "mass form")
        self.mass = self._mass.matrix
        self._potential = PotentialForm(quadrature, space.V, model.components)
        self._precondition: Factorised | None = None

    def assemble(self, potential: Array, earlier: Assembled | None = None) -> Assembled:
        by_spin = [self._assemble(values).add(self._kinetic.matrix) for values in potential]
        return Assembled(potential, by_spin)

    def assemble_change(self, potential: Array) -> Callable[[KPoint], Matrix]:
        matrix = self._assemble(potential)
        return lambda _: matrix

    def create_pencil(
        self, assembled: Assembled, spin: int, operators: Operators, kpoint: KPoint = GAMMA
    ) -> Pencil:
        others = [each for each in operators if isinstance(each, AssembledMatrix)]
        if self._precondition is None:
            self._precondition = Factorised(sum(others, self._kinetic.matrix), self.mass)
        sparse = sum(others, assembled.by_spin[spin])
        updates = [each for each in operators if isinstance(each, LowRank)]
        update, precondition = join_updates(self.unknowns.comm, updates), self._precondition
        return Pencil(self.unknowns, sparse, update, self.mass, precondition, precondition.matrix)

    def compute_density(self, orbitals: Orbitals, components: int) -> Array:
        return self.basis.compute_density(orbitals.vectors, orbitals.occupations, components)

    def apply_at_points(
        self, block: Array, shifted: Array, potential: Array, kpoint: KPoint = GAMMA
    ) -> Array:
        tensor = self._kinetic.tensor + self._potential.find_tensor(potential)
        fields = self.basis.apply_tensor(tensor, block)
        return fields - self.basis.apply_tensor(self._mass.tensor, shifted)

    def create_sensitivity(self) -> Sensitivity:
        basis = EnrichedBasis(self.basis.enrichment, self.basis.quadrature, self._positions)
        return Sensitivity(basis, self._positions)

    def add_sensitivity(
        self, orbitals: Sequence[Orbitals], potential: Array, sensitivity: Sensitivity
    ) -> None:
        for each in orbitals:
            block, f = each.vectors, each.occupations
            if self._zora:
                sensitivity.add_form(block, f, self._kinetic.tensor)
                tau = self.basis.compute_density(block, f, 5)[4]
                sensitivity.add_energy_density(tau)
                self._zora.add_sensitivity(tau, sensitivity)
            else:
                self._kinetic.add_sensitivity(block, f, sensitivity)
            self._mass.add_sensitivity(block, -f * each.values, sensitivity)
            sensitivity.add_form(block, f, self._potential.find_tensor(potential))

    def _assemble(self, potential: Array) -> AssembledMatrix:
        self._potential.assign(potential)
        return self.assembler.assemble(
            self._potential.compiled, self._potential.find_tensor(potential)
        )

    def _create_kinetic(self) -> FormOperator:
        space, quadrature = self.basis.space, self.basis.quadrature
        if not self._zora:
            return self.assembler.create_operator(forms.kinetic_form(space.V), "kinetic form")
        field, values = NodalField(quadrature, 2 * space.degree), 1 + self._zora.excess[None]
        field.assign(values)
        form = forms.zora_form(space.V, field.function)
        integrand = Integrand(quadrature, form, "kinetic form", [field.function])
        tensor = integrand(values)
        matrix = self.assembler.assemble(compile_form(form), tensor)
        return FormOperator(self.basis, integrand, tensor, matrix)

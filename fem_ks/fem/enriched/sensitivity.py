"""The derivative of a discrete energy with respect to the atoms and to the mesh's vertices.

The mesh moves with the atoms, so a force has both parts. Coefficients are held fixed: the energy
is stationary in them. No method communicates by itself.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.space.cell_matrices import CellMatrices
from fem_ks.fem.space.lagrange import LagrangeSpace, integrate_products
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.kernels import Struct, call_kernel

_STEP = 1e-5  # bohr, for central differences


class Sensitivity:
    """This rank's part of the derivative, to which each term adds.

    Attributes:
        atoms: ∂E/∂R with the mesh held still; shape (atoms, 3).
        corners: ∂E/∂x for each cell's corners; shape (cells, 4, 3).
        strain: Σ L ⊗ ∂E/∂L over the lattice vectors, with the atoms and the mesh held still.
    """

    def __init__(
        self, basis: EnrichedBasis, positions: Array, into: "Sensitivity | None" = None
    ) -> None:
        self._basis, self._quadrature, self._positions = basis, basis.quadrature, positions
        self._cells = basis.quadrature.cells
        self._lattice = basis.quadrature.lattice
        self.atoms: Array = into.atoms if into else np.zeros_like(positions)
        self.strain: Array = into.strain if into else np.zeros((3, 3))
        self.corners: Array = into.corners if into else np.zeros_like(self._cells.corners)
        # The kernels add to a row for each image of a site, and to a last one for any other centre.
        self._images = np.zeros((len(basis.images[0]) + 1, 3))
        self._struct = Struct(
            "Sensitivity",
            basis=basis.struct,
            corners=self.corners,
            centres=self._images,
            site_atom=np.arange(len(basis.images[0])),
        )

    def for_basis(self, basis: EnrichedBasis) -> "Sensitivity":
        """Give a view that adds to the same derivative through another basis on the same points."""
        return Sensitivity(basis, self._positions, self)

    def at(self, quadrature: Quadrature) -> "Sensitivity":
        """Likewise for fields at other points of the same cells, though not for the basis."""
        view = copy(self)
        view._quadrature = quadrature
        return view

    def add_nodes(self, gradient: Array) -> None:
        """Add ∂E/∂x for each of the Lagrange nodes; shape (rows, 3)."""
        cell, node = self._basis.space.hosts
        hats = self._basis.space.node_hats.T[node]
        np.add.at(self.corners, cell, hats[:, :, None] * gradient[:, None])

    def add_values(self, block: Array, values: Array) -> None:
        """Add the change of Σ ∫ values · ψ through each ψ; values are in single precision."""
        block = np.ascontiguousarray(block)
        self._pull("values", basis=self._basis.struct, block=block, values=values)

    def add_energy_density(self, values: Array) -> None:
        """Add the change of ∫ e with the cells' volumes, for e of shape (points,)."""
        energies = self._quadrature.integrate_cells(values)
        self.corners += energies[:, None, None] * self._cells.hat_gradients

    def add_gradient(self, flux: Array, gradient: Array) -> None:
        """Add the change of ∫ flux·∇u as the cells carry u along; both have shape (3, points)."""
        integrals = [[self._quadrature.integrate_cells(h * g) for g in gradient] for h in flux]
        self.corners -= self._cells.hat_gradients @ np.transpose(integrals, (2, 0, 1))

    def add_local_energy(self, evaluate: Callable[[Array], Array]) -> None:
        """Add the change of ∫ e(x) as the cells and their points move; e maps (3, n) to (n,)."""
        self.add_energy_density(evaluate(self._quadrature.x))
        self.add_moving_points(evaluate)

    def add_moving_points(self, evaluate: Callable[[Array], Array]) -> None:
        """Likewise as the points move, with their weights held fixed."""
        x = self._quadrature.x
        differences = [evaluate(x + h) - evaluate(x - h) for h in _STEP * np.eye(3)[:, :, None]]
        self.add_slopes(np.array(differences) / (2 * _STEP))

    def add_slopes(self, gradient: Array) -> None:
        """Likewise from the gradient of e; shape (3, points)."""
        weighted = gradient * self._quadrature.weights
        for group in self._quadrature.groups:
            pulls = weighted[:, group.points].reshape(3, -1, len(group.rule.weights))
            self.corners[group.cells] += (pulls @ group.rule.hats.T).transpose(1, 2, 0)

    def add_spherical(self, table: RadialTable, atom: int, field: Array) -> None:
        """Add the change of ∫ V f + h·∇f through a spherical f, for a field of V and maybe h."""
        self.add_centred(table, np.ones(1), atom, field)

    def add_centred(self, table: RadialTable, factors: Array, atom: int, field: Array) -> None:
        """Likewise for any f that is a sum of a table's functions."""
        potential = np.ascontiguousarray(field)
        arguments = {"q": self._quadrature.struct, "factors": factors, "potential": potential}
        for shift, _, cells in self._quadrature.find_images(self._positions[atom], table.reach):
            self._pull_centred("centred", table, atom, shift, cells=cells, **arguments)

    def add_load(
        self, table: RadialTable, atom: int, shift: Indices, cells: Indices, adjoint: Array
    ) -> None:
        """Add the change through `load_centred` about an atom's image, given ∂E/∂(its result)."""
        arguments = {"basis": self._basis.struct, "cells": cells, "adjoint": adjoint}
        self._pull_centred("load", table, atom, shift, **arguments)

    def add_orbitals(self, block: Array, occupations: Array, values: Array, field: Array) -> None:
        """Add the Pulay terms: the change through the basis functions themselves.

        They come from the kinetic energy, the constraint Σ f ε ⟨ψ|ψ⟩, and the density, whose
        potential is ``field``.
        """
        if (chosen := abs(occupations) > 1e-14).any():
            block = np.ascontiguousarray(block[:, chosen])
            weighted = block * occupations[chosen]
            blocks = {"block": block, "weighted": weighted, "shifted": weighted * values[chosen]}
            self._pull("orbitals", basis=self._basis.struct, potential=field, **blocks)

    def add_matrices(self, density: CellMatrices, shifted: CellMatrices, field: Array) -> None:
        """`add_orbitals`, for the density matrices with the weights f and f ε."""
        matrices = {"density": density.values, "shifted": shifted.values}
        self._pull("matrices", basis=self._basis.struct, potential=field, **matrices)

    def add_sliding(self, matrices: CellMatrices, field: Array) -> None:
        """Add ∫ field Σ Dᵢⱼ δφᵢ φⱼ, where δφ is the basis's change at a fixed place in space."""
        self._pull("sliding", basis=self._basis.struct, matrices=matrices.values, field=field)

    def add_form(self, block: Array, factors: Array, tensor: Array) -> None:
        """Add the change of Σ factor ∫ Jψ·C Jψ through Jψ = (ψ, ∇ψ); C is (4, 4, points)."""
        if (chosen := abs(factors) > 1e-14).any():
            block = np.ascontiguousarray(block[:, chosen])
            blocks = {"block": block, "weighted": block * factors[chosen]}
            self._pull("form", basis=self._basis.struct, tensor=tensor, **blocks)

    def add_stiffness(self, space: LagrangeSpace, vector: Array, factor: float) -> None:
        """Add the change of factor · ∫ |∇u|², for a consistent vector u of a Lagrange space."""
        local, gradients = vector[space.dofs], self._cells.hat_gradients
        products = integrate_products(space.degree)[1:, 1:]
        reference = np.einsum("abcj,cj->cab", local @ products, local)
        pairs = gradients[:, 1:].transpose(0, 2, 1) @ reference @ gradients[:, 1:]
        stress = np.trace(pairs, axis1=1, axis2=2)[:, None, None] * np.eye(3) - 2 * pairs
        self.corners += factor * self._cells.determinants[:, None, None] * gradients @ stress

    def add_images(self, atoms: Indices, shifts: Indices, gradients: Array) -> None:
        """Add ∂E/∂x for some images of atoms."""
        np.add.at(self.atoms, atoms, gradients)
        self.strain += (shifts @ self._lattice.vectors).T @ gradients

    def sum_virial(self) -> Array:
        """Give ∂E/∂ε, for a strain of the lattice, the atoms and the mesh alike."""
        on_mesh = np.einsum("cvi,cvj->ij", self._cells.corners, self.corners)
        return self.strain + self._positions.T @ self.atoms + on_mesh

    def _pull_centred(
        self, source: str, table: RadialTable, atom: int, shift: Indices, **arguments: Any
    ) -> None:
        centre, last = self._positions[atom] + shift @ self._lattice.vectors, len(self._images) - 1
        self._pull(source, table=table.struct, centre=centre, atom=last, **arguments)
        self.add_images(np.array([atom]), shift[None], self._images[last:])
        self._images[last] = 0

    def _pull(self, source: str, **arguments: Any) -> None:
        call_kernel(f"pull_{source}", out=self._struct, **arguments)
        if source != "centred":  # which does not touch the basis
            self.add_images(*self._basis.images, self._images[:-1])
            self._images[:-1] = 0

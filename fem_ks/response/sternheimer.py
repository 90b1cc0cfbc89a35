"""Sternheimer's equation (H − s) X = R, among the empty states but without finding them.

A few steps of it precondition the coupled equations. There H is local: exact exchange and the
attraction to the hole are replaced by a potential that has about their strength and their tail.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.states.guess import guess_orbitals, tabulate_sites
from fem_ks.linalg.blocks.pencil import Eigenpairs, Pencil
from fem_ks.linalg.blocks.products import multiply_columns, to_double, to_single
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.response.occupied import Occupied
from fem_ks.response.orbital_hessian import OrbitalHessian, keep_pencils
from fem_ks.terms.exchange.term import ExactExchange

# A preconditioner takes fewer steps where s lies more than so far below the highest level, in Ha.
_STEPS, _DEPTHS = (4, 2, 1), (0.3, 1.5)
_VECTORS_AT_ONCE = 4
_NEAREST, _CLEARANCE = 0.03, 0.05  # Ha: of s to a known empty level, and below the others
_HOLE_WIDTH = 0.03  # Ha; the states this near the highest share the hole
_EMPTY_TOLERANCE, _EMPTY_STEPS = 2e-5, 45  # Ha

type Operator = Callable[[Array], Array]


class Sternheimer:
    """Its construction and its methods are collective.

    Attributes:
        empty: Any empty states that have been asked for, by channel. It is exact among those.
    """

    def __init__(self, hessian: OrbitalHessian) -> None:
        self._changes, self._find_pencil = hessian.changes, hessian.find_pencil
        if isinstance(hessian.exchange, ExactExchange):
            self._find_pencil = keep_pencils(_attract(hessian, hessian.exchange), self._changes)
        self.empty: dict[Occupied, Eigenpairs] = {}
        self._known: dict[Occupied, Occupied] = {}

    def precondition(self, residuals: Array, frequencies: Array) -> Array:
        """Give about (H − ε − ω)⁻¹ times each partial vector, made positive."""
        team, solutions = self._changes.team, np.empty_like(residuals)

        def solve(some: Indices) -> Array:
            own = self._changes.create(len(some))
            for each in self._changes if len(some) else ():
                shifts = (frequencies[some, None] + each.levels).ravel()
                block = self._invert(each, each.unpack(residuals[some]), shifts)
                each.pack(block / np.float32(each.channel.weight), own)
            return own

        count = team.comm.size * -(-len(residuals) // _VECTORS_AT_ONCE)
        parts = np.array_split(np.arange(len(residuals)), count)
        for some, found in zip(parts, team.map(solve, parts), strict=True):
            solutions[some] = found
        return solutions

    def solve(
        self, each: Occupied, loads: Array, shifts: Array, steps: int, reduction: float = 0.0
    ) -> Array:
        """Solve for one channel's block, in single precision, with an s for each column."""
        pencil, known = self._find_pencil(each), self._known.get(each, each)
        shifts = shifts.astype(np.float32)

        def apply(block: Array) -> Array:
            return pencil.apply(block) - pencil.mass @ block * shifts

        def precondition(block: Array) -> Array:
            return known.project(pencil.precondition(known.project_loads(block), shifts))

        loads = to_single(known.project_loads(loads))
        if pencil.shifted is not None:
            return _solve_by_ksp(pencil, apply, precondition, loads, steps, reduction)
        return _solve_columns(pencil, apply, precondition, loads, steps, reduction)

    def find_empty(self, count: int) -> None:
        """Find each channel's lowest empty states, roughly."""
        for each in self._changes:
            self._known.pop(each, None)
            self.empty[each] = pairs = self._find_empty(each, count)
            block = np.hstack([each.block, pairs.vectors])
            self._known[each] = replace(
                each, block=block, loads=self._find_pencil(each).mass @ block
            )

    def _find_empty(self, each: Occupied, count: int) -> Eigenpairs:
        pencil, system = self._find_pencil(each), self._changes.system
        parts = [guess_orbitals(system, len(each) + count, each.channel)]
        parts.append(tabulate_sites(system, (), waves=count + 4))
        parts += [self.empty[each].vectors] if each in self.empty else []
        start, lowest = _orthonormalise(each, pencil, np.hstack(parts)), float(each.levels.max())

        def precondition(loads: Array, levels: Array) -> Array:
            return self.solve(each, loads, np.minimum(levels, lowest) - _CLEARANCE, _STEPS[0])

        tolerances = np.full(count, _EMPTY_TOLERANCE)
        tolerances[-2:] *= 30  # these only speed the others up
        solver, outside = Davidson(3), replace(pencil, precondition=precondition, gain=1.0)
        for _ in range(0, _EMPTY_STEPS, solver.max_steps):
            pairs = system.pools.agree(solver.solve(outside, start, tolerances))
            start, lowest = each.project(pairs.vectors), float(pairs.values[0])
            if np.all(pairs.errors < tolerances):
                break
        return replace(pairs, vectors=start)

    def _invert(self, each: Occupied, loads: Array, shifts: Array) -> Array:
        empty, block = self.empty.get(each), np.empty_like(loads)
        clear = np.minimum(shifts, empty.values[-1] - _CLEARANCE) if empty else shifts
        kinds = np.searchsorted(_DEPTHS, each.levels.max() - shifts)
        for kind in np.unique(kinds):
            some = kinds == kind
            block[:, some] = self.solve(
                each, loads.compress(some, axis=1), clear[some], _STEPS[kind]
            )
        if not empty:
            return block
        vectors = to_single(empty.vectors)
        gaps = np.maximum(abs(empty.values[:, None] - shifts), _NEAREST)
        return block + vectors @ to_single(each.overlap(vectors, loads) / gaps)


def _attract(hessian: OrbitalHessian, exchange: ExactExchange) -> Hamiltonian:
    """The Hamiltonian with Slater's exchange near the atoms, and the hole's potential beyond."""
    basis, bare = exchange.potentials.basis, hessian.bare
    potential, local = bare.potential.copy(), exchange.stand_in.evaluate(hessian.density)[1]
    for each in hessian.changes:
        top = each.block[:, each.levels > each.levels.max() - _HOLE_WIDTH]
        hole = np.mean(hessian.system.evaluate_states(top, components=1) ** 2, axis=0)
        tail = basis.evaluate_values(exchange.potentials.solve(basis.load_values(hole), False))
        potential[each.channel.spin, 0] -= np.hypot(local[each.channel.spin, 0], tail[0])
    return bare.with_potential(potential, bare.slopes)


def _orthonormalise(each: Occupied, pencil: Pencil, block: Array) -> Array:
    """What a block has outside the full states, unless that is next to nothing."""
    block = np.ascontiguousarray(to_double(block))
    block /= np.sqrt(multiply_columns(each.comm, block, pencil.mass @ block)[0])
    block = each.project(block)
    squares, axes = each.comm.bcast(np.linalg.eigh(each.overlap(block, pencil.mass @ block)))
    is_kept = squares > 1e-5
    return each.project(block @ (axes[:, is_kept] / np.sqrt(squares[is_kept])))


def _solve_columns(
    pencil: Pencil,
    apply: Operator,
    precondition: Operator,
    loads: Array,
    steps: int,
    reduction: float,
) -> Array:
    """Flexible conjugate gradients, since the preconditioner need not be symmetric."""
    comm, solution = pencil.unknowns.comm, np.zeros_like(loads)
    direction = precondition(loads)
    first = size = multiply_columns(comm, direction, loads)[0]
    for step in range(steps):
        image = apply(direction)
        slope, curvature = multiply_columns(comm, direction, loads, image)
        # Where s is above an empty level, the curvature may be negative. Any step will do there.
        curvature = np.maximum(abs(curvature), _NEAREST * abs(size)) + 1e-30
        solution += to_single(slope / curvature) * direction
        if step == steps - 1:
            break
        loads = loads - to_single(slope / curvature) * image
        correction = precondition(loads)
        size, coupling = multiply_columns(comm, correction, loads, image)
        if size.sum() < reduction**2 * first.sum():
            return solution + correction
        direction = correction - to_single(coupling / curvature) * direction
    return solution


def _solve_by_ksp(
    pencil: Pencil,
    apply: Operator,
    precondition: Operator,
    loads: Array,
    steps: int,
    reduction: float,
) -> Array:
    """All columns as one vector of PETSc's. Its options begin with ``-sternheimer_``."""
    unknowns, columns = pencil.unknowns, loads.shape[1]

    def gather(block: Array) -> Array:
        return unknowns.halo.accumulate(block)[unknowns.rows].ravel()

    class Shell:
        def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array[:] = gather(apply(unknowns.to_consistent(x.array_r.reshape(-1, columns))))

        def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
            block = precondition(unknowns.to_partial(x.array_r.reshape(-1, columns)))
            y.array[:] = block[unknowns.rows].ravel()

    sizes = (len(unknowns.rows) * columns, PETSc.DETERMINE)
    matrix = PETSc.Mat().createPython((sizes, sizes), Shell(), comm=unknowns.comm)
    ksp, (x, b) = PETSc.KSP().create(unknowns.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.pc.setType(PETSc.PC.Type.PYTHON)
    ksp.pc.setPythonContext(Shell())
    ksp.setTolerances(rtol=reduction, max_it=2 * steps)  # it has one step length for all columns
    ksp.setOptionsPrefix("sternheimer_")
    ksp.setFromOptions()
    b.array[:] = gather(to_double(loads))
    ksp.solve(b, x)
    solution = to_single(unknowns.to_consistent(x.array_r.reshape(-1, columns)))
    is_stuck = not x.norm()  # on a negative curvature at once
    for each in (ksp, matrix, x, b):
        each.destroy()
    return to_single(precondition(loads)) if is_stuck else solution

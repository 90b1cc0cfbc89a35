"""All the lowest states of H x = λ M x, with a proof that none is missing.

By Sylvester's law of inertia, an LDLᵀ factorisation of H − σM has one negative pivot for each
eigenvalue below σ. So σ is put just above the states wanted, and the eigensolver must deliver
exactly that many. A shift there also separates weakly bound states from the continuum far better
than one below the ground state does.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.linalg.blocks.pencil import Eigenpairs, Pencil
from fem_ks.linalg.dense.ritz import find_ritz_pairs
from fem_ks.linalg.eigen.eps import (
    PRECONDITIONED_METHODS,
    collect_lowest,
    find_method,
    install_inverse,
    open_eps,
)
from fem_ks.linalg.inverse.mumps import Factors

_MOST_SHIFTS = 200  # the step doubles each time, so this spans any spectrum
_MOST_BISECTIONS = 8  # beyond this the surplus states are a cluster, and must be solved for
_MOST_RESTARTS = 12  # at the ceiling; two or three do, unless some states lie very deep

type _Pair = tuple[float, PETSc.Vec]


@dataclass(frozen=True)
class ShiftInvert:
    """An `Eigensolver` for assembled matrices, by shift-and-invert Krylov-Schur.

    PETSc's ``-eps_*`` and ``-st_*`` options apply. When they choose another method or linear
    solver, it gets a shift below the spectrum, and its result is still checked by the count.

    Attributes:
        guess: An energy just above the pairs, and how far off that may be. A bad guess costs only
            time. By default it is made from the start, which is not needed otherwise.
    """

    guess: tuple[float, float] | None = None

    def solve(self, pencil: Pencil, start: Array, tolerances: Array) -> Eigenpairs:
        count, tolerance = len(tolerances), float(tolerances.min())
        ceiling, spacing = self.guess or _guess_ceiling(pencil, start, count)
        found = _find_lowest(pencil, count, ceiling, spacing, np.sqrt(tolerance))
        values, vectors = zip(*sorted(found, key=lambda pair: pair[0])[:count], strict=True)
        block = pencil.unknowns.collect_vectors(list(vectors))
        return Eigenpairs(np.array(values), block, np.full(count, tolerance))


class _ShiftedInverse:
    """(H − σM)⁻¹, by MUMPS for the sparse part and Woodbury's formula for the update."""

    def __init__(self, pencil: Pencil) -> None:
        assert isinstance(pencil.sparse, AssembledMatrix)
        assert isinstance(pencil.mass, AssembledMatrix)
        self.comm, self._sparse, self._mass = pencil.unknowns.comm, pencil.sparse, pencil.mass
        self._columns, self.signs = pencil.update.factorise(pencil.unknowns)
        self._shifted = self._sparse.copy()
        self._shifted.petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._shifted.petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._factors = Factors(self._shifted.petsc)

    def move_to(self, shift: float) -> int:
        """Factorise at a new σ, and count the eigenvalues below it."""
        self._shifted.petsc.zeroEntries()
        self._shifted.add(self._sparse).add(self._mass, -shift)
        negative = self._factors.update()
        U, d = self._columns, self.signs
        self._solved = self._factors.solve(U)
        self._capacitance = np.diag(d) + sum_over_ranks(self.comm, U.T @ self._solved)
        # Haynsworth's inertia formula, applied both ways to [[A − σM, U], [Uᵀ, −d]].
        from_update = np.sum(np.linalg.eigvalsh(self._capacitance) > 0) - np.sum(d > 0)
        return negative + int(from_update)

    def __call__(self, loads: Array) -> Array:
        solution = self._factors.solve(loads)
        if len(self.signs):
            overlaps = sum_over_ranks(self.comm, self._columns.T @ solution)
            solution -= self._solved @ np.linalg.solve(self._capacitance, overlaps)
        return solution

    def destroy(self) -> None:
        self._factors.solver.destroy()
        self._shifted.petsc.destroy()
        # SLEPc's preconditioner holds this, and PETSc loses track of what is dropped along with it.
        del self._sparse, self._mass


def _guess_ceiling(pencil: Pencil, start: Array, count: int) -> tuple[float, float]:
    values = find_ritz_pairs(pencil, start, count)[0]  # each lies above its eigenvalue
    spacing = float(np.ptp(values) + 0.01 * abs(values).max()) / count
    return float(values[-1]) + spacing / 4, spacing


def _find_lowest(
    pencil: Pencil, count: int, ceiling: float, spacing: float, residual: float
) -> list[_Pair]:
    """Find all the pairs below a ceiling that has at least ``count`` of them."""
    inverse = _ShiftedInverse(pencil)
    found: list[_Pair] = []
    try:
        ceiling, below = _place_ceiling(inverse, count, ceiling, spacing)
        method = find_method(SLEPc.EPS.Type.KRYLOVSCHUR)
        find_more = partial(_find_more, pencil, inverse, method, residual)
        has_own_transform = any(name.startswith("st_") for name in PETSc.Options().getAll())
        if method == SLEPc.EPS.Type.KRYLOVSCHUR and not has_own_transform:
            found = find_more(ceiling, ceiling, below, found)
        if len(found) < below:  # those left are far below the ceiling, or the method needs this
            while inverse.move_to(floor := ceiling - spacing) > 0:
                spacing *= 2
        while len(found) < below:  # a Krylov method can pass over a copy of a degenerate state
            if not (more := find_more(floor, ceiling, below, found)):
                raise ConvergenceError(
                    f"SLEPc's {method} found only {len(found)} of the {below} states below "
                    f"{ceiling:g} Ha; raise -eps_max_it, or try another -eps_type"
                )
            found += more
    finally:
        inverse.destroy()
    return found


def _place_ceiling(
    inverse: _ShiftedInverse, count: int, shift: float, step: float
) -> tuple[float, int]:
    """Leave σ above at least ``count`` eigenvalues, and not many more; give σ and their number."""
    too_low, too_high, bisections = -np.inf, np.inf, 0
    for _ in range(_MOST_SHIFTS):
        below = inverse.move_to(shift)
        if below >= count and (below <= 2 * count + 20 or bisections >= _MOST_BISECTIONS):
            return shift, below
        too_low, too_high = (shift, too_high) if below < count else (too_low, shift)
        if np.isfinite(too_high - too_low):
            shift, bisections = (too_low + too_high) / 2, bisections + 1
        else:
            shift, step = shift + (step if below < count else -step), 2 * step
    raise ConvergenceError(
        f"found no energy above just {count} states; check the potential's scale"
    )


def _find_more(
    pencil: Pencil,
    inverse: _ShiftedInverse,
    method: str,
    residual: float,
    shift: float,
    ceiling: float,
    total: int,
    known: list[_Pair],
) -> list[_Pair]:
    """Run SLEPc once, for those of the ``total`` pairs below the ceiling that are not yet known.

    ``shift`` is the inverse's σ: the ceiling itself, or an energy below the whole spectrum.
    """
    (H, M), missing = pencil.matrices, total - len(known)
    with open_eps(H, M, SLEPc.EPS.Type.KRYLOVSCHUR) as eps:
        eps.setDimensions(missing, min(2 * missing + 30, M.getSize()[0] - len(known)))
        eps.setTolerances(residual, _MOST_RESTARTS if shift == ceiling else None)
        eps.setTarget(shift)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        transform = eps.getST()
        transform.setType(SLEPc.ST.Type.SINVERT)
        if method in PRECONDITIONED_METHODS:
            transform.setType(SLEPc.ST.Type.PRECOND)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        if len(inverse.signs):
            transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        install_inverse(eps, inverse)
        if shift == ceiling:
            eps.getRG().setType(SLEPc.RG.Type.INTERVAL)
            eps.getRG().setIntervalEndpoints(-1e300, ceiling, 0, 0)
        if known:
            eps.setDeflationSpace([vector for _, vector in known])
        eps.setFromOptions()
        eps.solve()
        values, vectors = collect_lowest(eps, M, min(missing, eps.getConverged()))
        if transform.getType() == SLEPc.ST.Type.SHIFT or transform.getShift() != shift:
            # The user's options have changed what SLEPc takes the inverse for. The vectors stand.
            values = np.array([x.dot(H * x) / x.dot(M * x) for x in vectors])
    return [pair for pair in zip(values.tolist(), vectors, strict=True) if pair[0] < ceiling]

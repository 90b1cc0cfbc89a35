"""The change of K ψᵢ = −Σⱼ V[ψᵢ ψⱼ] ψⱼ, when each ψⱼ changes by Xⱼ.

It has three parts, −Σⱼ V[Xᵢ ψⱼ] ψⱼ, −Σⱼ V[ψᵢ ψⱼ] Xⱼ and −Σⱼ V[ψᵢ Xⱼ] ψⱼ. An excitation's X has
a low rank: Xⱼ = Σ uᵣ cⱼᵣ. With the holes hᵣ = Σ ψⱼ cⱼᵣ, only the pairs ψⱼ uᵣ and ψⱼ hᵣ are needed.
"""

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import on_root, sum_over_ranks
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.linalg.blocks.pencil import Matrix
from fem_ks.terms.exchange.pairs import PAIRS_AT_ONCE, create_batch, measure_in_cells
from fem_ks.terms.exchange.potentials import PairPotentials

_NULL = 1e-9  # of the largest, a squared singular value that is only rounding
_FELT = 0.02  # a unit charge's potential, times a test function's norm in one cell


class ExchangeKernel:
    """That of one spin's full states. Its methods are collective.

    Args:
        faint: The charge of a pair in a cell that may be left out, for a change of norm 1.
    """

    def __init__(
        self,
        basis: EnrichedBasis,
        mass: Matrix,
        potentials: PairPotentials,
        block: Array,
        faint: float,
    ) -> None:
        self._basis, self._mass, self._potentials, self._faint = basis, mass, potentials, faint
        self._block, self._values = block, basis.evaluate_values(block)
        self._norms = measure_in_cells(basis, self._values)
        self._known: Array | None = None

    def apply_kernel(self, change: Array) -> tuple[Array, Array]:
        """Give the first two parts together, and the third, as partial blocks."""
        basis, n = self._basis, change.shape[1]
        c, sizes = self._factorise(change)
        if not (rank := len(sizes)):
            return 0 * change, 0 * change
        factors = basis.evaluate_values(np.hstack([change @ c / sizes, self._block @ c]))
        norms = np.hstack([self._norms, measure_in_cells(basis, factors)])
        values, c = np.vstack([self._values, factors]), c * sizes
        particles = np.indices((n, rank)).reshape(2, -1).T + [0, n]
        holes, shares = particles + [0, rank], np.r_[np.ones(n), sizes, sizes]
        faint = np.tile(self._faint * np.linalg.norm(sizes) / sizes, n)
        crossed = self._sum_pairs(values, norms, particles, holes, shares, faint)
        shares[:n] = 0
        known = None if self._known is None else (c / sizes).T.astype(np.float32) @ self._known
        direct = self._sum_pairs(values, norms, holes, particles, shares, faint, known)
        return direct[:, :n] + crossed[:, n + rank :] @ c.T, crossed[:, :n]

    def keep_potentials(self) -> None:
        """Solve for each V[ψᵢ ψⱼ] once, which spares the kernel half of its solves."""
        n, basis = len(self._values), self._potentials.basis
        self._known, pairs = (
            np.empty((n, n, basis.size), np.float32),
            np.transpose(np.triu_indices(n)),
        )
        for some in np.array_split(pairs, -(-len(pairs) // PAIRS_AT_ONCE)):
            is_active = self._norms[:, some].prod(axis=2) > self._faint
            loads = create_batch(basis, self._values, some, is_active, np.ones(n)).load()
            i, j = some.T
            self._known[i, j] = self._known[j, i] = self._potentials.solve(loads, False).T

    def apply_at_points(self, X: Array, Y: Array, weights: Array) -> Array:
        """Give Σᵢ wᵢ times the first two parts for X and the third for Y, for each column of w."""
        evaluate, psi = self._basis.evaluate_values, self._values
        x, y, images = evaluate(X), evaluate(Y), []
        for w in weights.T.astype(np.float32):
            terms = ((w @ x, psi, psi), (w @ psi, psi, x), (w @ psi, y, psi))
            images.append(-sum(np.einsum("jp,jp->p", self._solve(f * a), b) for f, a, b in terms))
        return np.array(images)

    def _factorise(self, change: Array) -> tuple[Array, Array]:
        """The c of each rank, and the norm of its u."""
        comm = self._basis.comm
        gram = sum_over_ranks(comm, change.T @ (self._mass @ np.ascontiguousarray(change)))
        squares, c = on_root(comm, lambda: np.linalg.eigh(gram))
        is_kept = squares > _NULL * squares[-1]
        return c[:, is_kept], np.sqrt(squares[is_kept])

    def _sum_pairs(
        self,
        values: Array,
        norms: Array,
        sources: Indices,
        takers: Indices,
        shares: Array,
        faint: Array,
        known: Array | None = None,
    ) -> Array:
        """The loads of −V b on a and of −V a on b, for each pair of takers and its source's V."""
        images, basis = np.zeros_like(values), self._potentials.basis
        for some in np.array_split(np.arange(len(sources)), -(-len(sources) // PAIRS_AT_ONCE)):
            charges = norms[:, sources[some]].prod(axis=2)
            if known is None:
                batch = create_batch(basis, values, sources[some], charges > faint[some], shares)
                potentials = self._potentials.solve(batch.load(), is_local=False)
            else:
                potentials = np.ascontiguousarray(known.reshape(len(sources), -1)[some].T)
            felt = _FELT * sum_over_ranks(basis.comm, charges.sum(axis=0))
            is_active = felt * (norms * (shares > 0))[:, takers[some]].max(axis=2) > faint[some]
            batch = create_batch(basis, values, takers[some], is_active, shares)
            batch.apply(potentials, shares, images)
        return self._basis.load_values(images).astype(float)

    def _solve(self, densities: Array) -> Array:
        basis = self._potentials.basis
        return basis.evaluate_values(self._potentials.solve(basis.load_values(densities), False))

"""The eigenproblems of many real states, whose batches pools may share out."""

from dataclasses import replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.kohn_sham.discrete.pools import Pools, SpinPools
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Channel
from fem_ks.kohn_sham.states.guess import widen_with_guess
from fem_ks.linalg.blocks.pencil import Eigenpairs, Pencil
from fem_ks.linalg.eigen.jacobi_davidson import JacobiDavidson
from fem_ks.linalg.inverse.deflation import Deflation

_DEFLATED = 0.35  # Ha; the empty states that the first guess has so near the others


class BatchedChannels:
    """Its methods are collective."""

    def __init__(self, pools: Pools, spins: int) -> None:
        self._pools = SpinPools(pools, spins)
        self._deflations: dict[Channel, Deflation] = {}

    def narrow(self, hamiltonian: Hamiltonian, channel: Channel, guess: Array, count: int) -> Array:
        """Give the lowest states in a guess's span, or none in a pool that has the other spin."""
        if not self._pools.takes(channel.spin):
            return np.empty((len(guess), 0))
        guess = widen_with_guess(hamiltonian.system, guess, count, channel)
        if guess.shape[1] == count:
            return guess
        pencil = hamiltonian.create_pencil(channel)
        solver = JacobiDavidson(0, across=self._pools.sharers.across)
        states, above = solver.contract(pencil, self._agree(guess), count, _DEFLATED)
        if above.shape[1]:
            self._deflations[channel] = Deflation(pencil, above)
        return states

    def solve(
        self,
        solver: JacobiDavidson,
        pencil: Pencil,
        channel: Channel,
        block: Array,
        tolerances: Array,
    ) -> Eigenpairs:
        """Improve a channel's states, in the pools that take its spin."""
        if deflation := self._deflations.get(channel):
            pencil = deflation.improve(pencil)
        solver = replace(solver, across=self._pools.sharers.across)
        return solver.solve(pencil, self._agree(block), tolerances)

    def _agree(self, block: Array) -> Array:
        return self._pools.sharers.agree(np.ascontiguousarray(block, np.float32))

"""How a free atom's orbitals deform in a molecule: radial functions to enrich a basis with."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.pseudo.atom import FreeAtom
from fem_ks.tune import T


@dataclass(frozen=True, eq=False)
class RadialState:
    """A function P = rR in the free atom's basis, with its angular momentum."""

    l: int
    coefficients: Array


def find_responses(atom: FreeAtom) -> list[RadialState]:
    basis = atom.basis
    r = basis.r
    outer = {o.l: o for o in sorted(atom.orbitals, key=lambda o: o.eigenvalue)}
    top = max(outer)
    states = []

    def respond(l, source, energy):
        H = atom.hamiltonian(l) - energy * basis.mass
        for o in atom.orbitals:
            if o.l == l:
                v = basis.mass @ o.coefficients
                H += (1 + energy - o.eigenvalue) * np.outer(v, v)
        x = np.linalg.solve(H, basis.load(source))
        for o in atom.orbitals:
            if o.l == l:
                x -= o.coefficients * (o.coefficients @ basis.mass @ x)
        states.append(RadialState(l, x / np.sqrt(x @ basis.mass @ x)))

    for l, o in outer.items():
        P = basis.at_quadrature(o.coefficients)
        size = basis.weights @ (P**2 * r)
        if l <= T.get("second", -1):
            g = 1 / np.hypot(r, size * T.get("gs2", 1.0))
            respond(l, P * (g - basis.weights @ (P**2 * g)), o.eigenvalue)
        if l == top:
            for k in range(1, 1 + (T.get("polH", 0) if top == 0 else T.get("pol", 1))):
                if l + k <= 3:
                    respond(l + k, P * r**k / (1 + (r / size) ** 2) ** (k / 2), o.eigenvalue - 0.1)
    return states

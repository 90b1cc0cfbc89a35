"""Ultrasoft pseudopotentials with known results, made from norm-conserving ones."""

from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pseudo_files as files
from numpy.polynomial import Polynomial

from fem_ks.pseudo.augmentation import create_augmentation
from fem_ks.pseudo.choice.built_in import load_gth
from fem_ks.pseudo.data import ProjectorChannel
from fem_ks.pseudo.formats.functionals import spell_for_espresso
from fem_ks.pseudo.free_atom.atom import solve_free_atom
from fem_ks.pseudo.free_atom.responses import evaluate_radial
from fem_ks.pseudo.free_atom.scattering import solve_regular
from fem_ks.radial.basis import RadialBasis, grade_edges
from fem_ks.radial.spline import Spline
from fem_ks.xc.functional import create_functional

_RADIUS = 2.0
_DENT = 0.4 * Polynomial([1, 0, -1 / _RADIUS**2]) ** 6
_TABLES = {"lda": "gth-pade", "pbe": "gth-pbe"}
_REACH = 4.0  # bohr; the projectors of light GTH atoms have ended here
_STEP = 2.0  # Ha, from a level to its channel's second reference energy


@cache
def create_twins(symbol="Si", xc="lda"):
    """Give the GTH potential of H or Si, and an ultrasoft one that has the same free atom.

    This is Vanderbilt's construction (1990), with the GTH atom as the true one. For each occupied
    l, two solutions φ are multiplied by m = 1 − 0.4 (1 − r²/4)⁶ inside 2 bohr, and Q is
    (1 − m²) φ φ. The levels, the density and the total energy of the neutral atom then stay
    exactly the same with ``xc``. Elsewhere they stay as far as the two solutions span the orbitals.
    Carbon and oxygen would get ghost states.
    """
    hard = _resample(replace(load_gth(symbol, _TABLES[xc]), xc=xc))
    edges = np.r_[np.linspace(0, _REACH, 16, endpoint=False), _REACH + grade_edges(0.6, 36, 1.7)]
    atom = solve_free_atom(hard, create_functional(xc), basis=RadialBasis(edges, 10))
    channels, waves = zip(*(_soften(hard, atom, orbital) for orbital in atom.orbitals), strict=True)
    ls, waves = np.repeat([channel.l for channel in channels], 2), np.vstack(waves)
    products = (1 - (1 - _DENT(hard.r) * (hard.r < _RADIUS)) ** 2) * waves[:, None] * waves
    functions = np.zeros((2 * ls.max() + 1, *products.shape))
    for i, j in np.ndindex(len(ls), len(ls)):
        functions[abs(ls[i] - ls[j]) : ls[i] + ls[j] + 1 : 2, i, j] = products[i, j]
    augmentation = create_augmentation(hard.r, functions)
    return hard, replace(hard, channels=channels, augmentation=augmentation, source="ultrasoft")


def _resample(pseudo):
    """The same on a grid that goes beyond any augmentation."""
    r = 0.005 * np.arange(1001)
    coulomb = -pseudo.z_valence / np.maximum(r, r[1])
    local = np.where(r < pseudo.r[-1], Spline(pseudo.r, pseudo.local)(r), coulomb)
    channels = [replace(c, projectors=Spline(pseudo.r, c.projectors)(r)) for c in pseudo.channels]
    return replace(pseudo, r=r, local=local, channels=tuple(channels))


def _soften(hard, atom, orbital):
    """One channel, and its two true solutions R on the grid."""
    basis, l, energies = atom.basis, orbital.l, orbital.eigenvalue + np.array([0, _STEP])
    H = atom.hamiltonian(l)
    states = np.array([solve_regular(basis, H - e * basis.mass, _REACH) for e in energies])

    def tabulate(r):
        """R, m, and χ = (ε − T − V) m R."""
        R, slope = (evaluate_radial(atom, states, r, order) * (r < _REACH) for order in (0, 1))
        inside, slope_by_r = r < _RADIUS, _DENT.deriv() // Polynomial([0, 1])
        m = 1 - _DENT(r) * inside
        chi = -(_DENT.deriv(2)(r) * R / 2 + slope_by_r(r) * (R + r * slope)) * inside
        for channel in (channel for channel in hard.channels if channel.l == l):
            beta = Spline(hard.r, channel.projectors)
            chi += m * (states @ basis.load(basis.r * beta(basis.r)).T @ channel.coupling @ beta(r))
        return R, m, chi

    R, m, chi = tabulate(basis.r)
    weights = basis.weights * basis.r**2
    B = (m * R * weights) @ chi.T
    lacking = (1 - m**2) * R[:, None] * R * weights
    potential = atom.ion.local + atom.scf.potential[0]
    D = B + lacking.sum(axis=-1) * energies - lacking @ potential
    R, _, chi = tabulate(hard.r)
    return ProjectorChannel(l, np.linalg.solve(B.T, chi), (D + D.T) / 2), R


def _write_augmentation_v2(r, ls, functions, charges):
    """The tag for Q^L_ij of shape (L, n, n, points)."""
    tables = [
        files.tag(f"PP_QIJL.{i + 1}.{j + 1}.{L}", r**2 * functions[L, i, j])
        for i, j in combinations_with_replacement(range(len(ls)), 2)
        for L in range(abs(ls[i] - ls[j]), ls[i] + ls[j] + 1, 2)
    ]
    body = files.tag("PP_Q", charges) + "".join(tables)
    return files.tag("PP_AUGMENTATION", body, q_with_l="T", nqf=0, nqlc=len(functions))


def write_upf_v2(pseudo):
    """The text of a file for one of the ultrasoft twins."""
    ls = [channel.l for channel in pseudo.channels for _ in channel.projectors]
    coupling, augmentation = np.zeros((len(ls), len(ls))), pseudo.augmentation
    for channel in pseudo.channels:
        coupling[np.ix_(*[np.equal(ls, channel.l)] * 2)] = channel.coupling
    return files.upf_v2(
        pseudo.r,
        ls,
        np.vstack([channel.projectors for channel in pseudo.channels]),
        coupling,
        pseudo.local,
        _write_augmentation_v2(pseudo.r, ls, augmentation.functions, augmentation.charges),
        states=(),
        element=pseudo.symbol,
        pseudo_type="USPP",
        is_ultrasoft="T",
        core_correction="F",
        functional=spell_for_espresso(pseudo.xc),
        z_valence=pseudo.z_valence,
    )


# A file in closed form: the projectors of pseudo_files in the order p, s, s, and
# Q_ij = STRENGTHS_ij exp(−4r²), but for STRENGTHS_ij r^L Σ_k SERIES_Lk r^2k inside INNER_RADII_L.
GAUSSIAN_LS = (1, 0, 0)
STRENGTHS = np.array([[0.9, 0.2, 0.3], [0.2, 0.7, 0.1], [0.3, 0.1, 0.5]])
INNER_RADII = np.array([0.31, 0.52, 0.73])
SERIES = np.array([[1.0, -4.0, 8.0, -32 / 3], [1.2, -1.0, 0.5, 0.0], [0.8, -1.0, 0.0, 0.3]])
GAUSSIAN_CHARGES = STRENGTHS * np.equal.outer(GAUSSIAN_LS, GAUSSIAN_LS) * np.sqrt(np.pi) / 32


def write_gaussian_upf(version, r, has_series=True):
    """The text of that file, with one table for all L."""
    pairs, order = list(combinations_with_replacement(range(3), 2)), [2, 0, 1]
    table, terms = r**2 * np.exp(-4 * r**2), SERIES.shape[1] * has_series
    rest = {"betas": files.projectors(r)[order], "coupling": files.COUPLING[np.ix_(order, order)]}
    if version == 2:
        series = files.tag("PP_QFCOEF", np.multiply.outer(STRENGTHS, SERIES))
        tags = [files.tag("PP_Q", GAUSSIAN_CHARGES)]
        tags += [series, files.tag("PP_RINNER", INNER_RADII)] * has_series
        tags += [files.tag(f"PP_QIJ.{i + 1}.{j + 1}", STRENGTHS[i, j] * table) for i, j in pairs]
        extra = files.tag("PP_AUGMENTATION", "".join(tags), q_with_l="F", nqf=terms, nqlc=3)
        return files.upf_v2(r, GAUSSIAN_LS, extra=extra, pseudo_type="US", **rest)
    radii = "\n".join(f"{L + 1} {radius}" for L, radius in enumerate(INNER_RADII))
    body = f"{terms} nqf\n" + files.tag("PP_RINNER", radii) * has_series
    for i, j in pairs:
        body += f"{i + 1} {j + 1} {GAUSSIAN_LS[j]} i j (l(j))\n{GAUSSIAN_CHARGES[i, j]} Q_int\n"
        body += files.rows(STRENGTHS[i, j] * table) + "\n"
        body += files.tag("PP_QFCOEF", STRENGTHS[i, j] * SERIES) * has_series
    return files.upf_v1(r, "US", files.tag("PP_QIJ", body), GAUSSIAN_LS, **rest)

"""One small analytic pseudopotential, written out in every format that fem-ks reads.

It is silicon's GTH-PADE (Hartwigsen, Goedecker and Hutter 1998), with a Gaussian core added to
the tabulated formats. The formulas are repeated here so that the tests do not lean on the reader.
"""

import json
import math
import re

import numpy as np
from scipy.special import erf

from fem_ks.io.checkpoint.layout import list_pseudo_arrays, pack_pseudo, unpack_pseudo
from fem_ks.radial.spline import Spline

CP2K = """\
Si GTH-PADE-q4 GTH-LDA-q4
    2    2
     0.44000000    1    -7.33610297
    2
     0.42273813    2     5.90692831    -1.26189397
                                        3.25819622
     0.48427842    1     2.72701346
"""
# CP2K's coefficient carries a factor 4π.
CP2K_WITH_CORE = CP2K.replace("    2\n     0.42", f"NLCC 1\n 0.5 1 {0.8 * np.pi}\n 2\n 0.42")
CP2K_SEMICORE = "Si GTH-PADE-q12\n 4 8\n 0.2 1 -9.0\n 0\n"  # made up
HGH_3 = """\
Silicon
 14 4 010605 zatom,zion,pspdat
 3 1 1 0 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well
 0.44000000 -7.33610297 0.0 0.0 0.0 rloc, c1, c2, c3, c4
 0.42273813 5.90692831 3.25819622 0.0 rs, h11s, h22s, h33s
 0.48427842 2.72701346 0.0 0.0 rp, h11p, h22p, h33p
 0.000373 0.014437 0.0 k11p, k22p, k33p
"""
HGH_10 = """\
Silicon
 14 4 070301 zatom,zion,pspdat
 10 1 1 0 2001 0 pspcod,pspxc,lmax,lloc,mmax,r2well
 0.44000000 1 -7.33610297 rloc nloc c1
 2 nnonloc
 0.42273813 2 5.90692831 -1.26189397 rs ns hs11 hs12
 3.25819622 hs22
 0.48427842 1 2.72701346 rp np hp11
 0.000373 kp11
"""

EVEN_GRID = 0.02 * np.arange(301)
LOG_GRID = 1e-4 * np.exp(0.025 * np.arange(540))
LS = (0, 0, 1)
STATES = (("3S", 0, 0, 2), ("3P", 1, 0, 2))  # label, l, j, occupation
COUPLING = np.array(
    [[5.90692831, -1.26189397, 0], [-1.26189397, 3.25819622, 0], [0, 0, 2.72701346]]
)


def local(r):
    x = np.maximum(r, 1e-30) / 0.44
    return -4 * erf(x / math.sqrt(2)) / (0.44 * x) - 7.33610297 * np.exp(-(x**2) / 2)


def projectors(r):
    def gaussian(width, power):
        norm = math.sqrt(2 / math.gamma(power + 1.5)) / width ** (power + 1.5)
        return norm * r**power * np.exp(-((r / width) ** 2) / 2)

    return np.array([gaussian(0.42273813, 0), gaussian(0.42273813, 2), gaussian(0.48427842, 1)])


def core(r):
    return 0.2 * np.exp(-2 * r**2)


def assert_is_silicon(pseudo, tolerance=2e-5, has_core=True):
    """Compare with the formulas between the grid points; the kernels do not depend on the basis."""
    r = np.linspace(0, 2.9, 97)
    assert (pseudo.symbol, pseudo.z_valence) == ("Si", 4)
    np.testing.assert_allclose(Spline(pseudo.r, pseudo.local)(r), local(r), atol=tolerance, rtol=0)
    assert abs(pseudo.local[-1] + 4 / pseudo.r[-1]) < 1e-12
    assert [channel.l for channel in pseudo.channels] == [0, 1]
    for channel in pseudo.channels:
        beta = Spline(pseudo.r, channel.projectors)(r)
        exact = projectors(r) * np.equal(LS, channel.l)[:, None]
        kernel = exact.T @ COUPLING @ exact
        error = beta.T @ channel.coupling @ beta - kernel
        assert abs(error).max() < tolerance * abs(kernel).max()
    if has_core:
        np.testing.assert_allclose(
            Spline(pseudo.r, pseudo.core_density)(r), core(r), atol=tolerance
        )
    else:
        assert pseudo.core_density is None


def pass_through_checkpoint(pseudo):
    entry = json.loads(json.dumps(pack_pseudo(pseudo)))
    return unpack_pseudo(entry, list_pseudo_arrays(pseudo), "")


def rows(values):
    words = [f"{value:.11E}" for value in np.ravel(values)]
    return "\n".join(" ".join(words[i : i + 4]) for i in range(0, len(words), 4))


def tag(name, body, **attributes):
    text = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{text}>\n{body if isinstance(body, str) else rows(body)}\n</{name}>\n"


def upf_v2(
    r=EVEN_GRID, ls=LS, betas=None, coupling=COUPLING, v=None, extra="", states=STATES, **header
):
    betas = projectors(r) if betas is None else betas
    header = {
        "element": "Si",
        "pseudo_type": "NC",
        "relativistic": "scalar",
        "is_ultrasoft": "F",
        "is_paw": "F",
        "has_so": "F",
        "core_correction": "T",
        "functional": "SLA PZ NOGX NOGC",
        "z_valence": "4.0",
        "mesh_size": len(r),
        "number_of_proj": len(ls),
    } | header
    tables = [
        tag(f"PP_BETA.{i}", r * beta, index=i, angular_momentum=l, cutoff_radius_index=len(r))
        for i, (l, beta) in enumerate(zip(ls, betas, strict=True), start=1)
    ]
    orbitals = [
        tag(f"PP_CHI.{i}", 0 * r, label=label, l=l, occupation=occupation)
        for i, (label, l, _, occupation) in enumerate(states, start=1)
    ]
    return "".join(
        [
            '<UPF version="2.0.1">\n',
            tag("PP_INFO", "Made for a test"),
            "<PP_HEADER\n"
            + "\n".join(f'{key}="{value}"' for key, value in header.items())
            + "/>\n",
            tag("PP_MESH", tag("PP_R", r)),
            tag("PP_NLCC", core(r) if header["core_correction"] != "F" else ""),
            tag("PP_LOCAL", 2 * (local(r) if v is None else v)),
            tag("PP_NONLOCAL", "".join(tables) + tag("PP_DIJ", 2 * np.array(coupling))),
            tag("PP_PSWFC", "".join(orbitals)),
            extra,
            "</UPF>\n",
        ]
    )


def upf_v1(r=LOG_GRID, kind="NC", extra="", ls=LS, betas=None, coupling=COUPLING, states=STATES):
    betas = projectors(r) if betas is None else betas
    header = f"""\
 0 Version Number
 Si Element
 {kind} Norm - Conserving pseudopotential
 T Nonlinear Core Correction
 SLA  PZ   NOGX NOGC   PZ   Exchange-Correlation functional
 4.0 Z valence
 0.0 Total energy
 0.0 0.0 Suggested cutoff for wfc and rho
 1 Max angular momentum component
 {len(r)} Number of points in mesh
 {len(states)} {len(ls)} Number of Wavefunctions, Number of Projectors
 Wavefunctions nl l occ"""
    header += "".join(f"\n {label} {l} {occupation:.2f}" for label, l, _, occupation in states)
    end = np.searchsorted(r, 4.0)
    tables = [
        tag("PP_BETA", f"{i} {l} Beta L\n{end}\n{rows((r * beta)[:end])}\n 2.0 2.0\n 3S")
        for i, (l, beta) in enumerate(zip(ls, betas, strict=True), start=1)
    ]
    pairs = [f"{i + 1} {j + 1} {2 * coupling[i, j]}" for i, j in np.argwhere(np.triu(coupling))]
    couplings = tag("PP_DIJ", "\n".join([f"{len(pairs)} Number of nonzero Dij", *pairs]))
    return "".join(
        [
            tag("PP_INFO", "Made for a test"),
            tag("PP_HEADER", header),
            tag("PP_MESH", tag("PP_R", r)),
            tag("PP_NLCC", core(r)),
            tag("PP_LOCAL", 2 * local(r)),
            tag("PP_NONLOCAL", "".join(tables) + couplings),
            extra,
        ]
    )


def upf_with_j_pairs(version, r=EVEN_GRID, labels=("3S", "3P", "3P")):
    """Fully relativistic, with two p strengths whose mean, weighted 1 to 2, is the scalar one."""
    ls, js = (0, 0, 1, 1), (0.5, 0.5, 0.5, 1.5)
    coupling = np.pad(COUPLING, (0, 1)) + np.diag([0, 0, 0.6, COUPLING[2, 2] - 0.3])
    states = list(zip(labels, ls[1:], js[1:], (2, 0.5, 1.5), strict=True))
    betas = projectors(r)[[0, 1, 2, 2]]
    if version == 1:
        lines = [f"{label} {l + 1} {l} {j} {f}" for label, l, j, f in states]
        lines += [f"{l} {j}" for l, j in zip(ls, js, strict=True)]
        extra = tag("PP_ADDINFO", "\n".join([*lines, "-7.0 100.0 14.0 0.0125"]))
        return upf_v1(r, extra=extra, ls=ls, betas=betas, coupling=coupling, states=states)
    tags = [f'<PP_RELBETA.{i} jjj="{j}"/>' for i, j in enumerate(js, start=1)]
    tags += [f'<PP_RELWFC.{i} jchi="{j}"/>' for i, j in enumerate(js[1:], start=1)]
    extra = tag("PP_SPIN_ORB", "\n".join(tags))
    return upf_v2(r, ls, betas, coupling, extra=extra, states=states, has_so="T")


def soft_coulomb(r):
    return -4 / np.sqrt(r**2 + np.exp(-(r**2)))


def upf_semilocal(r=EVEN_GRID):
    tables = "".join(tag(f"PP_VNL.{l}", 2 * soft_coulomb(r), L=l) for l in (0, 1))
    return upf_v2(r, (), [], [], pseudo_type="SL", extra=tag("PP_SEMILOCAL", tables))


def put_slashes_last(text):
    return re.sub(r"</([\w.]+)>", r"<\1/>", text)


def psp8(r=EVEN_GRID, spin_orbit=False, l_local=4):
    def table(*columns):
        lines = (" ".join(f"{x:.11E}" for x in row) for row in np.transpose([r, *columns]))
        return "".join(f"{i} {line}\n".replace("E", "D") for i, line in enumerate(lines, start=1))

    energies, rotation = np.linalg.eigh(COUPLING[:2, :2])
    s, p = r * (rotation.T @ projectors(r)[:2]), r * projectors(r)[2]
    return "".join(
        [
            "Si made for a test\n14.0000 4.0000 260101 zatom,zion,pspd\n",
            f"8 -1009 {1 if l_local == 4 else 2} {l_local} {len(r)} 0 pspcod,pspxc,lmax,lloc\n",
            f"{r[-1]} 1.0 0.0 rchrg fchrg qchrg\n2 1 0 0 0 nproj\n",
            "2 extension_switch\n1 nprojso\n" if spin_orbit else "0 extension_switch\n",
            f"0 {energies[0]} {energies[1]}\n" + table(*s),
            f"1 {COUPLING[2, 2]}\n" + table(p),
            f"{l_local}\n" + table(local(r)),
            "1 0.3\n" + table(p) if spin_orbit else "",
            table(4 * np.pi * core(r), 0 * r),
        ]
    )

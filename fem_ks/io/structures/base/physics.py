"""What another code's job input says of the method and the surroundings. None of it is taken."""

import re
from dataclasses import replace

from fem_ks.io.structures.base.frame import Frame

_METHOD = re.compile(
    r"[\w-]*(lyp|pbe|scan|tpss|b97|b95|pw91|p86|vwn|xtb|mp[2-4]|ccsd|cisd|casscf|cbs|vdw)[\w()-]*"
    r"|(ro|r|u)?(hf|m0[568]|m11|mn1[25]|hse|ls?da|pz|apfd?|am1|pm[367]|b-?p|g[34]|rvv10)"
    r"(?![a-z]{5})[\w-]*"
)
_NAMED = re.compile(r"(?i)(?<![\w./-])(?:xc|(?:xc_)?functional|input_dft)[ \t=:]++([^\n,]*)")
# The keywords of Gaussian, ORCA, NWChem, Turbomole, xtb, pw.x, CASTEP, ABINIT and FHI-aims.
_KEYWORD = re.compile(
    r"(?<![\w./-])("
    r"scrf|c?pcmc?|smd|(dd)?cosmo|alpb|gbsa|solvents?|trism"  # solvents
    r"|(external_|homogeneous_|l?el|e)?field|\$electrostatic|point_?charges|bq|multipole|gate"
    r"|emp?(iricaldispersion)?|dispersion|d[234](bj|zero)?|disp[34]?|nl"
    r"|vdw_(corr|xc)|london|xdm|ts_vdw"
    r"|hubbard\w*|lda_plus_u|usepawu|dkh\w*|douglas-kroll|zora|x2c|td|tda|tddft|cis"
    r"|exx_fraction|screening_parameter|lfcp|lgcscf|constrained_magnetization|brokensym|flipspin"
    r"|constraints|atomic_forces|noncolin|lspinorb|\$alpha|temperature|pressure"
    r")(?![\w./-])"
    # Unless it is set to false, or to zero.
    r"""(?![ \t]*+(?:\(\d++\))?[ \t]*+=[ \t]*+['".]*+(?:f|false|none|0\.?0*)\b(?!\.?\d))"""
)


def note_physics(frame: Frame, settings: str, method: str, default: str = "") -> Frame:
    """Name what some text switches on, and keep the first known method that another names."""
    words = re.findall(r"[\w()-]{1,40}", method.lower())
    frame = replace(frame, functional=next(filter(_METHOD.fullmatch, words), default[:40].lower()))
    if not (found := dict.fromkeys(match[1] for match in _KEYWORD.finditer(settings.lower()))):
        return frame
    return frame.warn(
        f"only its structure, charge and spin are used, and not {', '.join([*found][:12])}; "
        "`fem-ks scf --help` lists what there is in their place"
    )


def note_physics_in(frame: Frame, text: str) -> Frame:
    """Likewise for a whole input, whose functional follows a word for that."""
    text = re.sub(r"(?im)[#!].*|^[ \t]*+(?:\$title.*\n|title\b|start\b).*", "", text)
    named = " ".join(_NAMED.findall(text))
    return note_physics(frame, text, named, "".join(re.findall(r"[\w-]+", named)[:1]))

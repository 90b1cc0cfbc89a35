"""From a functional's name to its parts in libxc, and why some cannot be used."""

import re

from fem_ks.core.errors import InputError
from fem_ks.xc.dispersion_names import has_suffix, list_parameter_sets
from fem_ks.xc.libxc import Flag, is_kinetic, look_up, read_flags

HARTREE_FOCK = "HF"  # the one part that is not libxc's
ALIASES: dict[str, tuple[str, ...]] = {
    "lda": ("LDA_X", "LDA_C_VWN"),
    "pbe": ("GGA_X_PBE", "GGA_C_PBE"),
    "hartree": (),
    "hf": (HARTREE_FOCK,),
    "pbe0": ("HYB_GGA_XC_PBEH",),
    "b3lyp": ("HYB_GGA_XC_B3LYP",),
    "hse06": ("HYB_GGA_XC_HSE06",),
    "cam-b3lyp": ("HYB_GGA_XC_CAM_B3LYP",),
    "wb97x": ("HYB_GGA_XC_WB97X",),
    "wb97x-v": ("HYB_GGA_XC_WB97X_V",),
    "wb97m-v": ("HYB_MGGA_XC_WB97M_V",),
    "b97m-v": ("MGGA_XC_B97M_V",),
    "vv10": ("GGA_XC_VV10",),
    "r2scan": ("MGGA_X_R2SCAN", "MGGA_C_R2SCAN"),
    "tpss": ("MGGA_X_TPSS", "MGGA_C_TPSS"),
}
_PLANAR_ALIASES = {"lda": ("LDA_X_2D", "LDA_C_2D_AMGB"), "hartree": ()}
BLYP = "GGA_X_B88,GGA_C_LYP"
BP86 = "GGA_X_B88,GGA_C_P86"
OLYP = "GGA_X_OPTX,GGA_C_LYP"
PBESOL = "GGA_X_PBE_SOL,GGA_C_PBE_SOL"
REVPBE = "GGA_X_PBE_R,GGA_C_PBE"
RPBE = "GGA_X_RPBE,GGA_C_PBE"
# For input only, and without their hyphens. The last few are there for the refusal to say why.
_SHORT_NAMES = {
    "blyp": BLYP,
    "bp86": BP86,
    "olyp": OLYP,
    "pbesol": PBESOL,
    "revpbe": REVPBE,
    "rpbe": RPBE,
    "scan0": "HYB_MGGA_X_SCAN0,MGGA_C_SCAN",
    "m062x": "HYB_MGGA_X_M06_2X,MGGA_C_M06_2X",
    "m06l": "MGGA_X_M06_L,MGGA_C_M06_L",
    "b97d": "GGA_XC_B97_D",
    "otpss": "MGGA_XC_OTPSS_D",
    "scanrvv10": "MGGA_X_SCAN,MGGA_C_SCAN_RVV10",
    "b973c": "GGA_XC_B97_3C",
    "ssbd": "GGA_X_SSB_D",
    "beefvdw": "GGA_XC_BEEFVDW",
}
# What libxc makes of a paper's name, such as TPSSh or MN15.
_PATTERNS = (
    "HYB_GGA_XC_{0}",
    "HYB_MGGA_XC_{0}",
    "MGGA_XC_{0}",
    "MGGA_X_{0},MGGA_C_{0}",
    "HYB_MGGA_X_{0},MGGA_C_{0}",
)
_EXCHANGE = re.compile(r"HF$|(HYB_)?(LDA|M?GGA)_X(_|$)")
_CHOICES = f"use {', '.join(ALIASES)}, blyp, pbesol, revpbe, rpbe, or libxc's names, such as {BLYP}"
_PLANAR_CHOICES = "in a plane use lda, hartree, or libxc's 2D names, such as GGA_X_2D_B86_MGC"

# libxc holds only a piece of these, and no flag says so. From its list at 7.1.
_MISSING_PARTS = {
    "a dispersion correction": r".*_(D|D3|3C|DLB97|DLDF|CF22D|S12[GH]|DL)",
    "nonlocal van der Waals correlation": r".*VDW|.*_X_(C09X|LV_RPW86|B86_R|DF3_OPT\d|VCML)",
    "the other range of a split interaction": (
        r"(?!HYB).*_(HJS|ITYH|SFAT|ERF|YUKAWA|LYPR|PMGB06)(_.*)?"  # but WPBEH is unsplit by default
    ),
    "a density of quantum protons": r"LDA_C_EPC.*",
    "the number of electrons as a parameter": r"GGA_X_LAMBDA_.*_N|LDA_X_RAE",
}
_NEEDS_DISPERSION = "needs a dispersion correction"
# These are whole only beside a part whose name holds a word.
_HALVES = {
    "exact exchange": (r"GGA_C_(N12_SX|SOGGA11_X|BMK|HYB_TAU_HCTH)", "HYB"),
    "a meta-GGA part": (r"GGA_C_(TAU_HCTH|SCAN_E0|MGGAC)|GGA_X_B88M", "MGGA_"),
}


def find_parts(name: str, dim: int, dispersion: str | None = None) -> tuple[str, ...]:
    """Give a functional's parts, exchange first. A few are whole only with a ``dispersion``.

    Raises:
        InputError: If a name is unknown, or is not a whole functional of that dimension.
    """
    name = name.replace("ω", "w")
    alias, aliases = name.strip().lower(), ALIASES if dim == 3 else _PLANAR_ALIASES
    if alias in aliases:
        return aliases[alias]
    if has_suffix(name) and not look_up(name.strip()):
        raise InputError(f"a radial atom has no dispersion; give {name!r} without its suffix")
    choices = _CHOICES if dim == 3 else _PLANAR_CHOICES
    words = ALIASES.get(alias) or [part for word in name.split(",") for part in _expand(word)]
    parts = [HARTREE_FOCK if word.upper() == HARTREE_FOCK else look_up(word) for word in words]
    known = [part for part in parts if part]
    for word, part in zip(words, parts, strict=True):
        if part is None:
            raise InputError(f"unknown functional {word!r}; {choices}")
        objection = _object_to(part, known, dim)
        if objection == _NEEDS_DISPERSION and (kinds := list_parameter_sets(known)):
            if dispersion not in kinds:
                raise InputError(
                    f"the functional {part} {objection}; for a structure, give it with "
                    f"--dispersion {' or '.join(kinds)}"
                )
        elif objection:
            raise InputError(f"the functional {part} {objection}, and is not supported; {choices}")
    if len(set(known)) < len(known):
        raise InputError(f"the functional {name!r} names one part twice; give each once")
    if sum(part.startswith(("HYB", HARTREE_FOCK)) for part in known) > 1:
        raise InputError(f"the functional {name!r} has exact exchange twice; give it once")
    if sum(part != HARTREE_FOCK and Flag.NONLOCAL in read_flags(part) for part in known) > 1:
        raise InputError(f"the functional {name!r} has VV10 twice; give it once")
    return tuple(sorted(known, key=lambda part: (not _EXCHANGE.match(part), part)))


def _expand(word: str) -> list[str]:
    """Spell a short name out."""
    word = word.strip()
    bare = re.sub("[-_]", "", word.lower())
    for alias, parts in ALIASES.items():
        if parts and alias.replace("-", "") == bare:
            return [*parts]
    if bare in _SHORT_NAMES:
        return _SHORT_NAMES[bare].split(",")
    guesses = [each.format(word.replace("-", "_")).split(",") for each in _PATTERNS]
    return next((names for names in guesses if all(map(look_up, names))), [word])


def _object_to(part: str, parts: list[str], dim: int) -> str | None:
    if part == HARTREE_FOCK:
        return None if dim == 3 else "is not for two dimensions"
    flags = read_flags(part)
    objections = {
        "is a kinetic-energy functional": is_kinetic(part),
        "has the revised VV10 as its nonlocal correlation": "RVV10" in part,
        "needs the Laplacian of the density": flags & Flag.LAPLACIAN,
        "screens its exchange in Yukawa's way": flags & Flag.YUKAWA,
        "is not for three dimensions": dim == 3 and not flags & Flag.IS_3D,
        "is not for two dimensions": dim == 2 and not flags & Flag.IS_2D,
        "is a meta-GGA in a plane": dim == 2 and "MGGA_" in part,
        "gives a potential but no energy": not flags & Flag.HAS_ENERGY,
        **{f"needs {what}": re.fullmatch(names, part) for what, names in _MISSING_PARTS.items()},
    }
    for what, (names, word) in _HALVES.items():
        has_other_half = any(word in other for other in parts if other != part)
        objections[f"needs {what}"] = re.fullmatch(names, part) and not has_other_half
    return next((objection for objection, applies in objections.items() if applies), None)

"""How dispersion corrections are spelt, and which of their parameters belong to a functional."""

import re
from collections.abc import Sequence

from fem_ks.core.errors import InputError

DISPERSIONS = ("d3bj", "d3", "d4")  # which a user may add to a functional
_SUFFIX = re.compile(r"(.+?)[-_+ ]+(g?d[2-4](?:[-_(]?(?:0|[a-z]+)\)?){0,2})", re.IGNORECASE)
_ZERO_DAMPED = ("d3", "d30", "d3zero")

# A functional's parts in libxc, and the names of its parameters in dftd3 and in dftd4. A like name
# is not enough: their wb97x is a fit for ωB97X-V, and dftd4 takes BHandH for BHandHLYP. Sets whose
# functional is in doubt, such as dftd4's lcblyp with its several values of ω, are left out.
PARAMETER_SETS: dict[str, tuple[str | None, str | None]] = {
    "HF": ("hf", "hf"),
    "GGA_X_PBE,GGA_C_PBE": ("pbe", "pbe"),
    "GGA_X_PBE_SOL,GGA_C_PBE_SOL": ("pbesol", "pbesol"),
    "GGA_X_PBE_R,GGA_C_PBE": ("revpbe", "revpbe"),
    "GGA_X_RPBE,GGA_C_PBE": ("rpbe", "rpbe"),
    "GGA_X_B88,GGA_C_LYP": ("blyp", "blyp"),
    "GGA_X_B88,GGA_C_P86": ("bp", "bp"),
    "GGA_X_B88,GGA_C_PBE": ("bpbe", "bpbe"),
    "GGA_X_B88,GGA_C_PW91": (None, "bpw"),
    "GGA_X_B88,GGA_C_OP_B88": ("bop", None),
    "GGA_X_OPTX,GGA_C_LYP": ("olyp", "olyp"),
    "GGA_X_OPTX,GGA_C_PBE": ("opbe", "opbe"),
    "GGA_X_G96,GGA_C_LYP": (None, "glyp"),
    "GGA_X_MPW91,GGA_C_LYP": ("mpwlyp", "mpwlyp"),
    "GGA_X_MPW91,GGA_C_PW91": ("mpwpw", "mpwpw"),
    "GGA_X_PW91,GGA_C_PW91": ("pw91", "pw91"),
    "GGA_X_PW91,GGA_C_P86": (None, "pwp"),
    "GGA_X_PW86,GGA_C_PBE": (None, "pw86pbe"),
    "GGA_X_RPW86,GGA_C_PBE": ("rpw86pbe", "rpw86pbe"),
    "GGA_XC_XLYP": ("xlyp", "xlyp"),
    "GGA_XC_HCTH_120": ("hcth120", None),
    "GGA_XC_HCTH_407": ("hcth407", None),
    "GGA_XC_B97_D": ("b97d", "b97d"),
    "MGGA_X_TPSS,MGGA_C_TPSS": ("tpss", "tpss"),
    "MGGA_X_REVTPSS,MGGA_C_REVTPSS": ("revtpss", "revtpss"),
    "MGGA_XC_OTPSS_D": ("otpss", None),
    "MGGA_X_SCAN,MGGA_C_SCAN": ("scan", "scan"),
    "MGGA_X_RSCAN,MGGA_C_RSCAN": ("rscan", "rscan"),
    "MGGA_X_R2SCAN,MGGA_C_R2SCAN": ("r2scan", "r2scan"),
    "MGGA_X_M06_L,MGGA_C_M06_L": (None, "m06l"),
    "MGGA_X_MN12_L,MGGA_C_MN12_L": ("mn12l", None),
    "MGGA_X_TAU_HCTH,GGA_C_TAU_HCTH": ("tauhcth", None),
    "HYB_GGA_XC_PBEH": ("pbe0", "pbe0"),
    # These differ only in their fit to the uniform gas, and the libraries have one set for all.
    "HYB_GGA_XC_B3LYP": ("b3lyp", "b3lyp"),
    "HYB_GGA_XC_B3LYP3": ("b3lyp", "b3lyp"),
    "HYB_GGA_XC_B3LYP5": ("b3lyp", "b3lyp"),
    "HYB_GGA_XC_B3PW91": ("b3pw91", "b3pw"),
    "HYB_GGA_XC_B3P86": ("b3p", "b3p"),
    "HYB_GGA_XC_B1LYP": ("b1lyp", "b1lyp"),
    "HYB_GGA_XC_B1PW91": (None, "b1pw"),
    "HYB_GGA_XC_BHANDHLYP": ("bhlyp", "bhlyp"),
    "HYB_GGA_XC_X3LYP": ("x3lyp", "x3lyp"),
    "HYB_GGA_XC_O3LYP": ("o3lyp", "o3lyp"),
    "HYB_GGA_XC_MPW1PW": ("mpw1pw", "mpw1pw"),
    "HYB_GGA_XC_MPW1LYP": (None, "mpw1lyp"),
    "HYB_GGA_XC_B97": (None, "b97"),
    "HYB_GGA_XC_B97_1": ("b971", None),
    "HYB_GGA_XC_B97_2": ("b972", None),
    "HYB_GGA_X_SOGGA11_X,GGA_C_SOGGA11_X": ("sogga11x", None),
    "HYB_GGA_XC_HSE03": ("hse03", "hse03"),
    "HYB_GGA_XC_HSE06": ("hse06", "hse06"),
    "HYB_GGA_XC_HSE12": (None, "hse12"),
    "HYB_GGA_XC_HSE12S": (None, "hse12s"),
    "HYB_GGA_XC_HSE_SOL": ("hsesol", "hsesol"),
    "HYB_GGA_XC_CAM_B3LYP": ("camb3lyp", "camb3lyp"),
    "HYB_GGA_XC_CAM_QTP_01": (None, "camqtp01"),
    "HYB_GGA_XC_LC_WPBE": ("lcwpbe", None),
    "HYB_GGA_XC_WB97": (None, "wb97"),
    "HYB_GGA_XC_WB97X": (None, "wb97x-2008"),
    "HYB_GGA_X_N12_SX,GGA_C_N12_SX": ("n12sx", None),
    "HYB_MGGA_XC_TPSSH": ("tpssh", "tpssh"),
    "HYB_MGGA_XC_TPSS0": ("tpss0", "tpss0"),
    "HYB_MGGA_XC_REVTPSSH": ("revtpssh", "revtpssh"),
    "HYB_MGGA_XC_R2SCANH": ("r2scanh", "r2scanh"),
    "HYB_MGGA_XC_R2SCAN0": ("r2scan0", "r2scan0"),
    "HYB_MGGA_XC_R2SCAN50": ("r2scan50", "r2scan50"),
    "HYB_MGGA_XC_PW6B95": ("pw6b95", "pw6b95"),
    "HYB_MGGA_XC_PWB6K": ("pwb6k", None),
    "HYB_MGGA_XC_B88B95": ("b1b95", "b1b95"),
    "HYB_MGGA_XC_MPW1B95": ("mpw1b95", "mpw1b95"),
    "HYB_MGGA_XC_MPWB1K": ("mpwb1k", "mpwb1k"),
    "HYB_MGGA_X_BMK,GGA_C_BMK": ("bmk", None),
    "HYB_MGGA_X_TAU_HCTH,GGA_C_HYB_TAU_HCTH": ("tauhcthhyb", None),
    "HYB_MGGA_X_M06,MGGA_C_M06": (None, "m06"),
    "HYB_MGGA_X_M11,MGGA_C_M11": ("m11", None),
    "HYB_MGGA_X_MN12_SX,MGGA_C_MN12_SX": ("mn12sx", "mn12sx"),
    "HYB_MGGA_X_MN15,MGGA_C_MN15": ("mn15", None),
}
# Likewise their names in dftd3 for zero damping. Most that have a set for d3bj have one too.
_ZERO_DAMPED_SETS = {
    "HYB_GGA_XC_WB97X_D3": "wb97x",
    "MGGA_X_M06_L,MGGA_C_M06_L": "m06l",
    "HYB_MGGA_X_M06,MGGA_C_M06": "m06",
    "HYB_MGGA_X_M06_2X,MGGA_C_M06_2X": "m062x",
    "HYB_MGGA_X_M05,MGGA_C_M05": "m05",
    "HYB_MGGA_X_M05_2X,MGGA_C_M05_2X": "m052x",
    "HYB_GGA_XC_MPW1LYP": "mpw1lyp",
}
_NOT_ZERO_DAMPED = (
    *("pw91", "hcth120", "bop", "rscan", "r2scan", "mn12l", "sogga11x", "hsesol", "n12sx"),
    *("r2scanh", "r2scan0", "r2scan50", "m11", "mn12sx", "mn15"),
)
# These were fitted with their own correction, which their names imply.
_WHOLE_NAMES = {"wb97xd3": ("HYB_GGA_XC_WB97X_D3", "d3"), "wb97xd": ("HYB_GGA_XC_WB97X_D", "chg")}
# Functionals whose name, with a correction's after it, means another functional in many papers.
_NAMESAKES = {
    "HYB_GGA_XC_WB97X": "ωB97X-D3(BJ) and ωB97X-D4 usually mean refits of ωB97X-V, and this is the "
    "ωB97X of 2008",
    "HYB_GGA_XC_B97": "B97-D3(BJ) and B97-D4 usually mean the GGA, --xc b97-d, and this is Becke's "
    "hybrid",
}


def split_dispersion(xc: str | None, option: object = None) -> tuple[str | None, str | None]:
    """Give the functional without a suffix such as ``-D3(BJ)``, and the correction, if any.

    Args:
        option: The value of ``--dispersion``, which a suffix must agree with.
    """
    dispersion = None if option is None else _spell(str(option), "--dispersion")
    bare = re.sub(r"hyb_gga_xc|[-_() ]|(?:0|zero)\)?$", "", str(xc).lower().replace("ω", "w"))
    if whole := _WHOLE_NAMES.get(bare):
        if dispersion not in (None, whole[1]):
            raise InputError(f"--xc {xc} has its own correction; leave out --dispersion {option}")
        return whole
    if match := _SUFFIX.fullmatch(str(xc).strip()):
        suffix = _spell(match[2], f"--xc {xc}")
        if dispersion not in (None, suffix):
            raise InputError(f"--xc {xc} contradicts --dispersion {option}; keep one of them")
        is_grimmes_b97 = (match[1].lower(), suffix) in (("b97", "d3bj"), ("b97", "d3"))
        xc, dispersion = "b97-d" if is_grimmes_b97 else match[1], suffix
    return xc, None if dispersion == "none" else dispersion


def has_suffix(xc: str) -> bool:
    """Whether a functional's name ends in that of a correction."""
    return bool(_SUFFIX.fullmatch(xc.strip()))


def list_parameter_sets(parts: Sequence[str]) -> dict[str, str]:
    """Give the library's name for a functional's parameters, for each correction that has some."""
    d3bj, d4 = PARAMETER_SETS.get(key := ",".join(parts), (None, None))
    d3 = _ZERO_DAMPED_SETS.get(key, None if d3bj in _NOT_ZERO_DAMPED else d3bj)
    chg = "wb97x-d" if key == _WHOLE_NAMES["wb97xd"][0] else None
    names = {"d3bj": d3bj, "d4": d4, "d3": d3, "chg": chg}
    return {kind: name for kind, name in names.items() if name}


def describe_namesake(parts: Sequence[str]) -> str | None:
    """Say what a corrected functional may be mistaken for, if anything."""
    return _NAMESAKES.get(",".join(parts))


def _spell(text: str, where: str) -> str:
    name = re.sub(r"[-_() ]|^g", "", text.strip().lower())
    if name in ("d3bj", "d4", "chg", "none"):
        return name
    if name in _ZERO_DAMPED:
        return "d3"
    raise InputError(f"{where}: unknown dispersion correction {text!r}; choose d3bj, d3 or d4")

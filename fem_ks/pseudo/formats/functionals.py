"""How other codes name functionals, and how we do."""

import re
from collections.abc import Iterable

from fem_ks.xc.functional import Functional
from fem_ks.xc.libxc import find_libxc_name
from fem_ks.xc.names import ALIASES, BLYP, BP86, OLYP, PBESOL, REVPBE, RPBE

PADE = "LDA_XC_TETER93"
PW92 = "LDA_X,LDA_C_PW"
PZ81 = "LDA_X,LDA_C_PZ"
PW91 = "GGA_X_PW91,GGA_C_PW91"
WU_COHEN = "GGA_X_WC,GGA_C_PBE"
WIGNER = "LDA_X,LDA_C_WIGNER"
HEDIN_LUNDQVIST = "LDA_X,LDA_C_HL"
SCAN = "MGGA_X_SCAN,MGGA_C_SCAN"
HCTH120 = "GGA_XC_HCTH_120"
HCTH407 = "GGA_XC_HCTH_407"

# Quantum ESPRESSO's spellings, short or by component, and then those that converters write. The
# first of each is the one we write.
_ESPRESSO = {
    "pbe": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE", "GGA PBE"),
    "lda": ("SLA VWN NOGX NOGC", "SLA VWN", "VWN"),
    "hartree": ("NOX NOC NOGX NOGC", "NOX NOC"),
    PZ81: ("PZ", "LDA", "SLA PZ NOGX NOGC", "SLA PZ", "PZLDA", "PZ LDA", "LDA PZ", "PZ81"),
    PW92: ("SLA PW NOGX NOGC", "SLA PW", "PW", "PWLDA", "PW LDA", "LDA PW", "PW92"),
    WIGNER: ("SLA WIG NOGX NOGC", "SLA WIG"),
    HEDIN_LUNDQVIST: ("SLA HL NOGX NOGC", "SLA HL"),
    "LDA_X,LDA_C_GL": ("SLA GL NOGX NOGC", "SLA GL"),
    PBESOL: ("PBESOL", "SLA PW PSX PSC", "PBE SOL"),
    REVPBE: ("REVPBE", "SLA PW REVX PBC", "SLA PW RPB PBC"),
    RPBE: ("RPBE", "SLA PW HHNX PBC"),
    PW91: ("PW91", "SLA PW GGX GGC"),
    BLYP: ("BLYP", "SLA LYP B88 BLYP"),
    BP86: ("BP", "SLA PZ B88 P86", "BP86"),
    OLYP: ("OLYP", "NOX LYP OPTX BLYP"),
    WU_COHEN: ("WC", "SLA PW WCX PBC"),
    "GGA_X_PW86,GGA_C_PBE": ("PW86PBE", "SLA PW PW86 PBC"),
    "GGA_X_SOGGA,GGA_C_PBE": ("SOGGA", "SLA PW SOX PBC"),
    "MGGA_X_TPSS,MGGA_C_TPSS": ("TPSS", "SLA PW TPSS TPSS"),
    SCAN: ("SCAN",),
}
# What may follow the four components, and makes another functional of them.
_ESPRESSO_ADDITIONS = ("VDW", "VV10", "RVV", "W31", "W32", "META", "M06L", "TB09", "SCA")
# ABINIT's own values of ixc. Those left out have no whole counterpart in libxc, but for 0: ABINIT
# reads it as no functional at all, while in a file it is what a converter writes for "unknown".
_ABINIT = {
    1: PADE,
    2: PZ81,
    4: WIGNER,
    5: HEDIN_LUNDQVIST,
    6: "LDA_X",  # "X-alpha", with the strength of plain exchange
    7: PW92,
    8: "LDA_X",
    9: "LDA_X,LDA_C_PW_RPA",
    11: "pbe",
    12: "GGA_X_PBE",
    14: REVPBE,
    15: RPBE,
    16: "GGA_XC_HCTH_93",
    17: HCTH120,
    18: BLYP,
    19: BP86,
    23: WU_COHEN,
    25: OLYP,  # ABINIT has no 25, but Krack's OLYP files carry it.
    26: "GGA_XC_HCTH_147",
    27: HCTH407,
    28: OLYP,
}

GTH_FUNCTIONALS = {
    "gth-pbe": "pbe",
    "gth-pade": PADE,
    "gth-blyp": BLYP,
    "gth-bp": BP86,
    "gth-olyp": OLYP,
    "gth-pbesol": PBESOL,
    "gth-hcth120": HCTH120,
    "gth-hcth407": HCTH407,
    "gth-pbe0": "pbe0",
    "gth-scan": SCAN,
    "gth-hf": "hf",
    "gth-hf-rev": "hf",
}
_CP2K_SYNONYMS = {"gth-lda": "gth-pade", "gth-bp86": "gth-bp", "gth2-hf": "gth-hf-rev"}
_SCAN_FAMILY = re.compile(r"MGGA_X_(R[24]?|RPP)?SCAN,MGGA_C_(R2?|RPP)?SCAN")
_MOSTLY_EXACT = 0.625  # halfway between the shares of exact exchange in PBE0 and in Hartree-Fock
_LONG_NAMES = {name: ",".join(parts) for name, parts in ALIASES.items() if parts}


def translate_espresso(name: str) -> str | None:
    """Our name for the functional of a UPF header, if we know it."""
    words = re.split(r"[\s+,-]+", name.strip().upper())
    if all(re.fullmatch(r"(LDA|GGA)_\w+", word) for word in words):
        return _join_parts(words)  # as in our own files, where pw.x has no name
    if words[0] == "XC":  # XC-000I-000I-101L-130L: L marks libxc's numbers, and I pw.x's own
        used = [word for word in words[1:] if word not in ("000", "000I", "000L")]
        is_libxc = all(re.fullmatch("[0-9]{3}L", word) for word in used)
        return _translate_numbers(int(word[:3]) for word in used) if is_libxc else None
    # A short name may follow the four components, or another short name.
    spelling = words[0] if len(set(words)) == 1 else " ".join(words[:4])
    if len(words) > 5 or any(word.startswith(_ESPRESSO_ADDITIONS) for word in words[4:]):
        return None
    return next((xc for xc, spellings in _ESPRESSO.items() if spelling in spellings), None)


def spell_for_espresso(xc: str) -> str | None:
    """Quantum ESPRESSO's name for one of our functionals, if it has one."""
    return next((names[0] for known, names in _ESPRESSO.items() if is_same(xc, known)), None)


def translate_abinit(ixc: int) -> str | None:
    """Our name for ABINIT's ``pspxc``, if we know it."""
    if ixc >= 0:
        return _ABINIT.get(ixc)
    # A negative value is one or two of libxc's numbers, of three digits each.
    return _translate_numbers(number for number in divmod(-ixc, 1000) if number)


def translate_cp2k(name: str) -> str | None:
    """Our name for the functional in a name such as ``GTH-NLCC-PBE-q6``, if we know it."""
    table = re.sub(r"-q\d+.*|-nlcc\d*|-soc\b", "", name.lower())
    return GTH_FUNCTIONALS.get(_CP2K_SYNONYMS.get(table, table))


def _translate_numbers(numbers: Iterable[int]) -> str | None:
    names = [find_libxc_name(number) for number in numbers]
    return _join_parts(map(str, names)) if names and all(names) else None


def _join_parts(names: Iterable[str]) -> str:
    xc = ",".join(sorted(names, key=lambda name: "_C_" in name))
    return next((short for short in _LONG_NAMES if is_same(short, xc)), xc)


def is_same(first: str, second: str) -> bool:
    """Whether two canonical names mean one functional."""
    parts = [set(_LONG_NAMES.get(name, name).split(",")) for name in (first, second)]
    return parts[0] == parts[1]


def suits_gth(made_with: str, xc: str) -> bool:
    """Whether a GTH table suits a functional: its own, or one of the family that it stands for."""
    return is_same(made_with, xc) or made_with == _find_family(xc)


def is_lda_or_gga(xc: str) -> bool:
    """Whether a canonical name has neither exact exchange nor τ."""
    functional = _spell_out(xc)
    return not (functional.exchange or functional.is_meta)


def _find_family(xc: str) -> str | None:
    functional = _spell_out(xc)
    if functional.exchange:  # A core feels its short range only.
        return "hf" if functional.exchange.full > _MOSTLY_EXACT else "pbe0"
    if all(part.startswith("LDA_") for part in functional.parts):
        return PADE  # which fits the same gas as every LDA
    # Other meta-GGAs, such as TPSS and M06-L, are closer to their own atoms with PBE's table.
    return SCAN if _SCAN_FAMILY.fullmatch(",".join(functional.parts)) else None


def _spell_out(xc: str) -> Functional:
    return Functional(tuple(_LONG_NAMES.get(xc, xc).split(",")))
